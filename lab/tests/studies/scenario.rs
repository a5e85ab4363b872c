use crate::{Desk, assert_near, figure};

/// The neighbour is so fast that a busy machine does not move the shares.
const PAIR: &str = r#"
network = "loopback"
catalogue = { titles = 3, zipf = 0, length = "3s", segment = "1s", ladder = ["500kbit"] }
homes.holder = { uplink = "40x", warm = 1, watch = false }
homes.viewer = { count = 2, agent.upload = "0" }
demand = { at_once = 2, replace_until = "5s" }
isp.theta = "0"
"#;

#[test]
fn simulator_and_testbed_agree() {
    let desk = Desk::new();
    let both = desk.write("pair.toml", PAIR).json("sim scenario pair.toml --testbed");
    assert!(
        figure(&both, "runs/0/share/peer") > 0.1 && figure(&both, "runs/0/share/local") > 0.1,
        "{both}"
    );
    assert!(figure(&both, "runs/0/largest_difference") <= 0.05, "{both}");
    let again = "sim scenario pair.toml --against reports/pair-1/results.json";
    assert_near(
        &desk.json(again),
        "runs/0/testbed/peer",
        figure(&both, "runs/0/testbed/peer"),
        1e-9,
    );
    desk.refuses(&format!("{again} seed=9"), "those results are of `pair`");
}

#[test]
fn weak_holders_serve_only_together_and_only_while_they_are_up() {
    let desk = Desk::new();
    let runs = desk.json("sim scenario weak-holders");
    assert!(
        figure(&runs, "runs/0/share/peer") > 0.6 && figure(&runs, "runs/1/share/peer") == 0.0,
        "{runs}"
    );
    let peers =
        |name: &str| figure(&desk.json(&format!("sim scenario {name}")), "runs/0/share/peer");
    let killed =
        format!("{PAIR}faults = [{{ at = \"0s\", action = \"kill\", target = \"holder\" }}]");
    desk.write("killed.toml", killed);
    assert_eq!(peers("killed.toml"), 0.0);
    desk.refuses("sim scenario live", "no live titles");
}

#[test]
fn delay_costs_the_peers_some_of_their_share() {
    let desk = Desk::new();
    let peers = |delay: &str| {
        let sets = format!("homes.holders.delay={delay} homes.viewer.delay={delay}");
        figure(&desk.json(&format!("sim scenario jittery {sets}")), "runs/0/share/peer")
    };
    let shares = ["0s", "15ms", "50ms"].map(peers);
    assert!(shares[0] > shares[1] && shares[1] > shares[2] + 0.01, "{shares:?}");
}
