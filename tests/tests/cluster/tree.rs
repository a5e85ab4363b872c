//! Parents, and the plans that nodes follow.

use std::time::{Duration, SystemTime};

use hearth_tests::film::{Film, Format};
use serde_json::json;

use super::*;

/// Room for five segments, four of them pinned.
const SMALL: &str = "cache_size = '290kB'\n";

fn under(site: &str, parents: &[&str]) -> String {
    format!("cluster = {{ site = '{site}', parents = {parents:?}, round = '1s' }}")
}

/// Whether a node serves `path` without asking its parent or the origin.
async fn is_held(node: &Daemon, path: &str) -> bool {
    let asked = async || {
        let status = node.status().await.unwrap();
        (status["origin"]["requests"].clone(), status["cluster"]["parents"][0]["requests"].clone())
    };
    let before = asked().await;
    fetch(node, path).await;
    asked().await == before
}

/// Asks for more one-off segments than a small cache holds.
async fn flood(node: &Daemon, name: &str) {
    for title in 0..12 {
        fetch(node, &format!("/{name}-{title}/0.ts")).await;
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}

#[tokio::test]
async fn misses_climb_the_tree_and_go_round_a_parent_that_is_down() {
    let origin = catalogue();
    let sites = [
        under("top", &[]),
        under("metro", &["top"]),
        under("a", &["metro"]),
        under("b", &["metro", "top"]),
    ];
    let mut fleet = Fleet::start(&origin, &sites.each_ref().map(String::as_str)).await;
    play(&fleet.nodes[2], 0..2).await;
    let agent = fleet.add_agent(1, &[3]).await;
    play(&fleet.agents[agent], 0..2).await;
    assert_eq!(count(&fleet.nodes[0], "origin.requests").await, origin.total().requests);
    assert_eq!(segments_sent(&origin), 2 * SEGMENTS);
    assert_eq!(count(&fleet.agents[agent], "bytes.origin").await, 0);

    fleet.nodes[0].kill();
    play(&fleet.nodes[3], 2..3).await;
    assert_eq!(count(&fleet.nodes[3], "origin.requests").await, 0);
    fleet.nodes[1].kill();
    play(&fleet.nodes[2], 3..4).await;
    assert!(count(&fleet.nodes[2], "cluster.fallbacks").await > 0);
}

#[tokio::test]
async fn only_the_node_nearest_the_origin_transcodes() {
    let film = Film::new(Format::Ts);
    let folder = film.folder.clone();
    let origin = Origin::start(move |request| {
        let path = request.uri.path();
        Some(Resource::file(path, std::fs::read(folder.join(&path[1..])).ok()?))
    });
    let origin = origin.unwrap();
    let transcoding = "\nstartup = '30s'\norigins.demo.transcode = true\n\
        transcoding = { strategy = 'top-only', deadline = '100s', time_limit = '100s' }";
    let sites = [under("top", &[]), under("leaf", &["top"])].map(|site| site + transcoding);
    let fleet = Fleet::start(&origin, &sites.each_ref().map(String::as_str)).await;
    let mut tags = Vec::new();
    for path in film.manifests().iter().chain(&["/0/0.ts", "/0/1.ts"]) {
        tags.push(
            get(&fleet.nodes[1].url(&format!("/v/demo{path}"))).await.header("etag").to_owned(),
        );
    }
    assert!(tags[4].starts_with("\"hearth-"), "{tags:?}");
    assert_eq!(count(&fleet.nodes[0], "transcoded").await, 1);
    assert_eq!(count(&fleet.nodes[1], "transcoding.jobs.done").await, 0);
}

#[tokio::test]
async fn the_link_that_closes_a_loop_is_refused() {
    let origin = catalogue();
    let sites = [under("a", &["b"]), under("b", &["c"]), under("c", &["a"])];
    let fleet = Fleet::start(&origin, &sites.each_ref().map(String::as_str)).await;
    assert_eq!(fleet.nodes[2].status().await.unwrap()["cluster"]["parents"][0]["state"], "loop");
    assert!(fleet.nodes[2].log().contains("would form a loop"));
    play(&fleet.nodes[0], 0..1).await;
    assert_eq!(count(&fleet.nodes[2], "origin.requests").await, origin.total().requests);
}

#[tokio::test]
async fn a_round_pins_the_favourite_and_a_stale_plan_gives_way_to_lru() {
    let origin = catalogue();
    let mut fleet = Fleet::start(
        &origin,
        &[&under("top", &[]), &format!("{SMALL}{}", under("edge", &["top"]))],
    )
    .await;
    for _ in 0..30 {
        fetch(&fleet.nodes[1], "/favourite/0.ts").await;
    }
    let planned = |status: &Status| {
        status["cluster"]["following"] == "round" && status["cluster"]["pins"] == 1
    };
    fleet.nodes[1].wait_for("follow a plan", planned).await.unwrap();
    flood(&fleet.nodes[1], "first").await;
    assert!(is_held(&fleet.nodes[1], "/favourite/0.ts").await);
    let metrics = get(&fleet.nodes[1].admin_url("/metrics")).await.text();
    assert!(metrics.contains("hearth_cluster_plan_current 1"), "{metrics}");
    assert!(get(&fleet.nodes[1].admin_url("/")).await.text().contains("Parent, 100% of misses"));

    fleet.redis.kill();
    fleet.nodes[1]
        .wait_for("drop the plan", |status| status["cluster"]["following"] == "lru")
        .await
        .unwrap();
    flood(&fleet.nodes[1], "second").await;
    assert!(!is_held(&fleet.nodes[1], "/favourite/0.ts").await);
}

fn plan_for(site: &str, pins: serde_json::Value, paths: serde_json::Value) -> String {
    let node = json!({"name": site, "parent": null, "cache_bytes": 1, "all_rungs": 0, "top_only": 0, "pins": pins, "paths": paths});
    json!({
        "format": 1, "theta": "2x", "policy": "topup", "eviction": "spread", "ladder": [400_000],
        "nodes": [node], "objects": ["/other/0.ts", "/listed/0.ts"],
    })
    .to_string()
}

#[tokio::test]
async fn a_plan_file_pins_by_url_or_rank_until_it_is_stale_or_missing() {
    let origin = catalogue();
    let mut fleet = Fleet::new(origin.url("/"));
    let path = fleet.folder.path().join("plan.json");
    let pins = json!([{"rung": null, "from": 1, "to": 2}, {"rung": 400_000, "from": 1, "to": 2}]);
    std::fs::write(&path, plan_for("main", pins, json!([]))).unwrap();
    fleet
        .add_lone_node(&format!("{SMALL}cluster = {{ plan_file = {path:?}, round = '1s' }}"))
        .await;
    let node = &mut fleet.nodes[0];
    for (name, times) in [("first", 20), ("second", 10), ("listed", 1), ("other", 1)] {
        for _ in 0..times {
            fetch(node, &format!("/{name}/0.ts")).await;
        }
    }
    reload(node).await;
    node.wait_for("pin both", |status| status["cluster"]["pins"] == 2).await.unwrap();
    flood(node, "some").await;
    for (name, held) in [("second", true), ("listed", true), ("first", false), ("other", false)] {
        assert_eq!(is_held(node, &format!("/{name}/0.ts")).await, held, "{name}");
    }

    let file = std::fs::File::options().write(true).open(&path).unwrap();
    file.set_modified(SystemTime::now() - Duration::from_secs(31 * 86_400)).unwrap();
    reload(node).await;
    node.wait_for("fall back", |status| status["cluster"]["following"] == "lru").await.unwrap();
    assert!(node.log().contains("is older than `plan_file_ttl`"));
    std::fs::remove_file(&path).unwrap();
    node.restart().await.unwrap();
    assert!(node.log().contains("is missing; using LRU"));
}

#[tokio::test]
async fn misses_are_split_by_the_plans_weights() {
    let origin = catalogue();
    let mut fleet = Fleet::start(&origin, &[&under("a", &[]), &under("b", &[])]).await;
    let path = fleet.folder.path().join("plan.json");
    let paths = json!([{"via": ["a"], "weight": 0.25}, {"via": ["b", "a"], "weight": 0.75}]);
    std::fs::write(&path, plan_for("edge", json!([]), paths)).unwrap();
    fleet
        .add_node(&format!("[cluster]\nsite = 'edge'\nparents = ['a', 'b']\nplan_file = {path:?}"))
        .await;
    fleet.wait_for_nodes(3).await;
    for segment in 0..200 {
        fetch(&fleet.nodes[2], &format!("/film/{segment}.ts")).await;
    }
    let to_b = count(&fleet.nodes[1], "origin.requests").await;
    assert!((130..=170).contains(&to_b), "{to_b}");
}

#[tokio::test]
async fn what_hearth_plan_writes_is_applied() {
    let origin = catalogue();
    let mut fleet = Fleet::new(origin.url("/"));
    let path = fleet.folder.path().join("plan.json");
    let planned = std::process::Command::new(binary("hearth"))
        .args(["plan", "--out"])
        .arg(&path)
        .current_dir(fleet.folder.path())
        .output()
        .unwrap();
    assert!(planned.status.success(), "{}", String::from_utf8_lossy(&planned.stderr));
    let plan: serde_json::Value = serde_json::from_slice(&std::fs::read(&path).unwrap()).unwrap();
    let site = &plan["nodes"][0]["name"];
    fleet
        .add_lone_node(&format!(
            "cluster = {{ site = {site}, plan_file = {path:?}, round = '1s' }}"
        ))
        .await;
    play(&fleet.nodes[0], 0..1).await;
    let applied = |status: &Status| {
        status["cluster"]["following"] == "file" && status["cluster"]["pins"] == 1
    };
    fleet.nodes[0].wait_for("apply the plan", applied).await.unwrap();
}

#[tokio::test]
async fn a_parent_that_cannot_reach_the_origin_is_passed_over() {
    let origin = catalogue();
    let nowhere = format!("origins.demo.url = 'http://127.0.0.1:{}/'\n", rig::free_port().unwrap());
    let sites = [nowhere + &under("a", &[]), under("b", &[]), under("edge", &["a", "b"])];
    let fleet = Fleet::start(&origin, &sites.each_ref().map(String::as_str)).await;
    fetch(&fleet.nodes[2], "/film/0.ts").await;
    assert_eq!(count(&fleet.nodes[1], "origin.requests").await, 1);
}
