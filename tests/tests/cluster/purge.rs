//! A purge sent to one node reaches every node and router.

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

#[tokio::test]
async fn a_parent_that_was_asked_for_segments_alone_purges_them_with_their_title() {
    let origin = catalogue();
    let mut fleet =
        Fleet::start(&origin, &["cluster = { site = 'edge', parents = ['main'] }"]).await;
    for path in ["/t0.m3u8", "/t0/a/list.m3u8"] {
        fetch(&fleet.nodes[0], path).await;
    }
    fleet.add_node("").await;
    fleet.wait_for_nodes(2).await;
    play(&fleet.nodes[0], 0..1).await;
    wait_holding(&mut fleet.nodes, SEGMENTS + 2).await;
    purge(&fleet.nodes[0], r#"{"title": "/v/demo/t0.m3u8"}"#).await;
    wait_holding(&mut fleet.nodes, 0).await;
}
