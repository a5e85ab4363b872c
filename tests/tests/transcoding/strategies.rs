//! What each strategy keeps, derives and reports.

use hearth_tests::film::{Film, Format, LOW, SEGMENTS, TOP};
use hearth_tests::{Answer, count, eventually, get, get_with};

use crate::stage::{Stage, is_derived};

/// Whether the node can serve it with neither the origin nor ffmpeg.
async fn is_cached(stage: &Stage, rung: usize, index: usize) -> bool {
    let path = stage.film.segment(rung, index);
    let before = (stage.fetches(&path), stage.count("served.derived").await);
    let reply = get_with(&stage.site.isp_url(&path), &[("cache-control", "only-if-cached")]).await;
    reply.status == 200 && before == (stage.fetches(&path), stage.count("served.derived").await)
}

#[tokio::test]
async fn all_rates_derives_nothing_and_top_only_fetches_the_top() {
    let mut stage =
        Stage::start(Film::new(Format::Dash), "transcoding.strategy = 'all-rates'").await;
    stage.cache_top(0..2).await;
    assert!(!is_derived(&stage.low(0).await) && !is_derived(&stage.low(1).await));
    assert_eq!(stage.count("jobs.done").await, 0);

    stage.reload("strategy", "top-only").await;
    stage.study(2).await;
    assert!(is_derived(&stage.low(3).await));
    assert_eq!([LOW, TOP].map(|rung| stage.fetches(&stage.film.segment(rung, 3))), [0, 1]);
    stage.low(3).await;
    let status = stage.status().await;
    assert_eq!(status["served"], serde_json::json!({"exact": 1, "derived": 1, "miss": 5}));
}

const DROPPING: &str = "transcoding = { strategy = 'top-only', slot = '100ms' }";

async fn assert_outlasts_some_slots(stage: &Stage, index: usize) {
    let dropped = stage.count("plan.dropped").await;
    stage.low(index).await;
    tokio::time::sleep(std::time::Duration::from_millis(600)).await;
    assert_eq!(stage.count("plan.dropped").await, dropped);
    assert!(is_cached(stage, LOW, index).await);
}

#[tokio::test]
async fn what_cannot_be_derived_is_not_dropped() {
    let stage = Stage::unopened(Film::new(Format::Ts), DROPPING).await;
    let playlist = String::from_utf8(stage.film.read("/0/index.m3u8")).unwrap();
    let playlist = playlist.replacen("#EXTINF", "#EXT-X-KEY:METHOD=AES-128,URI=\"k\"\n#EXTINF", 1);
    stage.change_answers(move |asked, answer| {
        if asked.path == "/0/index.m3u8" { Answer::ok(playlist.clone()) } else { answer }
    });
    stage.read_manifests("").await;
    assert_outlasts_some_slots(&stage, 1).await;
}

#[tokio::test]
async fn nothing_is_dropped_once_transcoding_is_switched_off() {
    let mut stage = Stage::studied(Film::new(Format::Ts), DROPPING, 1).await;
    eventually("it is dropped", async || count(&stage.site.isp, "cache.slices").await == 4).await;
    stage.site.isp.set("origins.demo.transcode", false);
    stage.reload("strategy", "top-only").await;
    assert_outlasts_some_slots(&stage, 0).await;
}

#[tokio::test]
async fn paint_fetches_what_is_dearer_to_derive() {
    let mut stage = Stage::studied(Film::new(Format::Dash), "", 3).await;
    assert!(is_derived(&stage.low(1).await));
    assert!(!is_derived(&stage.low(5).await), "its top rung is not cached");
    stage.reload("cpu_price", 1000).await;
    assert!(!is_derived(&stage.low(2).await));
    assert_eq!(stage.count("refused.dearer").await, 1);
}

#[tokio::test]
async fn paint_divides_a_small_cache_by_popularity_and_price() {
    // Room for about six top segments, or four and a half in both rungs.
    let config = "cache_size = '450KiB'\ntranscoding.slot = '200ms'";
    let mut stage = Stage::studied(Film::new(Format::Dash), config, 1).await;
    // The most popular first, so that every plan has them on top, whenever its slot ends.
    for index in 0..SEGMENTS {
        for _ in 0..1 + 12 / (index + 1) {
            stage.cache_top([index]).await;
        }
    }
    stage.low(0).await;
    let planned = async |stage: &Stage| {
        (stage.count("plan.all_rungs").await, stage.count("plan.top_only").await)
    };
    let predicted = async || stage.status().await["plan"]["predicted"].clone();
    // Until a plan has seen more than fits, it expects no miss and keeps whatever comes.
    eventually("the plan has to choose", async || predicted().await["paint"].as_f64() > Some(0.0))
        .await;
    // While work is free, a lower rung is never worth its room.
    assert!(matches!(planned(&stage).await, (0, 4..=7)));
    let costs = predicted().await;
    assert!(costs["paint"].as_f64() < costs["all_rates"].as_f64(), "{costs}");

    // A scan of unpopular segments does not push the popular ones out, as it would under LRU.
    stage.cache_top([0, 1]).await;
    stage.cache_top(SEGMENTS - 5..SEGMENTS).await;
    stage.cache_top(SEGMENTS - 5..SEGMENTS).await;
    assert!(is_cached(&stage, TOP, 0).await && is_cached(&stage, TOP, 1).await);

    stage.reload("cpu_price", 1000).await;
    for _ in 0..200 {
        stage.low(0).await;
    }
    eventually("it keeps whole ladders", async || planned(&stage).await.0 > 0).await;
}

