//! Behind a new node, an old agent gives each viewer what the origin would have given that viewer.
//!
//! Whether old agents still share such video is left open: only the answers are compared.

use hearth_tests::swarm::SEGMENT;
use hearth_tests::{Asked, Reply, get_with, random_body};

use super::*;

/// What a viewer asks for: the path with its query, and the request's headers.
type Request<'a> = (&'a str, &'a [(&'a str, &'a str)]);

fn film() -> Answer {
    segment(random_body(1, SEGMENT)).cache("max-age=3600")
}

/// As long as the film, so that only the `ETag` tells them apart.
fn preview() -> Answer {
    segment(random_body(2, SEGMENT)).cache("max-age=3600")
}

/// A reply's status and body, short enough for a message.
fn summary(reply: &Reply) -> String {
    let body = match &reply.body {
        body if *body == random_body(1, SEGMENT) => "the film".to_owned(),
        body if *body == random_body(2, SEGMENT) => "the preview".to_owned(),
        body if body.len() <= 200 => format!("{:?}", reply.text()),
        body => format!("{} other bytes", body.len()),
    };
    format!("{} with {body}", reply.status.as_u16())
}

/// A asks in one home. Each of `others` then asks in that home, in another and at the node, and so
/// does A again. Every reply must be the one that the origin gives directly.
async fn each_gets_the_origins_answer(
    changes: &str,
    script: fn(&Asked) -> Answer,
    a: Request<'_>,
    others: &[Request<'_>],
) {
    let origin = ScriptedOrigin::start(script);
    let site = start(&origin, changes, New, [Old, Old]).await;
    let places = [
        ("in A's home", site.url(0, "")),
        ("in another home", site.url(1, "")),
        ("at the node", site.isp_url("")),
    ];
    let mut faults = Vec::new();
    let mut compare = async |(place, base): &(&str, String), (path, headers): Request<'_>| {
        let direct = get_with(&origin.url(path), headers).await;
        let reply = get_with(&format!("{base}{path}"), headers).await;
        if (reply.status, &reply.body) != (direct.status, &direct.body) {
            let (got, expected) = (summary(&reply), summary(&direct));
            faults.push(format!("{path} {headers:?} {place}: {got}, not {expected}"));
        }
        direct
    };

    assert_eq!(compare(&places[0], a).await.status, 200, "the origin must serve A");
    for &request in others.iter().chain([&a]) {
        for place in &places {
            compare(place, request).await;
        }
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}

#[tokio::test]
async fn a_viewer_without_the_signed_cookie_is_refused() {
    let script = |asked: &Asked| match asked.header("cookie") {
        "signed=valid-a" | "signed=valid-b" => film(),
        _ => Answer::status(403),
    };
    let others: [Request; 3] = [
        ("/a.ts", &[]),
        ("/a.ts", &[("cookie", "signed=expired")]),
        ("/a.ts", &[("cookie", "signed=valid-b")]),
    ];
    let a: Request = ("/a.ts", &[("cookie", "signed=valid-a")]);
    each_gets_the_origins_answer("", script, a, &others).await;
}

#[tokio::test]
async fn a_viewer_without_a_token_gets_the_preview() {
    let script = |asked: &Asked| match asked.param("token") {
        "valid-a" | "valid-b" => film(),
        _ => preview(),
    };
    let changes = "origins.demo.token_params = ['token']";
    let others: [Request; 2] = [("/a.ts", &[]), ("/a.ts?token=valid-b", &[])];
    each_gets_the_origins_answer(changes, script, ("/a.ts?token=valid-a", &[]), &others).await;
}

#[tokio::test]
async fn subtitles_that_echo_the_token_reach_no_other_viewer() {
    // The tokens are of one length and the `ETag` is the template's, so no header gives it away.
    let script = |asked: &Asked| {
        let token = asked.param("token");
        Answer::ok(format!("WEBVTT\n\n00:00.000 --> 00:05.000\nthumbs.jpg?token={token}\n"))
            .header("content-type", "text/vtt")
            .header("etag", "\"template\"")
            .cache("max-age=3600")
    };
    let changes = "origins.demo.token_params = ['token']";
    let others: [Request; 2] = [("/a.vtt?token=valid-b", &[]), ("/a.vtt", &[])];
    each_gets_the_origins_answer(changes, script, ("/a.vtt?token=valid-a", &[]), &others).await;
}

#[tokio::test]
async fn a_viewer_without_the_token_header_is_refused() {
    let script = |asked: &Asked| match asked.header("x-api-key") {
        "valid-a" | "valid-b" => film(),
        _ => Answer::status(403),
    };
    let changes = "origins.demo.token_headers = ['X-Api-Key']";
    let others: [Request; 3] = [
        ("/a.ts", &[]),
        ("/a.ts", &[("x-api-key", "expired")]),
        ("/a.ts", &[("x-api-key", "valid-b")]),
    ];
    let a: Request = ("/a.ts", &[("x-api-key", "valid-a")]);
    each_gets_the_origins_answer(changes, script, a, &others).await;
}
