//! `hearth sim tiers`, after Burger et al., "Trade-Off between QoE and Operational Cost in Edge Resource Supported Video
//! Streaming".

mod figures;
mod model;

use anyhow::{Result, ensure};
pub use figures::figures;
use model::Tiers;
pub use model::{churn, draw_routers, kbit};
use serde_json::{Map, Value, json};

use super::engine::{Outcome, TIERS};
use super::findings::Findings;
use super::in_parallel;
use super::preload::{self, Comparison, compared};
use crate::progress::Progress;
use crate::report::{BarPlot, LinePlot};
use crate::settings::from_sets;
use crate::table::Table;

/// More runs than this is a slip of the keyboard.
const MOST_RUNS: usize = 10_000;

/// One run, or one for each combination of the listed values.
pub fn study(sets: &[String]) -> Result<Findings> {
    let mut fixed = Vec::new();
    let mut keys = Vec::new();
    let mut points: Vec<Vec<&str>> = vec![Vec::new()];
    for set in sets {
        let Some((key, list)) = set.split_once('=').filter(|(_, list)| list.contains(',')) else {
            fixed.push(set.clone());
            continue;
        };
        let values = || list.trim_matches([' ', '[', ']']).split(',').map(str::trim);
        keys.push(key.trim());
        points = points
            .iter()
            .flat_map(|point| values().map(|value| [&point[..], &[value]].concat()))
            .collect();
        ensure!(points.len() <= MOST_RUNS, "the sweep has more than {MOST_RUNS} runs");
    }
    let settings_at = |point: &Vec<&str>| {
        let swept = keys.iter().zip(point).map(|(key, value)| format!("{key}={value}"));
        from_sets(&fixed.iter().cloned().chain(swept).collect::<Vec<_>>())
    };
    let runs: Vec<Tiers> = points.iter().map(settings_at).collect::<Result<_>>()?;
    let (outcomes, comparisons) = run_all(&runs)?;

    let mut findings = Findings::new("Three tiers under θ", &runs[0])?;
    let describe = |run: &Tiers| format!("{}, {}, θ = {}", run.policy, run.eviction, run.theta);
    let (titles, labels): (Vec<&str>, Vec<Vec<String>>) = if keys.is_empty() {
        (vec!["rules"], vec![vec![describe(&runs[0])]])
    } else {
        (
            keys.clone(),
            points.iter().map(|point| point.iter().map(|&value| value.into()).collect()).collect(),
        )
    };
    let mut table = Table::new(titles.iter().chain(&Outcome::COLUMNS));
    let mut bars = BarPlot::new("Who serves the requests", "share of requests", TIERS);
    for (label, outcome) in labels.iter().zip(&outcomes) {
        table.row(label.iter().cloned().chain(outcome.cells()));
        bars = bars.bar(&label.join(", "), outcome.share.values());
    }
    findings.table(&table).report.bars(&bars)?;
    let preloading = labels.iter().zip(&comparisons);
    let preloading = preloading.filter_map(|(label, it)| Some((label.join(", "), (*it)?)));
    preload::describe(&mut findings, &preloading.collect::<Vec<_>>());
    if keys.is_empty() {
        findings.json = compared(json!(outcomes[0]), comparisons[0]);
        return Ok(findings);
    }

    // One line for each run of the last key's values.
    let mut trade_off =
        LinePlot::new("The ISP's share against bad QoE", "share with bad QoE", "ISP share");
    let rows: Vec<_> = points.iter().zip(&outcomes).collect();
    let others = keys.len() - 1;
    for line in rows.chunk_by(|a, b| a.0[..others] == b.0[..others]) {
        let points = line.iter().map(|(_, outcome)| (1.0 - outcome.good_qoe, outcome.share.isp));
        trade_off = trade_off.line(&line[0].0[..others].join(", "), points);
    }
    findings.report.lines(&trade_off)?;
    let entry = |(&(point, outcome), comparison): (&(&Vec<&str>, &Outcome), _)| {
        let set: Map<String, Value> =
            keys.iter().zip(point).map(|(&key, &value)| (key.into(), value.into())).collect();
        compared(labelled(outcome, set.into()), comparison)
    };
    findings.json = json!({ "runs": rows.iter().zip(comparisons).map(entry).collect::<Vec<_>>() });
    Ok(findings)
}

/// Each run's outcome, and its accounts if it preloads.
fn run_all(runs: &[Tiers]) -> Result<(Vec<Outcome>, Vec<Option<Comparison>>)> {
    runs.iter().try_for_each(Tiers::check)?;
    let baselines = runs.iter().filter(|run| run.preload).map(|run| (run, true));
    let jobs: Vec<_> = runs.iter().map(|run| (run, false)).chain(baselines).collect();
    let progress = Progress::new("simulating", jobs.iter().map(|(run, _)| run.steps()).sum());
    let mut results = in_parallel(&jobs, |(run, baseline)| run.run(*baseline, &progress))?;
    let mut baselines = results.split_off(runs.len()).into_iter();
    let compare = |(run, with): (&Tiers, (Outcome, _))| {
        let without = run.preload.then(|| baselines.next()).flatten();
        (with.0, without.map(|without| Comparison { with, without }))
    };
    Ok(runs.iter().zip(results).map(compare).unzip())
}

/// An outcome as JSON, with the settings that tell it from the other runs.
pub fn labelled(outcome: &Outcome, set: Value) -> Value {
    let mut entry = json!(outcome);
    entry["set"] = set;
    entry
}
