//! What may be stored, for how long, and when two replies are the same version.

use hearth_policy::head::{Head, Record};
use http::HeaderMap;
use http::header::*;

use super::headers::{date_ms, items, text};

/// Objects with more header bytes than this are passed through.
const MAX_STORED_HEADERS: usize = 16 << 10;

/// The `Cache-Control` of a request or a response.
#[derive(Debug, Clone, Copy, Default)]
pub struct Directives {
    pub no_store: bool,
    pub no_cache: bool,
    pub private: bool,
    pub public: bool,
    pub must_revalidate: bool,
    pub only_if_cached: bool,
    pub max_age_ms: Option<u64>,
    pub shared_max_age_ms: Option<u64>,
    pub min_fresh_ms: Option<u64>,
    pub stale_if_error_ms: Option<u64>,
}

impl Directives {
    pub fn of(headers: &HeaderMap) -> Self {
        let mut found = Self::default();
        for item in items(headers, CACHE_CONTROL) {
            let (name, value) = item.split_once('=').unwrap_or((item, ""));
            // A value that cannot be read must not make anything fresh.
            let ms = seconds_as_ms(value.trim().trim_matches('"')).unwrap_or(0);
            match name.trim().to_ascii_lowercase().as_str() {
                "no-store" => found.no_store = true,
                "no-cache" => found.no_cache = true,
                "private" => found.private = true,
                "public" => found.public = true,
                "must-revalidate" | "proxy-revalidate" => found.must_revalidate = true,
                "only-if-cached" => found.only_if_cached = true,
                "max-age" => found.max_age_ms = found.max_age_ms.or(Some(ms)),
                "s-maxage" => found.shared_max_age_ms = found.shared_max_age_ms.or(Some(ms)),
                "min-fresh" => found.min_fresh_ms = Some(ms),
                "stale-if-error" => found.stale_if_error_ms = Some(ms),
                _ => {}
            }
        }
        found.no_cache |= !headers.contains_key(CACHE_CONTROL)
            && items(headers, PRAGMA).any(|item| item == "no-cache");
        found
    }

    /// Whether a request with these directives may be answered from `record` without asking.
    pub fn accept(&self, record: &Record, now_ms: i64) -> bool {
        // A record from the future was made under a wrong clock.
        let Ok(age) = u64::try_from(now_ms.saturating_sub(record.born_ms)) else { return false };
        !self.no_cache
            && self.max_age_ms.is_none_or(|most| age < most)
            && age + self.min_fresh_ms.unwrap_or(0) < record.head.lifetime_ms
    }

    /// Whether it may be answered from `record` now that the origin has failed.
    pub fn accept_on_error(&self, record: &Record, now_ms: i64) -> bool {
        let grace = record.head.stale_if_error_ms;
        grace > 0 && age_ms(record, now_ms) < record.head.lifetime_ms.saturating_add(grace)
    }
}

fn seconds_as_ms(text: &str) -> Option<u64> {
    let digits = !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
    digits.then(|| text.parse().unwrap_or(u64::MAX).min(1 << 31) * 1000)
}

pub fn age_ms(record: &Record, now_ms: i64) -> u64 {
    now_ms.saturating_sub(record.born_ms).max(0) as u64
}

/// What the operator allows where the origin is silent.
#[derive(Debug, Clone, Copy)]
pub struct Defaults {
    pub lifetime_ms: u64,
    pub stale_if_error_ms: u64,
}

/// How long a reply may be reused.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Freshness {
    pub age_ms: u64,
    pub lifetime_ms: u64,
    pub stale_if_error_ms: u64,
}

