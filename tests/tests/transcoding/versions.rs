//! A derived segment is a version of its own: shared, revalidated and purged, and never mixed with
//! another.

use hearth_tests::film::{Film, Format};
use hearth_tests::{Answer, Client, count, eventually, get, get_with};
use http::Request;

use crate::stage::{Stage, is_derived, is_low};

const DROPPING: &str = "transcoding = { strategy = 'top-only', slot = '200ms' }";

async fn wait_until_dropped(stage: &Stage, slices: u64) {
    eventually("it is dropped", async || count(&stage.site.isp, "cache.slices").await == slices)
        .await;
}

#[tokio::test]
async fn routers_share_a_derived_segment_and_the_node_makes_the_same_again() {
    let mut stage = Stage::studied(Film::new(Format::Ts), DROPPING, 2).await;
    for _ in 0..3 {
        stage.site.add_agent("").await;
    }
    stage.site.wait_reachable().await;
    let first = get(&stage.site.url(0, "/0/1.ts")).await;
    assert!(is_derived(&first));
    eventually("it is announced", async || count(&stage.site.isp, "tracked_slices").await == 1)
        .await;
    // Three playlists and two top segments stay.
    wait_until_dropped(&stage, 5).await;

    let second = get(&stage.site.url(1, "/0/1.ts")).await;
    assert!(second.body == first.body && second.header("etag") == first.header("etag"));
    assert_eq!(count(&stage.site.agents[1], "bytes.peer").await, first.body.len() as u64);
    assert_eq!(stage.count("served.derived").await, 1);

    // The routers' copies bind the node to this version, even under a strategy that derives nothing.
    stage.reload("strategy", "all-rates").await;
    let part = get_with(&stage.site.isp_url("/0/1.ts"), &[("range", "bytes=1000-")]).await;
    assert!(part.body == first.body[1000..]);
    assert_eq!((stage.count("served.derived").await, stage.fetches("/0/1.ts")), (2, 0));
    assert!(get(&stage.site.url(2, "/0/1.ts")).await.body == first.body);
}

#[tokio::test]
async fn the_origins_version_stays_while_routers_hold_it_and_no_longer() {
    let mut stage = Stage::start(Film::new(Format::Ts), DROPPING).await;
    stage.site.add_agent("").await;
    stage.site.wait_reachable().await;
    let held = get(&stage.site.url(0, "/0/0.ts")).await;
    eventually("the rung is studied", async || stage.count("rungs.derivable").await == 1).await;
    eventually("it is announced", async || count(&stage.site.isp, "tracked_slices").await == 1)
        .await;
    wait_until_dropped(&stage, 4).await;
    assert!(!is_derived(&held) && stage.low(0).await.body == held.body);

    stage.site.agents[0].stop().await.unwrap();
    eventually("it is forgotten", async || count(&stage.site.isp, "tracked_slices").await == 0)
        .await;
    wait_until_dropped(&stage, 4).await;
    // A player that holds the start of the origin's version is not given the rest of another.
    let resuming = [("range", "bytes=1000-"), ("if-range", held.header("etag"))];
    let reply = get_with(&stage.site.isp_url("/0/0.ts"), &resuming).await;
    assert!(reply.status == 200 && is_derived(&reply), "{reply:?}");
    assert_eq!(count(&stage.site.isp, "failed_requests").await, 0);
}

#[tokio::test]
async fn a_player_that_resumes_without_if_range_gets_the_rest_of_what_it_began() {
    let mut stage = Stage::studied(Film::new(Format::Ts), DROPPING, 4).await;
    stage.site.add_agent("").await;
    let rest = async |url: String| get_with(&url, &[("range", "bytes=1000-")]).await;
    let derived = stage.low(1).await;
    // Three playlists and four top segments stay.
    wait_until_dropped(&stage, 7).await;
    assert!(rest(stage.site.isp_url("/0/0.ts")).await.body == stage.film.read("/0/0.ts")[1000..]);
    assert!(rest(stage.site.isp_url("/0/1.ts")).await.body == derived.body[1000..]);

    // The node has no record of these, as after a transfer that the origin broke off.
    assert!(rest(stage.site.url(0, "/0/2.ts")).await.body == stage.film.read("/0/2.ts")[1000..]);
    stage.change_answers(|asked, answer| if is_low(asked) { Answer::status(503) } else { answer });
    assert!(rest(stage.site.isp_url("/0/3.ts")).await.status.is_server_error());
    assert!(is_derived(&stage.low(3).await));
    assert!(stage.origin.asked().iter().all(|asked| asked.header("hearth-resuming").is_empty()));
}

