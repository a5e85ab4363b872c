//! Whichever of the node, the holder and the viewer is upgraded first, neighbours go on sharing.

use hearth_tests::rig::Profile;
use hearth_tests::street::{Home, Street, reran_as_root};
use hearth_tests::swarm::{SEGMENT, body_of};
use hearth_tests::{Asked, SLICE, count, eventually, get, random_body};

use super::*;

const HOLDER: usize = 0;
const VIEWER: usize = 1;

const PLAYLIST: &str = "#EXTM3U\n#EXT-X-TARGETDURATION:2\n\
    #EXTINF:2,\n0.ts\n#EXTINF:2,\n1.ts\n#EXTINF:2,\n2.ts\n#EXT-X-ENDLIST\n";
const SEGMENTS: [&str; 3] = ["/show/0.ts", "/show/1.ts", "/show/2.ts"];
/// Two whole slices and a short one.
const FILM_LENGTH: usize = 2 * SLICE + 12_345;

fn film() -> bytes::Bytes {
    random_body(1, FILM_LENGTH)
}

fn open_origin(asked: &Asked) -> Answer {
    match &*asked.path {
        "/show/index.m3u8" => {
            Answer::ok(PLAYLIST).header("content-type", "application/vnd.apple.mpegurl")
        }
        "/film.mp4" => {
            Answer::ok(film()).header("content-type", "video/mp4").tagged().cache("max-age=3600")
        }
        path if SEGMENTS.contains(&path) => segment(body_of(path)),
        _ => Answer::status(404),
    }
}

/// Plays the show and the film through an agent, and checks every byte.
async fn play(site: &Site, agent: usize) {
    let body = async |path| get(&site.url(agent, path)).await.success().unwrap();
    assert_eq!(body("/show/index.m3u8").await, PLAYLIST);
    for path in SEGMENTS {
        assert!(body(path).await == body_of(path), "{path} has wrong bytes at agent {agent}");
    }
    assert!(body("/film.mp4").await == film(), "the film has wrong bytes at agent {agent}");
}

async fn wait_tracked(site: &Site, slices: usize) {
    let known = async || count(&site.isp, "tracked_slices").await >= slices as u64;
    eventually("the tracker hears of the holder's slices", known).await;
}

/// The viewer has had exactly `bytes` from its neighbour, and the holder says so too.
async fn assert_shared(site: &Site, bytes: usize) {
    assert_eq!(count(&site.agents[VIEWER], "bytes.peer").await, bytes as u64);
    let uploaded = async || count(&site.agents[HOLDER], "uploaded").await >= bytes as u64;
    eventually("the holder counts its upload", uploaded).await;
}

async fn shares_open_video(node: Build, agents: [Build; 2]) {
    let origin = ScriptedOrigin::start(open_origin);
    let site = start(&origin, "", node, agents).await;
    play(&site, HOLDER).await;
    wait_tracked(&site, SEGMENTS.len() + FILM_LENGTH.div_ceil(SLICE)).await;
    play(&site, VIEWER).await;

    let media = SEGMENTS.len() * SEGMENT + FILM_LENGTH;
    assert_shared(&site, media).await;
    let playlists = origin.gets("/show/index.m3u8").len() * PLAYLIST.len();
    assert_eq!(origin.sent(), media + playlists, "the origin must send the media once");
}

async fn shares_across_tokens(node: Build, agents: [Build; 2]) {
    let origin = ScriptedOrigin::start(|asked| match asked.param("token") {
        "valid-holder" | "valid-viewer" => segment(body_of(&asked.path)),
        _ => Answer::status(403),
    });
    let site = start(&origin, "origins.demo.token_params = ['token']", node, agents).await;
    let ask = async |agent, token| get(&site.url(agent, &format!("/a.ts?token={token}"))).await;
    assert!(ask(HOLDER, "valid-holder").await.success().unwrap() == body_of("/a.ts"));
    wait_tracked(&site, 1).await;
    for agent in [HOLDER, VIEWER] {
        assert_eq!(ask(agent, "expired").await.status, 403, "at agent {agent}");
    }
    assert!(ask(VIEWER, "valid-viewer").await.success().unwrap() == body_of("/a.ts"));

    assert_shared(&site, SEGMENT).await;
    assert_eq!(origin.sent(), SEGMENT, "the origin must send the segment once");
}

/// The tests for each mix of builds: the node's, then the holder's and the viewer's.
macro_rules! mixes {
    ($($name:ident: $node:expr, $agents:expr;)+) => {$(
        mod $name {
            use super::*;

            #[tokio::test]
            async fn open_video() {
                shares_open_video($node, $agents).await;
            }

            #[tokio::test]
            async fn video_behind_tokens() {
                shares_across_tokens($node, $agents).await;
            }
        }
    )+};
}

mixes! {
    old_node_new_agents: Old, [New, New];
    old_node_old_holder_new_viewer: Old, [Old, New];
    old_node_new_holder_old_viewer: Old, [New, Old];
    new_node_old_agents: New, [Old, Old];
    new_node_old_holder_new_viewer: New, [Old, New];
    new_node_new_holder_old_viewer: New, [New, Old];
}

#[tokio::test]
async fn old_and_new_agents_are_one_swarm_on_real_lines() {
    if reran_as_root() {
        return;
    }
    let home = |build: Build| Home {
        launcher: build.launcher("hearth-agent"),
        ..Home::with_uplink("4mbit")
    };
    let street =
        Street::start(Profile::Dsl, &[Old, New, New, Old].map(home), PEERS_FIRST, open_origin)
            .await;
    for home in 0..4 {
        let before = async |holder: usize| count(&street.agents[holder], "uploaded").await;
        let uploaded = [before(0).await, before(1).await];
        assert!(street.get(home, "/film.mp4").await.body == film());
        let stored = async || count(&street.agents[home], "cache.slices").await == 3;
        eventually("the home has stored the film", stored).await;
        if home >= 2 {
            assert_eq!(count(&street.agents[home], "bytes.peer").await, FILM_LENGTH as u64);
            assert!(before(0).await > uploaded[0] && before(1).await > uploaded[1]);
        }
    }
}

#[tokio::test]
async fn an_old_viewer_gets_what_was_placed_on_a_new_router() {
    let origin = ScriptedOrigin::start(open_origin);
    let mut site = start(&origin, "origins.demo.preload = true", New, [New, Old]).await;
    site.agents[HOLDER].set("preload", "always").restart().await.unwrap();
    for title in ["demo/show/index.m3u8", "demo/film.mp4"] {
        let body = format!(r#"{{"title": "{title}"}}"#);
        let order = http::Request::post(site.isp.admin_url("/preload")).body(body.into()).unwrap();
        assert_eq!(site.isp.client().send(order).await.unwrap().status, 202);
    }
    wait_tracked(&site, SEGMENTS.len() + 3).await;
    play(&site, VIEWER).await;
    assert_shared(&site, SEGMENTS.len() * SEGMENT + FILM_LENGTH).await;
}

#[tokio::test]
async fn an_old_node_keeps_a_router_that_offers_it_room() {
    let origin = ScriptedOrigin::start(open_origin);
    let mut site = start(&origin, "", Old, [New, New]).await;
    site.agents[HOLDER].set("preload", "always").restart().await.unwrap();
    site.agents[HOLDER].wait_for("offer room", |it| it["preload"]["state"] == "on").await.unwrap();
    play(&site, HOLDER).await;
    wait_tracked(&site, SEGMENTS.len() + 3).await;
    play(&site, VIEWER).await;
    assert_shared(&site, SEGMENTS.len() * SEGMENT + FILM_LENGTH).await;
}
