//! ffmpeg, hls.js and dash.js play a rung of which every other segment is derived.

use std::path::Path;

use hearth_tests::film::{FRAME_RATE, Film, Format, LOW, PICTURES, SEGMENTS, TOP, run};
use hearth_tests::{Answer, count};

use crate::browser::play;
use crate::stage::{Stage, is_derived, is_low};

/// Odd segments from 3 on will be derived, and the node has the origin's of the rest.
async fn mixed(format: Format) -> Stage {
    let stage = Stage::start(Film::new(format), "").await;
    for index in (0..SEGMENTS).step_by(2) {
        stage.low(index).await;
    }
    stage.cache_top(0..SEGMENTS).await;
    stage.study(1).await;
    stage
}

/// What a player can tell of a file, but for its pictures: streams, packets' times, and the sound.
fn outline(folder: &Path, file: &str, with_sets: bool) -> Vec<String> {
    let streams = "stream=id,codec_name,profile,level,width,height,time_base";
    let streams = format!("{streams}{}", if with_sets { ",extradata_hash" } else { "" });
    let show = format!(
        "-show_data_hash md5 -show_entries {streams}:packet=codec_type,pts,dts,flags,data_hash"
    );
    let (listed, log) = run("ffprobe", folder, &format!("-v warning -of json {show} {file}"));
    assert_eq!(log, "");
    let listed: serde_json::Value = serde_json::from_str(&listed).unwrap();
    // Pictures are reordered in another pattern, so the two kinds of time are compared apart.
    let facts = listed["packets"].as_array().unwrap().iter().flat_map(|packet| {
        let is_video = packet["codec_type"] == "video";
        let contents = if is_video { &packet["flags"] } else { &packet["data_hash"] };
        [format!("shown {} {contents}", packet["pts"]), format!("decoded {}", packet["dts"])]
    });
    let mut facts: Vec<_> = facts.chain([listed["streams"].to_string()]).collect();
    facts.sort();
    facts
}

/// The SSIM of each second of the low rung in `file`, against the film's source.
fn ssim_by_segment(folder: &Path, file: &str) -> Vec<f64> {
    let graph = "[0:v]settb=1/25,setpts=N[a];[1:v]scale=160:90[b];[a][b]ssim=f=-:shortest=1";
    let arguments =
        format!("-v warning -xerror -i {file} -f lavfi -i {PICTURES} -lavfi {graph} -an -f null -");
    let (frames, log) = run("ffmpeg", folder, &arguments);
    assert_eq!(log, "");
    let all = |line: &str| line.split_once("All:")?.1.split(' ').next()?.parse::<f64>().ok();
    let frames: Vec<_> = frames.lines().filter_map(all).collect();
    assert_eq!(frames.len(), SEGMENTS * FRAME_RATE);
    frames.chunks(FRAME_RATE).map(|second| second.iter().sum::<f64>() / FRAME_RATE as f64).collect()
}

/// Checks `segments`, joined as a player joins them, against the origin's low rung.
fn assert_derived_segment_for_the_low_rung(film: &Film, segments: Vec<Vec<u8>>, with_sets: bool) {
    let folder = tempfile::tempdir().unwrap();
    let original = (0..SEGMENTS).map(|index| film.read(&film.segment(LOW, index))).collect();
    for (name, segments) in [("original", original), ("mixed", segments)] {
        std::fs::write(folder.path().join(name), [film.init(LOW), segments.concat()].concat())
            .unwrap();
    }
    let [original, mixed] = ["original", "mixed"].map(|it| outline(folder.path(), it, with_sets));
    assert_eq!(mixed.iter().zip(&original).find(|(ours, theirs)| ours != theirs), None);
    assert_eq!(mixed.len(), original.len());
    let [original, mixed] = ["original", "mixed"].map(|name| ssim_by_segment(folder.path(), name));
    let loss = original.iter().zip(&mixed).map(|(theirs, ours)| theirs - ours).fold(0.0, f64::max);
    println!(
        "{:?}: SSIM {:.4} at the origin; the worst segment loses {loss:.4}",
        film.format, original[3]
    );
    assert!(loss < 0.03, "{original:?} {mixed:?}");
}