#[tokio::test]
async fn lyapunov_stores_the_popular_within_its_budget_and_drops_the_rest() {
    // Room for one segment of the low rung, and not for two.
    let config = "[transcoding]\nstrategy = 'lyapunov'\nslot = '300ms'\nstorage_budget = '28KiB'\n\
        cpu_price = 0.0001\nfetch_price = 10\ncpu_budget = 100";
    let mut stage = Stage::studied(Film::new(Format::Dash), config, 4).await;
    eventually("the popular one is stored", async || {
        for _ in 0..10 {
            stage.low(1).await;
        }
        stage.count("plan.stored").await == 1 && is_cached(&stage, LOW, 1).await
    })
    .await;
    for _ in 0..100 {
        stage.low(1).await;
    }
    assert!(is_derived(&stage.low(2).await));
    let derived = stage.count("served.derived").await;
    eventually("the other is dropped, and derived again", async || {
        tokio::time::sleep(std::time::Duration::from_millis(400)).await;
        stage.low(2).await;
        stage.count("served.derived").await > derived
    })
    .await;
    assert!(is_cached(&stage, LOW, 1).await);

    // With next to no work allowed, the queue fills, and the origin takes over.
    stage.reload("cpu_budget", 1e-9).await;
    eventually("the queue fills", async || stage.status().await["queues"]["compute"] == 4.0).await;
    stage.cache_top(4..SEGMENTS).await;
    futures::future::join_all((3..5).map(|index| stage.low(index))).await;
    let mut next = 5..SEGMENTS;
    while stage.count("refused.over_budget").await == 0 {
        stage.low(next.next().expect("the budget never binds")).await;
    }
}

#[tokio::test]
async fn the_running_cost_stands_beside_the_naive_strategies() {
    let config = "transcoding = { fetch_price = 1000, cpu_price = 0.36, storage_price = 0 }";
    let stage = Stage::studied(Film::new(Format::Dash), config, 4).await;
    let mut derived_bytes = 0;
    for index in 1..4 {
        derived_bytes += stage.low(index).await.body.len();
    }
    let size = |rung, index| stage.film.read(&stage.film.segment(rung, index)).len();
    let tops: usize = (0..4).map(|index| size(TOP, index)).sum();
    let cost = stage.status().await["cost"].clone();
    assert_eq!(cost["actual"]["fetched_bytes"], tops + size(LOW, 0) + 3 * 1504);
    assert_eq!(cost["top_only"]["fetched_bytes"], tops);
    assert_eq!(cost["all_rates"]["fetched_bytes"], tops + size(LOW, 0) + derived_bytes);
    let figure = |name: &str| cost["actual"][name].as_f64().unwrap();
    assert!(figure("cpu_seconds") > 0.0);
    let total = figure("fetched_bytes") * 1e-6 + figure("cpu_seconds") * 1e-4;
    assert!((figure("total") - total).abs() < 1e-9);

    let metrics = get(&stage.site.isp.admin_url("/metrics")).await.text();
    for line in [
        "hearth_transcoded_total 3",
        "hearth_transcode_served_total{as=\"derived\"} 3",
        "hearth_transcode_refused_total{reason=\"unstudied\"} 1",
        &format!("hearth_transcode_fetched_bytes_total{{strategy=\"top-only\"}} {tops}"),
    ] {
        assert!(metrics.lines().any(|it| it == line), "{line}\n{metrics}");
    }
    assert!(get(&stage.site.isp.admin_url("/")).await.text().contains("3 derived"));
}

#[tokio::test]
async fn a_live_stream_is_derived_from_a_top_playlist_that_lagged() {
    let stage = Stage::unopened(Film::new(Format::Ts), "transcoding.strategy = 'top-only'").await;
    let list = |windows: [std::ops::Range<usize>; 2]| {
        stage.change_answers(move |asked, answer| {
            let is_playlist = |rung: &usize| asked.path == format!("/{rung}/index.m3u8");
            let Some(window) = (0..2).find(is_playlist).map(|rung| windows[rung].clone()) else {
                return answer;
            };
            let head = format!("#EXTM3U\n#EXT-X-MEDIA-SEQUENCE:{}\n", window.start);
            let segments = window.map(|index| format!("#EXTINF:1,\n{index}.ts\n"));
            Answer::ok(head + &segments.collect::<String>()).cache("no-cache").tagged()
        });
    };
    list([0..3, 0..3]);
    stage.read_manifests("").await;
    stage.study(2).await;
    list([3..6, 2..6]);
    stage.get("/0/index.m3u8").await;
    assert!(is_derived(&stage.low(5).await), "{}", stage.status().await);
}
