//! `hearth-agent doctor` on routers with something wrong.

use hearth_tests::rig::{Launcher, Namespace};
use hearth_tests::{Daemon, Site, binary};

use crate::{Outcome, assert_mentions, clip_origin};

fn doctor(agent: &Daemon) -> Outcome {
    agent.run("check").unwrap();
    let launcher =
        agent.launcher.clone().arg("doctor").arg("-c").arg(agent.folder().join("config.toml"));
    launcher.output().unwrap().into()
}

#[track_caller]
fn assert_fails(agent: &Daemon, expected: &[&str]) {
    let outcome = doctor(agent);
    assert!(!outcome.success, "{}", outcome.out);
    assert_mentions(&outcome.out, expected);
}

#[tokio::test]
async fn a_healthy_router_passes_and_is_not_disturbed() {
    let origin = clip_origin();
    let mut site = Site::start(&origin.url("/"), "").await;
    let mut agent = site.unstarted_agent("cache_size = '16MiB'");
    assert_fails(&agent, &["FAIL  agent", "not running", "ok    ISP link", "ok    storage"]);
    assert!(!agent.data_dir().exists(), "the doctor made files");

    agent.start().await.unwrap();
    site.agents.push(agent);
    site.wait_reachable().await;
    let outcome = doctor(&site.agents[0]);
    assert!(outcome.success);
    for topic in ["agent", "identity", "ISP link", "reachability", "clock"] {
        assert_mentions(&outcome.out, &[&format!("ok    {topic}")]);
    }
    assert!(!site.agents[0].log().contains("no ISP node"));
}

#[tokio::test]
async fn it_tells_apart_the_ways_in_which_the_isp_link_fails() {
    let origin = clip_origin();
    let mut site = Site::start(&origin.url("/"), "networks = ['192.0.2.0/24']").await;
    let mut agent = site.unstarted_agent("");
    assert_fails(
        &agent,
        &["FAIL  ISP link", "outside the ISP node's `networks`", "Mend: send that reason"],
    );

    let address = site.isp.overlay_address().unwrap();
    let another_id = agent.run("id").unwrap();
    agent.set("isp", format!("{}/{}", address.rsplit_once('/').unwrap().0, another_id.trim()));
    assert_fails(&agent, &["it has the peer id", "the id after /p2p/"]);

    site.isp.kill();
    agent.launcher = crate::router::agent_living_in("1971-01-01");
    assert_fails(&agent, &["refused", "the node is down", "warn  clock", "has not been set"]);
}

#[tokio::test]
async fn it_finds_a_folder_that_is_unusable_or_too_small_and_a_damaged_key() {
    let origin = clip_origin();
    let site = Site::start(&origin.url("/"), "").await;
    let mut agent = site.unstarted_agent("cache_size = '900TiB'\nidentity = 'key'");
    std::fs::write(agent.folder().join("key"), "garbage").unwrap();
    assert_fails(&agent, &["warn  storage", "900 TiB", "warn  identity", "is damaged"]);

    std::fs::write(agent.data_dir(), "in the way").unwrap();
    assert_fails(&agent, &["FAIL  storage", "is not a folder"]);
    agent.start().await.unwrap();
    assert_fails(&agent, &["ok    agent", "FAIL  storage", "Mend: make it a folder"]);
}

#[tokio::test]
async fn it_finds_a_firewall_in_front_of_the_overlay_port() {
    let (folder, namespace) = (tempfile::tempdir().unwrap(), Namespace::create().unwrap());
    let launcher = |name| Launcher::new(binary(name)).inside(&namespace);
    let ip = hearth_tests::rig::LOOPBACK;
    let mut isp = Daemon::isp(launcher("hearth-isp"), folder.path().join("isp"), ip).unwrap();
    isp.start().await.unwrap();
    let rules = "add table ip t; add chain ip t c { type filter hook input priority 0; }; \
        add rule ip t c tcp dport 4402 reject";
    let firewall =
        Outcome::from(Launcher::new("nft").arg(rules).inside(&namespace).output().unwrap());
    assert!(firewall.success, "{}", firewall.err);

    let mut agent =
        Daemon::agent(launcher("hearth-agent"), folder.path().join("agent"), ip, &isp).unwrap();
    agent.set("listen", "/ip4/127.0.0.1/tcp/4402").start().await.unwrap();
    agent.wait_for("be dialled", |status| status["sharing"]["reachable"] == false).await.unwrap();
    assert_mentions(
        &doctor(&agent).out,
        &["warn  reachability", "port 4402 is closed", "Mend: open it"],
    );
}
