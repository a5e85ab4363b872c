//! One site on loopback: what its nodes hold together, and what their faults cost viewers.

use std::cell::Cell;
use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use anyhow::{Result, ensure};
use futures::future::join_all;
use hearth_policy::units::Span;
use http::Method;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep, sleep_until};

use super::Findings;
use super::fleet::{Fleet, fetch, segment};
use crate::rig::{Client, Daemon, LOOPBACK, Namespace, Signal};
use crate::table::{Table, percent};

/// The one segment of each title in the study of space.
const SMALL_SEGMENT: usize = 30_000;

/// What such a segment takes on disk, with its entry in the index.
const ON_DISK: usize = 33 << 10;

/// One second at 2 Mbit/s.
const SECOND: usize = 250_000;

const FAULTS: [&str; 4] = ["a node killed", "a node frozen", "Redis killed", "a rolling restart"];

#[derive(Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Keys {
    /// The titles that one node has room for.
    titles: usize,
    viewers: u8,
    /// What a player keeps ahead.
    buffer: Span,
    /// How long viewers play before and after each fault.
    duration: Span,
}

impl Default for Keys {
    fn default() -> Self {
        let seconds = |seconds| Span(Duration::from_secs(seconds));
        Self { titles: 300, viewers: 8, buffer: seconds(6), duration: seconds(8) }
    }
}

impl Keys {
    pub fn checked(self) -> Result<Self> {
        ensure!((1..=10_000).contains(&self.titles), "`titles` must be from 1 to 10000");
        ensure!((1..=100).contains(&self.viewers), "`viewers` must be from 1 to 100");
        ensure!(
            self.buffer.0.max(self.duration.0).as_secs() <= 600,
            "`buffer` and `duration` are 10 minutes at most"
        );
        Ok(self)
    }
}

#[derive(Default, Serialize)]
struct Played {
    fault: &'static str,
    segments: usize,
    failed: usize,
    stalls: usize,
    slowest_ms: u128,
}

pub async fn study(keys: Keys) -> Result<Findings> {
    eprintln!("Filling one node, then three");
    let (one, three) = (held(1, &keys).await?, held(3, &keys).await?);
    let (origin_requests, moved) = growth(&keys).await?;
    let mut space = Table::new(["Measure", "Result"]);
    space
        .row(["Titles held by one node".to_owned(), one.to_string()])
        .row(["Titles held by three".to_owned(), three.to_string()])
        .row([
            "Origin requests a segment, asked at all three".to_owned(),
            format!("{origin_requests:.2}"),
        ])
        .row(["Titles that a fourth node moves".to_owned(), percent(moved)]);

    let (mut faults, mut runs) =
        (Table::new(["Fault", "Segments", "Failed", "Stalls", "Slowest"]), Vec::new());
    for fault in FAULTS {
        eprintln!("Playing through {fault}");
        let played = play_through(fault, &keys).await?;
        let counts = [played.segments, played.failed, played.stalls].map(|count| count.to_string());
        faults.row(
            [fault.to_owned()]
                .into_iter()
                .chain(counts)
                .chain([format!("{} ms", played.slowest_ms)]),
        );
        runs.push(played);
    }
    let json = serde_json::json!({
        "held_by_one": one, "held_by_three": three, "origin_requests_a_segment": origin_requests,
        "moved": moved, "faults": runs,
    });
    Ok(Findings { tables: vec![space, faults], json })
}

async fn site(nodes: usize, cache_bytes: usize) -> Result<Fleet> {
    let mut fleet = Fleet::start(&Namespace::default(), Ipv4Addr::LOCALHOST).await?;
    for _ in 0..nodes {
        fleet.add(LOOPBACK, |node| _ = node.set("cache_size", cache_bytes as i64)).await?;
    }
    Ok(fleet)
}

async fn ask_for_all(node: &Daemon, titles: usize) -> Result<()> {
    let (client, root) = (node.client(), node.url(""));
    for title in 0..titles {
        fetch(&client, &root, &segment(title, SMALL_SEGMENT, 0)).await?;
    }
    Ok(())
}

