//! Who may have a stored copy, and what the origin's answer to a check says about that.

use hearth_policy::head::Head;
use hearth_policy::origin::OriginSpec;
use http::header::{ETAG, ORIGIN};
use http::{HeaderMap, StatusCode};

use super::content::Content;
use super::credentials::Credentials;
use super::freshness::{has_validator, short_hash, version_of};
use super::range::Extent;

/// How much of an object without an `ETag` a check compares.
pub const FINGERPRINT_BYTES: u64 = 1024;

/// The fingerprint of an object of `length` bytes, if `start` has enough of them.
pub fn fingerprint(start: &[u8], length: u64) -> Option<u64> {
    start.get(..length.min(FINGERPRINT_BYTES) as usize).map(short_hash)
}

/// Whether a viewer may have a copy.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Access {
    /// Yes: the origin gave it to a viewer like this one.
    Open,
    /// Once the origin has shown that it gives this viewer the same.
    AfterCheck,
    /// No: no check could show that.
    Closed,
}

/// The access to `head` of a viewer who sends `request`. `content` tells what the object seems to be.
pub fn access(
    origin: &OriginSpec,
    request: &HeaderMap,
    credentials: Credentials,
    head: &Head,
    content: impl FnOnce() -> Content,
) -> Access {
    if credentials.is_anonymous() {
        let guarded = head.credentialed || origin.has_url_tokens();
        let checked = guarded || depends_on_page(origin, request, head);
        return if checked { Access::AfterCheck } else { Access::Open };
    }
    // The origin may write each viewer's token into a text, under one `ETag`.
    let is_text = head.manifest || !head.credentialed && content().is_textual();
    let comparable = has_validator(head) || head.fingerprint.is_some();
    if is_text || !comparable { Access::Closed } else { Access::AfterCheck }
}

/// Whether the origin's CORS headers for this request's page may be other than the stored ones.
pub fn depends_on_page(origin: &OriginSpec, request: &HeaderMap, head: &Head) -> bool {
    let page = request.get(ORIGIN).map(|page| page.as_bytes());
    match head.header("access-control-allow-origin") {
        Some(b"*") => false,
        Some(allowed) => page != Some(allowed),
        None => page.is_some() && origin.cors.is_empty(),
    }
}

/// What a check has shown.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    /// The viewer gets the stored version.
    Same,
    /// The viewer gets other bytes.
    Different,
    /// The viewer gets none.
    Refused,
    /// Nothing: the origin fails, or mishandles such a request.
    Unknown,
}

/// Whether a status keeps a viewer from the object, and does not object to the request's form.
pub fn is_refusal(status: StatusCode) -> bool {
    status.is_redirection() || matches!(status.as_u16(), 401..=404 | 410 | 451)
}

/// Reads the origin's answer to a check. `start` is what was read of its body.
pub fn verdict(head: &Head, status: StatusCode, reply: &HeaderMap, start: &[u8]) -> Verdict {
    let same_if = |same| if same { Verdict::Same } else { Verdict::Different };
    if status == StatusCode::NOT_MODIFIED {
        let tag = reply.get(ETAG).map(|tag| tag.as_bytes());
        let held = head.header("etag").filter(|_| head.derived.is_none());
        return held.map_or(Verdict::Unknown, |held| same_if(tag.is_none_or(|tag| tag == held)));
    }
    let Some(extent) = Extent::of(status, reply) else {
        return if is_refusal(status) { Verdict::Refused } else { Verdict::Unknown };
    };
    if let Some(derived) = &head.derived {
        let versions = version_of(reply).zip(derived.replaces);
        return same_if(versions.is_none_or(|(theirs, ours)| theirs == ours));
    }
    let lengths = extent.length.zip(head.length);
    if lengths.is_some_and(|(theirs, ours)| theirs != ours) {
        return Verdict::Different;
    }
    let theirs = head.length.and_then(|length| fingerprint(start, length));
    let same_start = head.fingerprint.zip(theirs).map(|(ours, theirs)| ours == theirs);
    match version_of(reply) {
        Some(version) => same_if(version == head.version && same_start != Some(false)),
        None if has_validator(head) => Verdict::Unknown,
        None if head.fingerprint.is_some() => same_start.map_or(Verdict::Unknown, same_if),
        // Only a viewer without credentials comes here, for a copy that such a viewer was given.
        None => Verdict::Same,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rules::headers::stored;
    use crate::rules::parse_headers;

    fn head(reply: &str) -> Head {
        let reply = parse_headers(reply);
        let version = version_of(&reply).unwrap_or(7);
        let fingerprint = fingerprint(b"film", 4).filter(|_| !reply.contains_key(ETAG));
        Head { version, headers: stored(&reply), length: Some(4), fingerprint, ..Head::default() }
    }

    #[test]
    fn only_a_viewer_like_the_first_needs_no_check() {
        let origin = OriginSpec::default();
        let of = |request, head: &Head, content| {
            let request = parse_headers(request);
            access(&origin, &request, Credentials::of(&origin, "", &request), head, || content)
        };
        let (public, paid) = (head("etag: a"), Head { credentialed: true, ..head("etag: a") });
        let for_a_page = head("access-control-allow-origin: https://a.example");
        for (request, head, expected) in [
            ("", &public, Access::Open),
            ("", &paid, Access::AfterCheck),
            ("cookie: a", &public, Access::AfterCheck),
            ("cookie: a", &Head::default(), Access::Closed),
            ("origin: https://a.example", &for_a_page, Access::Open),
            ("origin: https://b.example", &for_a_page, Access::AfterCheck),
        ] {
            assert_eq!(of(request, head, Content::Media), expected, "{request}");
        }
        assert_eq!(of("cookie: a", &public, Content::Subtitles), Access::Closed);
    }

    #[test]
    fn a_success_alone_approves_nobody() {
        let dated = "last-modified: Sun, 06 Nov 1994 08:49:37 GMT";
        for (held, status, reply, start, expected) in [
            ("etag: a", 200, "etag: a", "", Verdict::Same),
            ("etag: a", 206, "etag: a\ncontent-range: bytes 0-0/4", "f", Verdict::Same),
            ("etag: a", 304, "", "", Verdict::Same),
            ("etag: a", 304, "etag: b", "", Verdict::Different),
            ("etag: a", 200, "etag: b", "", Verdict::Different),
            ("etag: a", 200, "etag: a\ncontent-length: 5", "", Verdict::Different),
            ("etag: a", 200, "", "", Verdict::Unknown),
            ("etag: a", 405, "etag: a", "", Verdict::Unknown),
            ("etag: a", 302, "etag: a", "", Verdict::Refused),
            (dated, 200, dated, "clip", Verdict::Different),
            (dated, 304, dated, "", Verdict::Unknown),
            ("", 200, "content-length: 4", "", Verdict::Unknown),
            ("", 200, "content-length: 4", "clip", Verdict::Different),
            ("", 200, "content-length: 4", "film", Verdict::Same),
        ] {
            let code = StatusCode::from_u16(status).unwrap();
            let found = verdict(&head(held), code, &parse_headers(reply), start.as_bytes());
            assert_eq!(found, expected, "{held} against {status} {reply} {start}");
        }
    }
}
