use serde_json::Value;

use crate::{Desk, assert_near, figure};

/// The paper's workload at a fortieth of its size. With this `alpha` the routers could again hold 70% of the demand.
const SCALED: &str = "sim tiers --no-report preload=true items=2500 alpha=0.85 users=2500 isp_items=500 rate=0.25 \
                      warmup=7500 requests=5000 uplink_mean=200kbit";

/// A day of warm-up and a day counted.
const TWO_DAYS: &str = "sim tiers --no-report preload=true items=200 users=400 isp_items=100 rate=0.02 warmup=1728 \
                        requests=1728 uplink_mean=200kbit pieces=6";

fn routers(run: &Value) -> f64 {
    figure(run, "share/local") + figure(run, "share/peer")
}

fn runs(sweep: &Value) -> &[Value] {
    sweep["runs"].as_array().unwrap()
}

#[test]
fn slow_routers_carry_most_of_the_papers_demand() {
    let sweep = Desk::new().json(&format!("{SCALED} seed=1,2 offline=0,0.2"));
    // A point below the full size, for the noise of so few requests.
    for (run, least) in runs(&sweep).iter().zip([0.61, 0.53].repeat(2)) {
        assert!(routers(run) >= least && figure(run, "good_qoe") >= 0.995, "{run}");
        assert!(routers(run) > routers(&run["preload"]["without"]) + 0.08, "{run}");
    }
}

#[test]
fn nothing_is_known_ahead_and_fills_are_counted_apart() {
    let desk = Desk::new();
    // Every title is new within the hour, so the past tells nothing.
    let sweep = desk.json(&format!("{TWO_DAYS} new_titles=0,24"));
    let [steady, fleeting] = runs(&sweep) else { panic!("{sweep}") };
    assert!(routers(steady) > 0.5 && routers(fleeting) < 0.2, "{sweep}");
    let wasted = |run: &Value| {
        let bytes = |key: &str| figure(run, &format!("preload/bytes/{key}"));
        bytes("never_played") / (bytes("from_isp") + bytes("from_routers"))
    };
    assert!(wasted(steady) < 0.3 && (0.4..=1.0).contains(&wasted(fleeting)), "{sweep}");
    assert!(figure(steady, "preload/bytes/from_routers") > 0.0, "{steady}");
    assert!(figure(fleeting, "preload/isp_sent") > 1.02 - routers(fleeting), "{fleeting}");
    let without = &fleeting["preload"]["without"];
    assert_near(without, "isp_sent", 1.0 - routers(without), 0.01);
}

#[test]
fn one_uplink_gives_no_more_than_its_rate() {
    let run = Desk::new().json(
        "sim tiers preload=true items=1 users=1000 share=0.001 rate=0.5 warmup=2000 requests=1000 \
         uplink_mean=700kbit uplink_sd=0 bitrate=233333",
    );
    // Thirty watch at once, and the uplink carries three.
    assert_near(&run, "share/peer", 0.1, 0.01);
}

#[test]
fn a_days_rhythm_raises_the_peak_and_no_room_changes_nothing() {
    let sweep =
        Desk::new().json(&format!("{TWO_DAYS} preload_share=0 offline=0.2 line=dsl rhythm=0,1"));
    let [flat, daily] = runs(&sweep) else { panic!("{sweep}") };
    assert!(figure(daily, "preload/isp_peak") > 1.2 * figure(flat, "preload/isp_peak"), "{sweep}");
    assert_eq!(daily["share"], daily["preload"]["without"]["share"]);
    assert_eq!(figure(daily, "preload/bytes/from_isp"), 0.0);
}

#[test]
fn a_log_is_preloaded_within_the_routers_hours() {
    // Three homes watch a film in the first minutes, and forty more three hours later.
    let line = |home: u32| {
        let time = if home < 3 { home * 60 } else { 3 * 3600 + home * 60 };
        format!("{},home{home},/film.ts,1000000\n", 1_700_000_000 + time)
    };
    let desk = Desk::new();
    desk.write("log", format!("time,client,url,bytes\n{}", (0..43).map(line).collect::<String>()));
    let replay = "sim replay log theta=2x uplink=8mbit preload=true preload_share=1 preload_hours=01:00-03:00";
    let filled = |begins: &str| {
        let run = desk.json(&format!("{replay} log_begins={begins}"));
        figure(&run, "preload/bytes/from_isp") + figure(&run, "preload/bytes/from_routers")
    };
    assert!(filled("00:00") > 0.0 && filled("23:30") > 0.0);
    assert_eq!(filled("12:00"), 0.0);
    assert!(desk.text(replay).contains("never played"));
    assert!(desk.read("hearth-replay.html").contains("never played"));
    assert!(desk.json("sim replay log theta=2x").get("preload").is_none());
}

#[test]
fn bad_settings_are_named() {
    let desk = Desk::new();
    desk.refuses("sim tiers preload=true preload_share=1.5", "`preload_share` must be from 0 to 1");
    desk.refuses("sim tiers preload=true preload_hours=night", "01:00-06:00");
    desk.refuses("sim tiers preload=true preload_rate=0", "`preload_rate` must be above zero");
    desk.refuses("sim tiers rhythm=2", "`rhythm` must be from 0 to 1");
}
