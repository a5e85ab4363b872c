//! Who is let in, and what nobody can get at.

use hearth_overlay::grant::GrantKey;
use hearth_overlay::link::Kind;
use hearth_overlay::transfer::{Download, Expected};
use hearth_policy::schedule::Fault;
use hearth_store::SliceName;
use hearth_tests::stranger::Stranger;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::*;

#[tokio::test]
async fn an_agent_outside_networks_or_pinned_to_another_node_is_told_why_it_is_out() {
    let origin = catalogue();
    let site = Site::start(&origin.url("/"), "networks = ['127.0.0.0/24']").await;
    let right = site.isp.overlay_address().unwrap();
    let wrong = format!("{}/{}", right.rsplit_once('/').unwrap().0, Stranger::endpoint().id());
    let outside = format!("listen = '/ip4/127.0.1.1/tcp/{}'", rig::free_port().unwrap());
    for (changes, reason) in [
        (outside, "outside the ISP node's `networks`"),
        (format!("isp = '{wrong}'"), "has the peer id"),
    ] {
        let mut agent = site.unstarted_agent(&changes);
        agent.spawn().unwrap();
        let told = |status: &Status| {
            status["isp_error"].as_str().is_some_and(|error| error.contains(reason))
        };
        agent.wait_for("learn why", told).await.unwrap();
        assert_eq!(count(&site.isp, "agents").await, 0);
    }
}

#[tokio::test]
async fn a_holder_uploads_only_against_the_trackers_grant_for_that_peer_and_slice() {
    let origin = catalogue();
    let mut site = Site::start(&origin.url("/"), "").await;
    add_holder(&mut site, "", "/a.ts").await;
    fetch(&site, 0, "/b.ts").await;
    wait_announced(&mut site, 0, 2).await;
    let (mut member, _) = Stranger::join(&site, Stranger::endpoint(), vec![]).await;
    let (a, b) = (member.look_up("/a.ts").await.unwrap(), member.look_up("/b.ts").await.unwrap());
    let (holder, id) = (&a.holders[0], a.id.unwrap());
    let slice = Expected { id, name: SliceName { key: "demo/a.ts", index: 0 }, length: SEGMENT };
    let forged = GrantKey([0; 32]).issue(member.endpoint.id(), id, Default::default());
    for (endpoint, grant, refusal) in [
        (&member.endpoint, forged, Some(Fault::Lacks)),
        (&member.endpoint, b.holders[0].grant, Some(Fault::Lacks)),
        (&Stranger::endpoint(), holder.grant, Some(Fault::Lacks)),
        (&member.endpoint, holder.grant, None),
    ] {
        assert_eq!(count(&site.agents[0], "uploaded").await, 0);
        let (link, _up) =
            endpoint.dial(holder.addresses[0], holder.peer, Kind::Neighbours).await.unwrap();
        assert_eq!(Download::start(&link, slice, grant, 0..1, None).await.err(), refusal);
    }
}

/// The status of a request whose target no client library has tidied.
async fn raw_status(daemon: &Daemon, request_line: &str) -> u16 {
    let mut socket =
        tokio::net::TcpStream::connect(&daemon.url("")["http://".len()..]).await.unwrap();
    socket
        .write_all(
            format!("{request_line} HTTP/1.1\r\nHost: x\r\nConnection: close\r\n\r\n").as_bytes(),
        )
        .await
        .unwrap();
    let mut reply = Vec::new();
    socket.read_to_end(&mut reply).await.unwrap();
    String::from_utf8_lossy(&reply[9..12]).parse().unwrap()
}

#[tokio::test]
async fn neither_daemon_is_an_open_proxy() {
    let elsewhere = ScriptedOrigin::start(|_| Answer::ok("secret"));
    let (other_url, other_address) = (elsewhere.url("/secret"), elsewhere.address());
    let location = other_url.clone();
    let origin = ScriptedOrigin::start(move |asked| match asked.path.as_str() {
        "/vod/away" => Answer::status(302).header("location", &location),
        "/vod/up" => Answer::status(302).header("location", "../secret"),
        _ => Answer::status(404),
    });
    let mut site = Site::with_agents(&origin.url("/vod/"), "", 1).await;
    let attempts = [
        ("GET /v/demo/../secret".to_owned(), 400),
        ("GET /v/demo/%2e%2e/secret".to_owned(), 400),
        ("GET /v/demo/a/..%2f..%2fsecret".to_owned(), 400),
        ("GET /v/other/secret".to_owned(), 404),
        (format!("GET /v/demo//{other_address}/secret"), 404),
        (format!("GET /v/demo/@{other_address}/secret"), 404),
        (format!("GET {other_url}"), 404),
        (format!("CONNECT {other_address}"), 404),
        ("GET /v/demo/away".to_owned(), 502),
        ("GET /v/demo/up".to_owned(), 502),
    ];
    for (line, status) in &attempts {
        assert_eq!(
            (raw_status(&site.isp, line).await, raw_status(&site.agents[0], line).await),
            (*status, *status),
            "{line}"
        );
    }
    site.isp.kill();
    for (line, status) in &attempts {
        assert_eq!(raw_status(&site.agents[0], line).await, *status, "{line}");
    }
    assert!(
        elsewhere.asked().is_empty()
            && origin.asked().iter().all(|asked| asked.path.starts_with("/vod/"))
    );
}

#[tokio::test]
async fn logs_hold_no_url_token_or_subscriber_address() {
    let origin = catalogue();
    let mut site = Site::start(&origin.url("/"), "origins.demo.token_params = ['token']").await;
    for host in [77, 78] {
        let agent = site
            .add_agent(&format!("listen = '/ip4/127.0.0.{host}/tcp/{}'", rig::free_port().unwrap()))
            .await;
        assert_eq!(get(&site.url(agent, "/casablanca.ts?token=hunter2")).await.status, 200);
    }
    drop(origin);
    assert_eq!(get(&site.url(0, "/casablanca-2.ts?token=hunter2")).await.status, 502);
    site.agents[1].kill();
    site.isp.stop().await.unwrap();
    for log in site.daemons().map(Daemon::log) {
        assert!(
            log.contains("is up")
                && !["casablanca", "hunter2", "127.0.0.7"]
                    .iter()
                    .any(|secret| log.contains(secret)),
            "{log}"
        );
    }
}

#[tokio::test]
async fn a_refusal_by_redirect_neither_admits_the_viewer_nor_is_stored_as_the_video() {
    let origin = ScriptedOrigin::start(|asked| match (asked.path.as_str(), asked.param("token")) {
        ("/sorry.ts", _) | (_, "good") => Answer::ok(body_of(&asked.path)).tagged(),
        _ => Answer::status(302).header("location", "/sorry.ts"),
    });
    let site =
        Site::with_agents(&origin.url("/"), "origins.demo.token_params = ['token']", 1).await;
    for url in [site.url(0, "/paid.ts"), site.isp_url("/paid.ts")] {
        for _cold_then_warm in 0..2 {
            assert_eq!(get(&format!("{url}?token=bad")).await.status, 302);
            assert!(get(&format!("{url}?token=good")).await.body == body_of("/paid.ts"));
        }
    }
}
