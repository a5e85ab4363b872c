//! A shared cache as RFC 9111 has it.

use std::time::{Duration, SystemTime};

use hearth_tests::{Answer, Client, get, get_with};
use http::{Method, Request};

use crate::{Dial, body, sleep_ms, start, summary};

const MODIFIED: &str = "Sun, 06 Nov 1994 08:49:37 GMT";

#[tokio::test]
async fn what_is_fresh_is_reused_and_what_is_not_is_asked_for() {
    let (origin, site) = start(1, "", |asked| {
        let answer = Answer::ok(format!("reply {}", asked.earlier));
        let in_an_hour = httpdate::fmt_http_date(SystemTime::now() + Duration::from_secs(3600));
        match &*asked.path {
            "/max-age" => answer.cache("max-age=3600"),
            "/s-maxage" => answer.cache("max-age=0, s-maxage=3600"),
            "/expires" => answer.header("expires", &in_an_hour),
            "/zero" => answer.cache("max-age=0"),
            "/s-maxage-zero" => answer.cache("max-age=3600, s-maxage=0"),
            "/expired" => answer.header("expires", MODIFIED),
            "/bad-expires" => answer.header("expires", "0"),
            "/no-cache" => answer.cache("no-cache, max-age=3600"),
            _ => answer.cache("max-age=3600").header("age", "3600"),
        }
    })
    .await;
    for path in ["/max-age", "/s-maxage", "/expires"] {
        for url in [site.url(0, path), site.url(0, path), site.isp_url(path)] {
            assert_eq!(body(&url).await, "reply 0", "{url}");
        }
        assert_eq!(origin.gets(path).len(), 1, "{path}");
    }
    for path in ["/zero", "/s-maxage-zero", "/expired", "/bad-expires", "/no-cache", "/aged"] {
        assert_ne!(body(&site.url(0, path)).await, body(&site.url(0, path)).await, "{path}");
    }
}

#[tokio::test]
async fn age_adds_up_over_the_origin_the_isp_and_the_agent() {
    let script = |_: &_| Answer::ok("film").cache("max-age=3600").header("age", "100");
    let (_origin, site) = start(1, "", script).await;
    let first = get(&site.isp_url("/a.ts")).await;
    assert!(first.header("cache-status").starts_with("hearth-isp; fwd=uri-miss"));
    sleep_ms(1000).await;
    body(&site.url(0, "/a.ts")).await;
    sleep_ms(1000).await;
    let hit = get(&site.url(0, "/a.ts")).await;
    assert!(hit.header("cache-status").starts_with("hearth-agent; hit"), "{:?}", hit.headers);
    assert!((102..200).contains(&hit.header("age").parse().unwrap()), "{:?}", hit.headers);
}

#[tokio::test]
async fn stale_content_is_revalidated_and_not_sent_again() {
    let (origin, site) = start(1, "", |asked| {
        let answer = Answer::ok("film").header("x-round", &asked.earlier.to_string());
        let answer = answer.cache(if asked.earlier == 0 { "max-age=1" } else { "max-age=3600" });
        if asked.path == "/tagged" {
            answer.tagged()
        } else {
            answer.header("last-modified", MODIFIED)
        }
    })
    .await;
    let cases = [("/tagged", "if-none-match"), ("/dated", "if-modified-since")];
    for (path, _) in cases {
        body(&site.url(0, path)).await;
    }
    sleep_ms(1100).await;
    for (path, condition) in cases {
        for _ in 0..2 {
            let reply = get(&site.url(0, path)).await;
            assert_eq!((&*reply.text(), reply.header("x-round")), ("film", "1"), "{path}");
        }
        assert_ne!(origin.gets(path)[1].header(condition), "", "{path}");
    }
    assert_eq!((origin.asked().len(), origin.sent()), (4, 8));
}

