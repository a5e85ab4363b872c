//! The origin sees the player: its headers, one request for its one, and its own form if need be.

use hearth_tests::{Answer, Asked, SLICE};

use crate::stage::*;

const PAGE: &str = "https://tv.example";

#[tokio::test]
async fn an_origin_that_wants_the_players_origin_header_plays_and_shares() {
    for keys in ["", "cors = []", "cors = ['https://tv.example']"] {
        let stage = Stage::start(keys, |asked| match asked.header("origin") {
            PAGE => Answer::ok(film()).tagged().cache(HOUR),
            _ => Answer::status(403),
        })
        .await;
        for place in EVERYWHERE {
            stage.expect(place, "/a.ts", &[("origin", PAGE)], (200, film())).await;
        }
        stage.assert_copies(1);
    }
}

#[tokio::test]
async fn an_origin_that_answers_cors_only_when_asked_plays_and_shares() {
    let stage = Stage::start("cors = []", |asked| {
        let answer = Answer::ok(film()).tagged().cache(HOUR);
        match asked.header("origin") {
            "" => answer,
            page => answer.header("access-control-allow-origin", page).header("vary", "Origin"),
        }
    })
    .await;
    let may_read = async |place, path, page| {
        let reply = stage.get(place, path, &[("origin", page)]).await;
        assert_eq!(reply.header("access-control-allow-origin"), page, "{path} at {place}");
        assert!(reply.body == film(), "{path} at {place}");
    };
    for place in EVERYWHERE {
        may_read(place, "/a.ts", PAGE).await;
    }
    stage.assert_copies(1);
    for place in EVERYWHERE {
        may_read(place, "/a.ts", "https://other.example").await;
        // As S3 does, this origin says nothing of CORS, not even `Vary`, to a player that is no page.
        stage.expect(place, "/b.ts", &[], (200, film())).await;
        may_read(place, "/b.ts", PAGE).await;
    }
}

/// Fails unless a GET gets `expected` and costs the origin one request, and a HEAD for a cookie.
async fn costs_one_request(
    stage: &Stage,
    place: Place,
    path: &str,
    headers: Headers<'_>,
    expected: (u16, impl AsRef<[u8]>),
) {
    let before = stage.requests(path).len();
    stage.expect(place, path, headers, expected).await;
    let checks = |asked: &&Asked| asked.method == "HEAD" && !asked.header("cookie").is_empty();
    let cost = stage.requests(path)[before..].iter().filter(|asked| !checks(asked)).count();
    assert_eq!(cost, 1, "origin requests for one of {path} with {headers:?} at {place}");
}

/// An object is cached for a second. The replies after that are made by `later`.
async fn a_change_of_mind_costs_one_request(
    name: &str,
    headers: Headers<'_>,
    later: fn(Answer) -> Answer,
) {
    const NEWS: &str = "{\"on_air\": false}";
    let (changed, has_changed) = Dial::pair();
    let stage = Stage::start("", move |_| match has_changed.get() {
        0 => Answer::ok(preview()).tagged().cache("max-age=1"),
        _ => later(Answer::ok(NEWS).tagged()),
    })
    .await;
    for place in EACH_DAEMON {
        stage.expect(place, &format!("/{place}/{name}"), headers, (200, preview())).await;
    }
    changed.set(1);
    sleep_ms(1500).await;
    for place in EACH_DAEMON.repeat(2) {
        costs_one_request(&stage, place, &format!("/{place}/{name}"), headers, (200, NEWS)).await;
    }
}

#[tokio::test]
async fn a_cached_object_that_turns_no_store_costs_one_request() {
    a_change_of_mind_costs_one_request("a.ts", &[], |answer| answer.cache("no-store")).await;
}

#[tokio::test]
async fn a_stale_object_whose_next_reply_has_no_lifetime_costs_one_request() {
    let later = |answer: Answer| answer.header("content-type", "application/json");
    a_change_of_mind_costs_one_request("state", &[], later).await;
    a_change_of_mind_costs_one_request("a.ts", &[("cookie", "session=1")], later).await;
}

#[tokio::test]
async fn a_reply_that_cannot_be_stored_costs_one_request_whatever_the_range() {
    let stage = Stage::start("", |asked| {
        let answer = Answer::ok(film()).tagged();
        match file_name(asked) {
            "cookie.ts" => answer.header("set-cookie", "seen=1").cache("private"),
            name => answer.cache(name.trim_end_matches(".ts")),
        }
    })
    .await;
    for place in EACH_DAEMON {
        for name in ["no-store.ts", "private.ts", "no-cache.ts", "cookie.ts"] {
            for _cold_then_known in 0..2 {
                let path = format!("/{place}/whole/{name}");
                costs_one_request(&stage, place, &path, &[], (200, film())).await;
                let (path, range) = (format!("/{place}/part/{name}"), [("range", "bytes=500-999")]);
                costs_one_request(&stage, place, &path, &range, (206, &film()[500..1000])).await;
            }
        }
    }
}