/// The titles that `nodes` still have after being asked for four nodes' worth.
async fn held(nodes: usize, keys: &Keys) -> Result<usize> {
    let fleet = site(nodes, keys.titles * ON_DISK).await?;
    ask_for_all(&fleet.nodes[0], 4 * keys.titles).await?;
    let (mut held, client) = (0, Client::default());
    // The newest first, so that a miss evicts nothing that is still to be counted.
    for title in (0..4 * keys.titles).rev() {
        let url = fleet.nodes[0].url(&format!("/v/testbed{}", segment(title, SMALL_SEGMENT, 0)));
        let before = fleet.origin.total().requests;
        client.request(Method::GET, &url, &[]).await?.success()?;
        held += usize::from(fleet.origin.total().requests == before);
    }
    Ok(held)
}

/// The origin's requests for each segment that three nodes are asked for, and the share that a fourth moves.
async fn growth(keys: &Keys) -> Result<(f64, f64)> {
    let (titles, room) = (2 * keys.titles, 4 * keys.titles * ON_DISK);
    let mut fleet = site(3, room).await?;
    for node in &fleet.nodes {
        ask_for_all(node, titles).await?;
    }
    let before = fleet.origin.total().requests;
    fleet.add(LOOPBACK, |node| _ = node.set("cache_size", room as i64)).await?;
    ask_for_all(&fleet.nodes[0], titles).await?;
    let moved = fleet.origin.total().requests - before;
    Ok((before as f64 / titles as f64, moved as f64 / titles as f64))
}

async fn play_through(fault: &'static str, keys: &Keys) -> Result<Played> {
    let (mut fleet, mut agents) = (site(3, 1 << 30).await?, Vec::new());
    for street in 1..=keys.viewers {
        let ip =
            if cfg!(target_os = "linux") { IpAddr::from([127, 0, street, 1]) } else { LOOPBACK };
        agents.push(fleet.agent(ip).await?);
    }
    let over = Cell::new(false);
    let disturb = async {
        sleep(keys.duration.0).await;
        let done = cause(fault, &mut fleet).await;
        sleep(keys.duration.0).await;
        over.set(true);
        done
    };
    let viewers = agents.iter().enumerate().map(|(viewer, agent)| view(agent, viewer, keys, &over));
    let (viewings, done) = tokio::join!(join_all(viewers), disturb);
    done?;
    Ok(viewings.into_iter().fold(Played { fault, ..Played::default() }, |sum, one| Played {
        segments: sum.segments + one.segments,
        failed: sum.failed + one.failed,
        stalls: sum.stalls + one.stalls,
        slowest_ms: sum.slowest_ms.max(one.slowest_ms),
        ..sum
    }))
}

async fn cause(fault: &str, fleet: &mut Fleet) -> Result<()> {
    match FAULTS.iter().position(|name| *name == fault) {
        Some(0) => fleet.nodes[0].kill(),
        Some(1) => fleet.nodes[0].signal(Signal::STOP)?,
        Some(2) => fleet.redis.kill(),
        _ => {
            for node in 0..fleet.nodes.len() {
                fleet.nodes[node].restart().await?;
                fleet.wait_met().await?;
            }
        }
    }
    Ok(())
}

/// Plays until `over`, going on to a new title every few seconds so that it meets every node.
async fn view(agent: &Daemon, viewer: usize, keys: &Keys, over: &Cell<bool>) -> Played {
    let (client, root, mut played) = (agent.client(), agent.url(""), Played::default());
    let mut runs_dry: Option<Instant> = None;
    while !over.get() {
        let (asked, number) = (Instant::now(), played.segments);
        let path = segment(viewer * 100_000 + number / 3, SECOND, number % 3);
        played.failed += usize::from(fetch(&client, &root, &path).await.is_err());
        let now = Instant::now();
        played.segments += 1;
        played.slowest_ms = played.slowest_ms.max((now - asked).as_millis());
        played.stalls += usize::from(runs_dry.is_some_and(|dry| now > dry));
        let dry =
            *runs_dry.insert(runs_dry.map_or(now, |dry| dry.max(now)) + Duration::from_secs(1));
        sleep_until(dry.checked_sub(keys.buffer.0).unwrap_or(now)).await;
    }
    played
}
