//! `hearth sim joint`: budgets and routing together, against either alone. Sizes are in Mb.

use std::path::Path;

use anyhow::{Result, ensure};
use fastrand::Rng;
use hearth_planner::joint::{Problem, Router, Solution};
use hearth_planner::{Ladder, Popularity, Rung};
use hearth_policy::units::Rate;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::findings::Findings;
use super::tiers::kbit;
use super::{in_parallel, within};
use crate::input::topology::Topology;
use crate::progress::Progress;
use crate::random::normal;
use crate::report::{BarPlot, LinePlot};
use crate::settings::from_sets;
use crate::table::{Table, percent};

/// The paper's rungs, for segments of one second.
const RUNGS: [f64; 5] = [3.0, 2.0, 1.2, 0.5, 0.2];
/// The paper's 200 requests a second at a router; larger networks share this total, or no budget could carry them.
const RATE: f64 = 200.0;
const MOST_TOTAL_RATE: f64 = 2000.0;
/// The paper's deviations of the request rate, 0 to 50, as parts of the mean.
const SWEPT_DEVIATIONS: [f64; 6] = [0.0, 0.05, 0.1, 0.15, 0.2, 0.25];
const SCHEMES: [&str; 3] = ["joint", "allocation only", "routing only"];

#[derive(Clone, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
struct Joint {
    nodes: usize,
    source: Option<String>,
    paths: usize,
    segments: usize,
    alpha: f64,
    rate: Option<f64>,
    rate_sd: f64,
    link_rate: Rate,
    link_sd: f64,
    link_speeds: bool,
    storage: f64,
    transcodes: f64,
    delay_weight: f64,
    runs: u64,
    seed: u64,
}

impl Default for Joint {
    fn default() -> Self {
        Self {
            nodes: 10,
            source: None,
            paths: 4,
            segments: 20_000,
            alpha: 0.9,
            rate: None,
            rate_sd: 0.1,
            link_rate: kbit(1_000_000),
            link_sd: 0.15,
            link_speeds: false,
            storage: 0.1,
            transcodes: 1000.0,
            delay_weight: 1.0,
            runs: 10,
            seed: 1,
        }
    }
}

/// Means over the random configurations, for one scheme.
#[derive(Clone, Copy, Default, Serialize)]
struct Means {
    delay: f64,
    hit_ratio: f64,
    peak_load: f64,
}

struct Study<'a> {
    settings: &'a Joint,
    topology: &'a Topology,
    popularity: Popularity,
    routers: Vec<Router>,
}

impl Study<'_> {
    fn run(&self, deviation: f64, run: u64) -> Result<[Solution; 3]> {
        let settings = self.settings;
        let mut rng = Rng::with_seed(settings.seed.wrapping_add(run)).fork();
        let ladder = Ladder::new(
            RUNGS.iter().map(|&size| Rung { size, share: normal(&mut rng, 0.2, 0.02) }).collect(),
        )?;
        let capacities = self.topology.links.iter().map(|link| {
            let drawn = settings.link_rate.times(normal(&mut rng, 1.0, settings.link_sd).max(0.01));
            link.rate.filter(|_| settings.link_speeds).unwrap_or(drawn).bits_per_second() as f64
                / 1e6
        });
        let link_capacities = capacities.collect();
        let vary = |router: &Router| Router {
            rate: router.rate * normal(&mut rng, 1.0, deviation),
            ..router.clone()
        };
        let problem = Problem {
            routers: self.routers.iter().map(vary).collect(),
            link_capacities,
            other_load: 0.0,
            popularity: &self.popularity,
            ladder: &ladder,
            storage_budget: settings.storage * settings.segments as f64 * ladder.total_size(),
            transcode_budget: settings.transcodes,
            delay_weight: settings.delay_weight,
        };
        Ok([problem.solve()?, problem.allocation_only()?, problem.routing_only()?])
    }

    /// Each scheme's means, and the most rounds that the joint scheme took.
    fn means(&self, deviation: f64, progress: &Progress) -> Result<([Means; 3], usize)> {
        let runs: Vec<u64> = (0..self.settings.runs).collect();
        let results =
            in_parallel(&runs, |&run| self.run(deviation, run).inspect(|_| progress.advance(1)))?;
        let means = [0, 1, 2].map(|scheme| {
            let mean = |of: fn(&Solution) -> f64| {
                results.iter().map(|run| of(&run[scheme])).sum::<f64>() / runs.len() as f64
            };
            Means {
                delay: mean(|solution| solution.delay),
                hit_ratio: mean(|solution| solution.hit_ratio),
                peak_load: mean(|solution| solution.link_loads.iter().copied().fold(0.0, f64::max)),
            }
        });
        Ok((means, results.iter().map(|run| run[0].rounds).max().unwrap_or(0)))
    }
}

