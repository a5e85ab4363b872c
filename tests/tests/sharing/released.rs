//! What a release stored opens in every later one. The folders in `tests/released` never change.
//!
//! Those of 0.1 are from an agent that fetched two objects and uploaded one, and its ISP node, where
//! the other was purged while the agent was off. Their keys guard nothing.

use super::*;

const AGENT_ID: &str = "12D3KooWATAj995GacyvkdfbgJ8Rqa7ySRsAuAkyRU8x8rzYo61F";
const ISP_ID: &str = "12D3KooWLoPCq5NEQvSZWoFBvQq65sjxzDGzQdWFaZZ9phNqytdf";

fn restore(name: &str, daemon: &Daemon) {
    let stored = format!("{}/released/0.1/{name}", env!("CARGO_MANIFEST_DIR"));
    assert!(
        std::process::Command::new("cp")
            .arg("-r")
            .arg(stored)
            .arg(daemon.data_dir())
            .status()
            .unwrap()
            .success()
    );
}

#[tokio::test]
async fn the_data_of_0_1_opens_whole() {
    let (origin, folder) = (catalogue(), tempfile::tempdir().unwrap());
    let launcher = |name| rig::Launcher::new(binary(name));
    let mut isp =
        Daemon::isp(launcher("hearth-isp"), folder.path().join("isp"), rig::LOOPBACK).unwrap();
    restore("isp", &isp);
    assert_eq!(isp.set("origins.demo.url", origin.url("/")).run("id").unwrap().trim(), ISP_ID);
    let mut agent =
        Daemon::agent(launcher("hearth-agent"), folder.path().join("agent"), rig::LOOPBACK, &isp)
            .unwrap();
    restore("agent", &agent);
    let holds = async |daemon: &Daemon, name: &str| {
        let reply = get_with(
            &daemon.url(&format!("/v/demo/{name}")),
            &[("cache-control", "only-if-cached")],
        )
        .await;
        reply.text() == "kept by release 0.1\n".repeat(1000)
    };

    agent.set("quota", "1G").start().await.unwrap();
    let status = agent.status().await.unwrap();
    assert_eq!(
        (&status["peer_id"], &status["sharing"]["quota_used"]),
        (&AGENT_ID.into(), &20064.into())
    );
    assert!(holds(&agent, "kept.ts").await && holds(&agent, "purged.ts").await);

    isp.start().await.unwrap();
    agent.wait_for("carry out the purge", |status| status["cache"]["slices"] == 1).await.unwrap();
    assert!(
        holds(&isp, "kept.ts").await
            && holds(&agent, "kept.ts").await
            && !holds(&agent, "purged.ts").await
    );
}
