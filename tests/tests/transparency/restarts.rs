//! A title that restarts or is packaged anew is a new version, and its manifests show that.

use hearth_tests::Answer;

use crate::stage::*;

/// No segment goes stale during a test, and every manifest does between two of its acts.
const KEYS: &str = "live_segment_ttl = '1h'\nmanifest_ttl = '250ms'";

/// What the origin has for a while.
#[derive(Clone)]
struct Act {
    manifest: String,
    /// The numbers of the segments that viewers then play.
    segments: std::ops::Range<usize>,
    /// What tells these segments from others of the same names.
    broadcast: &'static str,
}

fn live(broadcast: &'static str, sequence: usize) -> Act {
    let segments = sequence..sequence + 3;
    let manifest = playlist(sequence, segments.clone().map(|number| format!("{number}.ts")));
    Act { manifest, segments, broadcast }
}

fn ended(act: Act) -> Act {
    Act { manifest: act.manifest + "#EXT-X-ENDLIST\n", ..act }
}

fn segment(broadcast: &str, name: &str) -> bytes::Bytes {
    video(&format!("{name} of the {broadcast} broadcast"), LENGTH)
}

/// In each act, a viewer at each of its places reads the manifest and plays the segments.
async fn play(
    name: &'static str,
    validated: fn(Answer) -> Answer,
    acts: &[(Act, &[Place])],
) -> Stage {
    let (curtain, current) = Dial::pair();
    let script: Vec<_> = acts.iter().map(|act| act.0.clone()).collect();
    let stage = Stage::start(KEYS, move |asked| {
        let act = &script[current.get()];
        validated(match file_name(asked) {
            file if file == name => Answer::ok(act.manifest.clone()),
            file => Answer::ok(segment(act.broadcast, file)),
        })
    })
    .await;
    for (number, (act, places)) in acts.iter().enumerate() {
        curtain.set(number);
        sleep_ms(600).await;
        for &place in *places {
            stage.expect(place, &format!("/tv/{name}"), &[], (200, &act.manifest)).await;
            for file in act.segments.clone().map(|number| format!("{number}.ts")) {
                let expected = segment(act.broadcast, &file);
                stage.expect(place, &format!("/tv/{file}"), &[], (200, expected)).await;
            }
        }
    }
    stage
}

async fn play_everywhere<const N: usize>(name: &'static str, acts: [Act; N]) -> Stage {
    play(name, Answer::tagged, &acts.map(|act| (act, &EVERYWHERE[..]))).await
}

/// The new broadcast goes on to names that the old one's last playlist still had.
fn a_restart() -> [Act; 4] {
    [live("old", 0), live("old", 3), live("new", 0), live("new", 3)]
}

#[tokio::test]
async fn a_live_playlist_that_goes_back_to_0_plays_the_new_broadcast() {
    play_everywhere("live.m3u8", a_restart()).await;
}

#[tokio::test]
async fn a_restart_is_noticed_without_validators() {
    play("live.m3u8", |answer| answer, &a_restart().map(|act| (act, &EVERYWHERE[..]))).await;
}

#[tokio::test]
async fn a_home_that_joins_after_a_restart_does_not_get_its_neighbours_old_segments() {
    let (before, after) = (&[Place::Home][..], &[Place::Neighbour, Place::Home][..]);
    let acts = [(live("old", 0), before), (live("old", 3), before), (live("new", 0), after)];
    play("live.m3u8", Answer::tagged, &acts).await;
}

#[tokio::test]
async fn a_broadcast_that_ended_and_is_live_again_is_a_new_one() {
    play_everywhere("live.m3u8", [live("old", 0), ended(live("old", 0)), live("new", 0)]).await;
}

#[tokio::test]
async fn a_film_that_is_packaged_anew_under_the_same_names_is_a_new_version() {
    let mut anew = ended(live("new", 0));
    anew.manifest = anew.manifest.replace("#EXTINF:2,", "#EXTINF:1.92,");
    play_everywhere("film.m3u8", [ended(live("old", 0)), anew]).await;
}

#[tokio::test]
async fn a_dash_stream_with_a_new_start_time_plays_the_new_broadcast() {
    let dash = |broadcast, start: &str| Act {
        manifest: format!(
            r#"<MPD xmlns="urn:mpeg:dash:schema:mpd:2011" type="dynamic" minimumUpdatePeriod="PT2S"
            availabilityStartTime="{start}"><Period id="1" start="PT0S"><AdaptationSet>
            <SegmentTemplate media="$Number$.ts" startNumber="0">
            <SegmentTimeline><S t="0" d="2" r="2"/></SegmentTimeline></SegmentTemplate>
            <Representation id="1" bandwidth="400000"/></AdaptationSet></Period></MPD>"#
        ),
        segments: 0..3,
        broadcast,
    };
    let acts = [dash("old", "2020-01-01T00:00:00Z"), dash("new", "2020-01-01T00:10:00Z")];
    play_everywhere("live.mpd", acts).await;
}

#[tokio::test]
async fn a_playlist_that_moves_on_and_ends_is_no_restart() {
    let acts = [live("one", 0), live("one", 1), live("one", 2), ended(live("one", 2))];
    let stage = play_everywhere("live.m3u8", acts).await;
    for path in (0..5).map(|number| format!("/tv/{number}.ts")) {
        assert_eq!(stage.requests(&path).len(), 1, "{path}");
    }
}

/// As ffmpeg's `hls_wrap` does.
#[tokio::test]
async fn names_that_a_live_playlist_uses_again_hold_new_segments() {
    let wrapped = |broadcast, sequence| Act {
        manifest: playlist(sequence, ["0.ts", "1.ts", "2.ts"]),
        ..live(broadcast, 0)
    };
    play_everywhere("live.m3u8", [wrapped("first", 0), wrapped("second", 3)]).await;
}

/// nginx makes its validators of a file's second and length, which two playlists can share.
#[tokio::test]
async fn a_live_playlist_moves_on_though_its_validators_stay() {
    let validated = |answer: Answer| answer.header("last-modified", MODIFIED);
    let acts = [live("old", 1), live("old", 2), live("new", 0)];
    play("live.m3u8", validated, &acts.map(|act| (act, &EVERYWHERE[..]))).await;
}
