//! `hearth sim dascache`: planned placement on a random tree, against periodic LFU and LRU.

use anyhow::{Result, ensure};
use fastrand::Rng;
use hearth_planner::Popularity;
use hearth_planner::dascache::{Demand, Node, Periodic, Problem};
use hearth_policy::units::Rate;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::findings::Findings;
use super::tiers::kbit;
use super::{in_parallel, within};
use crate::progress::Progress;
use crate::report::{BarPlot, LinePlot};
use crate::settings::from_sets;
use crate::table::{Table, percent};

/// The thesis's chunk sizes, in kB.
const CHUNK_SIZES: [f64; 5] = [332.0, 390.0, 454.0, 1364.0, 2465.0];
const MOST_CHILDREN: usize = 5;
const LINK_DELAY: f64 = 0.005;
const GATEWAY_RATE: f64 = 1e9;
/// The baselines refill this often, after this many seconds of requests each time.
const ROUNDS: usize = 5;
const ROUND_SECONDS: f64 = 1500.0;
/// Keeps a round short when links are set very fast.
const MOST_REQUESTS: f64 = 1e6;
/// The steps of progress in one run.
const STEPS: u64 = 100;
const SCHEMES: [&str; 3] = ["planned", "periodic LFU", "periodic LRU"];

#[derive(Clone, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
struct Dascache {
    chunks: usize,
    routers: usize,
    edges: usize,
    height: usize,
    alpha: f64,
    omega: Vec<f64>,
    epsilon: f64,
    link_rate: Rate,
    load: f64,
    last_mile: f64,
    seed: u64,
}

impl Default for Dascache {
    fn default() -> Self {
        Self {
            chunks: 6000,
            routers: 60,
            edges: 35,
            height: 4,
            alpha: 1.2,
            omega: vec![0.02],
            epsilon: 1.0,
            link_rate: kbit(20_000),
            load: 0.95,
            last_mile: 0.5,
            seed: 1,
        }
    }
}

impl Dascache {
    /// Each router's parent. Inner routers come first, and parents before their children.
    fn tree(&self, rng: &mut Rng) -> Result<Vec<Option<usize>>> {
        let inner = self.routers - self.edges;
        let attempt = |rng: &mut Rng| {
            let (mut parents, mut depths, mut children) = (vec![None], vec![0], vec![0; inner]);
            for node in 1..self.routers {
                let deepest = self.height - usize::from(node < inner);
                let open: Vec<usize> = (0..node.min(inner))
                    .filter(|&up| depths[up] < deepest && children[up] < MOST_CHILDREN)
                    .collect();
                let childless = open.iter().copied().find(|&up| node >= inner && children[up] == 0);
                let parent = childless.or_else(|| rng.choice(open))?;
                children[parent] += 1;
                depths.push(depths[parent] + 1);
                parents.push(Some(parent));
            }
            (!children.contains(&0)).then_some(parents)
        };
        let tree = (0..200).find_map(|_| attempt(rng));
        tree.ok_or_else(|| anyhow::anyhow!(
            "found no tree of {} routers, {} of them edges, with height {} and {MOST_CHILDREN} children a router at most",
            self.routers, self.edges, self.height
        ))
    }

    /// The problem at cache share `omega`, and its requests a second.
    fn problem(&self, omega: f64) -> Result<(Problem, f64)> {
        let mut rng = Rng::with_seed(self.seed);
        let parents = self.tree(&mut rng)?;
        let inner = self.routers - self.edges;
        let link_rate = |node: usize| {
            if node == 0 { GATEWAY_RATE } else { self.link_rate.bits_per_second() as f64 }
        };
        // Each edge starts by filling its own link, and is cut in proportion wherever a link further up would overflow.
        let mut traffic: Vec<f64> = (0..self.routers)
            .map(|node| if node < inner { 0.0 } else { self.load * link_rate(node) })
            .collect();
        for link in (0..inner).rev() {
            let crosses = |&edge: &usize| {
                std::iter::successors(Some(edge), |&node| parents[node]).any(|node| node == link)
            };
            let below: Vec<usize> = (inner..self.routers).filter(crosses).collect();
            let cut =
                self.load * link_rate(link) / below.iter().map(|&edge| traffic[edge]).sum::<f64>();
            below.iter().for_each(|&edge| traffic[edge] *= cut.min(1.0));
        }
        let sizes: Vec<f64> =
            CHUNK_SIZES.iter().flat_map(|size| vec![size * 8e3; self.chunks]).collect();
        let popularity = Popularity::zipf(self.chunks, self.alpha)?;
        let mut demand = Vec::new();
        for (node, traffic) in traffic.iter().enumerate().skip(inner) {
            let first = rng.usize(..CHUNK_SIZES.len()) * self.chunks;
            let wants = popularity.shares().iter().zip(first..);
            demand.extend(wants.map(|(share, object)| Demand {
                node,
                object,
                rate: share * traffic / sizes[first],
            }));
        }
        let inner_capacity =
            omega * sizes.iter().sum::<f64>() / (inner as f64 + self.epsilon * self.edges as f64);
        let node = |(node, &parent)| Node {
            parent,
            capacity: inner_capacity * if node < inner { 1.0 } else { self.epsilon },
            link_rate: link_rate(node),
            link_delay: LINK_DELAY,
        };
        let nodes = parents.iter().enumerate().map(node).collect();
        Ok((Problem::new(nodes, sizes, &demand)?, demand.iter().map(|entry| entry.rate).sum()))
    }

