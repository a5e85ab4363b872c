//! What a redirect leads to is not kept as the answer to the address that redirected.

use hearth_tests::Answer;

use crate::stage::Place::Home;
use crate::stage::*;

fn found(location: &str) -> Answer {
    Answer::status(302).header("location", location)
}

/// `/play/NAME` leads those who send `credential` to `/FOLDER/NAME`, which anybody may fetch.
async fn only_subscribers_are_led_on(
    keys: &str,
    folder: &'static str,
    credential: (&'static str, &'static str),
) -> Stage {
    let stage = Stage::start(keys, move |asked| match asked.path.strip_prefix("/play/") {
        Some(name) if asked.header(credential.0) == credential.1 => {
            found(&format!("/{folder}/{name}"))
        }
        Some(_) => Answer::status(403),
        None => Answer::ok(film()).tagged().cache(HOUR),
    })
    .await;
    for first in EACH_DAEMON {
        let path = format!("/play/{first}.mp4");
        stage.expect(first, &path, &[credential], (200, film())).await;
        for place in EVERYWHERE {
            stage.expect(place, &path, &[], (403, "")).await;
            stage.expect(place, &path, &[credential], (200, film())).await;
        }
    }
    stage
}

#[tokio::test]
async fn a_redirect_given_for_a_cookie_opens_the_file_to_nobody_else() {
    only_subscribers_are_led_on("", "files", ("cookie", "session=valid")).await;
}

#[tokio::test]
async fn a_redirect_given_for_a_header_opens_the_file_to_nobody_else() {
    only_subscribers_are_led_on("", "files", ("x-api-key", "valid")).await;
}

#[tokio::test]
async fn a_redirect_into_private_paths_leaves_nothing_cached() {
    let keys = "private_paths = ['/vault/']";
    let stage = only_subscribers_are_led_on(keys, "vault", ("x-api-key", "valid")).await;
    stage.assert_copies(EACH_DAEMON.len() * (1 + EVERYWHERE.len()));
}

#[tokio::test]
async fn a_redirect_to_the_latest_episode_is_followed_anew() {
    let (published, episode) = Dial::pair();
    let stage = Stage::start("", move |asked| match &*asked.path {
        "/latest/v.mp4" => found(&format!("/{}/v.mp4", episode.get())),
        path => Answer::ok(video(path, LENGTH)).tagged().cache(HOUR),
    })
    .await;
    for episode in [1, 2] {
        published.set(episode);
        let expected = video(&format!("/{episode}/v.mp4"), LENGTH);
        for place in EVERYWHERE {
            stage.expect(place, "/latest/v.mp4", &[], (200, &expected)).await;
            let reply = stage.get(place, "/latest/v.mp4", &[]).await;
            assert_eq!(reply.header("cache-control"), "no-cache");
        }
    }
    stage.assert_copies(2);
}

#[tokio::test]
async fn a_redirect_with_a_lifetime_is_kept_from_those_whom_the_origin_refuses() {
    let stage = Stage::start("", |asked| match (&*asked.path, asked.cookie("session")) {
        ("/play/v.mp4", "valid") => found("/files/v.mp4").cache(HOUR),
        ("/play/v.mp4", _) => Answer::status(403),
        _ => Answer::ok(film()).tagged().cache(HOUR),
    })
    .await;
    stage.expect(Home, "/play/v.mp4", &[("cookie", "session=valid")], (200, film())).await;
    for place in EVERYWHERE {
        stage.expect(place, "/play/v.mp4", &[], (403, "")).await;
    }
}
