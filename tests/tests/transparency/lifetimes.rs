//! Default lifetimes are for what is known to be media. Everything else is asked for again.

use std::time::Duration;

use futures::future::join_all;
use hearth_tests::{Answer, Asked};

use crate::stage::Place::Home;
use crate::stage::*;

#[tokio::test]
async fn the_clock_of_a_dash_stream_is_fetched_each_time() {
    let time = |second: usize| format!("2030-01-01T00:00:{second:02}Z");
    let (clock, now) = Dial::pair();
    let stage = Stage::start("", move |asked| match &*asked.path {
        "/time" => Answer::ok(time(now.get())).header("content-type", "text/plain"),
        _ => Answer::ok(format!(
            r#"<MPD xmlns="urn:mpeg:dash:schema:mpd:2011" type="dynamic"
            availabilityStartTime="2020-01-01T00:00:00Z"><Period id="1" start="PT0S"><AdaptationSet>
            <SegmentTemplate media="video/$Number$.m4s" duration="2"/>
            <Representation id="1" bandwidth="100000"/></AdaptationSet></Period>
            <UTCTiming schemeIdUri="urn:mpeg:dash:utc:http-iso:2014" value="http://{}/time"/></MPD>"#,
            asked.header("host")
        )),
    })
    .await;
    for (second, place) in EVERYWHERE.into_iter().cycle().take(6).enumerate() {
        clock.set(second);
        stage.get(place, "/live.mpd", &[]).await.success().unwrap();
        stage.expect(place, "/time", &[], (200, time(second))).await;
    }
}

#[tokio::test]
async fn what_is_not_media_and_states_no_lifetime_is_asked_for_again() {
    const FILES: [(&str, &str); 5] = [
        ("/viewers.txt", "text/plain"),
        ("/player.js", "text/javascript"),
        ("/guide.csv", "text/csv"),
        ("/state", "application/octet-stream"),
        ("/untyped", ""),
    ];
    let (edits, edition) = Dial::pair();
    let stage = Stage::start("", move |asked| {
        let answer = Answer::ok(format!("edition {}", edition.get())).tagged();
        match FILES.iter().find(|file| file.0 == asked.path).unwrap().1 {
            "" => answer,
            kind => answer.header("content-type", kind),
        }
    })
    .await;
    for (edition, place) in EVERYWHERE.into_iter().cycle().take(6).enumerate() {
        edits.set(edition);
        for (path, _) in FILES {
            stage.expect(place, path, &[], (200, format!("edition {edition}"))).await;
        }
    }
}

#[tokio::test]
async fn media_is_known_by_its_name_its_type_or_its_manifest() {
    let stage = Stage::start("", |asked| match &*asked.path {
        "/film/index.m3u8" => Answer::ok(playlist(0, ["listed"]) + "#EXT-X-ENDLIST\n"),
        "/typed" => Answer::ok(film()).header("content-type", "video/mp2t"),
        _ => Answer::ok(film()),
    })
    .await;
    for place in EVERYWHERE {
        stage.get(place, "/film/index.m3u8", &[]).await.success().unwrap();
        for path in ["/named.ts", "/typed", "/film/listed"] {
            stage.expect(place, path, &[], (200, film())).await;
            assert_eq!(stage.requests(path).len(), 1, "{path} at {place}");
        }
    }
}

#[tokio::test]
async fn a_channel_that_was_offline_plays_once_it_is_on_air() {
    let (on_air, is_on_air) = Dial::pair();
    let stage = Stage::start("", move |asked| match (is_on_air.get(), &*asked.path) {
        (0, "/tv.m3u8") => Answer::ok("offline"),
        (0, _) => Answer::ok("offline").header("content-type", "application/vnd.apple.mpegurl"),
        _ => Answer::ok(playlist(0, ["0.ts"])),
    })
    .await;
    for expected in ["offline".to_owned(), playlist(0, ["0.ts"])] {
        for place in EVERYWHERE {
            for path in ["/tv.m3u8", "/typed.m3u8"] {
                stage.expect(place, path, &[], (200, &expected)).await;
            }
        }
        on_air.set(1);
    }
}

/// The origin sends five seconds of a channel on each connection, with no length.
async fn a_player_that_reconnects_gets_live_video(framed: fn(Answer) -> Answer) {
    const PIECE: usize = 20 * 188;
    let (clock, now) = Dial::pair();
    let stage = Stage::start("", move |_: &Asked| {
        let piece = video(&format!("minute {}", now.get()), PIECE);
        let channel = Answer::flowing(move |number| {
            std::thread::sleep(Duration::from_millis(100));
            (number < 50).then(|| piece.clone())
        });
        framed(channel.header("content-type", "video/mp2t"))
    })
    .await;
    let record = async |place, path| stage.get(place, path, &[]).await.success().unwrap();
    let paths = EVERYWHERE.map(|place| format!("/{place}/channel.ts"));
    let recordings = join_all(paths.iter().map(|path| record(Home, path))).await;
    assert!(recordings.iter().all(|recording| recording.len() == 50 * PIECE));
    clock.set(1);
    for (place, path) in EVERYWHERE.into_iter().zip(&paths) {
        let mut reader = stage.open(place, path).await;
        let start = &reader.read(PIECE).await.unwrap()[..PIECE];
        assert!(start == video("minute 1", PIECE), "{place} replays {}", shown(start));
    }
}

#[tokio::test]
async fn a_live_stream_that_the_origin_closes_is_not_replayed() {
    a_player_that_reconnects_gets_live_video(Answer::until_close).await;
}

#[tokio::test]
async fn a_live_stream_that_ends_with_a_last_chunk_is_not_replayed() {
    a_player_that_reconnects_gets_live_video(|answer| answer).await;
}

#[tokio::test]
async fn a_stream_of_no_known_format_is_told_from_a_file_by_its_pace() {
    let (clock, now) = Dial::pair();
    let stage = Stage::start("", move |_| {
        let piece = hearth_tests::random_body(now.get() as u64, 1000);
        Answer::flowing(move |number| {
            std::thread::sleep(Duration::from_millis(100));
            (number < 15).then(|| piece.clone())
        })
    })
    .await;
    for (minute, place) in EVERYWHERE.repeat(2).into_iter().enumerate() {
        clock.set(minute);
        let expected = hearth_tests::random_body(minute as u64, 1000).repeat(15);
        stage.expect(place, "/camera.mp4", &[], (200, expected)).await;
    }
}

/// A `UTCTiming` of the scheme `http-head` may name the manifest itself.
#[tokio::test]
async fn a_head_of_a_live_manifest_tells_the_origins_time() {
    let stage = Stage::start("", |asked| {
        let date = format!("Fri, 31 Dec 2100 23:59:{:02} GMT", asked.earlier);
        Answer::ok("<MPD type='dynamic'><Period/></MPD>").header("date", &date).cache(HOUR)
    })
    .await;
    for place in EACH_DAEMON {
        let path = format!("/{place}.mpd");
        stage.get(place, &path, &[]).await.success().unwrap();
        for second in ["01", "02"] {
            let client = hearth_tests::Client::default();
            let reply = client.request(http::Method::HEAD, &stage.url(place, &path), &[]).await;
            let date = reply.unwrap().header("date").to_owned();
            assert!(date.ends_with(&format!(":{second} GMT")), "{date} at {place}");
        }
    }
}