#[tokio::test]
async fn a_players_own_directives_are_followed() {
    let script =
        |asked: &hearth_tests::Asked| Answer::ok(asked.earlier.to_string()).cache("max-age=3600");
    let (_origin, site) = start(1, "", script).await;
    let url = site.url(0, "/a.ts");
    assert_eq!(get_with(&url, &[("cache-control", "only-if-cached")]).await.status, 504);
    for (header, expected) in [
        (("cache-control", "no-store"), "0"),
        (("accept", "*/*"), "1"),
        (("cache-control", "only-if-cached"), "1"),
        (("cache-control", "no-cache"), "2"),
        (("cache-control", "max-age=0"), "3"),
        (("pragma", "no-cache"), "4"),
        (("cache-control", "min-fresh=7200"), "5"),
        (("cache-control", "max-age=600"), "5"),
    ] {
        assert_eq!(get_with(&url, &[header]).await.text(), expected, "{header:?}");
    }
}

#[tokio::test]
async fn conditions_and_head_are_answered_from_the_cache() {
    let (origin, site) = start(1, "", |_| {
        Answer::ok("film").header("etag", "\"a\"").header("last-modified", MODIFIED)
    })
    .await;
    let url = site.url(0, "/a.ts");
    for (header, status) in [
        (("if-none-match", "\"b\", W/\"a\""), 304),
        (("if-none-match", "\"b\""), 200),
        (("if-modified-since", MODIFIED), 304),
        (("if-modified-since", "Sat, 05 Nov 1994 08:49:37 GMT"), 200),
        (("if-match", "\"a\""), 200),
        (("if-match", "\"b\""), 412),
        (("if-unmodified-since", "Sat, 05 Nov 1994 08:49:37 GMT"), 412),
    ] {
        let reply = get_with(&url, &[header]).await;
        assert_eq!(
            (reply.status.as_u16(), reply.body == "film"),
            (status, status == 200),
            "{header:?}"
        );
    }
    let head = Client::default().request(Method::HEAD, &url, &[]).await.unwrap();
    assert_eq!((head.header("content-length"), head.header("etag")), ("4", "\"a\""));
    assert_eq!(origin.asked().len(), 1);
}

#[tokio::test]
async fn each_variant_has_a_copy_of_its_own() {
    let (origin, site) = start(2, "", |asked| {
        let vary = if asked.path == "/any.vtt" { "*" } else { "Accept-Language" };
        let text = format!("in {}", asked.header("accept-language"));
        Answer::ok(text).cache("max-age=3600").header("vary", vary)
    })
    .await;
    for agent in [0, 0, 1] {
        for language in ["de", "fr"] {
            for path in ["/words.vtt", "/any.vtt"] {
                let reply =
                    get_with(&site.url(agent, path), &[("accept-language", language)]).await;
                assert_eq!(reply.text(), format!("in {language}"));
            }
        }
    }
    assert_eq!(body(&site.url(1, "/words.vtt")).await, "in ");
    assert_eq!((origin.gets("/words.vtt").len(), origin.gets("/any.vtt").len()), (3, 6));
}

#[tokio::test]
async fn stale_content_stands_in_for_a_failing_origin_only_where_allowed() {
    let (failing, status) = Dial::pair();
    let (origin, site) =
        start(1, "origins.demo.stale_if_error = '1h'", move |asked| match status.get() {
            0 => Answer::ok("film").tagged().cache(match &*asked.path {
                "/stated" => "max-age=1, stale-if-error=3600",
                "/refused" => "max-age=1, stale-if-error=0",
                "/strict" => "max-age=1, must-revalidate",
                _ => "max-age=1",
            }),
            status => Answer::status(status as u16).header("retry-after", "60"),
        })
        .await;
    let cases = [("/stated", true), ("/configured", true), ("/refused", false), ("/strict", false)];
    for (path, _) in cases {
        body(&site.url(0, path)).await;
    }
    sleep_ms(1100).await;
    let check = async |failure: u16| {
        for (path, stands_in) in cases {
            let status = if stands_in { 200 } else { failure };
            let reply = get(&site.url(0, path)).await;
            assert_eq!(
                (reply.status.as_u16(), reply.body == "film"),
                (status, status == 200),
                "{path}"
            );
        }
    };
    for status in [503, 429] {
        failing.set(status);
        check(status as u16).await;
    }
    drop(origin);
    check(502).await;
}

