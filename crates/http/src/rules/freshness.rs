//! For how long a reply may be reused, and when two replies are the same version.

use hearth_policy::head::{Head, Record};
use http::HeaderMap;
use http::header::*;

use super::Reason;
use super::headers::{date_ms, items, text};

/// RFC 9213.
const CDN_CACHE_CONTROL: HeaderName = HeaderName::from_static("cdn-cache-control");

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
    pub stale_while_revalidate_ms: Option<u64>,
}

impl Directives {
    pub fn of(headers: &HeaderMap) -> Self {
        let mut found = Self::read(headers, CACHE_CONTROL).unwrap_or_default();
        found.no_cache |= !headers.contains_key(CACHE_CONTROL)
            && items(headers, PRAGMA).any(|item| item.eq_ignore_ascii_case("no-cache"));
        found
    }

    /// `None` if the header `name` has no directive that is known here.
    fn read(headers: &HeaderMap, name: HeaderName) -> Option<Self> {
        let (mut found, mut any) = (Self::default(), false);
        for item in items(headers, name) {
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
                "stale-while-revalidate" => found.stale_while_revalidate_ms = Some(ms),
                _ => continue,
            }
            any = true;
        }
        any.then_some(found)
    }

    /// Whether a request with these directives may be answered from `record` without asking.
    pub fn accept(&self, record: &Record, now_ms: i64) -> bool {
        // A record from the future was made under a wrong clock.
        let Ok(age) = u64::try_from(now_ms.saturating_sub(record.born_ms)) else { return false };
        !self.no_cache
            && self.max_age_ms.is_none_or(|most| age < most)
            && age + self.min_fresh_ms.unwrap_or(0) < record.head.lifetime_ms
    }

    /// Whether it may be answered from a stale `record` that is revalidated meanwhile (RFC 5861).
    pub fn accept_while_revalidating(&self, record: &Record, now_ms: i64) -> bool {
        let Head { lifetime_ms, stale_while_revalidate_ms: grace, .. } = record.head;
        let age = age_ms(record, now_ms);
        !self.no_cache
            && self.min_fresh_ms.is_none()
            && self.max_age_ms.is_none_or(|most| age < most)
            && (lifetime_ms..lifetime_ms.saturating_add(grace)).contains(&age)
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

/// What a reply's headers tell a shared cache.
#[derive(Debug, Clone, Copy)]
pub struct Stated {
    /// From `CDN-Cache-Control`, or else from `Cache-Control`.
    pub control: Directives,
    /// `None` if the origin states none.
    pub lifetime_ms: Option<u64>,
    age_ms: u64,
}

impl Stated {
    /// Reads them, or says why they keep the reply out of a shared cache.
    pub fn of(reply: &HeaderMap, now_ms: Option<i64>) -> Result<Self, Reason> {
        // A field that is malformed is ignored, unless that would share what it keeps private.
        let well_formed = items(reply, CDN_CACHE_CONTROL).all(|item| {
            let name = item.split(['=', ';']).next().unwrap_or_default();
            name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.*\"".contains(&byte))
        });
        let targeted = Directives::read(reply, CDN_CACHE_CONTROL)
            .filter(|control| well_formed || control.no_store || control.private);
        let control = targeted.unwrap_or_else(|| Directives::of(reply));
        let size: usize = reply.iter().map(|(name, value)| name.as_str().len() + value.len()).sum();
        if control.no_store {
            return Err(Reason::NoStore);
        } else if control.private || items(reply, VARY).any(|item| item == "*") {
            return Err(Reason::Private);
        } else if reply.contains_key(SET_COOKIE) {
            return Err(Reason::SetCookie);
        } else if size > MAX_STORED_HEADERS {
            return Err(Reason::TooLarge);
        }
        let date = date_ms(reply, DATE);
        let expires = (targeted.is_none() && reply.contains_key(EXPIRES)).then(|| {
            let span = date_ms(reply, EXPIRES).zip(date.or(now_ms));
            span.map_or(0, |(expires, date)| (expires - date).max(0) as u64)
        });
        let lifetime_ms = control.shared_max_age_ms.or(control.max_age_ms).or(expires);
        // Dates are cut to whole seconds, which alone would age a reply by up to one.
        let apparent = now_ms.zip(date).map_or(0, |(now, date)| (now - date - 1000).max(0) as u64);
        let age_ms = apparent.max(items(reply, AGE).next().and_then(seconds_as_ms).unwrap_or(0));
        Ok(Self { control, lifetime_ms: control.no_cache.then_some(0).or(lifetime_ms), age_ms })
    }

    /// With `defaults` for what the origin leaves open.
    pub fn freshness(&self, defaults: Defaults) -> Freshness {
        let control = self.control;
        let by_default = control.shared_max_age_ms.map_or(defaults.stale_if_error_ms, |_| 0);
        Freshness {
            // A default lifetime counts from now, whatever caches the reply has been through.
            age_ms: self.lifetime_ms.map_or(0, |_| self.age_ms),
            lifetime_ms: self.lifetime_ms.unwrap_or(defaults.lifetime_ms),
            stale_if_error_ms: self.unless_strict(control.stale_if_error_ms.unwrap_or(by_default)),
        }
    }

    /// How long past its lifetime it may be served while it is revalidated.
    pub fn stale_while_revalidate_ms(&self) -> u64 {
        self.unless_strict(self.control.stale_while_revalidate_ms.unwrap_or(0))
    }

    fn unless_strict(&self, grace_ms: u64) -> u64 {
        if self.control.must_revalidate || self.control.no_cache { 0 } else { grace_ms }
    }
}

