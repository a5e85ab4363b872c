//! Preloading on lines with delay.

use std::time::{Duration, Instant};

use hearth_tests::rig::Profile;
use hearth_tests::street::{Home, Street, reran_as_root};

use crate::*;

const SEGMENT_TIME: Duration = Duration::from_secs(2);

fn script(asked: &Asked) -> Answer {
    let segments: String = (0..20).map(|at| format!("#EXTINF:2,\n{at}.ts\n")).collect();
    match asked.path.ends_with(".m3u8") {
        true => Answer::ok(format!("#EXTM3U\n#EXT-X-TARGETDURATION:2\n{segments}#EXT-X-ENDLIST\n")),
        false => Answer::ok(body_of(&asked.path)).cache("max-age=3600").tagged(),
    }
}

async fn consent(street: &mut Street, homes: usize) {
    for agent in &mut street.agents[..homes] {
        agent.set("preload", "always").restart().await.unwrap();
    }
    street.isp.wait_for("hear of the room", |it| it["preload"]["routers"] == homes).await.unwrap();
}

async fn order(street: &Street, path: &str) {
    let body = serde_json::json!({ "title": format!("/v/demo{path}") }).to_string();
    let order = http::Request::post(street.isp.admin_url("/preload")).body(body.into()).unwrap();
    let reply = street.isp.client().send(order).await.unwrap();
    assert_eq!(reply.status, 202, "{}", reply.text());
}

#[tokio::test]
async fn six_slow_routers_carry_the_first_viewer_of_a_title_that_none_could_carry_alone() {
    if reran_as_root() {
        return;
    }
    let homes = vec![Home::with_uplink("400kbit"); 8];
    let mut street = Street::start(Profile::Dsl, &homes, ALLOWED, script).await;
    consent(&mut street, 6).await;
    order(&street, "/new/index.m3u8").await;
    // In two steps, since the routers fill from each other at their own slow rate.
    let is_half_done = |it: &Status| it["preload"]["held_bytes"].as_u64() >= Some(2 * TITLE_BYTES);
    street.isp.wait_for("fill two copies", is_half_done).await.unwrap();
    let title = wait_state(&mut street.isp, "placed", "").await;
    assert!(title["routers"] == 6 && title["copies"].as_f64() <= Some(3.0), "{title}");
    assert_eq!(count(&street.agents[6], "cache.bytes").await, 0);

    // It asks for each segment as soon as it has the last, which leaves read-ahead the least time.
    street.get(7, "/new/index.m3u8").await;
    let mut runs_dry = None;
    for at in 0..20 {
        let path = format!("/new/{at}.ts");
        assert_eq!(street.get(7, &path).await.body, body_of(&path));
        let due = runs_dry.unwrap_or_else(Instant::now);
        assert!(at == 0 || Instant::now() < due, "a stall before segment {at}");
        runs_dry = Some(due + SEGMENT_TIME);
    }
    let share = swarm::share_of(&street.agents[7], "peer").await;
    let sent = count(&street.isp, "preload.sent_bytes").await as f64 / TITLE_BYTES as f64;
    println!(
        "{share:.3} from the routers, in {} copies, of which the node sent {sent:.2}",
        title["copies"]
    );
    assert!(share >= 0.7 && sent < 1.5, "{share}, {sent}");
}

#[tokio::test]
async fn filling_waits_while_the_household_downloads() {
    if reran_as_root() {
        return;
    }
    let home = Home { downlink: "8mbit", ..Home::with_uplink("2mbit") };
    let mut street = Street::start(Profile::Dsl, &[home], ALLOWED, script).await;
    consent(&mut street, 1).await;
    order(&street, "/film-12000000.bin").await;
    let fetched = |it: &Status| it.count("preload.fetched_bytes").unwrap();
    street.agents[0].wait_for("begin to fill", |it| fetched(it) > 500_000).await.unwrap();

    // Past the agent, so that only the WAN's counters show it.
    let (client, url) = (street.agents[0].client(), street.isp.url("/v/demo/other-6000000.bin"));
    let download = tokio::spawn(async move { client.get(&url).await.unwrap().success().unwrap() });
    let yielded =
        street.agents[0].wait_for("yield", |it| it["preload"]["state"] == "yielding").await;
    download.await.unwrap();
    let after = street.agents[0].status().await.unwrap();
    assert!(fetched(&after) - fetched(&yielded.unwrap()) < 100_000, "{}", after["preload"]);
    assert!(fetched(&after) < 12_000_000);
    wait_state(&mut street.isp, "placed", "").await;
}
