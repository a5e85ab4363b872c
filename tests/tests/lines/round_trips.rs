//! What things cost in round trips, on lines so long that a busy machine does not blur the count.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

use hearth_tests::rig::Line;
use hearth_tests::street::{Home, Street, reran_as_root};
use hearth_tests::{Answer, Asked, SLICE, count, eventually, random_body};
use http_body_util::BodyExt;

const ROUND_TRIP: Duration = Duration::from_millis(300);

/// `/live.m3u8`, `/film.m3u8`, and their segments of `length` bytes.
fn title(length: usize) -> impl Fn(&Asked) -> Answer {
    let list: String = (0..8).map(|at| format!("#EXTINF:6,\n{at}.ts\n")).collect();
    move |asked| match &*asked.path {
        "/live.m3u8" => Answer::ok(format!("#EXTM3U\n{list}")),
        "/film.m3u8" => Answer::ok(format!("#EXTM3U\n{list}#EXT-X-ENDLIST\n")),
        _ => Answer::ok(random_body(1, length)).tagged(),
    }
}

#[tokio::test]
async fn with_no_holder_a_segment_begins_after_one_and_is_not_held_up_by_a_new_window() {
    if reran_as_root() {
        return;
    }
    let line = Line { delay: ROUND_TRIP / 2, ..Line::default() };
    let home = Home { downlink: "1gbit", ..Home::with_uplink("100mbit") };
    let street = Street::start(line, &[home], "", title(SLICE)).await;
    street.get(0, "/film.m3u8").await;
    let (mut first_byte, mut whole) = (Duration::MAX, Duration::MAX);
    for at in 0..8 {
        let asked = Instant::now();
        let reply =
            street.agents[0].client().stream(&street.url(0, &format!("/{at}.ts"))).await.unwrap();
        first_byte = first_byte.min(asked.elapsed());
        assert!(reply.collect().await.unwrap().to_bytes() == random_body(1, SLICE));
        whole = whole.min(asked.elapsed());
    }
    assert!(first_byte < ROUND_TRIP * 2, "the first byte took {first_byte:?}");
    assert!(whole < ROUND_TRIP * 4, "a segment took {whole:?}");
    assert_eq!(street.origin.asked().len(), 9);
}

#[tokio::test]
async fn a_live_segment_is_relayed_while_it_is_still_coming_from_the_isp() {
    if reran_as_root() {
        return;
    }
    let line = Line { delay: Duration::from_millis(10), ..Line::default() };
    let slow = Home { downlink: "3mbit", ..Home::with_uplink("10mbit") };
    let homes = [slow, Home::with_uplink("10mbit")];
    let street = Street::start(line, &homes, "theta = 0", title(SLICE)).await;
    for home in [0, 1] {
        street.get(home, "/live.m3u8").await;
    }
    let begin = async |home: usize| {
        street.agents[home].client().stream(&street.url(home, "/7.ts")).await.unwrap()
    };
    let _first = begin(0).await;
    street.wait_tracked(1).await;
    let second = begin(1).await;
    assert!(second.headers()["cache-status"].to_str().unwrap().contains("detail=peer"));
    assert_eq!(count(&street.agents[0], "cache.slices").await, 0, "the first home has finished");
}

#[tokio::test]
async fn a_router_begins_on_a_new_live_segment_as_its_player_learns_of_it() {
    if reran_as_root() {
        return;
    }
    let listed = Arc::new(AtomicUsize::new(3));
    let published = Arc::clone(&listed);
    let script = move |asked: &Asked| match &*asked.path {
        "/live.m3u8" => {
            let list = (0..published.load(SeqCst)).map(|at| format!("#EXTINF:6,\n{at}.ts\n"));
            Answer::ok(format!("#EXTM3U\n{}", list.collect::<String>())).cache("no-cache")
        }
        _ => Answer::ok(random_body(1, 100_000)).tagged(),
    };
    let line = Line { delay: Duration::from_millis(10), ..Line::default() };
    let homes = ["10mbit"; 2].map(Home::with_uplink);
    let street = Street::start(line, &homes, "theta = 0", script).await;
    for path in ["/live.m3u8", "/0.ts", "/1.ts", "/2.ts"] {
        street.get(1, path).await;
    }
    listed.store(4, SeqCst);
    for path in ["/live.m3u8", "/3.ts"] {
        street.get(0, path).await;
    }
    street.wait_tracked(4).await;
    assert_eq!(count(&street.agents[1], "read_ahead.fetched").await, 0);
    assert!(street.get(1, "/live.m3u8").await.text().contains("3.ts"));
    let fetched = async || count(&street.agents[1], "read_ahead.fetched").await == 100_000;
    eventually("the segment comes unasked from the neighbour", fetched).await;
}
