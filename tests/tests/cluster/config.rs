//! `[cluster]` and `networks_file`.

use super::*;

#[test]
fn mistakes_in_the_cluster_section_are_named() {
    let fleet = Fleet::new("http://127.0.0.1:1/".to_owned());
    let (broken, foreign) =
        (fleet.folder.path().join("broken"), fleet.folder.path().join("foreign"));
    std::fs::write(&broken, r#"{"format": 2}"#).unwrap();
    let empty = r#"{"format": 1, "theta": "", "policy": "", "eviction": "", "ladder": [], "nodes": [], "objects": []}"#;
    std::fs::write(&foreign, empty).unwrap();
    let with_redis = |keys: &str| format!("[cluster]\nredis = 'redis://127.0.0.1:1'\n{keys}");
    for (changes, expected) in [
        ("[cluster]".to_owned(), "needs `redis`"),
        ("cluster.redis = 'http://:sesame@127.0.0.1'".to_owned(), "not a Redis URL"),
        (with_redis("parent = 'a'"), "did you mean `parents`"),
        (with_redis("parents = ['metro']"), "set `asn`"),
        (with_redis("asn = 1\nparents = ['main']"), "its own parent"),
        (with_redis("link_rates = { metro = '1gbit' }"), "neither in `parents`"),
        (with_redis("round = '10ms'"), "from 1 second"),
        (format!("listen = '/ip4/0.0.0.0/tcp/1'\n{}", with_redis("")), "set `advertise`"),
        (with_redis(&format!("plan_file = {broken:?}")), "format 2"),
        (with_redis(&format!("plan_file = {foreign:?}")), "no node \"main\""),
    ] {
        let error = fleet.lone_node(&changes).run("check").unwrap_err().to_string();
        assert!(error.contains(expected) && error.contains("config.toml:"), "{changes}: {error}");
        assert!(!error.contains("sesame"));
    }
}

#[tokio::test]
async fn networks_come_from_a_list_that_is_reloaded_unless_it_is_bad() {
    let origin = catalogue();
    let mut fleet = Fleet::new(origin.url("/"));
    let list = fleet.folder.path().join("prefixes.txt");
    std::fs::write(&list, "\u{feff}# ours\r\n127.0.1.0/24\r\n\r\n127.0.2.0/24 # new\r\n").unwrap();
    fleet.add_lone_node(&format!("networks = []\nnetworks_file = {list:?}")).await;
    for street in [1, 2] {
        fleet.add_agent(street, &[0]).await;
    }
    for (text, complaint) in
        [("", "lists no prefix"), ("127.0.1.0/24\n127.0.2/24", "prefixes.txt:2:")]
    {
        std::fs::write(&list, text).unwrap();
        fleet.nodes[0].signal(Signal::HUP).unwrap();
        eventually("it complains", async || fleet.nodes[0].log().contains(complaint)).await;
        assert_eq!(count(&fleet.nodes[0], "agents").await, 2);
    }
    std::fs::write(&list, "ip prefix-list ours permit 127.0.1.0/24\n").unwrap();
    reload(&mut fleet.nodes[0]).await;
    let outside =
        |status: &Status| status["isp_error"].as_str().is_some_and(|why| why.contains("outside"));
    fleet.agents[1].wait_for("be refused", outside).await.unwrap();
    assert_eq!(count(&fleet.nodes[0], "agents").await, 1);
}
