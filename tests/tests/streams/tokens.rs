//! Viewers with different tokens share one copy, and each needs the origin's approval.

use hearth_tests::{Answer, Asked, count, eventually, get, random_body};

use crate::privacy::assert_nowhere_on_disk;
use crate::{Dial, body, start, tracked};

const LENGTH: usize = 100_000;
const IN_QUERY: &str = "origins.demo.token_params = ['token']\n";

fn guarded(token: &str) -> Answer {
    if token.starts_with("valid-") {
        Answer::ok(random_body(1, LENGTH)).tagged()
    } else {
        Answer::status(403)
    }
}

fn by_query(asked: &Asked) -> Answer {
    guarded(asked.param("token"))
}

async fn viewers_share_one_copy(
    changes: &str,
    script: fn(&Asked) -> Answer,
    path: fn(&str) -> String,
) {
    let (origin, mut site) = start(0, &format!("log = 'debug'\n{changes}"), script).await;
    for _ in 0..2 {
        site.add_agent("log = 'debug'").await;
    }
    site.wait_reachable().await;
    let film = random_body(1, LENGTH);
    assert!(body(&site.url(0, &path("valid-one"))).await == film);
    tracked(&site, 1).await;

    // From its own router's cache, from a neighbour's and from the ISP's.
    let urls =
        |token| [site.url(0, &path(token)), site.url(1, &path(token)), site.isp_url(&path(token))];
    for url in urls("forged-one") {
        assert_eq!(get(&url).await.status, 403, "{url}");
    }
    for (place, token) in ["valid-two", "valid-three", "valid-four"].into_iter().enumerate() {
        assert!(body(&urls(token)[place]).await == film);
        let named = |asked: &Asked| asked.path.contains(token) || asked.query.contains(token);
        assert!(origin.asked().iter().any(named), "{token} was not checked");
    }
    assert_eq!(origin.sent(), LENGTH);
    assert_eq!(count(&site.agents[0], "bytes.local").await, LENGTH as u64);
    assert_eq!(count(&site.agents[1], "bytes.peer").await, LENGTH as u64);

    for daemon in site.daemons() {
        for page in ["/status.json", "/metrics"] {
            assert!(!get(&daemon.admin_url(page)).await.text().contains("valid-"), "{page}");
        }
    }
    assert_nowhere_on_disk(&site, b"valid-");
    assert_nowhere_on_disk(&site, b"forged-");
}

#[tokio::test]
async fn viewers_with_tokens_in_the_query_share_one_copy() {
    viewers_share_one_copy(IN_QUERY, by_query, |token| format!("/a.ts?q=1&token={token}")).await;
}

#[tokio::test]
async fn viewers_with_tokens_in_the_path_share_one_copy() {
    let script = |asked: &Asked| guarded(asked.path.split('/').nth(2).unwrap());
    let path = |token: &str| format!("/signed/{token}/film/a.ts");
    viewers_share_one_copy("origins.demo.token_segment = 2", script, path).await;
}

#[tokio::test]
async fn a_token_that_the_origin_echoes_reaches_no_other_viewer() {
    let script = |asked: &Asked| {
        by_query(asked).header("content-location", &format!("/a.ts?{}", asked.query))
    };
    let (_origin, site) = start(1, IN_QUERY, script).await;
    body(&site.url(0, "/a.ts?token=valid-one")).await;
    let reply = get(&site.url(0, "/a.ts?token=valid-two")).await;
    assert_eq!(reply.status, 200);
    assert!(!format!("{:?}", reply.headers).contains("valid-one"), "{:?}", reply.headers);
}

#[tokio::test]
async fn a_verdict_is_kept_and_covers_one_object() {
    let changes = format!("{IN_QUERY}origins.demo.token_ttl = '10m'");
    let (origin, site) = start(1, &changes, |asked| match (&*asked.path, asked.param("token")) {
        ("/paid.ts", "valid-free") => Answer::status(403),
        _ => by_query(asked),
    })
    .await;
    body(&site.url(0, "/paid.ts?token=valid-paid")).await;
    for _ in 0..3 {
        body(&site.url(0, "/free.ts?token=valid-free")).await;
    }
    assert_eq!(origin.asked().len(), 2);
    for path in ["/paid.ts?token=valid-free", "/paid.ts", "/paid.ts?token="] {
        assert_eq!(get(&site.url(0, path)).await.status, 403, "{path}");
    }
}

#[tokio::test]
async fn a_revoked_token_stops_working_at_the_viewers_own_router() {
    let (revoked, is_revoked) = Dial::pair();
    let changes = format!("{IN_QUERY}origins.demo.token_ttl = '300ms'");
    let script = move |asked: &Asked| {
        if is_revoked.get() == 1 { Answer::status(403) } else { by_query(asked) }
    };
    let (origin, site) = start(1, &changes, script).await;
    let url = site.url(0, "/a.ts?token=valid-one");
    body(&url).await;
    revoked.set(1);
    eventually("the verdict runs out", async || get(&url).await.status == 403).await;
    drop(origin);
    assert_eq!(get(&url).await.status, 502, "no verdict, no video");
}

#[tokio::test]
async fn a_redirect_to_a_login_page_is_no_approval_and_no_video() {
    let (_origin, site) = start(1, IN_QUERY, |asked| match (&*asked.path, asked.param("token")) {
        ("/login", _) => Answer::ok("please log in"),
        (_, "forged") => Answer::status(302).header("location", "/login"),
        _ => by_query(asked),
    })
    .await;
    for _cold_then_warm in 0..2 {
        let refused = get(&site.url(0, "/a.ts?token=forged")).await;
        assert_eq!(refused.header("location"), site.url(0, "/login"));
        assert!(body(&site.url(0, "/a.ts?token=valid-one")).await == random_body(1, LENGTH));
    }
}

#[tokio::test]
async fn an_origin_without_head_can_still_approve() {
    let script =
        |asked: &Asked| if asked.method == "HEAD" { Answer::status(405) } else { by_query(asked) };
    let (origin, site) = start(1, IN_QUERY, script).await;
    for (token, status) in [("valid-one", 200), ("valid-two", 200), ("forged", 403)] {
        assert_eq!(get(&site.url(0, &format!("/a.ts?token={token}"))).await.status, status);
    }
    assert!(origin.sent() < LENGTH + 10);
}

#[tokio::test]
async fn each_viewer_gets_the_manifest_that_holds_its_own_token() {
    let (_origin, site) = start(1, IN_QUERY, |asked| {
        let text = format!("#EXTM3U\n#EXTINF:2,\n/a.ts?{}\n#EXT-X-ENDLIST\n", asked.query);
        Answer::ok(text).cache("max-age=3600")
    })
    .await;
    let play = async |token| {
        let playlist = get(&site.url(0, &format!("/list?token={token}"))).await.text();
        assert!(playlist.contains(&site.url(0, &format!("/a.ts?token={token}\n"))), "{playlist}");
    };
    futures::future::join_all(["valid-one", "valid-two"].map(play)).await;
    play("valid-three").await;
    assert_nowhere_on_disk(&site, b"valid-");
}
