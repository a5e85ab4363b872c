//! Video placed on routers ahead of demand.

mod changing;
mod consent;
mod lines;
mod measured;
mod orders;
mod resuming;

use std::process::Command;

use hearth_tests::swarm::{SEGMENT, body_of, catalogue, fetch};
use hearth_tests::*;
use serde_json::Value;

const ALLOWED: &str = "origins.demo.preload = true";

/// Three such routers carry θ of the catalogue's titles, so each of a few gets a stripe.
const CONSENTING: &str = "preload = 'always'\nupload = '20mbit'";

/// One copy of a title of the catalogue.
const TITLE_BYTES: u64 = 20 * SEGMENT as u64;

/// Runs `hearth-isp preload`, and returns its output or its complaint.
fn preload(node: &Daemon, arguments: &[&str]) -> Result<String, String> {
    let mut command = Command::new(binary("hearth-isp"));
    command.args(["preload", "--config"]).arg(node.folder().join("config.toml")).args(arguments);
    let output = command.output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    if output.status.success() { Ok(text(output.stdout)) } else { Err(text(output.stderr)) }
}

/// A node, and agents that have all offered it room.
async fn site_with(origin_url: &str, changes: &str, agents: &[&str]) -> Site {
    let mut site = Site::start(origin_url, &format!("{ALLOWED}\n{changes}")).await;
    for changes in agents {
        site.add_agent(changes).await;
    }
    site.wait_reachable().await;
    let offering = agents.iter().filter(|changes| changes.contains("preload = '")).count();
    site.isp.wait_for("hear of the room", |it| it["preload"]["routers"] == offering).await.unwrap();
    site
}

/// Waits until the first order is in `state`, and returns it.
async fn wait_state(node: &mut Daemon, state: &str, reason: &str) -> Value {
    let is_there = |status: &Status| {
        let title = &status["preload"]["titles"][0];
        title["state"] == state && title["reason"].as_str().unwrap_or_default().contains(reason)
    };
    node.wait_for(&format!("reach `{state}`"), is_there).await.unwrap()["preload"]["titles"][0]
        .clone()
}

async fn place(site: &mut Site, path: &str) -> Value {
    preload(&site.isp, &["--title", &format!("/v/demo{path}")]).unwrap();
    wait_state(&mut site.isp, "placed", "").await
}

/// Plays a title of the catalogue as fast as it comes.
async fn play(site: &Site, agent: usize, title: &str) {
    fetch(site, agent, &format!("/{title}/index.m3u8")).await;
    for at in 0..20 {
        fetch(site, agent, &format!("/{title}/{at}.ts")).await;
    }
}

async fn held(agent: &Daemon) -> u64 {
    count(agent, "preload.held_bytes").await
}

async fn wait_empty(agent: &Daemon) {
    eventually("the router drops what it held", async || count(agent, "cache.bytes").await == 0)
        .await;
}
