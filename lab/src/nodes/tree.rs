//! The same viewings on a shaped tree of nodes, once under each rule.

use std::net::Ipv4Addr;
use std::time::Duration;

use anyhow::{Result, ensure};
use futures::future::try_join_all;
use hearth_planner::Popularity;
use hearth_policy::units::{Rate, Span};
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep_until};

use super::Findings;
use super::fleet::{Fleet, fetch, segment};
use super::wires::{Wire, lay};
use crate::link_rate::spelled;
use crate::random::exponential;
use crate::rig::Client;
use crate::table::{Table, megabytes};

const ORIGIN: Ipv4Addr = Ipv4Addr::new(127, 0, 200, 1);

/// The size of a one-second segment in each rung.
const RUNGS: [usize; 3] = [31_250, 62_500, 125_000];

/// The segments of a title.
const SEGMENTS: usize = 3;

/// The line between an edge node and its viewers, in Mbit/s.
const ACCESS: u64 = 100;

/// A site's name, and its links toward the origin with their rates in Mbit/s.
type Site = (&'static str, &'static [(&'static str, u64)]);

/// A tree, and the rules compared on it. Sites named `edge...` have viewers.
pub struct Shape {
    sites: &'static [Site],
    /// A key of `[cluster]`, and its values.
    key: &'static str,
    rules: &'static [&'static str],
}

pub const BINARY: Shape = Shape {
    sites: &[
        ("gateway", &[("origin", 20)]),
        ("metro-1", &[("gateway", 20)]),
        ("metro-2", &[("gateway", 20)]),
        ("edge-1", &[("metro-1", 20)]),
        ("edge-2", &[("metro-1", 20)]),
        ("edge-3", &[("metro-2", 20)]),
        ("edge-4", &[("metro-2", 20)]),
    ],
    key: "placement",
    rules: &["planned", "lfu", "lru"],
};

/// Each edge has a thin link straight to the gateway, and a thick one by way of a metro node.
pub const TWO_PARENTS: Shape = Shape {
    sites: &[
        ("gateway", &[("origin", 100)]),
        ("metro-1", &[("gateway", 40)]),
        ("metro-2", &[("gateway", 40)]),
        ("edge-1", &[("gateway", 8), ("metro-1", 16)]),
        ("edge-2", &[("gateway", 8), ("metro-1", 16)]),
        ("edge-3", &[("gateway", 8), ("metro-2", 16)]),
        ("edge-4", &[("gateway", 8), ("metro-2", 16)]),
    ],
    key: "routing",
    rules: &["planned", "shortest"],
};

#[derive(Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Keys {
    titles: usize,
    alpha: f64,
    /// Each node's cache, as a share of the catalogue.
    cache: f64,
    /// Viewings that begin each second, over all edges.
    rate: f64,
    warm_up: Span,
    duration: Span,
    seed: u64,
}

impl Default for Keys {
    fn default() -> Self {
        let minute = Span(Duration::from_secs(60));
        Self {
            titles: 200,
            alpha: 1.2,
            cache: 0.02,
            rate: 16.0,
            warm_up: minute,
            duration: minute,
            seed: 1,
        }
    }
}

impl Keys {
    pub fn checked(self) -> Result<Self> {
        ensure!((1..=100_000).contains(&self.titles), "`titles` must be from 1 to 100000");
        ensure!(self.cache > 0.0 && self.cache <= 1.0, "`cache` is a share: above 0, up to 1");
        ensure!(self.rate > 0.0 && self.rate <= 1000.0, "`rate` must be above 0, up to 1000");
        ensure!(
            self.warm_up.0 + self.duration.0 <= Duration::from_secs(3600),
            "a run takes an hour at most"
        );
        Popularity::zipf(self.titles, self.alpha)?;
        Ok(self)
    }
}

struct Viewing {
    at: Duration,
    site: usize,
    title: usize,
    bytes: usize,
}

#[derive(Serialize)]
struct Figures {
    rule: &'static str,
    segments: usize,
    /// The harmonic mean of the segments' rates, which is how players estimate their bandwidth.
    throughput_bps: f64,
    mean_delay_ms: f64,
    p95_delay_ms: f64,
    origin_bytes: u64,
}

pub async fn study(shape: &Shape, keys: Keys) -> Result<Findings> {
    let viewings = draw(shape, &keys)?;
    let mut table =
        Table::new([shape.key, "Throughput", "Mean delay", "95th percentile", "From the origin"]);
    let seconds = (keys.warm_up.0 + keys.duration.0).as_secs();
    eprintln!("Running {} trees side by side, for about {seconds} s", shape.rules.len());
    // At once, so that whatever else the machine does weighs on each alike.
    let runs = shape.rules.iter().map(|rule| measure(shape, rule, &keys, &viewings));
    let runs = try_join_all(runs).await?;
    for figures in &runs {
        table.row([
            figures.rule.to_owned(),
            format!("{:.1} Mbit/s", figures.throughput_bps / 1e6),
            format!("{:.1} ms", figures.mean_delay_ms),
            format!("{:.0} ms", figures.p95_delay_ms),
            megabytes(figures.origin_bytes),
        ]);
    }
    Ok(Findings { tables: vec![table], json: serde_json::json!({ "runs": runs }) })
}

/// Poisson arrivals with Zipf titles, spread evenly over the edges and the rungs.
fn draw(shape: &Shape, keys: &Keys) -> Result<Vec<Viewing>> {
    let (mut rng, popularity) =
        (fastrand::Rng::with_seed(keys.seed), Popularity::zipf(keys.titles, keys.alpha)?);
    let edges: Vec<_> =
        (0..shape.sites.len()).filter(|&at| shape.sites[at].0.starts_with("edge")).collect();
    let (mut viewings, mut at) = (Vec::new(), 0.0);
    while at < (keys.warm_up.0 + keys.duration.0).as_secs_f64() {
        viewings.push(Viewing {
            at: Duration::from_secs_f64(at),
            site: edges[rng.usize(..edges.len())],
            title: popularity.rank_at(rng.f64()),
            bytes: RUNGS[rng.usize(..RUNGS.len())],
        });
        at += exponential(&mut rng, 1.0 / keys.rate);
    }
    Ok(viewings)
}

async fn build(shape: &Shape, rule: &str, keys: &Keys) -> Result<Fleet> {
    let mbit = |mbit: u64| Rate::from_bits_per_second(mbit * 1_000_000);
    let ip = |name: &str| {
        let number = shape.sites.iter().position(|site| site.0 == name);
        number.map_or(ORIGIN, |number| Ipv4Addr::new(127, 0, number as u8 + 1, 1))
    };
    let mut wires = Vec::new();
    for (name, links) in shape.sites {
        // Players, and a node that fetches from the origin, connect from the interface's own address.
        wires.push(Wire { from: ip(name), to: Ipv4Addr::LOCALHOST, rate: mbit(ACCESS) });
        for (parent, rate) in *links {
            let to = if ip(parent) == ORIGIN { Ipv4Addr::LOCALHOST } else { ip(name) };
            wires.push(Wire { from: ip(parent), to, rate: mbit(*rate) });
        }
    }
    let mut fleet = Fleet::start(&lay(&wires)?, ORIGIN).await?;
    let catalogue = keys.titles * SEGMENTS * RUNGS.iter().sum::<usize>();
    for (name, links) in shape.sites {
        let parents = links.iter().map(|link| link.0).filter(|parent| ip(parent) != ORIGIN);
        let configure = |node: &mut crate::rig::Daemon| {
            node.set("cache_size", (catalogue as f64 * keys.cache) as i64)
                .set("cluster.site", *name)
                .set("cluster.parents", parents.collect::<Vec<_>>())
                .set("cluster.round", "2s")
                .set(&format!("cluster.{}", shape.key), rule);
            for (parent, rate) in *links {
                node.set(&format!("cluster.link_rates.{parent}"), spelled(mbit(*rate)));
            }
        };
        fleet.add(ip(name).into(), configure).await?;
    }
    Ok(fleet)
}

async fn measure(
    shape: &Shape,
    rule: &'static str,
    keys: &Keys,
    viewings: &[Viewing],
) -> Result<Figures> {
    let (fleet, began) = (build(shape, rule, keys).await?, Instant::now());
    let view = |viewing: &Viewing| {
        let node = &fleet.nodes[viewing.site];
        let (client, root): (Client, _) = (node.client(), node.url(""));
        let (&Viewing { at, title, bytes, .. }, measured_from) = (viewing, keys.warm_up.0);
        tokio::spawn(async move {
            let mut timings = Vec::new();
            for number in 0..SEGMENTS {
                let due = at + Duration::from_secs(number as u64);
                sleep_until(began + due).await;
                let asked = Instant::now();
                fetch(&client, &root, &segment(title, bytes, number)).await?;
                timings
                    .extend((due >= measured_from).then(|| (bytes, asked.elapsed().as_secs_f64())));
            }
            anyhow::Ok(timings)
        })
    };
    let viewers: Vec<_> = viewings.iter().map(view).collect();
    sleep_until(began + keys.warm_up.0).await;
    let warm_bytes = fleet.origin.total().bytes;
    let timings: Vec<_> = try_join_all(viewers).await?.into_iter().collect::<Result<_>>()?;
    let mut timings = timings.concat();
    ensure!(!timings.is_empty(), "no segment was asked for; raise `duration` or `rate`");
    timings.sort_by(|a, b| a.1.total_cmp(&b.1));
    let mean =
        |of: fn(&(usize, f64)) -> f64| timings.iter().map(of).sum::<f64>() / timings.len() as f64;
    Ok(Figures {
        rule,
        segments: timings.len(),
        throughput_bps: 1.0 / mean(|(bytes, seconds)| seconds / (*bytes as f64 * 8.0)),
        mean_delay_ms: 1e3 * mean(|timing| timing.1),
        p95_delay_ms: 1e3 * timings[timings.len() * 95 / 100].1,
        origin_bytes: fleet.origin.total().bytes - warm_bytes,
    })
}
