//! Items of release 0.1 that Hearth itself no longer uses.

use http::HeaderMap;
use http::header::COOKIE;

use crate::rules::freshness::{Defaults, Freshness, Stated, version_of};

/// Judges a reply by its headers alone. [`admit`](crate::rules::admission::admit) knows its body too.
pub fn judge(
    request: &HeaderMap,
    reply: &HeaderMap,
    defaults: Defaults,
    now_ms: Option<i64>,
) -> Option<Freshness> {
    let stated = Stated::of(reply, now_ms).ok()?;
    let public = stated.lifetime_ms.is_some() || stated.control.public;
    let found = stated.freshness(defaults);
    let reusable = found.lifetime_ms > 0 || found.stale_if_error_ms > 0;
    ((public || !request.contains_key(COOKIE)) && (reusable || version_of(reply).is_some()))
        .then_some(found)
}
