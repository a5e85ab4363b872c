//! A request's target on the first line, its headers, a blank line, and the reply's headers.

use std::sync::LazyLock;

use hearth_http::rules::credentials::Credentials;
use hearth_http::rules::freshness::{Defaults, Directives, Stated};
use hearth_http::rules::range::{Extent, Ranges, content_range, range_header};
use hearth_http::rules::{conditions, cookie, headers};
use hearth_origin::{Origins, parse_base};
use hearth_policy::origin::OriginSpec;
use hearth_policy::shard;
use hearth_store::{Head, Record};
use http::{HeaderMap, StatusCode};

const BASE: &str = "http://origin.example/vod/";
const NOW_MS: i64 = 784_111_777_000;

static ORIGINS: LazyLock<Origins> = LazyLock::new(|| {
    let spec = |name: &str| OriginSpec {
        name: name.into(),
        urls: vec![BASE.into()],
        ..OriginSpec::default()
    };
    let origins = Origins::default();
    origins.set(&[
        OriginSpec { hosts: vec!["video.example".into()], ..spec("demo") },
        OriginSpec { token_params: vec!["token".into()], ..spec("query") },
        OriginSpec { token_segment: Some(1), ..spec("path") },
    ]);
    origins
});

pub fn exchange(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    let (target, rest) = text.split_once('\n').unwrap_or((&text, ""));
    let (request, reply) = rest.split_once("\n\n").unwrap_or((rest, ""));
    let (request, reply) = (header_map(request), header_map(reply));
    route(target);
    ranges(&request, &reply);
    caching(&request, reply);
}

fn header_map(lines: &str) -> HeaderMap {
    let pairs = lines.lines().filter_map(|line| line.split_once(':'));
    headers::from_pairs(&pairs.map(|(name, value)| (name.into(), value)).collect::<Vec<_>>())
}

fn route(path: &str) {
    let _ = parse_base(path);
    let Ok(target) = ORIGINS.route(Some("video.example"), path) else { return };
    let url = target.urls().next().unwrap();
    assert!(url.as_str().starts_with(BASE), "{url} is outside the origin");
    assert!(target.key.starts_with(target.folder()) && !target.key.contains('#'));
    shard::of_title(&target.key);
    shard::of_rendition(&target.key);
    // The ISP node is asked for the local path, and must take it for the same object.
    assert_eq!(ORIGINS.route(None, &target.local_path()).unwrap().key, target.key);
    // What the origin is asked for must have this key and no other, or one object poisons another.
    let asked = format!("/v/{}/{}", target.origin.spec.name, &url.as_str()[BASE.len()..]);
    if let Ok(asked) = ORIGINS.route(None, &asked) {
        // In a query `'` is always sent as %27, so there two keys name one object, which is safe.
        assert_eq!(asked.key.replace('\'', "%27"), target.key.replace('\'', "%27"), "{url}");
    }
}

fn ranges(request: &HeaderMap, reply: &HeaderMap) {
    for status in [StatusCode::OK, StatusCode::PARTIAL_CONTENT] {
        if let Some(Extent { start, end: Some(end), length }) = Extent::of(status, reply) {
            assert!(start <= end && Some(end) <= length);
        }
    }
    let Some(ranges) = Ranges::of(request) else { return };
    range_header(&ranges.opening());
    for length in [0, 1, 5000, u64::MAX] {
        let parts = ranges.resolve(length);
        assert!(parts.len() <= 32 && parts.windows(2).all(|pair| pair[0].end < pair[1].start));
        for part in parts {
            assert!(part.start < part.end && part.end <= length);
            content_range(&part, length);
        }
    }
}

fn caching(request: &HeaderMap, mut reply: HeaderMap) {
    conditions::precondition(request, &reply);
    conditions::range_applies(request, &reply);
    for set_cookie in reply.get_all("set-cookie").iter().filter_map(|value| value.to_str().ok()) {
        cookie::moved(set_cookie, "/vod/", "/v/demo/");
    }
    headers::keep_end_to_end(&mut reply);
    let defaults = Defaults { lifetime_ms: 1000, stale_if_error_ms: 1000 };
    let Ok(stated) = Stated::of(&reply, Some(NOW_MS)) else { return };
    let fresh = stated.freshness(defaults);
    assert!(!reply.contains_key("set-cookie"), "a personal reply would be stored");
    let head = Head {
        headers: headers::stored(&reply),
        lifetime_ms: fresh.lifetime_ms,
        stale_if_error_ms: fresh.stale_if_error_ms,
        stale_while_revalidate_ms: stated.stale_while_revalidate_ms(),
        ..Head::default()
    };
    headers::variant_key("demo/a", &headers::varies_on(&head), request);
    let record = Record { head, born_ms: NOW_MS - i64::try_from(fresh.age_ms).unwrap() };
    let directives = Directives::of(request);
    assert!(!directives.accept(&record, NOW_MS) || fresh.age_ms < fresh.lifetime_ms);
    directives.accept_on_error(&record, NOW_MS);
    directives.accept_while_revalidating(&record, NOW_MS);
    let origin = OriginSpec { token_cookies: vec!["s".into()], ..OriginSpec::default() };
    let credentials = Credentials::of(&origin, "", request);
    assert!(!request.contains_key("authorization") || !credentials.is_anonymous());
}