/// Judges a 200 or 206 reply to a GET; `None` if it must not be stored, or could never be reused.
pub fn judge(
    request: &HeaderMap,
    reply: &HeaderMap,
    defaults: Defaults,
    now_ms: Option<i64>,
) -> Option<Freshness> {
    let control = Directives::of(reply);
    let size: usize = reply.iter().map(|(name, value)| name.as_str().len() + value.len()).sum();
    let personal = control.private
        || reply.contains_key(SET_COOKIE)
        || items(reply, VARY).any(|item| item == "*");
    if control.no_store || personal || size > MAX_STORED_HEADERS {
        return None;
    }
    let date = date_ms(reply, DATE);
    let expires =
        reply.contains_key(EXPIRES).then(|| match (date_ms(reply, EXPIRES), date.or(now_ms)) {
            (Some(expires), Some(date)) => (expires - date).max(0) as u64,
            _ => 0,
        });
    let stated = control.shared_max_age_ms.or(control.max_age_ms).or(expires);
    // A cookie may be what let this viewer in, so only the origin's own word makes the reply public.
    if stated.is_none() && !control.public && request.contains_key(COOKIE) {
        return None;
    }
    // Dates are cut to whole seconds, which alone would age a reply by up to one.
    let apparent_age = now_ms.zip(date).map_or(0, |(now, date)| (now - date - 1000).max(0) as u64);
    let stated_age = items(reply, AGE).next().and_then(seconds_as_ms).unwrap_or(0);
    let never_stale = control.must_revalidate || control.no_cache;
    let by_default =
        if control.shared_max_age_ms.is_some() { 0 } else { defaults.stale_if_error_ms };
    let freshness = Freshness {
        // A default lifetime counts from now, whatever caches the reply has been through.
        age_ms: if stated.is_some() { apparent_age.max(stated_age) } else { 0 },
        lifetime_ms: if control.no_cache { 0 } else { stated.unwrap_or(defaults.lifetime_ms) },
        stale_if_error_ms: if never_stale {
            0
        } else {
            control.stale_if_error_ms.unwrap_or(by_default)
        },
    };
    (freshness.lifetime_ms > 0 || freshness.stale_if_error_ms > 0 || version_of(reply).is_some())
        .then_some(freshness)
}

/// The version that a reply's validators name, if it has any.
pub fn version_of(reply: &HeaderMap) -> Option<u64> {
    let (etag, modified) = (text(reply, ETAG), text(reply, LAST_MODIFIED));
    let name = match etag {
        Some(strong) if !strong.starts_with("W/") => strong.to_owned(),
        _ => format!("{}\n{}", etag.unwrap_or_default(), modified.or(etag)?),
    };
    blake3::hash(name.as_bytes()).as_bytes().first_chunk().copied().map(u64::from_be_bytes)
}

pub fn has_validator(head: &Head) -> bool {
    head.header("etag").or(head.header("last-modified")).is_some()
}

pub fn same_version(a: &Head, b: &Head) -> bool {
    a.version == b.version && a.length.zip(b.length).is_none_or(|(a, b)| a == b)
}

#[cfg(test)]
mod tests {
    use super::*;

    const DEFAULTS: Defaults = Defaults { lifetime_ms: 7000, stale_if_error_ms: 0 };
    const DATE_MS: i64 = 784_111_777_000;

    fn headers(lines: &str) -> HeaderMap {
        let pairs = lines.lines().filter_map(|line| line.split_once(": "));
        pairs.map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect()
    }

    fn age_and_lifetime(request: &str, reply: &str) -> Option<(u64, u64)> {
        let reply = headers(&format!("date: Sun, 06 Nov 1994 08:49:37 GMT\n{reply}"));
        let found = judge(&headers(request), &reply, DEFAULTS, Some(DATE_MS + 900))?;
        Some((found.age_ms, found.lifetime_ms))
    }

    #[test]
    fn lifetimes_follow_the_order_of_precedence() {
        for (reply, expected) in [
            ("cache-control: max-age=5, S-MaxAge=\"9\"\nage: 2", (2000, 9000)),
            ("cache-control: max-age=5\nexpires: 0", (0, 5000)),
            ("expires: Sun, 06 Nov 1994 08:49:47 GMT", (0, 10_000)),
            ("expires: 0\netag: \"a\"", (0, 0)),
            ("cache-control: max-age=-3\netag: \"a\"", (0, 0)),
            ("cache-control: no-cache, max-age=5\netag: \"a\"", (0, 0)),
            ("cache-control: max-age=99999999999999999999999", (0, 1000 << 31)),
            ("age: 500", (0, 7000)),
        ] {
            assert_eq!(age_and_lifetime("", reply), Some(expected), "{reply}");
        }
    }

    #[test]
    fn personal_replies_are_not_stored() {
        for reply in [
            "cache-control: private",
            "cache-control: no-store",
            "set-cookie: a=b",
            "vary: accept, *",
        ] {
            assert_eq!(age_and_lifetime("", reply), None, "{reply}");
        }
        assert_eq!(age_and_lifetime("cookie: a=b", ""), None);
        assert_eq!(age_and_lifetime("cookie: a=b", "cache-control: max-age=1"), Some((0, 1000)));
    }

    #[test]
    fn a_record_from_the_future_is_stale() {
        let record = Record { head: Head { lifetime_ms: 1000, ..Head::default() }, born_ms: 5000 };
        assert_eq!(
            [4999, 5000, 5999, 6000].map(|now| Directives::default().accept(&record, now)),
            [false, true, true, false]
        );
    }
}
