//! `hearth testbed`, with real daemons. The tests of shaped links need iproute2, and root or user namespaces.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use crate::scratch::{Scratch, number, wait_until};
use hearth_lab::rig::Signal;
use serde_json::Value;

const TINY: &str = r#"
description = "<b>Tiny</b>"
catalogue = { length = "5s", segment = "1s", ladder = ["1mbit"] }
homes.holder = { uplink = "8x", warm = 1, watch = false }
homes.viewer = {}
variants = [{ name = "sharing" }, { name = "isp-only", agent.upload = "0" }]
targets = [{ figure = "share.peer", at_least = 0.3 }]
"#;
/// The holders are so fast, and so long waited for, that a busy machine does not move the figures.
const NIGHT: &str = r#"
network = "loopback"
catalogue = { titles = 2, length = "5s", segment = "1s", ladder = ["1mbit"] }
homes.holders = { count = 2, uplink = "40x", watch = false }
homes.viewer = { agent.preload = "off" }
isp = { theta = "0", startup = "5s" }
variants = [{ name = "with", preload = { titles = 2, viewers = 1 } }, { name = "without" }]
targets = [{ figure = "isp_peak_bps", over = "without", at_most = 0.5 }]
"#;
const TITLE_BYTES: f64 = 5.0 * 125_000.0;

fn scratch_with(extra: &str) -> Scratch {
    let scratch = Scratch::new();
    std::fs::write(scratch.path("tiny.toml"), format!("{TINY}{extra}")).unwrap();
    scratch
}

fn compares_variants(network: &str) {
    let scratch = scratch_with("");
    let results = scratch.json(&format!("testbed tiny.toml --set network={network}"));
    assert_eq!(results["network"], network);
    let [sharing, alone] = [0, 1].map(|run| &results["runs"][run]["figures"]);
    for figures in [sharing, alone] {
        assert_eq!(
            (number(&figures["received"]), number(&figures["wrong_segments"])),
            (TITLE_BYTES, 0.0)
        );
        // The holder's warm-up is not in the figures: one title, and its playlists.
        let delivered: f64 = figures["bytes"].as_object().unwrap().values().map(number).sum();
        assert!((TITLE_BYTES..TITLE_BYTES + 2000.0).contains(&delivered), "{figures:#}");
        assert!(number(&figures["warm_bytes"]) >= TITLE_BYTES, "{figures:#}");
        assert!(number(&figures["origin_sent"]) < 2000.0, "{figures:#}");
    }
    assert!(
        number(&alone["isp_sent"]) >= TITLE_BYTES && alone["share"]["peer"] == 0.0,
        "{alone:#}"
    );
    // The player's buffer holds the whole title, so all of it falls into one window of 4 s.
    let peak = number(&alone["isp_peak_bps"]) / (TITLE_BYTES * 8.0 / 4.0);
    assert!((0.5..1.05).contains(&peak) && alone["preload"].is_null(), "{alone:#}");
    assert_eq!([0, 1].map(|run| &results["targets"][run]["met"]), [true, false], "{sharing:#}");

    let read =
        |name: &str| std::fs::read_to_string(scratch.path("reports/tiny-1").join(name)).unwrap();
    assert_eq!(serde_json::from_str::<Value>(&read("results.json")).unwrap(), results);
    let page = read("report.html");
    assert!(page.contains("&lt;b&gt;Tiny") && page.contains("MISSED"));
    assert_eq!(page.matches("<svg").count(), 7);
}

#[test]
fn compares_variants_on_loopback() {
    compares_variants("loopback");
}

#[test]
fn compares_variants_on_shaped_links() {
    compares_variants("namespaces");
}

#[test]
fn a_preload_lowers_the_peak_and_its_cost_is_counted_apart() {
    let scratch = Scratch::new();
    std::fs::write(scratch.path("night.toml"), NIGHT).unwrap();
    let results = scratch.json("testbed night.toml");
    let [with, without] = [0, 1].map(|run| &results["runs"][run]["figures"]);
    assert_eq!(results["targets"][0]["met"], true, "{with:#} {without:#}");
    assert!(without["preload"].is_null() && without["share"]["peer"] == 0.0, "{without:#}");

    let cost = |figure: &str| number(&with["preload"][figure]);
    // One viewer plays one of the two titles.
    assert!(cost("isp_sent") >= 2.0 * TITLE_BYTES, "{with:#}");
    assert!(cost("isp_sent") + cost("peers_sent") >= cost("held"), "{with:#}");
    assert!((TITLE_BYTES / 2.0..=TITLE_BYTES).contains(&cost("played")), "{with:#}");
    assert!((TITLE_BYTES..cost("held")).contains(&cost("never_played")), "{with:#}");
    assert!(
        number(&with["isp_sent"]) + number(&with["peers_sent"]) < 1.5 * TITLE_BYTES,
        "{with:#}"
    );
    let page = std::fs::read_to_string(scratch.path("reports/night-1/report.html")).unwrap();
    assert!(page.contains("Never played"));

    let nobody = scratch.complaint("testbed night.toml --set homes.holders.agent.upload=0");
    assert!(nobody.contains("no router can be preloaded"), "{nobody}");
    assert!(scratch.complaint("sim scenario night.toml").contains("`preload` in a scenario"));
}