#[tokio::test]
async fn other_methods_pass_through_and_invalidate() {
    let (origin, site) = start(1, "", |asked| match (&*asked.method, &asked.body[..]) {
        ("GET", _) => Answer::ok(asked.earlier.to_string()).cache("max-age=3600"),
        (_, b"refuse") => Answer::status(409),
        (method, sent) => {
            Answer::ok([method.as_bytes(), sent].concat()).header("content-location", "/named")
        }
    })
    .await;
    let (url, named) = (site.url(0, "/a.ts"), site.url(0, "/named"));
    let send = async |method: &str, text: &'static str| {
        let request = Request::builder().method(method).uri(&url).body(text.into()).unwrap();
        summary(&Client::default().send(request).await.unwrap())
    };
    for method in ["POST", "PUT", "DELETE", "PATCH"] {
        let before = (body(&url).await, body(&named).await);
        assert_eq!(send(method, "refuse").await.0, 409);
        assert_eq!(send("OPTIONS", "").await, (200, "OPTIONS".into()));
        assert_eq!(body(&url).await, before.0, "a refused {method} or OPTIONS changes nothing");
        assert_eq!(send(method, " this").await, (200, format!("{method} this")));
        assert_ne!(body(&url).await, before.0, "{method}");
        assert_ne!(body(&named).await, before.1, "{method}");
    }
    assert_eq!(origin.asked().iter().filter(|asked| asked.method != "GET").count(), 12);
}

#[tokio::test]
async fn an_origin_that_states_no_freshness_gets_the_operators_defaults() {
    let playlist =
        |name, end| format!("#EXTM3U\n#EXT-X-TARGETDURATION:2\n#EXTINF:2,\n{name}\n{end}");
    let changes = "[origins.demo]\nlive_segment_ttl = '200ms'\nmanifest_ttl = '1h'";
    let (origin, site) = start(1, changes, move |asked| match &*asked.path {
        "/film.m3u8" => Answer::ok(playlist("film.ts", "#EXT-X-ENDLIST\n")),
        "/live.m3u8" => Answer::ok(playlist("live.ts", "")),
        "/api" => Answer::ok("{}").header("content-type", "application/json"),
        _ => Answer::ok("video"),
    })
    .await;
    let cases =
        [("/film.m3u8", 1), ("/film.ts", 1), ("/live.m3u8", 2), ("/live.ts", 2), ("/api", 2)];
    for _ in 0..2 {
        for (path, _) in cases {
            body(&site.url(0, path)).await;
        }
        sleep_ms(300).await;
    }
    assert_eq!(cases.map(|(path, _)| (path, origin.gets(path).len())), cases);
}

#[tokio::test]
async fn a_file_that_moved_is_cached_and_a_passing_redirect_is_not() {
    let (origin, site) = start(1, "", |asked| match &*asked.path {
        "/a.ts" => Answer::status(302).header("location", "/edge/a.ts"),
        "/latest.ts" => Answer::status(302).header("location", &format!("{}.ts", asked.earlier)),
        _ => Answer::ok("film").cache("max-age=3600"),
    })
    .await;
    for round in 0..2 {
        assert_eq!(body(&site.url(0, "/a.ts")).await, "film");
        let latest = get(&site.url(0, "/latest.ts")).await;
        assert_eq!(latest.header("location"), site.url(0, &format!("/{round}.ts")));
    }
    assert_eq!(origin.gets("/edge/a.ts").len(), 1);
}

#[tokio::test]
async fn a_crowd_costs_the_origin_one_request() {
    let (origin, site) = start(2, "", |_| {
        std::thread::sleep(Duration::from_millis(300));
        Answer::ok("film")
    })
    .await;
    let urls = [site.url(0, "/a.ts"), site.url(1, "/a.ts"), site.isp_url("/a.ts")];
    let bodies = futures::future::join_all(urls.iter().cycle().take(12).map(|url| body(url))).await;
    assert!(bodies.iter().all(|body| body == "film"));
    assert_eq!(origin.asked().len(), 1);
}
