use hearth_planner::plan::Plan;

use crate::topologies::GML;
use crate::{Desk, figure};

const SMALL: &str = "plan items=300 users=100 requests=1500 rate=0.02 seconds=60";

#[test]
fn a_plan_keeps_its_budget_and_loads_again() {
    let desk = Desk::new();
    let printed =
        desk.write("net", GML).json(&format!("{SMALL} --topology net storage=3GB uplink=1mbit"));
    let file = desk.read("hearth-plan.json");
    let plan: Plan = serde_json::from_str(&file).unwrap();
    assert_eq!(serde_json::from_value::<Plan>(printed.clone()).unwrap(), plan);
    assert_eq!((plan.theta.as_str(), &printed["expected"]["unreachable"][0]), ("2x", &"10".into()));
    assert!(figure(&printed, "expected/good_qoe") >= 0.995);
    assert!(
        (2_999_000_000..=3_000_000_000)
            .contains(&plan.nodes.iter().map(|node| node.cache_bytes).sum::<u64>())
    );
    for node in &plan.nodes {
        let pinned: u64 = node
            .pins
            .iter()
            .map(|pin| (pin.to - pin.from) as u64 * pin.rung.unwrap() * 60 / 8)
            .sum();
        assert!(pinned <= node.cache_bytes && pinned > node.cache_bytes * 9 / 10, "{node:?}");
        assert!((node.paths.iter().map(|path| path.weight).sum::<f64>() - 1.0).abs() < 1e-9);
        assert!(node.paths.iter().all(|path| path.via.last().is_none_or(|last| last == "Core")));
        assert_eq!(node.parent.is_none(), node.name == "Core");
    }
    assert!(desk.read("hearth-plan.html").contains("A &amp; &lt;B&gt;"));
    let later = serde_json::from_str::<Plan>(&file.replace("\"format\": 1", "\"format\": 2"));
    assert!(later.unwrap_err().to_string().contains("format 2"));
}

#[test]
fn prices_decide_the_size_and_the_split() {
    let desk = Desk::new();
    let node = |prices: &str| desk.json(&format!("{SMALL} theta=2x {prices}"))["nodes"][0].clone();
    let sizes = ["storage_price=1000", "storage_price=1", "storage_price=0.001"]
        .map(|price| figure(&node(price), "cache_bytes"));
    assert!(sizes[0] == 0.0 && sizes[0] < sizes[1] && sizes[1] < sizes[2], "{sizes:?}");
    assert_eq!(figure(&node("storage=2GB"), "top_only"), 0.0);
    assert!(figure(&node("storage=2GB transcode_price=0.0001"), "top_only") > 50.0);
}

#[test]
fn a_plan_from_a_log_pins_its_most_wanted_objects() {
    let desk = Desk::new();
    let rows: Vec<String> = (0..90)
        .map(|n| format!("{n},home{},/{},1000", n % 7, if n % 3 == 0 { n } else { n % 3 }))
        .collect();
    desk.write("log.csv", format!("time,client,url,bytes\n{}", rows.join("\n")));
    let plan: Plan =
        serde_json::from_value(desk.json("plan log.csv storage=2500B --out plans/next.json"))
            .unwrap();
    assert_eq!(plan.objects, ["/1", "/2"]);
    assert_eq!(
        plan.nodes[0].pins.iter().map(|pin| (pin.rung, pin.from, pin.to)).collect::<Vec<_>>(),
        [(None, 0, 2)]
    );
    // Space is cheap, but only what was logged is worth any: 32 objects.
    assert!(
        (32_000.0..32_010.0).contains(&figure(&desk.json("plan log.csv"), "nodes/0/cache_bytes"))
    );
    desk.refuses("plan log.csv --out log.csv", "would overwrite an input");
    desk.refuses(
        "plan log.csv rung_names=low,high ladder_shares=1,2 --out plans/next.json",
        "`ladder` has 5 rungs",
    );
    desk.refuses("plan uplnk_mean=1mbit", "did you mean `uplink_mean`");
    assert_eq!(serde_json::from_str::<Plan>(&desk.read("plans/next.json")).unwrap(), plan);
}
