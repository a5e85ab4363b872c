//! `hearth plan`: θ, cache sizes, the store-or-transcode split, placement and path weights for one network.

mod demand;
mod network;
mod placement;
mod settings;
mod sizing;

use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use hearth_planner::plan::{Format, NodePlan, Plan};
use hearth_policy::units::Size;
use serde_json::{Value, json};

use crate::input::topology::Topology;

use crate::report::{BarPlot, LinePlot};
use crate::sim::findings::{Findings, Output};
use crate::sim::replay::describe_log;
use crate::table::{Table, percent};
use demand::Demand;
use network::Planned;

/// The arguments of `hearth plan`.
#[derive(clap::Args)]
pub struct Args {
    /// Access logs; without any, demand follows Zipf's law
    #[arg(value_name = "LOG")]
    logs: Vec<PathBuf>,
    /// The ISP's network in GML or GraphML; without one, a single cache
    #[arg(long, value_name = "FILE")]
    topology: Option<PathBuf>,
    /// Where to write the plan
    #[arg(long, value_name = "FILE", default_value = "hearth-plan.json")]
    out: PathBuf,
    #[command(flatten)]
    output: Output,
}

/// Makes a plan, writes it and prints it.
pub fn run(args: Args) -> Result<()> {
    let is_out = |input: &PathBuf| {
        input
            .canonicalize()
            .is_ok_and(|input| args.out.canonicalize().is_ok_and(|out| out == input))
    };
    ensure!(
        !args.logs.iter().chain(&args.topology).any(is_out),
        "--out {} would overwrite an input",
        args.out.display()
    );
    args.output.show("plan", |sets| {
        let findings = study(&args, sets)?;
        save(&args.out, &findings.json)
            .with_context(|| format!("cannot write {}", args.out.display()))?;
        eprintln!("Plan: {}", args.out.display());
        Ok(findings)
    })
}

/// Replaces a plan at once, so that nobody reads half of one.
fn save(path: &Path, plan: &Value) -> Result<()> {
    if path.metadata().is_ok_and(|metadata| !metadata.is_file()) {
        return Ok(std::fs::write(path, format!("{plan:#}\n"))?);
    }
    let folder =
        path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    std::fs::create_dir_all(folder)?;
    let readable = std::os::unix::fs::PermissionsExt::from_mode(0o666);
    let mut file = tempfile::Builder::new().permissions(readable).tempfile_in(folder)?;
    file.write_all(format!("{plan:#}\n").as_bytes())?;
    file.persist(path)?;
    Ok(())
}

fn study(args: &Args, sets: &[String]) -> Result<Findings> {
    let from_log = !args.logs.is_empty();
    let (settings, mut homes) = settings::read(sets, from_log)?;
    let alone = || Ok(Topology { names: vec!["isp".into()], links: Vec::new() });
    let topology = args.topology.as_deref().map_or_else(alone, Topology::read)?;
    topology.source(settings.source.as_deref())?;
    let mut demand = if from_log {
        Demand::logged(&args.logs, &settings, &homes)
    } else {
        Demand::zipf(&settings, &homes)
    }?;

    let planned = network::plan(&settings, &demand, &topology)?;

    // The simulator has one ISP cache, so it gets the largest of the plan's.
    homes.isp_cache =
        homes.isp_cache.or(planned.nodes.iter().map(|node| Size(node.cache_bytes)).max());
    let sweep = homes.sweep(&demand.trace)?;

    let all_settings =
        toml::Table::try_from(&homes)?.into_iter().chain(toml::Table::try_from(&settings)?);
    let mut findings = Findings::new("A plan for Hearth", &all_settings.collect::<toml::Table>())?;
    if from_log {
        findings.say(describe_log(&demand.trace, &homes));
        findings.say(format!(
            "Popularity in the log is closest to Zipf with alpha = {:.2}.",
            demand.popularity.fitted_alpha()
        ));
    }
    sweep.describe(&demand.trace, &homes, &mut findings)?;
    describe(&planned, &mut findings)?;

    let pinned = planned.nodes.iter().flat_map(|node| &node.pins).map(|pin| pin.to).max();
    demand.keys.truncate(pinned.unwrap_or(0));
    findings.json = json!(Plan {
        format: Format,
        theta: json!(sweep.best.0).as_str().unwrap_or_default().to_owned(),
        policy: homes.policy.to_string(),
        eviction: homes.eviction.to_string(),
        ladder: settings.ladder()?.rungs().iter().map(|rung| rung.size as u64).collect(),
        nodes: planned.nodes,
        objects: demand.keys,
    });
    let mut expected = json!(planned.expected);
    expected["share"] = json!(sweep.best.1.share);
    expected["good_qoe"] = json!(sweep.best.1.good_qoe);
    expected["meets_target"] = json!(sweep.meets_target);
    findings.json["expected"] = expected;
    Ok(findings)
}

fn describe(
    Planned { nodes, expected, cost_curve }: &Planned,
    findings: &mut Findings,
) -> Result<()> {
    let mut table = Table::new([
        "node",
        "cache",
        "all rungs",
        "top rung only",
        "pinned objects",
        "misses go to",
    ]);
    let mut sizes = BarPlot::new("Cache sizes", "GB", [""]);
    for node in nodes {
        let pinned: usize = node.pins.iter().map(|pin| pin.to - pin.from).sum();
        let [all_rungs, top_only, pinned] =
            [node.all_rungs, node.top_only, pinned].map(|count| count.to_string());
        table.row([
            node.name.clone(),
            Size(node.cache_bytes).to_string(),
            all_rungs,
            top_only,
            pinned,
            next_hops(node),
        ]);
        sizes = sizes.bar(&node.name, [node.cache_bytes as f64 / 1e9]);
    }
    let cost = expected.monthly_cost;
    findings.table(&table).say(format!(
        "{} of cache in all. A month costs {:.2} (storage {:.2}, transfer {:.2}, transcoding {:.2}) against {:.2} without.\n\
         The pins serve {} of the bytes, and are within {} of their bound. The busiest link is at {}.",
        Size(nodes.iter().map(|node| node.cache_bytes).sum()),
        cost.total(),
        cost.storage,
        cost.transfer,
        cost.transcoding,
        expected.monthly_cost_without_caches,
        percent(expected.pinned_hit_ratio),
        percent(expected.placement_gap),
        percent(expected.busiest_link),
    ));
    if expected.busiest_link > 1.0 {
        findings
            .say("No split of this storage keeps every link within its capacity. Raise `storage`.");
    }
    if !expected.unreachable.is_empty() {
        findings.say(format!(
            "Left out, having no path to the source: {}.",
            expected.unreachable.join(", ")
        ));
    }
    let costs = cost_curve.iter().map(|(bytes, cost)| (bytes / 1e9, *cost));
    let costs =
        LinePlot::new("Monthly cost by total cache size", "GB", "cost").line("", costs).log_x();
    findings.report.lines(&costs)?.bars(&sizes)?;
    Ok(())
}

fn next_hops(node: &NodePlan) -> String {
    let mut hops: Vec<(&str, f64)> = Vec::new();
    for path in &node.paths {
        let name = path.via.first().map_or("the origin", String::as_str);
        match hops.iter_mut().find(|(other, _)| *other == name) {
            Some((_, weight)) => *weight += path.weight,
            None => hops.push((name, path.weight)),
        }
    }
    hops.iter()
        .map(|(name, weight)| format!("{name} {:.0}%", weight * 100.0))
        .collect::<Vec<_>>()
        .join(", ")
}
