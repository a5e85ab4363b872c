use crate::{Desk, assert_near, figure};

const SMALL: &str = "sim tiers items=2000 users=1000 isp_items=400 rate=0.5 warmup=4000 requests=4000 uplink_mean=200kbit";

/// The expected figures come from an independent fluid model of the same defaults.
#[test]
fn single_matches_the_reference_model() {
    let desk = Desk::new();
    let weak =
        desk.json("sim tiers policy=single eviction=lru uplink_mean=200kbit theta=0,500kbit");
    let strong = desk.json("sim tiers policy=single eviction=lru theta=500kbit");
    for (run, expected) in [
        (&weak["runs"][0], [0.49, 0.18, 0.33, 0.54]),
        (&weak["runs"][1], [0.01, 0.58, 0.41, 1.0]),
        (&strong, [0.40, 0.23, 0.37, 1.0]),
    ] {
        for (path, expected) in
            ["share/peer", "share/isp", "share/origin", "good_qoe"].iter().zip(expected)
        {
            assert_near(run, path, expected, 0.03);
        }
    }
}

#[test]
fn topup_with_spread_spares_the_isp_on_weak_uplinks() {
    let run = Desk::new().json("sim tiers uplink_mean=200kbit");
    assert!(figure(&run, "share/isp") <= 0.19 && figure(&run, "good_qoe") >= 0.995, "{run}");
    // At the same QoE, `single` takes 0.409 from the origin.
    assert!(figure(&run, "origin_fetched") <= 0.409, "{run}");
}

#[test]
fn the_isps_lru_follows_ches_approximation() {
    let popularity = hearth_planner::Popularity::zipf(20_000, 0.8).unwrap();
    let held = |time: f64| {
        popularity.shares().iter().map(move |share| (share, 1.0 - (-share * time).exp()))
    };
    let mut time = 1.0;
    for _ in 0..60 {
        time *= 2000.0 / held(time).map(|(_, chance)| chance).sum::<f64>();
    }
    let expected = held(time).map(|(share, chance)| share * chance).sum();
    let run = Desk::new()
        .json("sim tiers share=0 items=20000 isp_items=2000 warmup=10000 requests=60000");
    assert_near(&run, "share/isp", expected, 0.01);
    assert_near(&run, "isp_hit_ratio", expected, 0.01);
}

#[test]
fn a_seed_repeats_exactly_and_another_differs() {
    let desk = Desk::new();
    let [first, again, other] =
        [1, 1, 2].map(|seed| desk.json(&format!("{SMALL} offline=0.2 seed={seed}")));
    assert_eq!(first, again);
    assert_ne!(first, other);
}

#[test]
fn each_option_moves_the_peers_share_its_own_way() {
    let desk = Desk::new();
    let peers = |sweep: &str| {
        let runs = desk.json(&format!("{SMALL} {sweep}"));
        runs["runs"]
            .as_array()
            .unwrap()
            .iter()
            .map(|run| figure(run, "share/peer"))
            .collect::<Vec<_>>()
    };
    for rising in [
        "policy=single,swarm,topup",
        "eviction=lru,spread",
        "theta=3x,2x,0",
        "share=0,0.05,0.3",
        "offline=0.5,0",
        "pieces=3 startup=100ms,1min",
        "pieces=3 buffer=20 read_ahead=false,true",
    ] {
        let shares = peers(rising);
        assert!(shares.windows(2).all(|pair| pair[0] + 0.005 < pair[1]), "{rising}: {shares:?}");
    }
    // Viewers who leave early want only beginnings, and more of those fit.
    let leaving = peers("pieces=4 leave_early=0,4.6");
    assert!(leaving[0] < leaving[1], "{leaving:?}");
}

#[test]
fn the_papers_figures_are_drawn() {
    let desk = Desk::new();
    let runs = desk.json(
        "sim tiers --figures --report out/figures.html items=200 users=100 warmup=100 requests=200",
    );
    assert_eq!(runs["runs"].as_array().unwrap().len(), 64);
    let report = desk.read("out/figures.html");
    assert!(
        (3..=6).all(|number| report.contains(&format!("Figure {number}.")))
            && report.contains("topup, spread")
    );
}

#[test]
fn bad_settings_are_named() {
    let desk = Desk::new();
    desk.refuses("sim tiers share=1.5", "`share` must be from 0 to 1");
    desk.refuses("sim tiers alpha=nan", "`alpha` must be");
    desk.refuses("sim tiers uplink_maen=1mbit", "did you mean `uplink_mean`");
    desk.refuses("sim tiers theta=0,fast", "\"fast\" is not a threshold");
}
