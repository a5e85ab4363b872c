//! Origins that fail, and the mirrors that stand in for them.

use hearth_tests::{Answer, Asked, Client, Gate, ScriptedOrigin, Site, get, random_body};

use crate::{Dial, body, start, summary};

const LENGTH: usize = 300_000;

fn film() -> Answer {
    Answer::ok(random_body(1, LENGTH)).tagged().cache("max-age=3600")
}

#[tokio::test]
async fn a_body_that_is_cut_short_is_never_cached_or_passed_off_as_whole() {
    let (mended, is_mended) = Dial::pair();
    let (origin, site) = start(2, "", move |asked| match (is_mended.get(), &*asked.path) {
        (1, _) => film(),
        (_, "/chunked.ts") => film().chunked().cut_after(100_000),
        (_, "/empty.ts") => film().cut_after(0),
        (_, "/list.m3u8") => {
            Answer::ok("#EXTM3U\n#EXTINF:2,\na.ts\n#EXT-X-ENDLIST\n").cut_after(20)
        }
        _ => film().cut_after(100_000),
    })
    .await;
    let paths = ["/sized.ts", "/chunked.ts", "/empty.ts", "/list.m3u8"];
    for path in paths {
        // Once the status has gone out, breaking the connection is the only way left to say so.
        if let Ok(reply) = Client::default().get(&site.url(0, path)).await {
            assert_eq!(summary(&reply), (502, "the origin cut the body short\n".into()), "{path}");
        }
        assert!(origin.gets(path).len() <= 6, "{} requests for {path}", origin.gets(path).len());
    }
    mended.set(1);
    for path in paths {
        for url in [site.url(1, path), site.url(0, path), site.isp_url(path)] {
            assert!(body(&url).await == random_body(1, LENGTH), "{url}");
        }
    }
}

#[tokio::test]
async fn one_mishap_is_hidden_from_the_player() {
    let (_origin, site) = start(1, "", |asked| match (asked.earlier, &*asked.path) {
        (0, "/cut.ts") => film().cut_after(100_000),
        (0, "/busy.ts") => Answer::status(503),
        (0, _) => Answer::status(429).header("retry-after", "1"),
        _ => film(),
    })
    .await;
    for path in ["/cut.ts", "/busy.ts", "/limited.ts"] {
        assert!(body(&site.url(0, path)).await == random_body(1, LENGTH), "{path}");
    }
}

#[tokio::test]
async fn an_origin_that_keeps_refusing_is_heard_by_the_player_after_one_retry() {
    let (mended, is_mended) = Dial::pair();
    let (origin, site) = start(1, "", move |asked| match (is_mended.get(), &*asked.path) {
        (1, _) => film(),
        (_, "/503.ts") => Answer::status(503).cache("max-age=3600"),
        _ => Answer::status(429).header("retry-after", "30"),
    })
    .await;
    for (path, status, tries, pause) in [("/503.ts", 503, 2, ""), ("/429.ts", 429, 1, "30")] {
        let reply = get(&site.url(0, path)).await;
        assert_eq!((reply.status.as_u16(), reply.header("retry-after")), (status, pause));
        assert_eq!(origin.gets(path).len(), tries, "{path}");
    }
    mended.set(1);
    body(&site.url(0, "/503.ts")).await;
}

#[tokio::test]
async fn an_origin_that_hangs_gives_a_504_and_one_that_is_gone_a_502() {
    let gate = Gate::default();
    let held = gate.clone();
    let (origin, site) = start(1, "origins.demo.timeout = '1s'", move |asked| match &*asked.path {
        "/silent.ts" => {
            held.wait();
            film()
        }
        "/headers.ts" => film().pause_after(0, &held),
        _ => film().pause_after(100_000, &held),
    })
    .await;
    for path in ["/silent.ts", "/headers.ts"] {
        let reply = get(&site.url(0, path)).await;
        assert_eq!(summary(&reply), (504, "the origin did not answer in time\n".into()));
        assert_eq!(origin.gets(path).len(), 1);
    }
    assert!(Client::default().get(&site.url(0, "/half.ts")).await.is_err());
    gate.open();
    assert!(body(&site.url(0, "/half.ts")).await == random_body(1, LENGTH));
    drop(origin);
    let (status, text) = summary(&get(&site.url(0, "/new.ts")).await);
    assert!(status == 502 && text.contains("cannot be reached"), "{status} {text}");
}

async fn mirrored(first: &ScriptedOrigin, second: &ScriptedOrigin) -> Site {
    let changes = format!("[origins.demo]\ntimeout = '1s'\nmirrors = ['{}']", second.url("/copy/"));
    Site::with_agents(&first.url("/"), &changes, 1).await
}

#[tokio::test]
async fn one_stream_on_two_hosts_is_one_copy() {
    let second = ScriptedOrigin::start(|_| film());
    let there = second.url("/copy/a.ts");
    let first = ScriptedOrigin::start(move |asked| match &*asked.path {
        "/list.m3u8" => Answer::ok(format!("#EXTM3U\n#EXTINF:2,\n/a.ts\n#EXTINF:2,\n{there}\n")),
        _ => film(),
    });
    let site = mirrored(&first, &second).await;
    let playlist = get(&site.url(0, "/list.m3u8")).await.text();
    let segments: Vec<_> = playlist.lines().filter(|line| !line.starts_with('#')).collect();
    assert_eq!(segments, [site.url(0, "/a.ts"), site.url(0, "/a.ts")]);
    for url in segments {
        body(url).await;
    }
    assert_eq!(first.gets("/a.ts").len() + second.asked().len(), 1);
}

#[tokio::test]
async fn the_second_host_takes_over_however_the_first_fails() {
    let gate = Gate::default();
    for failure in ["gone", "busy", "silent", "cut", "cut at once"] {
        let held = gate.clone();
        let first = ScriptedOrigin::start(move |_: &Asked| match failure {
            "cut" => film().cut_after(100_000),
            "cut at once" => film().cut_after(0),
            "silent" => {
                held.wait();
                film()
            }
            _ => Answer::status(503),
        });
        let second = ScriptedOrigin::start(|_| film());
        let site = mirrored(&first, &second).await;
        let first = (failure != "gone").then_some(first);
        for path in ["/a.ts", "/b.ts"] {
            let reply = Client::default().get(&site.url(0, path)).await;
            assert!(reply.is_ok_and(|reply| reply.body == random_body(1, LENGTH)), "{failure}");
        }
        assert!(first.is_none_or(|first| first.asked().len() == 1), "{failure}: tried again");
        assert_eq!(second.gets("/copy/b.ts").len(), 1);
    }
    gate.open();
}
