//! One order places a title on the routers of every node of a site.

use crate::*;

#[tokio::test]
async fn each_node_fills_its_own_routers_from_the_titles_holder() {
    let origin = catalogue();
    let mut fleet = Fleet::start(&origin, &["origins.demo.preload = true"; 2]).await;
    fleet.add_agent(1, &[0, 1]).await;
    fleet.agents[0].set("preload", "always").restart().await.unwrap();
    fleet.wait_at_home(0, 1).await;
    let ask = async |node: &Daemon, method: &str, title: usize| {
        let body = format!(r#"{{"title": "/v/demo/t{title}.m3u8"}}"#);
        let request = http::Request::builder().method(method).uri(node.admin_url("/preload"));
        let reply = Client::default().send(request.body(body.into()).unwrap()).await.unwrap();
        assert!(reply.text().contains(r#""missed_nodes":[]"#), "{}", reply.text());
    };
    // Whichever node the router has chosen, some of these live on the other, and were ordered there.
    for title in 0..12 {
        ask(&fleet.nodes[title % 2], "POST", title).await;
    }
    let slices = async |agent: &Daemon| count(agent, "cache.slices").await as usize;
    eventually("all is placed", async || slices(&fleet.agents[0]).await == 12 * SEGMENTS).await;
    play(&fleet.agents[0], 0..6).await;
    assert_eq!(count(&fleet.agents[0], "bytes.local").await as usize, 6 * SEGMENTS * SEGMENT);
    assert_eq!(segments_sent(&origin), 12 * SEGMENTS);

    for title in 6..12 {
        ask(&fleet.nodes[title / 2 % 2], "DELETE", title).await;
    }
    let is_dropped = async || count(&fleet.agents[0], "preload.held_bytes").await == 0;
    eventually("the cancelled titles are dropped", is_dropped).await;
}
