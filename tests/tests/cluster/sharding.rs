//! Titles and routers spread over a site's nodes.

use super::*;

const OBJECTS: usize = SEGMENTS + 2;

#[tokio::test]
async fn three_nodes_hold_what_one_cannot_and_the_origin_sends_each_segment_once() {
    // A title takes 230 kB, so a node has room for 40: its third of 60, and what chance adds.
    const TITLES: usize = 60;
    let origin = catalogue();
    let fleet = Fleet::start(&origin, &["cache_size = '9MiB'"; 3]).await;
    play(&fleet.nodes[0], 0..TITLES).await;
    fleet.wait_stored(TITLES * OBJECTS).await;
    play(&fleet.nodes[1], 0..TITLES).await;
    assert_eq!(origin.total().requests as usize, TITLES * OBJECTS);
    assert_eq!(fleet.sum("cache.slices").await as usize, TITLES * OBJECTS);
    assert!(fleet.sum("cache.bytes").await > count(&fleet.nodes[0], "cache.capacity").await);
    for node in &fleet.nodes {
        assert_eq!(count(node, "cache.slices").await as usize % OBJECTS, 0, "a title is split");
    }
}

#[tokio::test]
async fn a_new_node_takes_its_share_of_the_titles_and_no_others_move() {
    const TITLES: usize = 200;
    let origin = catalogue();
    let mut fleet = Fleet::start(&origin, &[""; 3]).await;
    for round in 0..2 {
        for title in 0..TITLES {
            fetch(&fleet.nodes[title % 3], &format!("/film-{title}/0.ts")).await;
        }
        if round == 0 {
            fleet.add_node("").await;
            fleet.wait_for_nodes(4).await;
        }
    }
    let moved = segments_sent(&origin) - TITLES;
    assert_eq!(count(&fleet.nodes[3], "origin.requests").await as usize, moved);
    assert!((20..=85).contains(&moved), "{moved} of {TITLES} titles moved");
}

#[tokio::test]
async fn agents_learn_the_nodes_from_one_and_neighbours_share_whichever_they_were_given() {
    let origin = catalogue();
    let mut fleet = Fleet::start(&origin, &["theta = 0"; 3]).await;
    for given in [0, 1] {
        let agent = fleet.add_agent(7, &[given]).await;
        fleet.wait_at_home(agent, 7).await;
    }
    play(&fleet.agents[0], 0..12).await;
    assert_eq!(fleet.sum("cluster.relayed_requests").await, 0, "agents ask the holder itself");
    eventually("all is announced", async || {
        fleet.sum("tracked_slices").await as usize >= 12 * OBJECTS
    })
    .await;
    play(&fleet.agents[1], 0..12).await;
    assert_eq!(count(&fleet.agents[1], "bytes.peer").await as usize, 12 * SEGMENTS * SEGMENT);
    assert_eq!(segments_sent(&origin), 12 * SEGMENTS);
}

#[tokio::test]
async fn each_router_is_tracked_by_its_streets_node_alone() {
    let origin = catalogue();
    let mut fleet = Fleet::start(&origin, &[""; 3]).await;
    let mut expected = [0; 3];
    for street in 1..=5 {
        let agent = fleet.add_agent(street, &[0]).await;
        expected[fleet.wait_at_home(agent, street).await] += 1;
    }
    for (node, agents) in fleet.nodes.iter_mut().zip(expected) {
        node.wait_for("track its own routers", |status| status["agents"] == agents).await.unwrap();
    }
}

#[tokio::test]
async fn an_agent_restarts_on_the_other_nodes_when_the_one_it_was_given_is_gone() {
    let origin = catalogue();
    let mut fleet = Fleet::start(&origin, &[""; 2]).await;
    fleet.add_agent(1, &[0]).await;
    fleet.wait_at_home(0, 1).await;
    fleet.nodes[0].stop().await.unwrap();
    fleet.wait_at_home(0, 1).await;
    fleet.agents[0].restart().await.unwrap();
    assert_eq!(fleet.wait_at_home(0, 1).await, 1);
    play(&fleet.agents[0], 0..1).await;
    assert_eq!(count(&fleet.agents[0], "origin.requests").await, 0);
}

#[tokio::test]
async fn a_hot_title_lives_on_several_nodes_and_still_comes_from_the_origin_once() {
    let origin = catalogue();
    let fleet = Fleet::start(&origin, &["cluster = { round = '1s', hot_rate = '8kbit' }"; 3]).await;
    eventually("every node holds the title", async || {
        for node in &fleet.nodes {
            play(node, 0..1).await;
        }
        fleet.sum("cache.slices").await as usize == 3 * OBJECTS
    })
    .await;
    assert_eq!(segments_sent(&origin), SEGMENTS);
    eventually("it cools", async || fleet.sum("cluster.hot_titles").await == 0).await;
}

#[tokio::test]
async fn a_relayed_request_keeps_its_token_range_and_method() {
    let origin = Origin::start(|request| {
        let allowed = request.uri.query() == Some("token=good");
        Some(
            content(request.uri.path()).status(if allowed { 200 } else { 403 }.try_into().unwrap()),
        )
    })
    .unwrap();
    let fleet = Fleet::start(&origin, &["origins.demo.token_params = ['token']"; 2]).await;
    for node in &fleet.nodes {
        let url = |token| node.url(&format!("/v/demo/t/0.ts?token={token}"));
        let part = get_with(&url("good"), &[("range", "bytes=10-19")]).await;
        assert_eq!((part.status.as_u16(), part.body), (206, body_of("/t/0.ts").slice(10..20)));
        assert_eq!(get(&url("bad")).await.status, 403);
        let posted = node.client().request(http::Method::POST, &url("good"), &[]).await.unwrap();
        assert_eq!(posted.status, 200);
        assert!(!node.log().contains("good"));
    }
    assert_eq!(fleet.sum("cluster.relayed_requests").await, 3);
}

#[tokio::test]
async fn nodes_of_another_as_exchange_nothing_even_on_the_same_redis() {
    let origin = catalogue();
    let mut fleet = Fleet::start(&origin, &[""]).await;
    fleet.add_node("cluster = { asn = 64501, site = 'edge', parents = ['main'] }").await;
    fleet.add_node("networks = ['198.51.100.0/24']").await;
    eventually("it is noticed", async || {
        fleet.nodes[0].log().contains("give each AS its own `asn`")
    })
    .await;
    fleet.wait_for_nodes(1).await;
    for node in &fleet.nodes {
        play(node, 0..3).await;
    }
    assert_eq!(segments_sent(&origin), 3 * 3 * SEGMENTS);
}

#[tokio::test]
async fn max_agents_counts_a_nodes_own_routers_and_not_those_that_only_fetch() {
    let origin = catalogue();
    let mut fleet = Fleet::start(&origin, &["", "max_agents = 0"]).await;
    fleet.add_agent(1, &[0]).await;
    play(&fleet.agents[0], 0..30).await;
    assert!(count(&fleet.nodes[1], "uploaded").await > 0);
    assert_eq!(count(&fleet.nodes[1], "agents").await, 0);
    assert_eq!(fleet.sum("cluster.relayed_requests").await, 0);
}

#[tokio::test]
async fn a_router_that_one_node_turns_away_is_served_by_its_own() {
    let origin = catalogue();
    let mut fleet = Fleet::start(&origin, &["", "networks = ['127.0.0.0/24']"]).await;
    fleet.add_agent(1, &[0]).await;
    play(&fleet.agents[0], 0..30).await;
    assert_eq!(count(&fleet.agents[0], "origin.requests").await, 0);
    assert!(!fleet.agents[0].log().contains("panicked"));
}
