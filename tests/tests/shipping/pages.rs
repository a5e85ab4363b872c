//! Both status pages in Chromium. Screenshots are left in `target/tmp/`.

use std::path::Path;
use std::process::Command;

use hearth_tests::{Site, count, eventually, get, get_with};
use serde_json::{Value, json};

use crate::{
    assert_mentions, clip, clip_origin, output_of, repository, wait_tracked, watch_and_keep,
};

const HOSTILE_PATH: &str = "/%3Cimg%20src=x%20onerror=alert(1)%3E%22'&lt;%3Cscript%3E.mp4";
const HOSTILE_TITLE: &str = "demo/<img src=x onerror=alert(1)>\"'&lt;<script>.mp4";

/// Agent 1 has watched three titles: one from agent 0, one from the node and one from the origin.
async fn site_after_viewing(origin_url: &str) -> Site {
    let mut site = Site::with_agents(origin_url, "theta = '1mbit'\nstartup = '20s'", 2).await;
    site.wait_reachable().await;
    watch_and_keep(&site, 0, "/shared.mp4").await;
    wait_tracked(&site, 1).await;
    get(&site.isp_url(HOSTILE_PATH)).await.success().unwrap();
    eventually("the node keeps it", async || count(&site.isp, "cache.slices").await == 2).await;
    for path in ["/shared.mp4", HOSTILE_PATH, &format!("/{}.mp4", "W".repeat(900))] {
        watch_and_keep(&site, 1, path).await;
    }
    site
}

/// Checks what holds for every page, and returns what Chromium found.
fn open(url: &str, name: &str, password: Option<&str>) -> Value {
    let mut node = Command::new("node");
    node.arg(repository("tests/browser/status-page.mjs")).arg(url);
    node.arg(Path::new(env!("CARGO_TARGET_TMPDIR")).join(name)).args(password);
    let page: Value = serde_json::from_str(&output_of(&mut node)).unwrap();
    assert_eq!((&page["errors"], &page["injected"]), (&json!([]), &json!(0)));
    assert!(page["requests"].as_array().unwrap().iter().all(|request| request == url), "{page}");
    for view in page["views"].as_array().unwrap() {
        assert!(view["overflow"].as_i64().unwrap() <= 0, "it scrolls sideways: {view}");
        assert_eq!(
            view["brightness"].as_u64().unwrap() < 64,
            view["colorScheme"] == "dark",
            "{view}"
        );
    }
    page
}

fn row<'a>(page: &'a Value, title: &str) -> &'a [Value] {
    let row = page["rows"].as_array().unwrap().iter().find(|row| row[0] == title);
    row.unwrap_or_else(|| panic!("no row for {title}: {page}")).as_array().unwrap()
}

#[tokio::test]
async fn the_agents_page_shows_what_came_from_where() {
    let origin = clip_origin();
    let site = site_after_viewing(&origin.url("/")).await;
    let page = open(&site.agents[1].url("/"), "agent", None);
    assert_eq!(row(&page, "demo/shared.mp4")[2..], ["–", "292.97 KiB", "–", "–"]);
    assert_eq!(row(&page, HOSTILE_TITLE)[2..], ["–", "–", "292.97 KiB", "–"]);
    assert_mentions(page["text"].as_str().unwrap(), &["Sharing. Neighbours get up to 100 Mbit/s"]);

    let giver = get(&site.agents[0].url("/")).await.text();
    assert_mentions(&giver, &["Given to neighbours</dt><dd><b>292.97 KiB"]);
    let by_public_name =
        get_with(&site.agents[1].url("/"), &[("host", "rebound.example.com")]).await;
    assert_eq!(by_public_name.status, 403);
}

#[tokio::test]
async fn the_agents_page_says_why_it_is_not_sharing() {
    let origin = clip_origin();
    let mut site = Site::start(&origin.url("/"), "").await;
    for (changes, reason) in
        [("upload = '0'", "switched off"), ("cache_size = '0'", "no disk cache")]
    {
        let agent = site.add_agent(changes).await;
        site.agents[agent].wait_for("connect", |status| status["connected"] == true).await.unwrap();
        assert_mentions(&get(&site.agents[agent].url("/")).await.text(), &["Not sharing.", reason]);
    }
    site.isp.kill();
    site.agents[1].wait_for("notice", |status| status["connected"] == false).await.unwrap();
    let page = get(&site.agents[1].url("/")).await.text();
    assert_mentions(&page, &["Not sharing.", "No ISP node.", "straight from its origin"]);
}

#[tokio::test]
async fn the_isps_page_plots_the_tiers_and_lists_the_swarms() {
    let origin = clip_origin();
    let mut site = site_after_viewing(&origin.url("/")).await;
    let reported = async || count(&site.isp, "bytes.peer").await == clip().len() as u64;
    eventually("the agent reports its peer bytes", reported).await;
    site.isp.set("admin_token", "open sesame").run("check").unwrap();
    site.isp.signal(hearth_tests::Signal::HUP).unwrap();
    let url = site.isp.admin_url("/");
    eventually("the token is asked for", async || get(&url).await.status == 401).await;

    let page = open(&url, "isp", Some("open sesame"));
    assert_eq!(
        row(&page, "demo/shared.mp4")[1..],
        ["1", "100 Mbit/s", "1 Mbit/s", "", "Peers alone"]
    );
    assert_eq!(row(&page, HOSTILE_TITLE)[1..], ["0", "0 bit/s", "1 Mbit/s", "", "Assisting"]);
    assert_mentions(&page["plotted"].to_string(), &["peer", "isp", "origin", "saved"]);
    assert_mentions(page["text"].as_str().unwrap(), &["Origin traffic saved40%"]);
}
