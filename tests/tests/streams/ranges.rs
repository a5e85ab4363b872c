//! Ranges, large files, and origins that know nothing of either.

use std::ops::Range;

use bytes::Bytes;
use hearth_tests::{Answer, Client, Gate, Reply, SLICE, count, get, get_with, random_body};
use http_body_util::BodyExt;

use crate::{body, start, tracked};

const LENGTH: usize = 2 * SLICE + 12_345;

fn assert_part(reply: &Reply, film: &Bytes, part: Range<usize>) {
    let range = format!("bytes {}-{}/{}", part.start, part.end - 1, film.len());
    assert_eq!((reply.status.as_u16(), reply.header("content-range")), (206, &*range));
    assert!(reply.body == film[part], "wrong bytes for {range}");
}

/// Asks for each form of range, at the URL that `url` gives for its number.
async fn check_every_form(film: &Bytes, url: impl Fn(usize) -> String) {
    let parts = [
        (format!("bytes={}-", SLICE + 5), SLICE + 5..LENGTH),
        ("bytes=-100".into(), LENGTH - 100..LENGTH),
        (format!("bytes={}-{}", SLICE - 1, SLICE), SLICE - 1..SLICE + 1),
        (format!("bytes={}-{}", LENGTH - 1, 9 * LENGTH), LENGTH - 1..LENGTH),
        (format!("bytes=-{}", 9 * LENGTH), 0..LENGTH),
        ("bytes=0-0".into(), 0..1),
    ];
    for (case, (range, part)) in parts.into_iter().enumerate() {
        assert_part(&get_with(&url(case), &[("range", &range)]).await, film, part);
    }
    for (case, start) in [(6, LENGTH), (7, 9 * LENGTH)] {
        let past = get_with(&url(case), &[("range", &format!("bytes={start}-"))]).await;
        assert_eq!(
            (past.status.as_u16(), past.header("content-range")),
            (416, &*format!("bytes */{LENGTH}"))
        );
    }
    assert_part(
        &get_with(&url(8), &[("range", "bytes=5-9"), ("if-range", "\"now\"")]).await,
        film,
        5..10,
    );
    for (case, headers) in [
        (9, [("range", "bytes=5-9"), ("if-range", "\"then\"")]),
        (10, [("range", "bytes=9-5"), ("accept", "*/*")]),
    ] {
        let whole = get_with(&url(case), &headers).await;
        assert!(whole.status == 200 && whole.body == film, "{headers:?}");
    }
}

#[tokio::test]
async fn every_form_of_range_comes_from_the_same_slices_and_swarm() {
    let film = random_body(1, LENGTH);
    let answer = Answer::ok(film.clone()).header("etag", "\"now\"");
    let (origin, site) = start(2, "", move |_| answer.clone()).await;
    body(&site.url(0, "/film.mp4")).await;
    tracked(&site, 3).await;
    for url in [site.url(0, "/film.mp4"), site.url(1, "/film.mp4"), site.isp_url("/film.mp4")] {
        check_every_form(&film, |_| url.clone()).await;
    }
    assert_eq!((origin.asked().len(), origin.sent()), (1, LENGTH));
    assert!(count(&site.agents[1], "bytes.peer").await > SLICE as u64);
}

#[tokio::test]
async fn every_form_of_range_works_on_a_cold_cache() {
    let film = random_body(1, LENGTH);
    let answer = Answer::ok(film.clone()).header("etag", "\"now\"");
    let (_origin, site) = start(1, "", move |_| answer.clone()).await;
    check_every_form(&film, |case| site.url(0, &format!("/{case}.mp4"))).await;
}

