//! A viewer gets a copy only if the origin gives the same version to that viewer's credentials.

use hearth_tests::{Answer, Asked, Gate};

use crate::stage::Place::{Home, Neighbour, Node};
use crate::stage::*;

const REFUSED: (u16, &str) = (403, "");

/// The film for a credential that starts with `valid-`, and a 403 for any other.
fn guarded(credential: &str, lifetime: &str) -> Answer {
    match credential.starts_with("valid-") {
        true => Answer::ok(film()).tagged().cache(lifetime),
        false => Answer::status(403),
    }
}

/// One viewer fills the caches. Strangers are then refused, and other subscribers get that copy.
async fn subscribers_alone_share(stage: &Stage, name: &str, value: impl Fn(&str) -> String) {
    for first in EACH_DAEMON {
        let path = format!("/{first}/a.ts");
        stage.expect(first, &path, &[(name, &value("valid-first"))], (200, film())).await;
        // The second time, each daemon holds the copy and an approval of somebody else.
        for _ in 0..2 {
            for place in EVERYWHERE {
                stage.expect(place, &path, &[], REFUSED).await;
                stage.expect(place, &path, &[(name, &value("forged"))], REFUSED).await;
                let own = value(&format!("valid-{place}"));
                stage.expect(place, &path, &[(name, &own)], (200, film())).await;
            }
        }
    }
    stage.assert_copies(EACH_DAEMON.len());
}

#[tokio::test]
async fn a_signed_cookie_guards_a_shared_copy_with_no_config() {
    let stage = Stage::start("", |asked| guarded(asked.cookie("signed"), HOUR)).await;
    subscribers_alone_share(&stage, "cookie", |value| format!("theme=dark; signed={value}")).await;
}

#[tokio::test]
async fn a_cookie_named_in_token_cookies_guards_a_shared_copy() {
    let script = |asked: &Asked| guarded(asked.cookie("session"), HOUR);
    let stage = Stage::start("token_cookies = ['session']", script).await;
    let cookies = |value: &str| format!("old_session=valid-not; session={value}; theme=dark");
    subscribers_alone_share(&stage, "cookie", cookies).await;
}

#[tokio::test]
async fn a_header_named_in_token_headers_guards_a_shared_copy() {
    let script = |asked: &Asked| guarded(asked.header("x-api-key"), HOUR);
    let stage = Stage::start("token_headers = ['X-Api-Key']", script).await;
    subscribers_alone_share(&stage, "x-api-key", str::to_owned).await;
}

async fn authorization_guards_a_shared_copy(lifetime: &'static str) {
    let stage = Stage::start("", move |asked| {
        guarded(asked.header("authorization").trim_start_matches("Bearer "), lifetime)
    })
    .await;
    subscribers_alone_share(&stage, "authorization", |value| format!("Bearer {value}")).await;
}

#[tokio::test]
async fn authorization_guards_a_shared_copy_that_is_public() {
    authorization_guards_a_shared_copy("public, max-age=3600").await;
}

#[tokio::test]
async fn authorization_guards_a_shared_copy_that_has_s_maxage() {
    authorization_guards_a_shared_copy("s-maxage=3600").await;
}

#[tokio::test]
async fn a_reply_to_authorization_that_is_not_public_is_validated_for_each_request() {
    let stage = Stage::start("", |asked| guarded(asked.header("authorization"), HOUR)).await;
    for place in EVERYWHERE {
        let own = format!("valid-{place}");
        for _ in 0..2 {
            stage.expect(place, "/a.ts", &[("authorization", &own)], (200, film())).await;
        }
        let asked = stage.requests("/a.ts");
        assert_eq!(asked.iter().filter(|it| it.header("authorization") == own).count(), 2);
        stage.expect(place, "/a.ts", &[], REFUSED).await;
    }
    stage.assert_copies(1);
}

