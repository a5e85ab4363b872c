//! The ISP node as a service: reload, drain and the admin port.

use hearth_tests::{
    Answer, Client, Gate, SLICE, ScriptedOrigin, Signal, Site, eventually, get, get_with,
    random_body,
};
use http::Method;
use http_body_util::BodyExt;

use crate::{assert_mentions, clip, clip_origin};

/// Starts a transfer at the node and one at an agent, which the origin holds up until `gate` opens.
/// The future checks that both arrive whole.
async fn transfers_under_way(gate: &Gate) -> (Site, impl Future<Output = ()>) {
    let film = random_body(1, 2 * SLICE + 1000);
    let answer = Answer::ok(film.clone()).cache("max-age=3600").tagged().pause_after(100_000, gate);
    let origin = ScriptedOrigin::start(move |_| answer.clone());
    let site = Site::with_agents(&origin.url("/"), "", 1).await;
    let mut bodies = Vec::new();
    for url in [site.isp_url("/direct.bin"), site.url(0, "/relayed.bin")] {
        bodies.push(Client::default().stream(&url).await.unwrap().into_body());
    }
    (site, async move {
        for body in bodies {
            assert!(body.collect().await.unwrap().to_bytes() == film);
        }
        drop(origin);
    })
}

#[tokio::test]
async fn a_reload_changes_theta_policy_and_origins_under_a_transfer() {
    let (gate, second) = (Gate::default(), clip_origin());
    let (mut site, finished) = transfers_under_way(&gate).await;
    site.isp.set("theta", "3x").set("policy", "single").set("origins.second.url", second.url("/"));
    site.isp.run("check").unwrap();
    site.isp.signal(Signal::HUP).unwrap();

    site.isp
        .wait_for("reload", |status| status["theta"] == "3x" && status["policy"] == "single")
        .await
        .unwrap();
    site.agents[0]
        .wait_for("hear of the origin", |status| status["origins"][1] == "second")
        .await
        .unwrap();
    assert!(get(&site.agents[0].url("/v/second/a.mp4")).await.body == clip());
    gate.open();
    finished.await;
    assert!(!site.agents[0].log().contains("no ISP node"));
}

#[tokio::test]
async fn a_reload_of_a_bad_file_keeps_the_old_configuration() {
    let origin = clip_origin();
    let mut site = Site::start(&origin.url("/"), "").await;
    site.isp.set("policy", "single").set("theta", "twice").run("check").unwrap_err();
    site.isp.signal(Signal::HUP).unwrap();
    eventually("the mistake is logged", async || site.isp.log().contains("keeping the old")).await;
    assert_mentions(&site.isp.log(), &["config.toml:", "twice"]);
    assert_eq!(site.isp.status().await.unwrap()["policy"], "topup");
    assert!(get(&site.isp_url("/a.mp4")).await.body == clip());
}

#[tokio::test]
async fn sigterm_refuses_new_players_and_finishes_the_transfers() {
    let gate = Gate::default();
    let (mut site, finished) = transfers_under_way(&gate).await;
    let health = site.isp.url("/healthz");
    let (exit, ()) = tokio::join!(site.isp.stop(), async {
        eventually("the port closes", async || Client::default().get(&health).await.is_err()).await;
        gate.open();
        finished.await;
    });
    assert!(exit.unwrap().success());
    assert!(!site.isp.log().contains("unfinished"));
}

#[tokio::test]
async fn the_admin_port_needs_a_token_off_loopback() {
    let origin = clip_origin();
    let mut site = Site::start(&origin.url("/"), "admin_token = 'sesame'").await;
    // "admin:sesame" and "admin:wrong".
    let (basic, wrong_basic) = ("Basic YWRtaW46c2VzYW1l", "Basic YWRtaW46d3Jvbmc=");
    for path in ["/", "/status.json", "/metrics"] {
        let url = site.isp.admin_url(path);
        assert_eq!(get(&url).await.status, 401);
        for (shown, status) in
            [("Bearer sesame", 200), (basic, 200), ("Bearer sesam", 401), (wrong_basic, 401)]
        {
            assert_eq!(get_with(&url, &[("authorization", shown)]).await.status, status, "{shown}");
        }
        assert_ne!(get(&site.isp.url(path)).await.status, 200, "the players' port has {path}");
    }
    // A browser would add the password to another site's form, so it cannot purge.
    let (client, url) = (Client::default(), site.isp.admin_url("/purge"));
    let by_form = client.request(Method::POST, &url, &[("authorization", basic)]).await.unwrap();
    assert_eq!(by_form.status, 401);
    assert!(crate::purge::command(&site, &["--origin", "demo"]).success);
    assert!(!site.isp.log().contains("sesame"));

    site.isp.set("admin", "0.0.0.0:9401").run("check").unwrap();
    site.isp.config.remove("admin_token");
    assert_mentions(&site.isp.run("check").unwrap_err().to_string(), &["needs an `admin_token`"]);
}
