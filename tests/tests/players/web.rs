//! hls.js and dash.js. AES-128 is a feature of HLS, and dash.js plays fMP4 only.

use hearth_tests::{Answer, Fixture, ScriptedOrigin, Site, get};

use crate::browser::play;
use crate::stream::{HEAD_START, Mode, Stream};

async fn plays_seeks_and_switches(fixture: Fixture, mode: Mode) {
    let stream = Stream::start(fixture, mode).await;
    let scenario = if mode == Mode::Live { "live" } else { "onDemand" };
    let report = play(scenario, &stream.url(fixture.entry())).await;
    assert_eq!(report["heights"], serde_json::json!([90, 180]), "{report:#}");
    assert_eq!(report["errors"], serde_json::json!([]), "{report:#}");
    assert!(report["lastSegment"].as_u64().unwrap() > HEAD_START as u64, "{report:#}");
    stream.assert_served_with_peers().await;
}

macro_rules! cases {
    ($($name:ident: $fixture:ident, $mode:ident;)*) => {$(
        #[tokio::test]
        async fn $name() {
            plays_seeks_and_switches(Fixture::$fixture, Mode::$mode).await;
        }
    )*};
}

cases! {
    hls_js_ts_on_demand: HlsTs, OnDemand;
    hls_js_ts_live: HlsTs, Live;
    hls_js_fmp4_on_demand: HlsFmp4, OnDemand;
    hls_js_fmp4_live: HlsFmp4, Live;
    hls_js_aes_on_demand: HlsAes, OnDemand;
    hls_js_aes_live: HlsAes, Live;
    dash_js_on_demand: Dash, OnDemand;
    dash_js_live: Dash, Live;
}

/// The low rendition is cached, and the origin has a sixth of the rate that the high one needs.
async fn adapts_without_swinging(
    fixture: Fixture,
    manifests: &[&str],
    low: fn(usize) -> String,
    high: &str,
) {
    let folder = fixture.folder();
    let origin =
        ScriptedOrigin::start(move |asked| Answer::file(&folder, &asked.path).paced(10_000));
    let site = Site::with_agents(&origin.url("/"), "", 2).await;
    let fetch = async |path: &str| get(&site.url(0, path)).await.success().unwrap();
    for path in manifests {
        fetch(path).await;
    }
    futures::future::join_all((0..Fixture::SECONDS).map(async |index| fetch(&low(index)).await))
        .await;

    let report = play("adaptive", &site.url(1, fixture.entry())).await;
    println!("{report}");
    let climbs = origin
        .asked()
        .into_iter()
        .filter(|asked| asked.path.starts_with(high) && asked.path.ends_with(".m4s"));
    assert_eq!(climbs.count(), 0, "{report:#}");
}

#[tokio::test]
async fn fast_hits_do_not_lure_hls_js_into_slow_misses() {
    let manifests = ["/master.m3u8", "/low/index.m3u8"];
    adapts_without_swinging(
        Fixture::HlsFmp4,
        &manifests,
        |index| format!("/low/{index}.m4s"),
        "/high/",
    )
    .await;
}

#[tokio::test]
async fn fast_hits_do_not_lure_dash_js_into_slow_misses() {
    adapts_without_swinging(
        Fixture::Dash,
        &["/manifest.mpd"],
        |index| format!("/0-{}.m4s", index + 1),
        "/1-",
    )
    .await;
}