#[tokio::test]
async fn cookies_outside_token_cookies_cost_no_check() {
    let keys = "token_cookies = ['session']\ntoken_ttl = '10m'";
    let stage = Stage::start(keys, |asked| match file_name(asked) {
        "free.ts" => Answer::ok(film()).tagged(),
        _ => guarded(asked.cookie("session"), HOUR),
    })
    .await;
    for place in EACH_DAEMON {
        for (name, session) in [("free.ts", ""), ("paid.ts", "; session=valid-one")] {
            let path = format!("/{place}/{name}");
            for visit in 0..4 {
                let cookies = format!("_ga={visit}{session}");
                stage.expect(place, &path, &[("cookie", &cookies)], (200, film())).await;
            }
            let later = stage.requests(&path).into_iter().find(|asked| asked.cookie("_ga") != "0");
            assert!(later.is_none(), "another `_ga` cost {later:?}");
        }
    }
}

#[tokio::test]
async fn a_viewer_let_in_by_a_cookie_opens_nothing_to_those_without_a_token() {
    let list = playlist(0, ["1.ts"]) + "#EXT-X-ENDLIST\n";
    let text = list.clone();
    let keys = "token_params = ['t']\ntoken_scope = 'folder'\ntoken_ttl = '10m'";
    let stage = Stage::start(keys, move |asked| {
        if asked.param("t") != "valid" && asked.cookie("session") != "valid" {
            return Answer::status(403);
        }
        let body = if file_name(asked) == "1.ts" { film() } else { text.clone().into() };
        Answer::ok(body).tagged().cache(HOUR)
    })
    .await;
    for first in EACH_DAEMON {
        let files = [("index.m3u8", list.clone().into()), ("1.ts", film())];
        for (name, body) in files {
            let path = format!("/{first}/{name}");
            stage.expect(first, &path, &[("cookie", "session=valid")], (200, &body)).await;
            for place in EVERYWHERE {
                stage.expect(place, &path, &[], REFUSED).await;
                stage.expect(place, &path, &[("cookie", "session=forged")], REFUSED).await;
                stage.expect(place, &format!("{path}?t=valid"), &[], (200, &body)).await;
            }
        }
    }
}

/// Whoever comes first, subscribers get the film and others the preview.
async fn each_gets_its_own(stage: &Stage, query: &str, headers: Headers<'_>, preview: &[u8]) {
    let film = film();
    for first in EACH_DAEMON {
        let mut viewers = [(query, headers, &film[..]), ("", &[], preview)];
        for order in 0..2 {
            for place in [first].into_iter().chain(EVERYWHERE) {
                for (query, headers, body) in viewers {
                    let path = format!("/{first}/{order}/a.mp4{query}");
                    stage.expect(place, &path, headers, (200, body)).await;
                }
            }
            viewers.reverse();
        }
    }
}

#[tokio::test]
async fn a_token_that_chooses_the_bytes_gives_each_viewer_its_own() {
    let stage = Stage::start("token_params = ['t']", |asked| {
        Answer::ok(if asked.param("t") == "valid" { film() } else { preview() })
            .tagged()
            .cache(HOUR)
    })
    .await;
    each_gets_its_own(&stage, "?t=valid", &[], &preview()).await;
}

#[tokio::test]
async fn a_preview_with_the_films_date_is_told_by_its_length() {
    let stage = Stage::start("token_params = ['t']", |asked| {
        let body = if asked.param("t") == "valid" { film() } else { preview().slice(..5000) };
        Answer::ok(body).header("last-modified", MODIFIED).cache(HOUR)
    })
    .await;
    each_gets_its_own(&stage, "?t=valid", &[], &preview()[..5000]).await;
}

#[tokio::test]
async fn a_subscriber_does_not_get_the_preview_that_was_cached_without_a_cookie() {
    let stage = Stage::start("", |asked| {
        Answer::ok(if asked.cookie("session") == "valid" { film() } else { preview() }).tagged()
    })
    .await;
    each_gets_its_own(&stage, "", &[("cookie", "session=valid")], &preview()).await;
}