#[tokio::test]
async fn several_ranges_are_merged_or_sent_as_parts() {
    let film = random_body(1, LENGTH);
    let answer = Answer::ok(film.clone()).tagged().header("content-type", "video/mp4");
    let (_origin, site) = start(1, "", move |_| answer.clone()).await;
    assert_part(
        &get_with(&site.url(0, "/near.mp4"), &[("range", "bytes=1-2,6-7")]).await,
        &film,
        1..8,
    );

    let reply = get_with(&site.url(0, "/far.mp4"), &[("range", "bytes=1-2,-3")]).await;
    let boundary =
        reply.header("content-type").strip_prefix("multipart/byteranges; boundary=").unwrap();
    let mut expected = Vec::new();
    for part in [1..3, LENGTH - 3..LENGTH] {
        let range = format!("bytes {}-{}/{LENGTH}", part.start, part.end - 1);
        let head = format!(
            "\r\n--{boundary}\r\nContent-Type: video/mp4\r\nContent-Range: {range}\r\n\r\n"
        );
        expected.extend([head.as_bytes(), &film[part]].concat());
    }
    expected.extend(format!("\r\n--{boundary}--\r\n").bytes());
    assert_eq!((reply.status.as_u16(), &reply.body[..]), (206, &expected[..]));
}

#[tokio::test]
async fn an_origin_that_ignores_range_or_sends_no_length_plays_and_is_cached() {
    let film = random_body(1, LENGTH);
    let answer = Answer::ok(film.clone());
    let (origin, site) = start(2, "", move |asked| match asked.path.split('/').nth(1).unwrap() {
        "whole" => answer.clone().ignoring_range(),
        "chunked" => answer.clone().chunked(),
        _ => answer.clone().until_close(),
    })
    .await;
    for kind in ["whole", "chunked", "closing"] {
        let (played, sought) = (format!("/{kind}/played.mp4"), format!("/{kind}/sought.mp4"));
        assert!(body(&site.url(0, &played)).await == film, "{kind}");
        let middle = format!("bytes={}-{}", SLICE + 5, SLICE + 9);
        for (agent, path) in [(0, &sought), (0, &played), (1, &sought), (1, &played)] {
            let url = site.url(agent, path);
            assert_part(&get_with(&url, &[("range", &middle)]).await, &film, SLICE + 5..SLICE + 10);
            assert!(body(&url).await == film, "{url}");
        }
        assert_eq!((origin.gets(&played).len(), origin.gets(&sought).len()), (1, 1), "{kind}");
    }
}

#[tokio::test]
async fn bodies_of_awkward_lengths_are_whole() {
    let (origin, site) = start(1, "", |asked| {
        let answer = Answer::ok(random_body(1, asked.param("length").parse().unwrap()));
        if asked.path == "/chunked.ts" { answer.chunked() } else { answer }
    })
    .await;
    for path in ["/plain.ts", "/chunked.ts"] {
        for length in [0, 1, SLICE - 1, SLICE, SLICE + 1] {
            for _ in 0..2 {
                let reply = get(&site.url(0, &format!("{path}?length={length}"))).await;
                assert!(
                    reply.status == 200 && reply.body == random_body(1, length),
                    "{path} {length}"
                );
            }
        }
        assert_eq!(origin.gets(path).len(), 5, "{path}");
    }
}

#[tokio::test]
async fn a_cold_large_file_streams_at_once_in_one_request() {
    let (film, gate) = (random_body(1, 20 * SLICE), Gate::default());
    let answer = Answer::ok(film.clone()).header("etag", "\"a\"").pause_after(50_000, &gate);
    let (origin, site) = start(1, "", move |_| answer.clone()).await;
    let mut reply = Client::default().stream(&site.url(0, "/film.mp4")).await.unwrap().into_body();
    let mut received = Vec::new();
    while received.len() < 50_000 {
        received.extend(reply.frame().await.unwrap().unwrap().into_data().unwrap());
    }
    assert_eq!(origin.sent(), 50_000);
    gate.open();
    received.extend_from_slice(&reply.collect().await.unwrap().to_bytes());
    assert!(received == film);
    assert_eq!((origin.asked().len(), origin.sent()), (1, film.len()));
}

#[tokio::test]
async fn a_seek_into_a_cold_file_fetches_only_what_is_near() {
    let film = random_body(1, 20 * SLICE);
    let answer = Answer::ok(film.clone()).header("etag", "\"a\"");
    let (origin, site) = start(1, "", move |_| answer.clone()).await;
    let part = 15 * SLICE + 5..15 * SLICE + 500;
    let range = format!("bytes={}-{}", part.start, part.end - 1);
    assert_part(&get_with(&site.url(0, "/film.mp4"), &[("range", &range)]).await, &film, part);
    assert!(origin.sent() <= SLICE, "{} bytes", origin.sent());
}
