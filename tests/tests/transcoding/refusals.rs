//! Where no safe derived segment can be made, the origin serves and the reason is counted.

use hearth_tests::film::{Film, Format, LOW, TOP};
use hearth_tests::{Answer, get, get_with};

use crate::stage::{Stage, is_derived, is_low};

const TOP_ONLY: &str = "transcoding.strategy = 'top-only'";

async fn assert_refused(stage: &Stage, index: usize, reason: &str) {
    let path = stage.film.segment(LOW, index);
    assert!(stage.get(&path).await.body == stage.film.read(&path), "{reason}");
    let status = stage.status().await;
    assert!(status["refused"][reason].as_u64() >= Some(1), "{reason}: {status}");
    assert_eq!(status["served"]["derived"], 0);
}

#[tokio::test]
async fn a_rung_that_differs_from_the_top_is_left_to_the_origin() {
    for (format, options, reason) in [
        (Format::Ts, "-b:a:0 24k", "other_audio"),
        (Format::Fmp4, "-ac:a:0 2", "other_audio"),
        (Format::Ts, "-filter:v:0 fps=20 -g:v:0 20", "unaligned"),
        (Format::Dash, "-filter:v:0 hflip,negate", "other_picture"),
        (Format::Ts, "-c:v:0 mpeg2video", "other_codec"),
        (Format::Fmp4, "-x264-params:v:0 cqm=jvt", "unmatched"),
    ] {
        let stage = Stage::start(Film::with(format, 2, options), TOP_ONLY).await;
        stage.study(0).await;
        assert_refused(&stage, 1, reason).await;
    }
}

#[tokio::test]
async fn the_manifests_can_rule_a_derived_segment_out() {
    let ranges = |rung| format!("#EXT-X-BYTERANGE:{rung}\n1.ts");
    for (playlist, from, to, reason) in [
        ("/0/index.m3u8", "#EXTINF", "#EXT-X-KEY:METHOD=AES-128,URI=\"k\"\n#EXTINF", "encrypted"),
        ("/0/index.m3u8", "1.ts", &ranges("9999@0"), "byte_range"),
        ("/1/index.m3u8", "1.ts", &ranges("99999@0"), "byte_range"),
        ("/1/index.m3u8", "#EXTINF:1.0", "#EXTINF:1.5", "unaligned"),
    ] {
        let stage = Stage::unopened(Film::new(Format::Ts), TOP_ONLY).await;
        let text = String::from_utf8(stage.film.read(playlist)).unwrap().replacen(from, to, 1);
        stage.change_answers(move |asked, answer| {
            if asked.path == playlist { Answer::ok(text.clone()) } else { answer }
        });
        stage.read_manifests("").await;
        assert_refused(&stage, 1, reason).await;
        assert_eq!(stage.count("jobs.done").await, 0);
    }
}

#[tokio::test]
async fn each_segment_is_checked_with_the_origin() {
    let stage = Stage::studied(Film::new(Format::Ts), "", 6).await;
    let other = stage.film.read(&stage.film.segment(LOW, 9));
    stage.change_answers(move |asked, answer| match &*asked.path {
        "/0/1.ts" => answer.cache("max-age=60, No-Transform"),
        "/0/2.ts" => answer.cache("private"),
        "/0/3.ts" => Answer::status(410),
        "/0/4.ts" => Answer::ok(other.clone()),
        _ => answer,
    });
    assert_refused(&stage, 1, "no_transform").await;
    assert_refused(&stage, 2, "origin_refused").await;
    assert_eq!(get(&stage.site.isp_url("/0/3.ts")).await.status, 410);
    assert!(!is_derived(&stage.low(4).await));
    assert_eq!(stage.count("refused.unaligned").await, 1);
    assert!(is_derived(&stage.low(5).await));

    // A player can refuse one too, even if it is cached.
    let url = stage.site.isp_url("/0/5.ts");
    let reply = get_with(&url, &[("cache-control", "no-transform")]).await;
    assert!(reply.body == stage.film.read("/0/5.ts"));
}

#[tokio::test]
async fn a_top_rung_that_says_no_transform_rescues_nothing() {
    let stage = Stage::start(Film::new(Format::Dash), "").await;
    stage.change_answers(|asked, answer| match is_low(asked) {
        true => Answer::status(404),
        false => answer.cache("max-age=60, no-transform"),
    });
    stage.get(&stage.film.segment(TOP, 1)).await;
    assert_eq!(get(&stage.site.isp_url(&stage.film.segment(LOW, 1))).await.status, 404);
    assert_eq!((stage.count("refused.no_transform").await, stage.count("rescued").await), (1, 0));
}

#[tokio::test]
async fn a_rung_that_declares_other_audio_is_not_rescued() {
    let stage = Stage::unopened(Film::new(Format::Ts), "").await;
    let master = String::from_utf8(stage.film.read("/master.m3u8")).unwrap();
    let master = master.replacen("mp4a.40.2", "ac-3", 1);
    stage.change_answers(move |asked, answer| match &*asked.path {
        "/master.m3u8" => Answer::ok(master.clone()),
        "/0/1.ts" => Answer::status(404),
        _ => answer,
    });
    stage.read_manifests("").await;
    assert_eq!(get(&stage.site.isp_url("/0/1.ts")).await.status, 404);
    assert_eq!(stage.count("refused.other_audio").await, 1);
}

#[tokio::test]
async fn an_origin_without_ranges_is_asked_with_head() {
    let stage = Stage::studied(Film::new(Format::Fmp4), "", 3).await;
    stage.change_answers(|_, answer| answer.ignoring_range());
    assert_refused(&stage, 1, "no_ranges").await;
    assert!(is_derived(&stage.low(2).await));
    let asked = stage.origin.asked().into_iter().filter(|asked| asked.path == "/0/2.m4s");
    assert_eq!(asked.map(|asked| asked.method).collect::<Vec<_>>(), ["HEAD"]);
}

#[tokio::test]
async fn tokens_are_checked_for_what_is_derived() {
    let config = "origins.demo.token_params = 'token'\ntranscoding.strategy = 'top-only'";
    let stage = Stage::unopened(Film::new(Format::Ts), config).await;
    stage.change_answers(|asked, answer| match (asked.param("token"), &*asked.path) {
        (_, "/0/3.ts") => Answer::status(404),
        ("good", _) => answer,
        _ => Answer::status(403),
    });
    stage.read_manifests("?token=good").await;
    let status = async |path: &str| get(&stage.site.isp_url(path)).await.status;
    for path in ["/1/2.ts", "/1/3.ts", "/0/0.ts"] {
        stage.get(&format!("{path}?token=good")).await;
    }
    assert!(is_derived(&stage.get("/0/1.ts?token=good").await));
    assert_eq!(status("/0/1.ts?token=bad").await, 403);
    assert_eq!(status("/0/2.ts?token=bad").await, 403);
    assert_eq!(status("/0/3.ts?token=bad").await, 404);
    assert_eq!(stage.count("served.derived").await, 1);
    assert!(is_derived(&stage.get("/0/3.ts?token=good").await));
    assert_eq!(status("/0/3.ts?token=bad").await, 404);
    assert!(!stage.site.isp.log().contains("good"));
}