#[tokio::test]
async fn a_derived_segment_lasts_as_long_as_its_source_and_its_original() {
    let stage = Stage::studied(Film::new(Format::Dash), "", 2).await;
    let url = stage.site.isp_url("/0-2.m4s");
    let revalidate = async || get_with(&url, &[("cache-control", "no-cache")]).await;
    let first = get(&url).await;
    assert!(is_derived(&first) && first.header("last-modified").is_empty());
    let again = revalidate().await;
    assert!(again.header("cache-status").contains("fwd-status=304") && again.body == first.body);
    assert_eq!(stage.count("served.derived").await, 1);

    let mut changed = stage.film.read("/0-2.m4s");
    changed.extend(b"\0\0\0\x08free");
    stage.change_answers(move |asked, answer| match &*asked.path {
        "/0-2.m4s" => Answer::ok(changed.clone()).tagged(),
        _ => answer,
    });
    assert!(is_derived(&revalidate().await));
    assert_eq!(stage.count("served.derived").await, 2);

    stage.change_answers(|asked, answer| if is_low(asked) { Answer::status(410) } else { answer });
    assert_eq!(revalidate().await.status, 410);
}

#[tokio::test]
async fn a_rescued_segment_gives_way_when_the_origin_is_back() {
    let stage = Stage::start(Film::new(Format::Fmp4), "transcoding.strategy = 'all-rates'").await;
    stage.cache_top(0..2).await;
    for path in ["/0/init_0.mp4", "/1/init_1.mp4"] {
        stage.get(path).await;
    }
    let url = stage.site.isp_url("/0/1.m4s");
    let revalidate = async || get_with(&url, &[("cache-control", "no-cache")]).await;
    stage.change_answers(|_, _| Answer::status(500));
    assert!(is_derived(&stage.low(1).await) && is_derived(&revalidate().await));
    assert_eq!(stage.count("jobs.done").await, 1);
    assert_eq!(get(&stage.site.isp_url("/0/2.m4s")).await.status, 500);
    stage.change_answers(|_, answer| answer);
    assert!(revalidate().await.body == stage.film.read("/0/1.m4s"));
}

#[tokio::test]
async fn a_purge_takes_what_was_derived_with_it() {
    let stage = Stage::start(Film::new(Format::Ts), "").await;
    stage.change_answers(|asked, answer| match &*asked.path {
        "/1/1.ts" => answer.header("vary", "user-agent"),
        _ => answer,
    });
    stage.cache_top(0..4).await;
    stage.study(0).await;
    let is_cached = async |path| {
        get_with(&stage.site.isp_url(path), &[("cache-control", "only-if-cached")]).await.status
            == 200
    };
    let purge = async |order: &'static str| {
        let request = Request::post(stage.site.isp.admin_url("/purge")).body(order.into());
        Client::default().send(request.unwrap()).await.unwrap().success().unwrap();
    };
    for index in 1..4 {
        assert!(is_derived(&stage.low(index).await));
    }
    // The first source has `Vary`, and the second has none.
    purge(r#"{"url": "/v/demo/1/1.ts"}"#).await;
    assert!(!is_cached("/0/1.ts").await && is_cached("/0/2.ts").await);
    purge(r#"{"url": "/v/demo/1/2.ts"}"#).await;
    assert!(!is_cached("/0/2.ts").await && is_cached("/0/3.ts").await);
    purge(r#"{"title": "/v/demo/master.m3u8"}"#).await;
    assert!(!is_cached("/0/3.ts").await);
}