async fn ffmpeg_plays(format: Format) {
    let stage = mixed(format).await;
    let (film, url) = (stage.film.clone(), stage.site.isp_url(stage.film.manifests()[0]));
    let arguments = format!("-v error -xerror -i {url} -map 0:v:0 -map 0:a:0 -f framemd5 -");
    let (played, log) = run("ffmpeg", &film.folder, &arguments);
    assert_eq!(log, "");
    assert_eq!(played.lines().filter(|line| line.starts_with("0,")).count(), SEGMENTS * FRAME_RATE);

    let mut segments = Vec::new();
    for index in 0..SEGMENTS {
        let (reply, path) = (stage.low(index).await, film.segment(LOW, index));
        let derived = index > 1 && index % 2 == 1;
        assert_eq!(is_derived(&reply), derived, "{index}: {}", stage.status().await);
        assert_eq!(reply.body != film.read(&path), derived);
        assert_eq!(stage.fetches(&path), usize::from(!derived));
        assert!(!derived || reply.body.len() <= film.low_limit());
        segments.push(reply.body.to_vec());
    }
    assert_eq!(count(&stage.site.isp, "transcoded").await, 5);

    // A switch up after a derived segment, and down onto one.
    if format == Format::Ts {
        let top = film.read(&film.segment(TOP, 4));
        std::fs::write(
            stage.site.folder().join("switch.ts"),
            [&segments[3][..], &top, &segments[5]].concat(),
        )
        .unwrap();
        let (played, log) =
            run("ffmpeg", stage.site.folder(), "-v error -i switch.ts -an -f framemd5 -");
        assert_eq!(
            (played.lines().filter(|line| line.starts_with("0,")).count(), &*log),
            (3 * FRAME_RATE, "")
        );
    }
    assert_derived_segment_for_the_low_rung(&film, segments, true);
}

async fn a_browser_plays(format: Format) {
    let mut stage = mixed(format).await;
    stage.site.add_agent("").await;
    // Derived beforehand, so that a busy machine does not make the player give up on one.
    for index in 0..SEGMENTS {
        stage.low(index).await;
    }
    assert_eq!(stage.count("served.derived").await, 5);
    let report = play("upAndDown", &stage.site.url(0, stage.film.manifests()[0])).await;
    assert_eq!(report["heights"], serde_json::json!([90, 180, 90]), "{report:#}");
    assert_eq!(report["errors"], serde_json::json!([]), "{report:#}");
    let buffered = report["buffered"].as_array().unwrap();
    let [start, end] = [0, 1].map(|side| buffered[0][side].as_f64().unwrap());
    assert!(buffered.len() == 1 && (end - start - SEGMENTS as f64).abs() < 0.1, "{report:#}");
    assert_eq!(report["corrupted"], 0, "{report:#}");
}

/// The origin has lost the whole low rung, so there is no segment to learn from.
async fn a_lost_rung_is_derived(format: Format) {
    let stage = Stage::start(Film::new(format), "transcoding.strategy = 'all-rates'").await;
    stage.change_answers(|asked, answer| if is_low(asked) { Answer::status(404) } else { answer });
    let mut segments = Vec::new();
    for index in 0..SEGMENTS {
        segments.push(stage.low(index).await.body.to_vec());
    }
    assert!(segments.iter().all(|segment| segment.len() <= stage.film.low_limit()));
    assert_eq!(stage.count("rescued").await, SEGMENTS as u64);
    // In MPEG-TS nothing is left that has the rung's parameter sets.
    assert_derived_segment_for_the_low_rung(&stage.film, segments, format != Format::Ts);
}

macro_rules! cases {
    ($($name:ident: $run:ident, $format:ident;)*) => {$(
        #[tokio::test]
        async fn $name() {
            $run(Format::$format).await;
        }
    )*};
}

cases! {
    ffmpeg_plays_a_mix_in_hls_ts: ffmpeg_plays, Ts;
    ffmpeg_plays_a_mix_in_hls_fmp4: ffmpeg_plays, Fmp4;
    ffmpeg_plays_a_mix_in_dash: ffmpeg_plays, Dash;
    hls_js_plays_a_mix_in_ts: a_browser_plays, Ts;
    hls_js_plays_a_mix_in_fmp4: a_browser_plays, Fmp4;
    dash_js_plays_a_mix: a_browser_plays, Dash;
    a_lost_rung_is_derived_in_hls_ts: a_lost_rung_is_derived, Ts;
    a_lost_rung_is_derived_in_hls_fmp4: a_lost_rung_is_derived, Fmp4;
    a_lost_rung_is_derived_in_dash: a_lost_rung_is_derived, Dash;
}
