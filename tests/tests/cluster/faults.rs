//! A site loses nodes and Redis under load.

use std::cell::Cell;
use std::time::Duration;

use super::*;

/// Plays new titles through each of `roots` until `faults` is over, and some more after it.
async fn under_load(roots: &[String], faults: impl Future<Output = ()>) {
    let (over, title) = (Cell::new(false), Cell::new(0));
    let viewer = async |root: &String| {
        let mut after = 0;
        while after < 3 {
            play_from(root, title.replace(title.get() + 1)).await;
            tokio::time::sleep(Duration::from_millis(20)).await;
            after += usize::from(over.get());
        }
    };
    let faults = async {
        eventually("the load is up", async || title.get() > 2 * roots.len()).await;
        faults.await;
        over.set(true);
    };
    tokio::join!(futures::future::join_all(roots.iter().map(viewer)), faults);
}

/// Three nodes and two agents, with the URLs at which the agents serve.
async fn site(origin: &Origin) -> (Fleet, Vec<String>) {
    let mut fleet = Fleet::start(origin, &[""; 3]).await;
    for street in [1, 2] {
        let agent = fleet.add_agent(street, &[0]).await;
        fleet.wait_at_home(agent, street).await;
    }
    let roots = fleet.agents.iter().map(|agent| agent.url("/v/demo")).collect();
    (fleet, roots)
}

async fn assert_nothing_failed(fleet: &Fleet) {
    for agent in &fleet.agents {
        assert_eq!(count(agent, "failed_requests").await, 0);
        assert_eq!(count(agent, "origin.requests").await, 0, "the other nodes were there to ask");
    }
}

#[tokio::test]
async fn a_node_that_is_killed_or_freezes_costs_no_request() {
    for signal in [Signal::KILL, Signal::STOP] {
        let origin = catalogue();
        let (mut fleet, mut roots) = site(&origin).await;
        let victim = fleet.wait_at_home(0, 1).await;
        roots.push(fleet.nodes[(victim + 1) % 3].url("/v/demo"));
        let faults = async {
            let mut victim = fleet.nodes.remove(victim);
            victim.signal(signal).unwrap();
            fleet.wait_for_nodes(2).await;
            fleet.wait_at_home(0, 1).await;
        };
        under_load(&roots, faults).await;
        assert_nothing_failed(&fleet).await;
    }
}

#[tokio::test]
async fn without_redis_titles_stay_where_they_are_even_across_a_restart() {
    let origin = catalogue();
    let (mut fleet, mut roots) = site(&origin).await;
    roots.push(fleet.nodes[0].url("/v/demo"));
    let faults = async {
        fleet.redis.kill();
        for node in &mut fleet.nodes {
            let status = node.wait_for("miss Redis", |status| status["cluster"]["redis"] == "down");
            assert_eq!(status.await.unwrap()["cluster"]["site_nodes"], 3);
        }
    };
    under_load(&roots, faults).await;
    fleet.nodes[1].restart().await.unwrap();
    assert_eq!(count(&fleet.nodes[1], "cluster.site_nodes").await, 3);
    play(&fleet.nodes[1], 0..8).await;

    fleet.redis.start().await.unwrap();
    fleet.wait_for_nodes(3).await;
    // A node whose link to it was new at the restart passes over it for 6 s.
    tokio::time::sleep(Duration::from_secs(7)).await;
    play(&fleet.nodes[2], 0..8).await;
    let again: Vec<_> = origin.served().into_iter().filter(|(_, it)| it.requests > 1).collect();
    assert!(again.is_empty(), "{again:?}");
    assert_nothing_failed(&fleet).await;
    assert_eq!(fleet.nodes[0].log().matches("cannot use Redis").count(), 1);
}

#[tokio::test]
async fn a_rolling_restart_costs_no_request() {
    let origin = catalogue();
    let (mut fleet, roots) = site(&origin).await;
    let faults = async {
        for node in 0..3 {
            fleet.nodes[node].restart().await.unwrap();
            fleet.wait_for_nodes(3).await;
            for (agent, street) in [(0, 1), (1, 2)] {
                fleet.wait_at_home(agent, street).await;
            }
        }
    };
    under_load(&roots, faults).await;
    assert_nothing_failed(&fleet).await;
}

#[tokio::test]
async fn a_relayed_download_carries_on_when_its_holder_dies() {
    let film = random_body(1, 3_000_000);
    let body = film.clone();
    let origin = ScriptedOrigin::start(move |asked| {
        let answer = Answer::ok(body.clone()).tagged();
        if asked.earlier == 0 { answer.paced(100_000) } else { answer }
    });
    let mut fleet = Fleet::new(origin.url("/"));
    fleet.redis.start().await.unwrap();
    fleet.add_node("cache_size = 0").await;
    fleet.add_node("").await;
    fleet.wait_for_nodes(2).await;
    let url = fleet.nodes[0].url("/v/demo/film.mp4");
    let kill = async {
        eventually("it is under way", async || count(&fleet.nodes[1], "uploaded").await > 50_000)
            .await;
        fleet.nodes[1].kill();
    };
    assert!(tokio::join!(get(&url), kill).0.body == film);
    assert!(count(&fleet.nodes[0], "cluster.fallbacks").await > 0);
}
