//! A reply that has begun is finished, as it would be directly.

use futures::future::join_all;
use hearth_tests::{Answer, Asked, Client, SLICE, ScriptedOrigin};
use http::Method;

use crate::stage::Place::{Home, Neighbour, Node};
use crate::stage::*;

/// More than the sockets and the daemons' buffers hold, so a reader that pauses is in mid-file.
const LARGE: usize = 25_000_000;

async fn assert_finishes(mut reader: Reader, whole: &[u8], who: &str) {
    let received = reader.finish().await.unwrap_or_else(|error| panic!("{who} is {error}"));
    assert!(received == whole, "{who} got {}", shown(received));
}

#[tokio::test]
async fn a_file_to_which_three_servers_give_three_etags_comes_whole_in_about_one_copy() {
    const SIZE: usize = 9 << 20;
    let file = video("the film", SIZE);
    let answer = Answer::ok(file.clone()).cache(HOUR);
    let stage = Stage::start("", move |asked| {
        answer.clone().header("etag", &format!("\"server-{}\"", asked.earlier % 3))
    })
    .await;
    for place in EACH_DAEMON {
        let (url, before) = (stage.url(place, &format!("/{place}.mp4")), stage.origin.sent());
        let tail = format!("bytes={}-", SIZE - 1000);
        for (range, part) in
            [("bytes=0-999", 0..1000), (&tail, SIZE - 1000..SIZE), ("bytes=1000-", 1000..SIZE)]
        {
            let reply = Client::default().request(Method::GET, &url, &[("range", range)]).await;
            let reply = reply.unwrap_or_else(|error| panic!("{range} at {place}: {error:#}"));
            assert!(reply.status == 206 && reply.body == file[part], "{range} at {place}");
        }
        // One copy, the slices at both ends, and something for telling the servers' files apart.
        let sent = stage.origin.sent() - before;
        assert!(sent <= SIZE + 3 * SLICE, "{place} took {sent} bytes for a file of {SIZE}");
    }
}

#[tokio::test]
async fn a_mirror_with_another_etag_finishes_what_the_first_host_broke_off() {
    let file = video("the film", 3 * SLICE);
    for place in EACH_DAEMON {
        let answer = Answer::ok(file.clone()).cache(HOUR);
        let copy = answer.clone().header("etag", "\"mirror\"");
        let mirror = ScriptedOrigin::start(move |_| copy.clone());
        let keys = format!("mirrors = ['{}']", mirror.url("/"));
        let stage = Stage::start(&keys, move |asked| match asked.earlier {
            0 => answer.clone().header("etag", "\"first\"").cut_after(SLICE + 100_000),
            _ => Answer::hang_up(),
        })
        .await;
        let reader = stage.open(place, "/a.mp4").await;
        assert_finishes(reader, &file, &format!("the reader at {place}")).await;
    }
}

/// `answer` makes each reply from a plain one that holds the file.
async fn a_reader_outlasts_a_reload(answer: fn(&Asked, Answer) -> Answer) {
    let file = video("the film", LARGE);
    let plain = Answer::ok(file.clone()).cache(HOUR);
    let stage = Stage::start("", move |asked| answer(asked, plain.clone())).await;
    for (reading, reloading) in [(Home, Home), (Home, Neighbour), (Node, Node)] {
        let path = format!("/{reading}/{reloading}.mp4");
        let mut reader = stage.open(reading, &path).await;
        reader.read(1 << 20).await.unwrap();
        stage.expect(reloading, &path, &[("cache-control", "no-cache")], (200, &file)).await;
        let who = format!("after a reload at {reloading}, the reader at {reading}");
        assert_finishes(reader, &file, &who).await;
    }
}

#[tokio::test]
async fn a_reload_of_a_file_without_validators_does_not_cut_another_reader_off() {
    a_reader_outlasts_a_reload(|_, answer| answer).await;
}

#[tokio::test]
async fn a_304_that_sets_a_cookie_does_not_cut_another_reader_off() {
    a_reader_outlasts_a_reload(|asked, answer| {
        let answer = answer.header("etag", "\"film\"");
        if is_conditional(asked) { answer.header("set-cookie", "seen=1") } else { answer }
    })
    .await;
}

#[tokio::test]
async fn a_reader_whose_link_expires_during_a_pause_finishes() {
    let file = video("the film", 2 * LARGE);
    let answer = Answer::ok(file.clone()).header("etag", "\"film\"").cache(HOUR);
    let (expired, is_expired) = Dial::pair();
    let stage = Stage::start("token_params = ['t']\ntoken_ttl = '1s'", move |_| {
        if is_expired.get() == 1 { Answer::status(403) } else { answer.clone() }
    })
    .await;
    let readers = join_all(EACH_DAEMON.map(async |place| {
        let mut reader = stage.open(place, &format!("/{place}.mp4?t=signed")).await;
        reader.read(1 << 20).await.unwrap();
        (place, reader)
    }))
    .await;
    expired.set(1);
    // Long enough for a daemon to take the origin's connection for idle.
    sleep_ms(20_000).await;
    for (place, reader) in readers {
        assert_finishes(reader, &file, &format!("the reader at {place}")).await;
    }
}

/// Some servers send a range under a 200.
#[tokio::test]
async fn a_part_that_comes_under_a_200_is_not_taken_for_the_file() {
    let file = video("the film", 2 * SLICE + 5000);
    let whole = file.clone();
    let stage = Stage::start("", move |asked| {
        let answer = match asked.range(whole.len()) {
            None => Answer::ok(whole.clone()),
            Some(part) => {
                let stated = format!("bytes {}-{}/{}", part.start, part.end - 1, whole.len());
                Answer::ok(whole.slice(part)).ignoring_range().header("content-range", &stated)
            }
        };
        answer.header("etag", "\"1\"").cache(HOUR)
    })
    .await;
    for place in EACH_DAEMON {
        let path = format!("/{place}.mp4");
        let range = format!("bytes={SLICE}-{}", SLICE + 999);
        let part = stage.get(place, &path, &[("range", &range)]).await;
        assert!(part.body == file[SLICE..SLICE + 1000], "{} at {place}", shown(&part.body));
        stage.expect(place, &path, &[], (200, &file)).await;
    }
}