async fn unsigned_folders_stay_apart(validated: fn(Answer) -> Answer) {
    let script = move |asked: &Asked| validated(Answer::ok(video(&asked.path, LENGTH)));
    let stage = Stage::start("token_segment = 2", script).await;
    for (number, first) in EACH_DAEMON.into_iter().enumerate() {
        for place in [first].into_iter().chain(EVERYWHERE) {
            for title in ["filmA", "filmB"] {
                let path = format!("/free/{title}/{number}.ts");
                stage.expect(place, &path, &[], (200, video(&path, LENGTH))).await;
            }
        }
    }
}

#[tokio::test]
async fn a_folder_in_the_tokens_place_does_not_make_two_films_one() {
    unsigned_folders_stay_apart(Answer::tagged).await;
}

#[tokio::test]
async fn two_films_of_one_length_and_no_validator_are_not_taken_for_one() {
    unsigned_folders_stay_apart(|answer| answer).await;
}

#[tokio::test]
async fn a_stranger_cannot_join_a_subscribers_fetch() {
    let gate = Gate::default();
    let held = gate.clone();
    let script =
        move |asked: &Asked| guarded(asked.cookie("signed"), HOUR).pause_after(9000, &held);
    let stage = Stage::start("", script).await;
    let subscriber = stage.expect(Home, "/a.ts", &[("cookie", "signed=valid-one")], (200, film()));
    let strangers = async {
        stage.until_asked("/a.ts").await;
        for place in [Home, Neighbour, Node] {
            let reply = hearth_tests::Client::default().stream(&stage.url(place, "/a.ts")).await;
            assert_eq!(reply.unwrap().status(), 403, "at {place}");
        }
        gate.open();
    };
    tokio::join!(subscriber, strangers);
}

#[tokio::test]
async fn a_revoked_cookie_stops_working_after_token_ttl() {
    let (revoked, is_revoked) = Dial::pair();
    let stage = Stage::start("token_ttl = '300ms'", move |asked| {
        guarded(if is_revoked.get() == 1 { "" } else { asked.cookie("signed") }, HOUR)
    })
    .await;
    let cookie = [("cookie", "signed=valid-one")];
    for place in EVERYWHERE {
        stage.expect(place, "/a.ts", &cookie, (200, film())).await;
    }
    revoked.set(1);
    sleep_ms(1000).await;
    for place in EVERYWHERE {
        stage.expect(place, "/a.ts", &cookie, REFUSED).await;
    }
}

/// Some packagers give all that they make one date.
#[tokio::test]
async fn a_preview_with_the_films_date_and_length_is_told_by_its_bytes() {
    let stage = Stage::start("", |asked| {
        let body = if asked.cookie("session") == "valid" { film() } else { preview() };
        Answer::ok(body).header("last-modified", MODIFIED).cache(HOUR)
    })
    .await;
    each_gets_its_own(&stage, "", &[("cookie", "session=valid")], &preview()).await;
}

/// CDNs renew a short-lived token in a header of each reply, the check's included.
#[tokio::test]
async fn a_renewed_token_reaches_its_own_viewer_and_no_other() {
    let stage = Stage::start("", |asked| {
        let session = asked.cookie("session");
        let answer = guarded(session, HOUR).header("x-renewed-token", session);
        match is_check(asked) {
            true => answer.header("set-cookie", &format!("session={session}")),
            false => answer,
        }
    })
    .await;
    for (number, place) in EVERYWHERE.repeat(2).into_iter().enumerate() {
        let session = format!("valid-{number}");
        let cookie = format!("session={session}");
        let reply = stage.get(place, "/a.ts", &[("cookie", &cookie)]).await;
        assert_eq!(reply.header("x-renewed-token"), session, "at {place}");
        assert!(number == 0 || reply.header("set-cookie").starts_with(&cookie), "at {place}");
    }
    stage.assert_copies(1);
}