/// The first 64 bits of a hash of `bytes`.
pub fn short_hash(bytes: &[u8]) -> u64 {
    blake3::hash(bytes).as_bytes().first_chunk().copied().map_or(0, u64::from_be_bytes)
}

/// The version that a reply's validators name, if it has any.
pub fn version_of(reply: &HeaderMap) -> Option<u64> {
    let (etag, modified) = (text(reply, ETAG), text(reply, LAST_MODIFIED));
    let name = match etag {
        Some(strong) if !strong.starts_with("W/") => strong.to_owned(),
        _ => format!("{}\n{}", etag.unwrap_or_default(), modified.or(etag)?),
    };
    Some(short_hash(name.as_bytes()))
}

pub fn has_validator(head: &Head) -> bool {
    head.header("etag").or(head.header("last-modified")).is_some()
}

/// A date can name several versions, which only their lengths or first bytes tell apart.
pub fn same_version(a: &Head, b: &Head) -> bool {
    let agree = |a: Option<u64>, b| a.zip(b).is_none_or(|(a, b)| a == b);
    a.version == b.version && agree(a.length, b.length) && agree(a.fingerprint, b.fingerprint)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rules::parse_headers;

    const DEFAULTS: Defaults = Defaults { lifetime_ms: 7000, stale_if_error_ms: 0 };
    const DATE_MS: i64 = 784_111_777_000;

    fn stated(reply: &str) -> Result<Stated, Reason> {
        let reply = parse_headers(&format!("date: Sun, 06 Nov 1994 08:49:37 GMT\n{reply}"));
        Stated::of(&reply, Some(DATE_MS + 900))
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
            ("cache-control: no-store\ncdn-cache-control: max-age=3", (0, 3000)),
            ("expires: 0\ncdn-cache-control: public", (0, 7000)),
        ] {
            let found = stated(reply).unwrap().freshness(DEFAULTS);
            assert_eq!((found.age_ms, found.lifetime_ms), expected, "{reply}");
        }
    }

    #[test]
    fn personal_replies_are_refused_by_name() {
        for (reply, reason) in [
            ("cache-control: private", Reason::Private),
            ("cache-control: max-age=5\ncdn-cache-control: private", Reason::Private),
            ("cache-control: no-store", Reason::NoStore),
            ("cache-control: no-store\ncdn-cache-control: ???", Reason::NoStore),
            ("cache-control: no-store\ncdn-cache-control: max-age=9, &", Reason::NoStore),
            ("cdn-cache-control: private, &", Reason::Private),
            ("set-cookie: a=b", Reason::SetCookie),
            ("vary: accept, *", Reason::Private),
        ] {
            assert_eq!(stated(reply).err(), Some(reason), "{reply}");
        }
    }

    #[test]
    fn stale_content_is_served_only_within_its_window() {
        let head = Head { lifetime_ms: 1000, stale_while_revalidate_ms: 500, ..Head::default() };
        let record = Record { head, born_ms: 0 };
        let accept = |now| Directives::default().accept_while_revalidating(&record, now);
        assert_eq!([999, 1000, 1499, 1500].map(accept), [false, true, true, false]);
        let strict = stated("cache-control: must-revalidate, stale-while-revalidate=9").unwrap();
        assert_eq!(strict.stale_while_revalidate_ms(), 0);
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
