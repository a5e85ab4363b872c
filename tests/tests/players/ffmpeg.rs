//! ffmpeg, whose frames are compared one by one with those of the files. It does not adapt by
//! itself, so a switch is a second run that takes the other rendition up at a later point.

use hearth_tests::{Fixture, Site, count, eventually, frames, frames_with};

use crate::stream::{HEAD_START, Mode, Stream};

const LOW: [&str; 2] = ["-map", "0:v:0"];
const HIGH: [&str; 2] = ["-map", "0:v:1"];

/// The frames of a rendition, read from the files with no HTTP in between.
async fn reference(fixture: Fixture, rendition: &[&str]) -> Vec<String> {
    let file = format!("{}{}", fixture.folder().display(), fixture.entry());
    let frames = frames_with(&["-allowed_extensions", "ALL"], &file, rendition).await;
    assert_eq!(frames.len(), Fixture::SECONDS * Fixture::FRAME_RATE);
    frames
}

/// The second of the film at which `played` begins. It must be an unbroken run of `all`.
fn start_of(played: &[String], all: &[String]) -> usize {
    let start = all.windows(played.len()).position(|run| run == played);
    start.expect("frames are missing or wrong") / Fixture::FRAME_RATE
}

async fn on_demand(fixture: Fixture) {
    let stream = Stream::start(fixture, Mode::OnDemand).await;
    let url = stream.url(fixture.entry());
    assert_eq!(frames_with(&[], &url, &LOW).await, reference(fixture, &LOW).await);
    let sought = match fixture {
        // ffmpeg 5.1 cannot jump in HLS with fMP4, even on disk, so it decodes its way there.
        Fixture::HlsFmp4 => frames_with(&[], &url, &[HIGH, ["-ss", "15"]].concat()).await,
        _ => frames_with(&["-ss", "15"], &url, &HIGH).await,
    };
    assert!((14..=16).contains(&start_of(&sought, &reference(fixture, &HIGH).await)));
    stream.assert_served_with_peers().await;
}

async fn live(fixture: Fixture) {
    let (low, high) = (reference(fixture, &LOW).await, reference(fixture, &HIGH).await);
    let stream = Stream::start(fixture, Mode::Live).await;
    let url = stream.url(fixture.entry());
    let watch = async |before, rendition, seconds: usize| {
        let seconds = seconds.to_string();
        let played = frames_with(before, &url, &[rendition, ["-t", &seconds]].concat()).await;
        let mut segments: Vec<_> = played.chunks_exact(Fixture::FRAME_RATE).collect();
        if fixture == Fixture::Dash {
            // At the live edge ffmpeg 5.1 takes the last segment again, with or without Hearth.
            segments.dedup();
        }
        segments.concat()
    };
    // It joins HLS three segments from the live edge, and DASH up to a minute before it.
    let seconds = if fixture == Fixture::Dash { HEAD_START + 3 } else { 6 };
    let played = watch(&[], LOW, seconds).await;
    let reached = start_of(&played, &low) + played.len() / Fixture::FRAME_RATE;
    assert!(reached > HEAD_START, "it played nothing new");
    let from_the_start =
        if fixture == Fixture::Dash { &[][..] } else { &["-live_start_index", "0"] };
    let rewound = start_of(&watch(from_the_start, HIGH, 3).await, &high);
    assert!(rewound < reached, "it went back to {rewound} s from {reached} s");
    stream.assert_served_with_peers().await;
}

macro_rules! cases {
    ($($name:ident: $run:ident, $fixture:ident;)*) => {$(
        #[tokio::test]
        async fn $name() {
            $run(Fixture::$fixture).await;
        }
    )*};
}

cases! {
    hls_ts_on_demand: on_demand, HlsTs;
    hls_ts_live: live, HlsTs;
    hls_fmp4_on_demand: on_demand, HlsFmp4;
    hls_fmp4_live: live, HlsFmp4;
    hls_aes_on_demand: on_demand, HlsAes;
    hls_aes_live: live, HlsAes;
    dash_on_demand: on_demand, Dash;
    dash_live: live, Dash;
}

#[tokio::test]
async fn a_progressive_file_plays_and_seeks() {
    let origin = Fixture::Mp4.origin();
    let mut site = Site::with_agents(&origin.url("/"), "startup = '30s'", 2).await;
    site.wait_reachable().await;
    let all = frames(&origin.url("/film.mp4")).await;
    assert_eq!(frames(&site.url(0, "/film.mp4")).await, all);
    eventually("the neighbour holds it", async || count(&site.isp, "tracked_slices").await >= 4)
        .await;
    let sought = frames_with(&["-ss", "15"], &site.url(1, "/film.mp4"), &LOW).await;
    assert_eq!(sought, all[15 * Fixture::FRAME_RATE..]);
    assert!(count(&site.agents[1], "bytes.peer").await > 0);
}