async fn errors_reach_the_player_for_one_request(statuses: &[u16]) {
    let stage = Stage::start("", |asked| {
        let status = file_name(asked).trim_end_matches(".ts");
        let answer = Answer::ok(format!("the origin's own {status}")).header("retry-after", "5");
        answer.with_status(status.parse().unwrap())
    })
    .await;
    for place in EACH_DAEMON {
        for &status in statuses {
            let (path, text) =
                (format!("/{place}/{status}.ts"), format!("the origin's own {status}"));
            for _ in 0..2 {
                costs_one_request(&stage, place, &path, &[], (status, &text)).await;
            }
        }
    }
}

#[tokio::test]
async fn a_refusal_reaches_the_player_and_costs_one_request() {
    errors_reach_the_player_for_one_request(&[400, 401, 403, 404, 410, 451]).await;
}

#[tokio::test]
async fn a_5xx_reaches_the_player_and_costs_one_request() {
    errors_reach_the_player_for_one_request(&[500, 501, 502, 503, 504]).await;
}

#[tokio::test]
async fn a_viewer_with_credentials_costs_one_request_besides_the_check() {
    let stage = Stage::start("token_params = ['t']", |asked| match asked.param("t") {
        "valid" => Answer::ok(film()).tagged().cache(HOUR),
        "trial" => Answer::ok(preview()).tagged().cache(HOUR),
        status => Answer::status(status.parse().unwrap_or(403)),
    })
    .await;
    for place in EACH_DAEMON {
        let path = format!("/{place}.ts");
        // The errors come once before the object is cached, and once after.
        for token in ["403", "500", "valid", "403", "500", "trial"] {
            let before = stage.requests(&path).len();
            let reply = stage.get(place, &format!("{path}?t={token}"), &[]).await;
            assert_eq!(reply.status, token.parse().unwrap_or(200), "{token} at {place}");
            let mut cost = stage.requests(&path).split_off(before);
            cost.retain(|asked| asked.param("t") == token);
            let checks = cost.iter().filter(|asked| is_check(asked)).count();
            let fetches = cost.len() - checks;
            // A HEAD may have been mishandled for being one, and a fetch may be conditional.
            assert!(
                fetches <= 1 && cost.len() <= 3,
                "{token} at {place} cost {fetches} fetches and {checks} checks"
            );
        }
    }
    let without_a_token = stage.origin.asked().into_iter().filter(|asked| asked.query.is_empty());
    assert_eq!(without_a_token.count(), 1, "one HEAD shows that the origin guards HEAD");
}

/// The status with which the origin refuses is the file's name.
fn refusal(asked: &Asked) -> Answer {
    Answer::status(file_name(asked).trim_end_matches(".mp4").parse().unwrap())
}

#[tokio::test]
async fn an_origin_that_signs_the_range_gets_the_players_own() {
    let file = video("the film", 2 * SLICE + 5000);
    let answer = Answer::ok(file.clone()).tagged().cache(HOUR);
    let stage = Stage::start("", move |asked| match asked.header("range") {
        range if range == asked.header("x-signed-range") => answer.clone(),
        _ => refusal(asked),
    })
    .await;
    for place in EACH_DAEMON {
        for status in [403, 400, 416] {
            let path = format!("/{place}/{status}.mp4");
            for part in [500..1000, SLICE + 500..SLICE + 1000] {
                let range = format!("bytes={}-{}", part.start, part.end - 1);
                let before = stage.requests(&path).len();
                let headers = [("range", &*range), ("x-signed-range", &range)];
                stage.expect(place, &path, &headers, (206, &file[part])).await;
                let cost = stage.requests(&path).len() - before;
                assert!(cost <= 2, "{path} cost {cost} requests: Hearth's form is tried once");
            }
            stage.expect(place, &path, &[], (200, &file)).await;
        }
    }
}

#[tokio::test]
async fn an_origin_that_refuses_conditions_gets_the_players_plain_request() {
    let stage = Stage::start("", |asked| match is_conditional(asked) {
        true => refusal(asked),
        false => Answer::ok(film()).tagged().header("last-modified", MODIFIED).cache("max-age=1"),
    })
    .await;
    for _cold_then_stale in 0..2 {
        for place in EACH_DAEMON {
            for status in [403, 400, 412, 501] {
                let path = format!("/{place}/{status}.mp4");
                let before = stage.requests(&path).len();
                stage.expect(place, &path, &[], (200, film())).await;
                let cost = stage.requests(&path).len() - before;
                assert!(cost <= 2, "{path} cost {cost} requests: Hearth's form is tried once");
            }
        }
        sleep_ms(1200).await;
    }
}
