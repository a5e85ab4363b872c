//! Keeps a player on Hearth: manifests and redirects are pointed at the address that it used.

use std::borrow::Cow;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use hearth_media::Mount;
use http::header::{CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_RANGE, ETAG, LOCATION};
use http::{HeaderMap, HeaderValue, StatusCode};

use super::{Audience, Exchange};
use crate::Failure;
use crate::cache::ManifestBody;
use crate::daemon::blocking;
use crate::rules::headers::text;

impl Exchange {
    /// Absolute, since some players cannot follow a root-relative `BaseURL`. `None` for an agent.
    fn mounts(&self) -> Option<Vec<Mount>> {
        let Audience::Player(client) = self.audience else { return None };
        let secure = client.secure
            || self.headers.get("x-forwarded-proto").is_some_and(|proto| proto == "https");
        let authority =
            self.authority.as_ref().map_or(client.local.to_string(), ToString::to_string);
        let site = format!("{}://{authority}", if secure { "https" } else { "http" });
        Some(
            self.gateway
                .cache
                .origins
                .mounts(&site, self.authority.as_ref().map(|authority| authority.host())),
        )
    }

    /// The manifest as this player should get it, with `headers` made to match; `None` to send it as it is.
    pub(super) async fn rewritten(
        &self,
        manifest: Option<ManifestBody>,
        headers: &mut HeaderMap,
    ) -> Option<Bytes> {
        let (mounts, url) = (self.mounts()?, self.request.target.urls().next()?);
        let readable = manifest.as_ref().is_some_and(|manifest| manifest.live.is_some());
        let rewrite = move || {
            let text = manifest?.text;
            Some(match hearth_media::rewrite(&text, &url, &mounts).ok()? {
                Cow::Owned(changed) => (Bytes::from(changed), true),
                Cow::Borrowed(_) => (text, false),
            })
        };
        let outcome = blocking(rewrite).await.flatten();
        if !readable || outcome.is_none() {
            self.gateway.manifests_unreadable.fetch_add(1, Relaxed);
        }
        let (body, changed) = outcome?;
        if headers.remove(CONTENT_ENCODING).is_some() || changed {
            let weak = text(headers, ETAG).map(|tag| format!("W/{}", tag.trim_start_matches("W/")));
            headers.extend(
                weak.and_then(|tag| HeaderValue::try_from(tag).ok()).map(|tag| (ETAG, tag)),
            );
            for name in ["content-md5", "digest", "content-digest", "repr-digest"] {
                headers.remove(name);
            }
        }
        headers.remove(CONTENT_RANGE);
        headers.insert(CONTENT_LENGTH, body.len().into());
        Some(body)
    }

    /// Points `Location` at Hearth, and refuses a redirect to anywhere else unless the operator allows it.
    pub(super) fn relocate(
        &self,
        status: StatusCode,
        headers: &mut HeaderMap,
    ) -> Result<(), Failure> {
        let (Some(mounts), Some(location)) = (self.mounts(), text(headers, LOCATION)) else {
            return Ok(());
        };
        let within = mounts
            .iter()
            .filter_map(|mount| Some((mount, location.strip_prefix(mount.base.as_str())?)));
        match within
            .min_by_key(|(_, rest)| rest.len())
            .map(|(mount, rest)| format!("{}{rest}", mount.local))
        {
            Some(local) => {
                headers.extend(HeaderValue::try_from(local).map(|value| (LOCATION, value)))
            }
            None if status.is_redirection() && !self.request.target.origin.spec.pass_redirects => {
                return Err(Failure::ForeignRedirect);
            }
            None => {}
        }
        Ok(())
    }
}
