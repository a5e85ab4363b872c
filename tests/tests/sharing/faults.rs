//! Playback stays intact when peers and the ISP node fail.

use hearth_tests::stranger::{Conduct, Stranger};

use super::*;

const FILE: &str = "/film-6000000.bin";

#[tokio::test]
async fn a_lying_peer_is_dropped_and_the_player_never_notices() {
    for conduct in [Conduct::WrongBytes, Conduct::WrongHashes] {
        let origin = catalogue();
        let mut site = Site::start(&origin.url("/"), "theta = 0").await;
        get(&site.isp_url("/a.ts")).await;
        Stranger::pose_as_holder_of(&site, &["/a.ts"], conduct).await;
        let viewer = site.add_agent("").await;
        fetch(&site, viewer, "/a.ts").await;
        let status = site.agents[viewer]
            .wait_for("hang up", |status| status["neighbours"] == 0)
            .await
            .unwrap();
        assert_eq!(status["corrupt_transfers"], 1, "{conduct:?}");

        // Only good bytes reached its disk, and so its own neighbours.
        wait_announced(&mut site, viewer, 1).await;
        site.agents[viewer].restart().await.unwrap();
        assert!(fetch(&site, viewer, "/a.ts").await.header("cache-status").contains("hit"));
    }
}

#[tokio::test]
async fn a_peer_that_overstates_its_uplink_is_measured_and_topped_up() {
    for policy in ["topup", "swarm", "single"] {
        let origin = catalogue();
        let mut site = Site::start(&origin.url("/"), &format!("policy = '{policy}'")).await;
        get(&site.isp_url("/a.ts")).await;
        Stranger::pose_as_holder_of(&site, &["/a.ts"], Conduct::Trickle).await;
        let viewer = site.add_agent("").await;
        fetch(&site, viewer, "/a.ts").await;
        assert_eq!(count(&site.agents[viewer], "neighbours").await, 1, "{policy}");
        assert!(share_of(&site.agents[viewer], "isp").await > 0.9, "{policy}");
    }
}

/// Fetches [`FILE`], and signals the process once the viewer has a part of it from `tier`.
async fn fetch_while_signalling(site: &Site, viewer: usize, tier: &str, pid: u32, signal: &str) {
    let interfere = async {
        let key = format!("bytes.{tier}");
        eventually("the transfer is under way", async || {
            count(&site.agents[viewer], &key).await > 200_000
        })
        .await;
        let sent = std::process::Command::new("sh")
            .args(["-c", &format!("kill -{signal} {pid}")])
            .status();
        assert!(sent.unwrap().success());
    };
    tokio::join!(fetch(site, viewer, FILE), interfere);
}

#[tokio::test]
async fn a_peer_that_is_killed_or_freezes_mid_transfer_is_replaced_and_forgotten() {
    for signal in ["KILL", "STOP"] {
        let origin = catalogue();
        let mut site = site_with_holders(&origin, "theta = '3mbit'", &["4mbit"], FILE).await;
        let viewer = site.add_agent("").await;
        fetch_while_signalling(&site, viewer, "peer", site.agents[0].pid().unwrap(), signal).await;
        assert!(share_of(&site.agents[viewer], "isp").await > 0.3, "{signal}");
        site.isp.wait_for("forget the peer", |status| status["agents"] == 1).await.unwrap();
    }
}

#[tokio::test]
async fn an_isp_node_that_is_killed_or_freezes_mid_transfer_is_replaced_by_the_origin() {
    for (signal, validator) in [("KILL", true), ("KILL", false), ("STOP", true)] {
        let origin = ScriptedOrigin::start(move |asked| {
            let answer = if validator {
                Answer::ok(body_of(FILE)).tagged()
            } else {
                Answer::ok(body_of(FILE)).header("content-type", "video/mp4")
            };
            if asked.earlier == 0 { answer.paced(500_000) } else { answer }
        });
        let site = Site::with_agents(&origin.url("/"), "", 1).await;
        fetch_while_signalling(&site, 0, "origin", site.isp.pid().unwrap(), signal).await;
        assert!(count(&site.agents[0], "origin.bytes").await > 1_000_000, "{signal}");
    }
}

#[tokio::test]
async fn without_its_isp_node_an_agent_plays_and_then_rebuilds_the_tracker() {
    let fixture = Fixture::HlsTs;
    let (origin, expected) =
        (fixture.origin(), frames(&fixture.origin().url(fixture.entry())).await);
    let mut site = Site::with_agents(&origin.url("/"), "theta = 0", 1).await;
    assert_eq!(get(&site.url(0, "/high/5.ts")).await.status, 200);
    site.isp.stop().await.unwrap();
    site.agents[0].restart().await.unwrap();
    assert_eq!(frames(&site.url(0, fixture.entry())).await, expected);
    assert_eq!(site.agents[0].status().await.unwrap()["connected"], false);

    site.isp.start().await.unwrap();
    site.agents[0].wait_for("reconnect", |status| status["connected"] == true).await.unwrap();
    let viewer = site.add_agent("").await;
    assert_eq!(get(&site.url(viewer, "/high/5.ts")).await.body, fixture.read("/high/5.ts"));
    assert_eq!(share_of(&site.agents[viewer], "peer").await, 1.0);
    assert_eq!(site.agents[0].log().matches("connected to the ISP node").count(), 2);
}

#[tokio::test]
async fn an_agent_that_has_never_met_its_isp_node_says_so() {
    let origin = catalogue();
    let mut site = Site::start(&origin.url("/"), "").await;
    let mut agent = site.unstarted_agent("");
    site.isp.kill();
    agent.spawn().unwrap();
    agent.wait_for("answer", |status| status["isp_error"].is_string()).await.unwrap();
    assert_eq!(get(&agent.url("/healthz")).await.status, 503);
    assert!(get(&agent.url("/v/demo/a.ts")).await.text().contains("has not been reached"));
    site.isp.start().await.unwrap();
    agent.wait_healthy().await.unwrap();
}

#[tokio::test]
async fn a_peer_that_overstates_does_not_keep_honest_holders_out() {
    let origin = catalogue();
    let mut site = Site::start(&origin.url("/"), "theta = '1mbit'").await;
    add_holder(&mut site, "", "/a.ts").await;
    fetch(&site, 0, "/b.ts").await;
    wait_announced(&mut site, 0, 2).await;
    Stranger::pose_as_holder_of(&site, &["/a.ts", "/b.ts"], Conduct::Trickle).await;
    let viewer = site.add_agent("").await;
    fetch(&site, viewer, "/a.ts").await;
    fetch(&site, viewer, "/b.ts").await;
    assert!(count(&site.agents[0], "uploaded").await > SEGMENT as u64 / 2);
}