#[test]
fn the_modem_limits_a_household_upload_and_queues_it() {
    let scratch = scratch_with("household = { group = 'holder', at = '1s', lasting = '5s' }");
    let sets = "--set homes.holder.uplink=2mbit --set homes.holder.queue=300ms";
    let run = &scratch.json(&format!("testbed tiny.toml --variant isp-only {sets}"))["runs"][0];
    let share = number(&run["figures"]["household"]["upload_share"]);
    assert!((0.3..1.3).contains(&share), "{share}");
    let delays =
        run["household"]["round_trip_ms"].as_array().unwrap().iter().map(|point| number(&point[1]));
    assert!(delays.fold(0.0, f64::max) > 100.0);
}

#[test]
fn a_killed_holder_gives_nothing_until_it_is_back() {
    let scratch =
        scratch_with("faults = [{ at = 0, action = 'kill', target = 'holder', lasting = '3s' }]");
    let sets = "--set network=loopback --set catalogue.length=14s --set player.buffer=3s";
    let run = &scratch.json(&format!("testbed tiny.toml --variant sharing {sets}"))["runs"][0];
    assert_eq!(run["timeline"][2]["bytes"]["peer"], 0, "{run:#}");
    assert!(number(&run["figures"]["share"]["peer"]) > 0.0, "{run:#}");
}

fn namespace_of(process: &Path) -> Option<PathBuf> {
    std::fs::read_link(process.join("ns/net")).ok()
}

/// Ends a run with `signal` while one of its agents is frozen.
fn leaves_no_daemon(signal: Signal) -> (Scratch, Option<i32>) {
    let scratch = scratch_with("faults = [{ at = 1, action = 'freeze', target = 'holder' }]");
    let mut job =
        scratch.start("testbed tiny.toml --set network=namespaces --set catalogue.length=2min");
    let is_frozen = |process: &PathBuf| {
        std::fs::read_to_string(process.join("status"))
            .is_ok_and(|status| status.contains("(stopped)"))
    };
    wait_until("an agent is frozen", || scratch.daemons().iter().any(is_frozen));
    let namespaces: BTreeSet<_> =
        scratch.daemons().iter().filter_map(|daemon| namespace_of(daemon)).collect();
    assert_eq!(namespaces.len(), 3);
    assert!(!namespaces.contains(&namespace_of(Path::new("/proc/self")).unwrap()));

    let code = job.end(signal).code();
    wait_until("the daemons are gone", || scratch.daemons().is_empty());
    (scratch, code)
}

#[test]
fn ctrl_c_leaves_nothing_behind() {
    let (scratch, code) = leaves_no_daemon(Signal::INT);
    assert_eq!(code, Some(130));
    scratch.assert_tidy();
}

#[test]
fn the_daemons_die_with_a_killed_testbed() {
    assert_eq!(leaves_no_daemon(Signal::KILL).1, None);
}

#[test]
fn refuses_before_the_first_run_what_a_later_one_cannot_do() {
    let scratch = scratch_with("");
    for (args, expected) in [
        ("--set variants.1.agent.uplaod=1mbit", "uplaod"),
        ("--set isp.policy=best", "the ISP node refuses"),
        ("--variant shring", "did you mean `sharing`?"),
        (
            "--set network=loopback --set household={group='holder',at=1,lasting=5}",
            "loopback has none",
        ),
    ] {
        let complaint = scratch.complaint(&format!("testbed tiny.toml {args}"));
        assert!(complaint.contains(expected) && !complaint.contains("Run 1"), "{complaint}");
    }
}

#[test]
fn three_nodes_hold_more_than_one_and_their_faults_fail_no_request() {
    let scratch = Scratch::new();
    let results = scratch.json("testbed cluster --set titles=30 --set viewers=1 --set duration=1s");
    let held = number(&results["held_by_three"]) / number(&results["held_by_one"]);
    assert!(
        (2.4..=3.4).contains(&held) && results["origin_requests_a_segment"] == 1.0,
        "{results:#}"
    );
    for fault in results["faults"].as_array().unwrap() {
        assert!(number(&fault["segments"]) > 0.0 && fault["failed"] == 0, "{fault}");
    }
    scratch.assert_tidy();
}

#[test]
fn a_tree_is_shaped_and_each_rule_gets_the_same_viewings() {
    let sets = "--set warm_up=0s --set duration=2s --set rate=4 --set alpha=0";
    let runs = &Scratch::new().json(&format!("testbed parents {sets}"))["runs"];
    assert_eq!([&runs[0]["rule"], &runs[1]["rule"]], ["planned", "shortest"]);
    assert_eq!(runs[0]["segments"], runs[1]["segments"]);
    // Nearly every request misses, and crosses a link of 8 Mbit/s with a burst of 16 kB.
    assert!(number(&runs[1]["throughput_bps"]) < 16e6, "{runs:#}");
}
