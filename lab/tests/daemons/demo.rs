//! `hearth demo`, with real daemons and ffmpeg.

use std::process::Command;

use crate::scratch::{Scratch, number};
use hearth_lab::rig::{Origin, Signal};
use serde_json::Value;

const CLIP: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/clip");

fn ffmpeg(input: &str, args: &str, output: &str) -> String {
    let mut command = Command::new("ffmpeg");
    command.args(["-nostdin", "-v", "error", "-i", input]).args(args.split(' ')).arg(output);
    let output = command.output().expect("ffmpeg is installed");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn shows_both_sides_of_theta_and_keeps_a_url_that_plays() {
    let scratch = Scratch::new();
    let mut job = scratch.start("demo --keep --json");
    let mut documents = serde_json::Deserializer::from_reader(&mut job.stdout).into_iter::<Value>();
    let summary = documents.next().expect("a summary").unwrap();
    let share = |viewer: usize, tier: &str| number(&summary["viewers"][viewer]["share"][tier]);
    assert_eq!(share(0, "origin"), 1.0, "{summary:#}");
    assert!(share(1, "isp") > 0.3 && share(1, "peer") > 0.05, "{summary:#}");
    assert!(share(2, "peer") > 0.7, "{summary:#}");
    assert_eq!(share(3, "local"), 1.0, "{summary:#}");

    let frames = |input: &str| ffmpeg(input, "-map 0:v -f framemd5", "-");
    let original = frames(&format!("{CLIP}/master.m3u8"));
    assert!(original.lines().count() > 400);
    assert_eq!(frames(summary["url"].as_str().unwrap()), original);
    assert!(job.end(Signal::INT).success());
    scratch.assert_tidy();
}

#[test]
fn plays_the_users_own_dash_or_mp4() {
    let scratch = Scratch::new();
    let origin = Origin::folder(scratch.path("")).unwrap();
    for (name, options) in [("a.mpd", "-seg_duration 2"), ("b.mp4", "-movflags faststart")] {
        let output = scratch.path(name).display().to_string();
        ffmpeg(
            &format!("{CLIP}/index.m3u8"),
            &format!("-map 0:v -c copy -tag:v avc1 {options}"),
            &output,
        );
        let url = origin.url(&format!("/{name}"));
        let summary =
            scratch.json(&format!("demo --origin {url} --set policy=single --set slow_uplink=0"));
        assert!((number(&summary["video_seconds"]) - 16.0).abs() < 0.5, "{summary:#}");
        assert_eq!(summary["viewers"][1]["share"]["isp"], 1.0, "{summary:#}");
        assert!(number(&summary["viewers"][2]["share"]["peer"]) > 0.5, "{summary:#}");
    }
}

#[test]
fn says_what_is_wrong_with_a_stream_or_a_setting() {
    let scratch = Scratch::new();
    std::fs::write(scratch.path("watch.html"), "<p>A player").unwrap();
    let origin = Origin::folder(scratch.path("")).unwrap();
    for (args, expected) in [
        (format!("--origin {}", origin.url("/missing.m3u8")), "404"),
        (format!("--origin {}", origin.url("/watch.html")), "it is a web page"),
        ("--origin clip.mp4".to_owned(), "starting with http://"),
        ("--set theat=1x".to_owned(), "did you mean `theta`?"),
    ] {
        let complaint = scratch.complaint(&format!("demo {args}"));
        assert!(complaint.contains(expected), "{complaint}");
    }
}
