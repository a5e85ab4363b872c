//! A purge sent to one node reaches every node and router.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::*;

async fn purge(node: &Daemon, order: &str) {
    let request = http::Request::post(node.admin_url("/purge")).body(order.to_owned().into());
    node.client().send(request.unwrap()).await.unwrap().success().unwrap();
}

async fn wait_holding(daemons: &mut [Daemon], slices: usize) {
    for daemon in daemons {
        let holds = |status: &Status| status["cache"]["slices"] == slices;
        daemon.wait_for(&format!("hold {slices} slices"), holds).await.unwrap();
    }
}

#[tokio::test]
async fn a_purge_reaches_all_also_from_and_to_a_node_that_was_cut_off() {
    const TITLE: usize = SEGMENTS + 2;
    let origin = catalogue();
    let sites = ["cluster.site = 'a'", "cluster.site = 'b'", "cluster.site = 'c'"];
    let mut fleet = Fleet::start(&origin, &sites).await;
    for node in 0..3 {
        let agent = fleet.add_agent(1, &[node]).await;
        play(&fleet.agents[agent], 0..3).await;
    }
    wait_holding(&mut fleet.nodes, 3 * TITLE).await;
    wait_holding(&mut fleet.agents, 3 * TITLE).await;
    let nowhere = format!("redis://127.0.0.1:{}", rig::free_port().unwrap());
    reload(fleet.nodes[2].set("cluster.redis", nowhere)).await;
    fleet.nodes[2]
        .wait_for("be cut off", |status| status["cluster"]["redis"] == "down")
        .await
        .unwrap();

    // The one that is heard of last is the older, and a router is away in between.
    purge(&fleet.nodes[2], r#"{"title": "/v/demo/t0.m3u8"}"#).await;
    purge(&fleet.nodes[0], r#"{"title": "/v/demo/t1.m3u8"}"#).await;
    wait_holding(&mut fleet.nodes, 2 * TITLE).await;
    wait_holding(&mut fleet.agents, 2 * TITLE).await;
    fleet.agents[1].stop().await.unwrap();

    // Redis has lost what it held, too.
    fleet.redis.start().await.unwrap();
    reload(fleet.nodes[2].set("cluster.redis", fleet.redis.url())).await;
    wait_holding(&mut fleet.nodes, TITLE).await;
    fleet.agents[1].start().await.unwrap();
    wait_holding(&mut fleet.agents, TITLE).await;
}

const EDGE: &str = "cluster = { site = 'edge', parents = ['main'] }";

#[tokio::test]
async fn a_parent_that_was_asked_for_segments_alone_learns_their_title_first() {
    let slow = |path: &str| Resource { delay: Duration::from_millis(200), ..content(path) };
    let origin = Origin::start(move |request| Some(slow(request.uri.path()))).unwrap();
    let mut fleet = Fleet::start(&origin, &[EDGE]).await;
    for path in ["/t0.m3u8", "/t0/a/list.m3u8"] {
        fetch(&fleet.nodes[0], path).await;
    }
    fleet.add_node("").await;
    fleet.wait_for_nodes(2).await;
    let paths: Vec<_> = (0..SEGMENTS).map(|at| format!("/t0/a/{at}.ts")).collect();
    futures::future::join_all(paths.iter().map(|path| fetch(&fleet.nodes[0], path))).await;
    wait_holding(&mut fleet.nodes, SEGMENTS + 2).await;
    // With no manifest left to read, the title's purge has only the labels to go by.
    drop(origin);
    purge(&fleet.nodes[0], r#"{"url": "/v/demo/t0.m3u8"}"#).await;
    wait_holding(&mut fleet.nodes, SEGMENTS + 1).await;
    purge(&fleet.nodes[0], r#"{"title": "/v/demo/t0.m3u8"}"#).await;
    wait_holding(&mut fleet.nodes, 0).await;
}

#[tokio::test]
async fn a_title_goes_whole_even_if_its_player_asked_a_different_node_each_time() {
    let origin = catalogue();
    let mut fleet = Fleet::start(&origin, &[""; 3]).await;
    for title in 0..6 {
        fetch(&fleet.nodes[0], &format!("/t{title}.m3u8")).await;
        fetch(&fleet.nodes[1], &format!("/t{title}/a/0.ts")).await;
        fetch(&fleet.nodes[2], &format!("/t{title}/a/list.m3u8")).await;
        fetch(&fleet.nodes[2], &format!("/t{title}/a/1.ts")).await;
    }
    fleet.wait_stored(6 * 4).await;
    for title in 0..6 {
        purge(&fleet.nodes[1], &format!(r#"{{"title": "/v/demo/t{title}.m3u8"}}"#)).await;
    }
    wait_holding(&mut fleet.nodes, 0).await;
}

#[tokio::test]
async fn old_copies_do_not_come_back_from_nodes_that_a_purge_has_yet_to_reach() {
    let version = Arc::new(AtomicU64::new(1));
    let current = version.clone();
    let body = move |path: &str| Resource::file(path, random_body(current.load(Relaxed), SEGMENT));
    let origin = Origin::start(move |request| Some(body(request.uri.path()))).unwrap();
    let mut fleet = Fleet::start(&origin, &["", "", EDGE]).await;
    fleet.add_agent(1, &[0]).await;
    let home = fleet.wait_at_home(0, 1).await;
    let all_are = async |daemon: &Daemon, version| {
        let mut all = true;
        for title in 0..12 {
            let reply = get(&daemon.url(&format!("/v/demo/film-{title}/0.ts"))).await;
            all &= reply.body == random_body(version, SEGMENT);
        }
        all
    };
    assert!(all_are(&fleet.nodes[2], 1).await);
    fleet.redis.kill();
    version.store(2, Relaxed);
    for node in [2, home] {
        purge(&fleet.nodes[node], r#"{"origin": "demo"}"#).await;
    }
    assert!(all_are(&fleet.nodes[2], 2).await);

    // A router cannot tell, and keeps what the other node gives it until the purge is repeated.
    tokio::time::sleep(Duration::from_secs(8)).await;
    all_are(&fleet.agents[0], 2).await;
    fleet.redis.start().await.unwrap();
    eventually("the router has the new bytes", async || all_are(&fleet.agents[0], 2).await).await;
}
