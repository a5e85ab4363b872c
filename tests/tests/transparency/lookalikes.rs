//! Two things that an origin's headers do not tell apart, of which a viewer may have only one.

use hearth_tests::{Answer, Asked, SLICE};

use crate::stage::Place::{Home, Neighbour};
use crate::stage::*;

const PAID: Headers = &[("cookie", "session=paid")];

/// A subscriber gets the film, and everybody else the start of it, both as `described`.
async fn strangers_get_the_start_alone(described: fn(Answer) -> Answer) {
    let stage = Stage::start("", move |asked| {
        let length = if asked.cookie("session") == "paid" { LENGTH } else { 5000 };
        described(Answer::ok(film().slice(..length)).cache(HOUR))
    })
    .await;
    stage.expect(Home, "/1.m4s", PAID, (200, film())).await;
    for place in EVERYWHERE {
        stage.expect(place, "/1.m4s", &[], (200, film().slice(..5000))).await;
        stage.expect(place, "/1.m4s", PAID, (200, film())).await;
    }
}

#[tokio::test]
async fn a_preview_with_the_films_date_and_no_length() {
    strangers_get_the_start_alone(|it| {
        it.header("last-modified", MODIFIED).chunked().ignoring_range()
    })
    .await;
}

#[tokio::test]
async fn a_preview_with_the_films_weak_etag() {
    strangers_get_the_start_alone(|it| it.header("etag", "W/\"asset-7\"")).await;
}

#[tokio::test]
async fn an_origin_that_gives_anybody_a_range_at_the_start() {
    let stage = Stage::start("", |asked| {
        let is_free = asked.range(LENGTH).is_some_and(|range| range.end < 5000);
        match is_free || asked.cookie("session") == "paid" {
            true => Answer::ok(film()).tagged().cache(HOUR),
            false => Answer::status(403),
        }
    })
    .await;
    stage.expect(Home, "/1.mp4", PAID, (200, film())).await;
    for place in EVERYWHERE {
        stage.expect(place, "/1.mp4", &[], (403, "")).await;
    }
}

#[tokio::test]
async fn a_file_for_each_viewer_under_one_date_that_is_first_read_in_the_middle() {
    let own = |viewer: &str| video(viewer, 2 * SLICE);
    let script = move |asked: &Asked| {
        Answer::ok(own(asked.cookie("u"))).header("last-modified", MODIFIED).cache(HOUR)
    };
    let stage = Stage::start("", script).await;
    for place in EVERYWHERE {
        let (cookie, range) = (format!("u={place}"), format!("bytes={SLICE}-"));
        let expected = own(&place.to_string()).slice(SLICE..);
        stage
            .expect(place, "/v.mp4", &[("cookie", &cookie), ("range", &range)], (206, expected))
            .await;
    }
}

#[tokio::test]
async fn two_paths_of_one_key_with_the_etag_of_their_time_and_size() {
    let script =
        |asked: &Asked| Answer::ok(video(&asked.path, LENGTH)).header("etag", "\"6367-186a0\"");
    let stage = Stage::start("token_segment = 2", script).await;
    for place in EVERYWHERE {
        let path = format!("/free/{place}/1.ts");
        stage.expect(place, &path, &[], (200, video(&path, LENGTH))).await;
    }
}

#[tokio::test]
async fn an_open_init_segment_beside_guarded_segments() {
    let stage =
        Stage::start("token_params = ['t']\ntoken_scope = 'folder'", |asked| {
            match file_name(asked) == "init.mp4" || asked.param("t") == "valid" {
                true => Answer::ok(film()).tagged().cache(HOUR),
                false => Answer::status(403),
            }
        })
        .await;
    for path in ["/f/init.mp4?t=valid", "/f/1.m4s?t=valid"] {
        stage.expect(Home, path, &[], (200, film())).await;
    }
    for place in EVERYWHERE {
        stage.expect(place, "/f/init.mp4?t=junk", &[], (200, film())).await;
        stage.expect(place, "/f/1.m4s?t=junk", &[], (403, "")).await;
    }
}

#[tokio::test]
async fn a_page_that_the_origin_refuses_under_vary() {
    let stage = Stage::start("cors = []", |asked| match asked.header("origin") {
        "https://tv.example" => (Answer::ok(film()).tagged().cache(HOUR))
            .header("access-control-allow-origin", "*")
            .header("vary", "Origin"),
        _ => Answer::status(403),
    })
    .await;
    for place in EVERYWHERE {
        stage.expect(place, "/1.ts", &[("origin", "https://tv.example")], (200, film())).await;
        stage.expect(place, "/1.ts", &[("origin", "https://other.example")], (403, "")).await;
    }
    stage.assert_copies(1);
}

