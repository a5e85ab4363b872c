//! The origin has no more connections than the player would hold, and no viewer waits on another's.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

use futures::future::join_all;
use hearth_tests::{Answer, Client, SLICE};

use crate::stage::Place::{Home, Neighbour, Node};
use crate::stage::*;

/// Half a second is promised. The rest is for a busy machine, and for the origin's next write.
const CLOSED_WITHIN: Duration = Duration::from_millis(1500);

async fn assert_origin_is_let_go(stage: &Stage, place: Place) {
    let idle = holds_within(CLOSED_WITHIN, async || stage.origin.answering() == 0).await;
    assert!(idle, "the origin is still read {CLOSED_WITHIN:?} after the viewer at {place} left");
}

/// Endless channels, of which the account may watch one at a time.
async fn origin_with_one_connection() -> Stage {
    let account = Arc::new(());
    Stage::start("", move |asked| {
        if Arc::strong_count(&account) > 1 {
            return Answer::status(403);
        }
        let (in_use, piece) = (Arc::clone(&account), video(&asked.path, 20 * 188));
        let channel = Answer::flowing(move |_| {
            let _ = &in_use;
            std::thread::sleep(Duration::from_millis(20));
            Some(piece.clone())
        });
        channel.until_close().header("content-type", "video/mp2t")
    })
    .await
}

#[tokio::test]
async fn a_viewer_can_change_channel_at_an_origin_that_allows_one_connection() {
    let stage = origin_with_one_connection().await;
    for place in EACH_DAEMON {
        for channel in 1..=2 {
            let mut reader = stage.open(place, &format!("/{place}/{channel}.ts")).await;
            reader.read(50_000).await.unwrap();
            drop(reader);
            assert_origin_is_let_go(&stage, place).await;
        }
    }
}

#[tokio::test]
async fn a_channel_stays_open_until_its_last_viewer_leaves() {
    let stage = origin_with_one_connection().await;
    for (leaving, staying) in [(Home, Home), (Home, Neighbour), (Node, Node)] {
        let path = format!("/{leaving}/{staying}.ts");
        let mut first = stage.open(leaving, &path).await;
        first.read(1).await.unwrap();
        let mut second = stage.open(staying, &path).await;
        drop(first);
        // Over two seconds of it.
        assert!(second.read(400_000).await.unwrap().len() >= 400_000, "it ended at {staying}");
        drop(second);
        assert_origin_is_let_go(&stage, staying).await;
    }
}

#[tokio::test]
async fn the_fetch_of_a_file_ends_when_its_viewer_leaves() {
    let answer = Answer::ok(video("the film", 3 * SLICE)).tagged().cache(HOUR).paced(100_000);
    let stage = Stage::start("", move |_| answer.clone()).await;
    for place in EACH_DAEMON {
        let mut reader = stage.open(place, &format!("/{place}.mp4")).await;
        reader.read(20_000).await.unwrap();
        drop(reader);
        assert_origin_is_let_go(&stage, place).await;
    }
}

#[tokio::test]
async fn a_player_with_one_connection_makes_one_request_at_a_time_at_the_origin() {
    let names = ["index.m3u8", "0.ts", "1.ts", "2.ts", "3.ts", "large.mp4"];
    let (waiting, overlaps) = (AtomicUsize::new(0), Arc::new(AtomicUsize::new(0)));
    let (seen, large) = (Arc::clone(&overlaps), video("the film", 4 * SLICE));
    let stage = Stage::start("", move |asked| {
        seen.fetch_add(waiting.fetch_add(1, SeqCst), SeqCst);
        std::thread::sleep(Duration::from_millis(200));
        waiting.fetch_sub(1, SeqCst);
        Answer::ok(match file_name(asked) {
            "index.m3u8" => (playlist(0, &names[1..5]) + "#EXT-X-ENDLIST\n").into(),
            "large.mp4" => large.clone(),
            _ => video(&asked.path, LENGTH),
        })
        .tagged()
    })
    .await;
    for place in EACH_DAEMON {
        for name in names {
            stage.get(place, &format!("/{place}/{name}"), &[]).await.success().unwrap();
        }
        assert_eq!(overlaps.load(SeqCst), 0, "requests overlapped for a player at {place}");
    }
}

#[tokio::test]
async fn viewers_of_a_slow_no_cache_playlist_wait_for_the_origin_once() {
    const SLOW: Duration = Duration::from_secs(3);
    let stage = Stage::start("", |_| {
        std::thread::sleep(SLOW);
        Answer::ok(playlist(0, ["0.ts"])).tagged().cache("no-cache")
    })
    .await;
    let watch = async |(place, path): (Place, &str)| {
        let began = Instant::now();
        stage.expect(place, path, &[], (200, playlist(0, ["0.ts"]))).await;
        let took = began.elapsed();
        assert!(took < SLOW * 7 / 4, "{path} took {took:?} at {place}, and {SLOW:?} directly");
    };
    let in_one_home = [(Home, "/home.m3u8"); 8];
    let at_the_node = [(Node, "/node.m3u8"); 8];
    let spread = EVERYWHERE.map(|place| (place, "/spread.m3u8")).into_iter().cycle().take(8);
    join_all(in_one_home.into_iter().chain(at_the_node).chain(spread).map(watch)).await;
}

#[tokio::test]
async fn a_manifest_that_trickles_for_ever_holds_up_no_other_viewer() {
    let stage = Stage::start("", |asked| match asked.earlier {
        0 => Answer::flowing(|number| {
            std::thread::sleep(Duration::from_millis(100));
            Some(if number == 0 { playlist(0, ["0.ts"]).into() } else { "# more\n".into() })
        }),
        _ => Answer::ok(playlist(0, ["0.ts"])),
    })
    .await;
    let watch = async |(first, second)| {
        let path = format!("/{first}/{second}.m3u8");
        let stuck = async {
            drop(Client::default().get(&stage.url(first, &path)).await);
            std::future::pending().await
        };
        let other = async {
            stage.until_asked(&path).await;
            let viewer = stage.expect(second, &path, &[], (200, playlist(0, ["0.ts"])));
            let served = tokio::time::timeout(Duration::from_secs(7), viewer).await;
            assert!(served.is_ok(), "a viewer at {second} waits behind the one at {first}");
        };
        tokio::select! { () = stuck => (), () = other => () }
    };
    join_all([(Home, Home), (Home, Neighbour), (Home, Node), (Node, Node)].map(watch)).await;
}
