//! The live edge: nothing is held back, and nothing old is kept.

use hearth_tests::{Answer, Client, Gate, eventually, get, get_with, random_body};
use http_body_util::BodyExt;

use crate::{Dial, body, sleep_ms, start};

const HEADER: &str = "#EXTM3U\n#EXT-X-VERSION:9\n#EXT-X-TARGETDURATION:1\n";

#[tokio::test]
async fn a_segment_asked_for_too_early_is_there_as_soon_as_it_exists() {
    let (published, exists) = Dial::pair();
    let (_origin, site) = start(2, "", move |_| match exists.get() {
        0 => Answer::status(404).cache("max-age=60"),
        _ => Answer::ok("video"),
    })
    .await;
    let urls = [site.url(0, "/7.ts"), site.url(1, "/7.ts"), site.isp_url("/7.ts")];
    for url in &urls {
        let early = get(url).await;
        assert_eq!(early.status, 404);
    }
    published.set(1);
    for url in &urls {
        assert_eq!(body(url).await, "video");
    }
}

#[tokio::test]
async fn a_playlist_of_three_segments_keeps_up_with_the_encoder() {
    let (encoder, first) = Dial::pair();
    let (origin, site) = start(2, "", move |asked| {
        let window = first.get()..first.get() + 3;
        let Some(number) = asked.path[1..].strip_suffix(".ts") else {
            let list: String = window.clone().map(|n| format!("#EXTINF:1,\n{n}.ts\n")).collect();
            return Answer::ok(format!("{HEADER}#EXT-X-MEDIA-SEQUENCE:{}\n{list}", window.start));
        };
        let number = number.parse().ok().filter(|number| window.contains(number));
        number.map_or(Answer::status(404), |number| Answer::ok(random_body(number as u64, 50_000)))
    })
    .await;
    for newest in 2..8 {
        encoder.set(newest - 2);
        // The default `live_manifest_ttl`, which the agent and the ISP node spend together.
        sleep_ms(260).await;
        let watch = async |agent| {
            let playlist = get(&site.url(agent, "/live.m3u8")).await.text();
            assert!(playlist.ends_with(&format!("\n{newest}.ts\n")), "{newest}: {playlist}");
            let segment = body(&site.url(agent, &format!("/{newest}.ts"))).await;
            assert!(segment == random_body(newest as u64, 50_000));
        };
        tokio::join!(watch(0), watch(1));
        assert_eq!(origin.gets(&format!("/{newest}.ts")).len(), 1);
    }
    assert!(origin.gets("/8.ts").is_empty(), "what is not listed is not asked for");
}

#[tokio::test]
async fn a_blocking_reload_and_a_hinted_part_wait_at_the_origin_once_for_all() {
    let gate = Gate::default();
    let encoded = gate.clone();
    let (origin, site) = start(2, "", move |asked| {
        let part = |n| format!("#EXT-X-PART:DURATION=0.3,URI=\"/1.{n}.m4s\"\n");
        let hint = |n| format!("#EXT-X-PRELOAD-HINT:TYPE=PART,URI=\"/1.{n}.m4s\"\n");
        let list = format!(
            "{HEADER}#EXT-X-SERVER-CONTROL:CAN-BLOCK-RELOAD=YES\n#EXTINF:1,\n0.m4s\n{}",
            part(0)
        );
        if asked.path == "/live.m3u8" && asked.query.is_empty() {
            return Answer::ok(list + &hint(1));
        }
        encoded.wait();
        Answer::ok(if asked.path == "/1.1.m4s" {
            "part".into()
        } else {
            list + &part(1) + &hint(2)
        })
        .cache("max-age=6")
    })
    .await;
    let watch = async |agent| {
        let playlist = get(&site.url(agent, "/live.m3u8")).await.text();
        assert!(
            playlist.ends_with(&format!("URI=\"{}\"\n", site.url(agent, "/1.1.m4s"))),
            "{playlist}"
        );
        let (reload, part) =
            (site.url(agent, "/live.m3u8?_HLS_msn=1&_HLS_part=1"), site.url(agent, "/1.1.m4s"));
        let (playlist, part) = tokio::join!(get(&reload), body(&part));
        assert!(playlist.text().contains(&site.url(agent, "/1.2.m4s")) && part == "part");
    };
    let reloads =
        || origin.asked().iter().filter(|asked| asked.query == "_HLS_msn=1&_HLS_part=1").count();
    let encode = async {
        let waiting = async || reloads() > 0 && !origin.gets("/1.1.m4s").is_empty();
        eventually("both requests wait at the origin", waiting).await;
        sleep_ms(300).await;
        gate.open();
    };
    tokio::join!(watch(0), watch(1), encode);
    assert_eq!((reloads(), origin.gets("/1.1.m4s").len()), (1, 1));
}

#[tokio::test]
async fn a_segment_that_is_still_being_encoded_reaches_every_viewer_chunk_by_chunk() {
    let (segment, gate) = (random_body(1, 90_000), Gate::default());
    let answer = Answer::ok(segment.clone()).chunked().pause_after(700, &gate);
    let (origin, site) = start(2, "", move |_| answer.clone()).await;
    let mut viewers = Vec::new();
    for url in [
        site.url(0, "/5.m4s"),
        site.url(0, "/5.m4s"),
        site.url(1, "/5.m4s"),
        site.isp_url("/5.m4s"),
    ] {
        let mut reply = Client::default().stream(&url).await.unwrap().into_body();
        let mut received = Vec::new();
        while received.len() < 700 {
            received.extend(reply.frame().await.unwrap().unwrap().into_data().unwrap());
        }
        viewers.push((received, reply));
    }
    gate.open();
    for (mut received, rest) in viewers {
        received.extend(rest.collect().await.unwrap().to_bytes());
        assert!(received == segment);
    }
    assert_eq!(origin.asked().len(), 1);
}

#[tokio::test]
async fn byte_ranges_of_a_file_that_is_still_growing_are_all_served() {
    for as_parts in [false, true] {
        let (encoder, pieces) = Dial::pair();
        let (_origin, site) = start(1, "", move |asked| {
            if asked.path == "/all.m4s" {
                return Answer::ok(random_body(1, pieces.get() * 1000)).tagged();
            }
            let entry = |n| match as_parts {
                true => {
                    format!("#EXT-X-PART:DURATION=0.2,URI=\"all.m4s\",BYTERANGE=\"1000@{n}000\"\n")
                }
                false => format!("#EXTINF:1,\n#EXT-X-BYTERANGE:1000@{n}000\nall.m4s\n"),
            };
            Answer::ok(HEADER.to_owned() + &(0..pieces.get()).map(entry).collect::<String>())
        })
        .await;
        for piece in 0..3 {
            encoder.set(piece + 1);
            sleep_ms(260).await;
            body(&site.url(0, "/live.m3u8")).await;
            let range = format!("bytes={piece}000-{piece}999");
            let reply = get_with(&site.url(0, "/all.m4s"), &[("range", &range)]).await;
            assert_eq!(reply.status, 206, "{range}");
            assert!(reply.body == random_body(1, piece * 1000 + 1000)[piece * 1000..]);
        }
    }
}