#[tokio::test]
async fn subtitles_that_end_in_the_viewers_header() {
    let text = |device: &str| format!("WEBVTT\n{}{device}", "x\n".repeat(400_000));
    let stage = Stage::start("", move |asked| Answer::ok(text(asked.header("x-device")))).await;
    for place in EVERYWHERE {
        let device = format!("device-of-{place}");
        stage.expect(place, "/s.vtt", &[("x-device", &device)], (200, text(&device))).await;
    }
}

/// Each connection to the channel gets other bytes, and no viewer may get an earlier one's.
async fn a_channel_is_not_replayed(list: &'static str, described: fn(Answer) -> Answer) {
    let (dial, connection) = Dial::pair();
    let stage = Stage::start("", move |asked| match file_name(asked) {
        "list.m3u8" => Answer::ok(list),
        _ => described(Answer::ok(video(&connection.get().to_string(), LENGTH)).until_close()),
    })
    .await;
    for (number, place) in [Home, Home, Neighbour].into_iter().enumerate() {
        dial.set(number);
        stage.get(place, "/list.m3u8", &[]).await;
        stage.expect(place, "/one.ts", &[], (200, video(&number.to_string(), LENGTH))).await;
    }
}

#[tokio::test]
async fn a_channel_in_a_list_of_channels() {
    a_channel_is_not_replayed("#EXTM3U\n#EXTINF:-1,One\none.ts\n#EXTINF:-1,Two\ntwo.ts\n", |it| it)
        .await;
}

#[tokio::test]
async fn a_channel_that_a_playlist_wraps() {
    a_channel_is_not_replayed("#EXTM3U\n#EXT-X-TARGETDURATION:10\n#EXTINF:10,\none.ts\n", |it| it)
        .await;
}

#[tokio::test]
async fn a_channel_with_no_cache_and_a_fixed_date() {
    a_channel_is_not_replayed("", |it| it.cache("no-cache").header("last-modified", MODIFIED))
        .await;
}

#[tokio::test]
async fn a_broadcast_that_restarted_before_a_viewer_with_another_query_came() {
    let (dial, act) = Dial::pair();
    let stage = Stage::start("live_segment_ttl = '1h'", move |asked| {
        let (broadcast, first) = [("old", 0), ("old", 3), ("new", 0)][act.get()];
        match file_name(asked) {
            "live.m3u8" => {
                Answer::ok(playlist(first, (first..first + 3).map(|it| format!("{it}.ts"))))
                    .cache("no-cache")
            }
            _ => Answer::ok(video(broadcast, LENGTH)).tagged(),
        }
    })
    .await;
    for act in 0..3 {
        dial.set(act);
        stage.get(Home, "/live.m3u8?viewer=a", &[]).await;
        if act == 0 {
            stage.expect(Home, "/0.ts", &[], (200, video("old", LENGTH))).await;
        }
        sleep_ms(10).await;
    }
    stage.get(Neighbour, "/live.m3u8?viewer=b", &[]).await;
    stage.expect(Neighbour, "/0.ts", &[], (200, video("new", LENGTH))).await;
}

#[tokio::test]
async fn a_failure_that_is_one_viewers_alone() {
    let stage = Stage::start("", |asked| {
        if asked.cookie("session") == "paid" {
            return Answer::ok(film()).tagged().cache(HOUR);
        }
        std::thread::sleep(std::time::Duration::from_millis(500));
        Answer::hang_up()
    })
    .await;
    tokio::join!(stage.get(Home, "/1.ts", &[("cookie", "session=bad")]), async {
        stage.until_asked("/1.ts").await;
        stage.expect(Neighbour, "/1.ts", PAID, (200, film())).await;
    });
}

#[tokio::test]
async fn an_older_preview_for_a_viewer_whose_subscription_has_ended() {
    let (dial, ended) = Dial::pair();
    let stage = Stage::start("token_ttl = '100ms'", move |asked| match ended.get() {
        0 => Answer::ok(film()).header("last-modified", MODIFIED).cache(HOUR),
        _ if is_conditional(asked) => Answer::status(304),
        _ => Answer::ok(preview()).header("last-modified", "Sat, 05 Nov 1994 08:49:37 GMT"),
    })
    .await;
    for place in EACH_DAEMON {
        let path = format!("/{place}.ts");
        dial.set(0);
        stage.expect(place, &path, PAID, (200, film())).await;
        dial.set(1);
        sleep_ms(150).await;
        stage.expect(place, &path, PAID, (200, preview())).await;
    }
}
