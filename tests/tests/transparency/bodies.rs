//! A body that may hold one viewer's token, session or headers reaches no other viewer.

use std::collections::BTreeSet;

use hearth_tests::{Answer, Asked};

use crate::stage::*;

const TEXTS: [(&str, &str); 4] = [
    ("thumbnails.vtt", "text/vtt"),
    ("config.json", "application/json"),
    ("words.ttml", "application/ttml+xml"),
    ("links", "application/octet-stream"),
];

fn text_with(name: &str, token: &str) -> String {
    match name {
        "thumbnails.vtt" => format!("WEBVTT\n\n00:00.000 --> 00:05.000\nsprite.jpg?t={token}\n"),
        "config.json" => format!(r#"{{"licence": "licence?t={token}"}}"#),
        "words.ttml" => format!(r#"<tt><image src="1.png?t={token}"/></tt>"#),
        _ => format!("the film is at film.mp4?t={token}\n"),
    }
}

/// A filled-in template. Its validators and length are the same for every viewer.
fn filled_in(asked: &Asked, token: &str) -> Answer {
    let (name, kind) = TEXTS.into_iter().find(|text| text.0 == file_name(asked)).unwrap();
    let answer = Answer::ok(text_with(name, token)).header("content-type", kind).cache(HOUR);
    answer.header("etag", "W/\"template\"").header("last-modified", MODIFIED)
}

/// `request` gives the path and the cookies with which a token asks for a file.
async fn each_reads_its_own_token(stage: &Stage, request: fn(&str, &str) -> (String, String)) {
    for (name, _) in TEXTS {
        for (viewer, place) in EVERYWHERE.into_iter().cycle().take(6).enumerate() {
            let token = format!("secret-of-viewer-{viewer}");
            let (path, cookies) = request(name, &token);
            let headers = [("cookie", &*cookies)];
            let headers = if cookies.is_empty() { &[][..] } else { &headers };
            stage.expect(place, &path, headers, (200, text_with(name, &token))).await;
        }
    }
}

#[tokio::test]
async fn a_query_token_written_into_a_text_reaches_no_other_viewer() {
    let stage =
        Stage::start("token_params = ['t']", |asked| filled_in(asked, asked.param("t"))).await;
    each_reads_its_own_token(&stage, |name, token| (format!("/{name}?t={token}"), "".into())).await;
}

#[tokio::test]
async fn a_path_token_written_into_a_text_reaches_no_other_viewer() {
    let script = |asked: &Asked| filled_in(asked, asked.path.split('/').nth(1).unwrap());
    let stage = Stage::start("token_segment = 1", script).await;
    each_reads_its_own_token(&stage, |name, token| (format!("/{token}/{name}"), "".into())).await;
}

#[tokio::test]
async fn a_cookie_written_into_a_text_reaches_no_other_viewer() {
    let stage = Stage::start("", |asked| filled_in(asked, asked.cookie("t"))).await;
    each_reads_its_own_token(&stage, |name, token| (format!("/{name}"), format!("t={token}")))
        .await;
}

#[tokio::test]
async fn a_master_that_opens_a_session_gives_each_viewer_its_own() {
    let stage = Stage::start("token_params = ['sid']", |asked| {
        let link = format!("low.m3u8?sid={:08}", asked.earlier);
        Answer::ok(format!("#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=100000\n{link}\n"))
    })
    .await;
    let mut sessions = BTreeSet::new();
    for place in EVERYWHERE.into_iter().cycle().take(6) {
        let master = stage.get(place, "/master.m3u8", &[]).await.text();
        let session = master.split_once("?sid=").expect(&master).1.trim().to_owned();
        assert!(sessions.insert(session.clone()), "{place} got session {session} a second time");
    }
}

#[tokio::test]
async fn a_forwarded_host_that_the_origin_reflects_reaches_no_other_viewer() {
    let stage = Stage::start("", |asked| {
        let standard = asked.header("forwarded").trim_start_matches("host=");
        let hosts = [asked.header("x-forwarded-host"), standard, asked.header("host")];
        let host = hosts.into_iter().find(|host| !host.is_empty()).unwrap();
        let list = playlist(0, [format!("http://{host}/1.ts")]) + "#EXT-X-ENDLIST\n";
        Answer::ok(list).cache(HOUR)
    })
    .await;
    for header in [("x-forwarded-host", "other.example"), ("forwarded", "host=other.example")] {
        for first in EACH_DAEMON {
            let path = format!("/{first}/{}.m3u8", header.0);
            stage.get(first, &path, &[header]).await.success().unwrap();
            for place in EVERYWHERE {
                let list = playlist(0, [stage.url(place, "/1.ts")]) + "#EXT-X-ENDLIST\n";
                stage.expect(place, &path, &[], (200, list)).await;
            }
        }
    }
}