fn saving(means: &[Means; 3], baseline: usize) -> f64 {
    if means[baseline].delay > 0.0 { 1.0 - means[0].delay / means[baseline].delay } else { 0.0 }
}

pub fn study(topology: Option<&Path>, sets: &[String]) -> Result<Findings> {
    let settings: Joint = from_sets(sets)?;
    within("nodes", settings.nodes as f64, 2.0, 1e3)?;
    within("paths", settings.paths as f64, 1.0, 32.0)?;
    within("segments", settings.segments as f64, 1.0, 1e8)?;
    within("rate_sd", settings.rate_sd, 0.0, 1.0)?;
    within("link_sd", settings.link_sd, 0.0, 1.0)?;
    within("storage", settings.storage, 0.0, 1e3)?;
    within("runs", settings.runs as f64, 1.0, 1e4)?;
    let topology = topology.map_or_else(|| Ok(Topology::ring(settings.nodes)), Topology::read)?;
    let (graph, source) = (topology.graph()?, topology.source(settings.source.as_deref())?);
    let others = (0..topology.names.len()).filter(|&node| node != source);
    let paths: Vec<_> = others
        .map(|node| graph.shortest_paths(node, source, settings.paths))
        .filter(|paths| !paths.is_empty())
        .collect();
    ensure!(!paths.is_empty(), "no node is linked to the source, {}", topology.names[source]);
    let rate = settings.rate.unwrap_or(RATE.min(MOST_TOTAL_RATE / paths.len() as f64));
    let routers: Vec<Router> = paths.into_iter().map(|paths| Router { rate, paths }).collect();
    let popularity = Popularity::zipf(settings.segments, settings.alpha)?;
    let study = Study { settings: &settings, topology: &topology, popularity, routers };
    let progress = Progress::new("optimising", (SWEPT_DEVIATIONS.len() as u64 + 1) * settings.runs);
    let (means, rounds) = study.means(settings.rate_sd, &progress)?;
    let swept = SWEPT_DEVIATIONS
        .iter()
        .map(|&deviation| Ok((deviation, study.means(deviation, &progress)?.0)));
    let swept: Vec<(f64, [Means; 3])> = swept.collect::<Result<_>>()?;

    let mut findings = Findings::new("Caching, transcoding and routing together", &settings)?;
    findings.say(format!(
        "{} routers at {rate:.1} requests a second and {} links, with the source at {}. Settled within {rounds} rounds.",
        study.routers.len(),
        topology.links.len(),
        topology.names[source]
    ));
    let cut_off = topology.names.len() - 1 - study.routers.len();
    if cut_off > 0 {
        findings.say(format!("{cut_off} nodes have no path to the source and are left out."));
    }
    let mut table = Table::new(["scheme", "delay", "hit ratio", "busiest link", "joint saves"]);
    let mut bars = BarPlot::new("Delay", "sum over the links", [""]);
    let mut plot = LinePlot::new(
        "Delay by the spread of demand",
        "deviation of the request rate, over its mean",
        "delay",
    );
    for (index, (name, scheme)) in SCHEMES.iter().zip(means).enumerate() {
        let figures = [scheme.hit_ratio, scheme.peak_load, saving(&means, index)].map(percent);
        table.row([name.to_string(), format!("{:.4}", scheme.delay)].into_iter().chain(figures));
        bars = bars.bar(name, [scheme.delay]);
        plot = plot
            .line(name, swept.iter().map(|(deviation, means)| (*deviation, means[index].delay)));
    }
    findings.table(&table).report.bars(&bars)?.lines(&plot)?;
    if means[0].peak_load > 1.0 {
        findings.say("No split of these budgets keeps every link within its capacity. Lower `rate` or raise `storage`.");
    }
    let mut table =
        Table::new(["rate_sd", "saving against allocation only", "against routing only"]);
    let mut entries = Vec::new();
    for (deviation, means) in &swept {
        table.row([deviation.to_string(), percent(saving(means, 1)), percent(saving(means, 2))]);
        entries.push(json!({ "rate_sd": deviation, "saving_vs_allocation": saving(means, 1), "saving_vs_routing": saving(means, 2) }));
    }
    findings.table(&table).json = json!({
        "saving_vs_allocation": saving(&means, 1),
        "saving_vs_routing": saving(&means, 2),
        "rounds": rounds,
        "routers": study.routers.len(),
        "links": topology.links.len(),
        "joint": means[0],
        "allocation_only": means[1],
        "routing_only": means[2],
        "by_rate_sd": entries,
    });
    Ok(findings)
}
