//! What one viewer gets must not reach another, and what a web page may read.

use hearth_tests::{Answer, Client, Site, count, get, get_with, random_body};
use http::Method;

use crate::{body, start};

/// Fails if any file in a daemon's folder holds `secret`.
pub fn assert_nowhere_on_disk(site: &Site, secret: &[u8]) {
    let mut paths: Vec<_> = site.daemons().map(|daemon| daemon.folder().to_owned()).collect();
    while let Some(path) = paths.pop() {
        match std::fs::read_dir(&path) {
            Ok(entries) => paths.extend(entries.flatten().map(|entry| entry.path())),
            Err(_) => {
                let bytes = std::fs::read(&path).unwrap_or_default();
                let found = bytes.windows(secret.len()).any(|window| window == secret);
                assert!(!found, "{} holds a secret", path.display());
            }
        }
    }
}

#[tokio::test]
async fn personal_replies_are_never_reused() {
    let (_origin, site) = start(2, "origins.demo.private_paths = ['/account/']", |asked| {
        let answer = Answer::ok(format!("personal {}", asked.earlier)).tagged();
        match &*asked.path {
            "/private.ts" => answer.cache("private, max-age=3600"),
            "/no-store.ts" => answer.cache("No-Store, max-age=3600"),
            "/cookie.ts" => answer.cache("max-age=3600").header("set-cookie", "viewer=1"),
            _ => answer.cache("max-age=3600"),
        }
    })
    .await;
    for path in ["/private.ts", "/no-store.ts", "/cookie.ts", "/account/a.ts"] {
        let urls = [site.url(0, path), site.url(0, path), site.url(1, path), site.isp_url(path)];
        for (round, url) in urls.iter().enumerate() {
            assert_eq!(body(url).await, format!("personal {round}"), "{url}");
        }
    }
    assert_nowhere_on_disk(&site, b"personal ");
}

#[tokio::test]
async fn credentials_reach_the_origin_and_their_reply_nobody_else() {
    let (_origin, site) =
        start(1, "", |asked| match (asked.header("authorization"), asked.header("cookie")) {
            ("", "") => Answer::status(401).header("www-authenticate", "Bearer"),
            ("", cookie) => Answer::ok(format!("for {cookie}")),
            (viewer, _) => Answer::ok(format!("for {viewer}")).cache("max-age=3600"),
        })
        .await;
    let url = site.url(0, "/a.ts");
    for header in [("authorization", "Bearer a"), ("authorization", "Bearer b"), ("cookie", "v=c")]
    {
        assert_eq!(get_with(&url, &[header]).await.text(), format!("for {}", header.1));
        let stranger = get(&url).await;
        assert_eq!(
            (stranger.status.as_u16(), stranger.header("www-authenticate")),
            (401, "Bearer")
        );
    }
}

#[tokio::test]
async fn a_cookie_comes_back_to_its_own_origin_only() {
    let (_origin, site) = start(1, "origins.demo.hosts = ['video.example']", |_| {
        Answer::ok("hello")
            .header("set-cookie", "a=1; Domain=cdn.example; Path=/films; HttpOnly")
            .header("set-cookie", "b=2; path=/")
            .header("set-cookie", "c=3")
    })
    .await;
    let cookies = async |url: String, headers| {
        let reply = get_with(&url, headers).await;
        let values = reply.headers.get_all("set-cookie").into_iter();
        values.map(|value| value.to_str().unwrap().to_owned()).collect::<Vec<_>>()
    };
    let moved = ["a=1; Path=/v/demo/films; HttpOnly", "b=2; Path=/v/demo/", "c=3"];
    assert_eq!(cookies(site.url(0, "/films/login"), &[]).await, moved);
    let by_host = cookies(site.agents[0].url("/films/login"), &[("host", "video.example")]).await;
    assert_eq!(by_host, ["a=1; Path=/films; HttpOnly", "b=2; Path=/", "c=3"]);
}

#[tokio::test]
async fn keys_and_licences_are_never_cached_or_shared() {
    let (origin, site) = start(2, "", |asked| {
        let answer = match &*asked.path {
            "/a.m3u8" => Answer::ok(
                "#EXTM3U\n#EXT-X-TARGETDURATION:2\n#EXT-X-KEY:METHOD=AES-128,URI=\"/wrapped?id=1\"\n\
                 #EXTINF:2,\na.ts\n#EXT-X-ENDLIST\n",
            ),
            "/a.mpd" => Answer::ok(format!(
                r#"<MPD xmlns="urn:mpeg:dash:schema:mpd:2011" xmlns:dashif="https://dashif.org/CPS">
                <Period><AdaptationSet><ContentProtection schemeIdUri="urn:uuid:e2719d58">
                <dashif:Laurl>http://{}/licence</dashif:Laurl></ContentProtection>
                <Representation id="1" bandwidth="1"><BaseURL>a.mp4</BaseURL></Representation>
                </AdaptationSet></Period></MPD>"#,
                asked.header("host")
            )),
            "/unlisted" => Answer::ok(random_body(1, 16)),
            _ => Answer::ok(random_body(1, 200)),
        };
        answer.cache("public, max-age=3600").tagged()
    })
    .await;
    for agent in [0, 0, 1] {
        for path in ["/a.m3u8", "/a.mpd", "/wrapped?id=1", "/licence", "/unlisted", "/b.key"] {
            body(&site.url(agent, path)).await;
        }
    }
    for path in ["/wrapped", "/licence", "/unlisted", "/b.key"] {
        assert_eq!(origin.gets(path).len(), 3, "{path}");
    }
    assert_eq!(count(&site.agents[1], "bytes.peer").await, 0);
    assert_nowhere_on_disk(&site, &random_body(1, 16));
}

#[tokio::test]
async fn any_page_may_read_by_default() {
    let (origin, site) = start(1, "", |asked| match &*asked.path {
        "/a.ts" => Answer::ok("film").header("vary", "Origin"),
        _ => Answer::status(404),
    })
    .await;
    let url = site.url(0, "/a.ts");
    let asking = [
        ("origin", "https://a.example"),
        ("access-control-request-method", "GET"),
        ("access-control-request-headers", "range"),
    ];
    let preflight = Client::default().request(Method::OPTIONS, &url, &asking).await.unwrap();
    assert_eq!(preflight.status, 204);
    assert_eq!(preflight.header("access-control-allow-headers"), "range");
    for (url, page) in
        [(&url, "https://a.example"), (&url, "https://b.example"), (&site.url(0, "/gone"), "null")]
    {
        let reply = get_with(url, &[("origin", page)]).await;
        assert_eq!(reply.header("access-control-allow-origin"), "*");
        assert!(reply.header("access-control-expose-headers").contains("Content-Range"));
    }
    assert_eq!(origin.gets("/a.ts").len(), 1);
}

#[tokio::test]
async fn a_list_of_pages_admits_those_alone() {
    let script = |_: &_| Answer::ok("film").header("access-control-allow-origin", "*");
    let (_origin, site) = start(1, "origins.demo.cors = ['https://a.example']", script).await;
    for (page, allowed) in [("https://a.example", "https://a.example"), ("https://b.example", "")] {
        let reply = get_with(&site.url(0, "/a.ts"), &[("origin", page)]).await;
        assert_eq!(reply.header("access-control-allow-origin"), allowed);
        assert_eq!(reply.header("access-control-allow-credentials") == "true", !allowed.is_empty());
        assert_eq!(reply.header("vary"), "Origin");
    }
}
