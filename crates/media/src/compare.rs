//! Whether two URLs name the same object.

use std::borrow::Cow;

use percent_encoding::percent_decode_str;
use url::Url;

pub(crate) fn decoded(text: &str) -> Cow<'_, [u8]> {
    percent_decode_str(text).into()
}

/// The decoded `name=value` pairs of a query, less those named in `ignore`.
pub(crate) fn parameters<'a>(
    query: Option<&'a str>,
    ignore: &[String],
) -> impl Iterator<Item = Cow<'a, [u8]>> {
    let counts = |pair: &&str| {
        let name = decoded(pair.split('=').next().unwrap_or_default());
        !pair.is_empty() && !ignore.iter().any(|ignored| ignored.as_bytes() == &*name)
    };
    query.unwrap_or_default().split('&').filter(counts).map(decoded)
}

/// Compares URLs, ignoring percent-encoding, the order of query parameters, and those in `ignore`.
pub fn same(a: &Url, b: &Url, ignore: &[String]) -> bool {
    let sorted = |url| {
        let mut pairs: Vec<_> = parameters(Url::query(url), ignore).collect();
        pairs.sort_unstable();
        pairs
    };
    decoded(a.path()) == decoded(b.path())
        && (a.scheme(), a.host_str(), a.port()) == (b.scheme(), b.host_str(), b.port())
        && sorted(a) == sorted(b)
}