    fn run(&self, omega: f64, progress: &Progress) -> Result<Run> {
        let (problem, rate) = self.problem(omega)?;
        let mut reported = 0;
        let solution = problem.solve_reporting(|done| {
            let steps = (done * STEPS as f64) as u64;
            progress.advance(steps - std::mem::replace(&mut reported, steps));
        });
        let requests = (rate * ROUND_SECONDS).min(MOST_REQUESTS) as usize;
        let [lfu, lru] = [Periodic::Lfu, Periodic::Lru]
            .map(|rule| problem.periodic(rule, ROUNDS, requests, self.seed));
        let results = [&solution.placement, &lfu, &lru]
            .map(|placement| problem.evaluate(placement, self.last_mile));
        progress.advance(STEPS - reported);
        let [planned, lfu, lru] = results.map(|result| Scheme {
            throughput: result.throughput,
            access_time: result.access_time,
            hit_ratio: result.hit_ratio,
        });
        Ok(Run {
            omega,
            gain_vs_lfu: planned.throughput / lfu.throughput - 1.0,
            gain_vs_lru: planned.throughput / lru.throughput - 1.0,
            gap: solution.gap(),
            exact: solution.exact,
            rounds: solution.rounds,
            planned,
            lfu,
            lru,
        })
    }
}

#[derive(Clone, Copy, Serialize)]
struct Scheme {
    throughput: f64,
    access_time: f64,
    hit_ratio: f64,
}

#[derive(Serialize)]
struct Run {
    omega: f64,
    gain_vs_lfu: f64,
    gain_vs_lru: f64,
    gap: f64,
    exact: bool,
    rounds: usize,
    planned: Scheme,
    lfu: Scheme,
    lru: Scheme,
}

impl Run {
    fn schemes(&self) -> [Scheme; 3] {
        [self.planned, self.lfu, self.lru]
    }
}

pub fn study(sets: &[String]) -> Result<Findings> {
    let settings: Dascache = from_sets(sets)?;
    within("routers", settings.routers as f64, 2.0, 1e3)?;
    within("edges", settings.edges as f64, 1.0, settings.routers as f64 - 1.0)?;
    within("chunks", settings.chunks as f64, 1.0, (2e7 / settings.routers as f64).floor())?;
    within("height", settings.height as f64, 1.0, 100.0)?;
    within("epsilon", settings.epsilon, 0.0, 1e6)?;
    within("load", settings.load, 1e-6, 0.99)?;
    within("last_mile", settings.last_mile, 1e-6, 1e3)?;
    settings.omega.iter().try_for_each(|&omega| within("omega", omega, 0.0, 1.0))?;
    ensure!(!settings.omega.is_empty(), "`omega` needs at least one value");
    let progress = Progress::new("placing", STEPS * settings.omega.len() as u64);
    let runs = in_parallel(&settings.omega, |&omega| settings.run(omega, &progress))?;

    let mut findings = Findings::new("Placement over a tree of caches", &settings)?;
    let mut table =
        Table::new(["ω", "scheme", "throughput", "ns a bit", "hit ratio", "planned gains"]);
    let mut bars = BarPlot::new("Mean throughput", "Mbit/s", [""]);
    let mut verdicts = Vec::new();
    for run in &runs {
        for (name, scheme) in SCHEMES.iter().zip(run.schemes()) {
            table.row([
                percent(run.omega),
                name.to_string(),
                Rate::from_bits_per_second(scheme.throughput as u64).to_string(),
                format!("{:.2}", scheme.access_time * 1e9),
                percent(scheme.hit_ratio),
                percent(run.planned.throughput / scheme.throughput - 1.0),
            ]);
            bars =
                bars.bar(&format!("{name}, ω = {}", percent(run.omega)), [scheme.throughput / 1e6]);
        }
        let quality = if run.exact {
            "the exact optimum".into()
        } else {
            format!("within {:.2}% of its bound after {} rounds", run.gap * 100.0, run.rounds)
        };
        verdicts.push(format!("At ω = {} the placement is {quality}.", percent(run.omega)));
    }
    findings.table(&table).say(verdicts.join("\n")).report.bars(&bars)?;
    if let [only] = &runs[..] {
        findings.json = json!(only);
        return Ok(findings);
    }
    let mut plot = LinePlot::new("Throughput by cache size", "ω", "Mbit/s");
    for (index, name) in SCHEMES.iter().enumerate() {
        plot = plot
            .line(name, runs.iter().map(|run| (run.omega, run.schemes()[index].throughput / 1e6)));
    }
    findings.report.lines(&plot)?;
    findings.json = json!({ "runs": runs });
    Ok(findings)
}
