//! The check of a viewer's credentials moves no body, costs no stall and needs no working HEAD.

use std::time::{Duration, Instant};

use futures::future::join_all;
use hearth_tests::{Answer, Asked, SLICE};

use crate::stage::Place::{Home, Neighbour, Node};
use crate::stage::*;

fn by_token(asked: &Asked) -> Answer {
    match asked.param("t").split('-').next() {
        Some("valid") => Answer::ok(film()).tagged().cache(HOUR),
        Some("trial") => Answer::ok(preview()).tagged().cache(HOUR),
        _ => Answer::status(403),
    }
}

async fn viewers_are_told_apart_though_head_gets(head: fn(&Asked) -> Answer) {
    let script =
        move |asked: &Asked| if asked.method == "HEAD" { head(asked) } else { by_token(asked) };
    let stage = Stage::start("token_params = ['t']", script).await;
    stage.expect(Home, "/a.ts?t=valid-first", &[], (200, film())).await;
    for place in EVERYWHERE {
        stage.expect(place, &format!("/a.ts?t=valid-{place}"), &[], (200, film())).await;
        stage.expect(place, "/a.ts?t=forged", &[], (403, "")).await;
    }
    stage.assert_copies(1);
    for place in EVERYWHERE {
        stage.expect(place, &format!("/a.ts?t=trial-{place}"), &[], (200, preview())).await;
    }
}

#[tokio::test]
async fn an_origin_that_answers_head_with_405_still_shares() {
    viewers_are_told_apart_though_head_gets(|_| Answer::status(405)).await;
}

#[tokio::test]
async fn an_origin_that_signs_the_method_still_shares() {
    viewers_are_told_apart_though_head_gets(|_| Answer::status(403)).await;
}

#[tokio::test]
async fn an_origin_that_answers_head_with_404_still_shares() {
    viewers_are_told_apart_though_head_gets(|_| Answer::status(404)).await;
}

#[tokio::test]
async fn an_origin_that_answers_head_with_500_still_shares() {
    viewers_are_told_apart_though_head_gets(|_| Answer::status(500)).await;
}

#[tokio::test]
async fn an_origin_that_hangs_up_on_head_still_shares() {
    viewers_are_told_apart_though_head_gets(|_| Answer::hang_up()).await;
}

#[tokio::test]
async fn an_origin_whose_head_has_no_validators_still_shares() {
    viewers_are_told_apart_though_head_gets(|asked| match asked.param("t") {
        "forged" => Answer::status(403),
        _ => Answer::ok(film()).cache(HOUR),
    })
    .await;
}

#[tokio::test]
async fn a_new_viewer_of_a_cached_copy_costs_one_check_and_no_more() {
    let answer = Answer::ok(film()).tagged().cache(HOUR).header("accept-ranges", "bytes");
    let stage = Stage::start("token_ttl = '10m'", move |_| answer.clone()).await;
    stage.expect(Home, "/a.ts", &[("cookie", "session=first")], (200, film())).await;
    for place in EVERYWHERE {
        let (before, cookie) = (stage.origin.asked().len(), format!("session={place}"));
        for _ in 0..3 {
            stage.expect(place, "/a.ts", &[("cookie", &cookie)], (200, film())).await;
        }
        let cost = &stage.origin.asked()[before..];
        assert!(
            matches!(cost, [only] if is_check(only) && only.header("cookie") == cookie),
            "a viewer at {place} cost {cost:?}"
        );
    }
    stage.assert_copies(1);
}

/// How long a distant origin takes over each request.
const ROUND_TRIP: Duration = Duration::from_secs(3);

async fn distant_origin(length: usize) -> Stage {
    let answer = Answer::ok(video("the film", length)).tagged().cache(HOUR);
    Stage::start("token_params = ['t']", move |_| {
        std::thread::sleep(ROUND_TRIP);
        answer.clone()
    })
    .await
}

async fn waits_for_one_round_trip(stage: &Stage, place: Place, path: &str, headers: Headers<'_>) {
    let began = Instant::now();
    stage.get(place, path, headers).await.success().unwrap();
    let took = began.elapsed();
    assert!(took < ROUND_TRIP * 7 / 4, "{path} at {place} took {took:?}: two round trips");
}

#[tokio::test]
async fn a_check_adds_no_round_trip_to_a_miss_or_to_a_neighbours_copy() {
    let stage = distant_origin(LENGTH).await;
    let play = async |(first, second)| {
        waits_for_one_round_trip(&stage, first, &format!("/{first}.ts?t=one"), &[]).await;
        waits_for_one_round_trip(&stage, second, &format!("/{first}.ts?t=two"), &[]).await;
    };
    join_all([(Home, Neighbour), (Node, Home)].map(play)).await;
}

#[tokio::test]
async fn a_check_runs_beside_the_fetch_that_the_viewer_waits_for() {
    let stage = distant_origin(LENGTH).await;
    let play = async |place| {
        let path = format!("/{place}.ts");
        let (first, second) = (format!("{path}?t=one"), format!("{path}?t=two"));
        tokio::join!(stage.expect(Home, &first, &[], (200, film())), async {
            stage.until_asked(&path).await;
            waits_for_one_round_trip(&stage, place, &second, &[]).await;
        });
    };
    join_all(EVERYWHERE.map(play)).await;
}

#[tokio::test]
async fn a_check_runs_beside_the_fetch_of_a_slice_that_is_missing() {
    let stage = distant_origin(2 * SLICE + 5000).await;
    let play = async |place| {
        let start = [("range", "bytes=0-999")];
        stage.get(place, &format!("/{place}.mp4?t=one"), &start).await.success().unwrap();
        let (path, end) = (format!("/{place}.mp4?t=two"), format!("bytes={}-", 2 * SLICE));
        waits_for_one_round_trip(&stage, place, &path, &[("range", &end)]).await;
    };
    join_all(EACH_DAEMON.map(play)).await;
}

#[tokio::test]
async fn an_origin_that_never_answers_head_still_shares() {
    viewers_are_told_apart_though_head_gets(|_| {
        std::thread::sleep(Duration::from_secs(20));
        Answer::hang_up()
    })
    .await;
}

#[tokio::test]
async fn an_origin_whose_head_has_another_length_still_shares() {
    viewers_are_told_apart_though_head_gets(|_| Answer::ok("").tagged()).await;
}

#[tokio::test]
async fn an_origin_that_guards_only_get_opens_nothing_to_strangers() {
    let script = |asked: &Asked| match &*asked.method {
        "HEAD" => Answer::ok(film()).tagged().cache(HOUR),
        _ => by_token(asked),
    };
    let stage = Stage::start("token_params = ['t']", script).await;
    stage.expect(Home, "/a.ts?t=valid", &[], (200, film())).await;
    for path in ["/a.ts?t=forged", "/a.ts"] {
        for place in EVERYWHERE {
            stage.expect(place, path, &[], (403, "")).await;
        }
    }
}
