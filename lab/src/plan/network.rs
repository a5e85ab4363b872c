//! The ISP's side of a plan: sizes, splits, pins and paths for every node that can reach the source.

use anyhow::Result;
use hearth_planner::plan::{NodePlan, WeightedPath};
use hearth_planner::{dascache, joint};
use serde::Serialize;

use super::demand::Demand;
use super::placement::place;
use super::settings::Settings;
use super::sizing::{Costs, Site};
use crate::input::topology::Topology;

/// The round trip of a link whose ends have no coordinates.
const LINK_DELAY: f64 = 0.005;
/// A path with less weight than this is not worth a connection.
const LEAST_WEIGHT: f64 = 0.005;

/// What the models expect of the planned network.
#[derive(Serialize)]
pub struct Expected {
    /// With the splits, and every miss going to the source.
    pub monthly_cost: Costs,
    pub monthly_cost_without_caches: f64,
    pub busiest_link: f64,
    /// The share of the bytes that the pins serve.
    pub pinned_hit_ratio: f64,
    pub placement_gap: f64,
    pub unreachable: Vec<String>,
}

pub struct Planned {
    pub nodes: Vec<NodePlan>,
    pub expected: Expected,
    /// Total sizes with their monthly costs.
    pub cost_curve: Vec<(f64, f64)>,
}

pub fn plan(settings: &Settings, demand: &Demand, topology: &Topology) -> Result<Planned> {
    let (graph, source) = (topology.graph()?, topology.source(settings.source.as_deref())?);
    let all = (0..topology.names.len())
        .map(|node| (node, graph.shortest_paths(node, source, settings.paths)));
    let (linked, cut_off): (Vec<_>, Vec<_>) = all.partition(|(_, paths)| !paths.is_empty());
    let count = linked.len() as f64;
    let mean_hops = linked.iter().map(|(_, paths)| paths[0].len() as f64).sum::<f64>() / count;
    let typical = Site { settings, demand, rate: demand.rate / count, hops: mean_hops };
    let cost_curve: Vec<(f64, f64)> = typical
        .cost_curve()?
        .into_iter()
        .map(|(size, cost)| (size * count, cost * count))
        .collect();
    let cheapest =
        cost_curve.iter().min_by(|a, b| a.1.total_cmp(&b.1)).map_or(0.0, |&(size, _)| size);
    let storage_budget = settings.storage.map_or(cheapest, |size| size.0 as f64);

    // The transcoding budget is what pays at these prices.
    let (split, _) = typical.split(storage_budget / count)?;
    let derived = (split.hit_ratio - demand.popularity.top(split.all_rungs as f64))
        * demand.ladder.derived_share();
    let link_rate = |link: usize| topology.links[link].rate.unwrap_or(settings.link_rate);
    let shared = joint::Problem {
        routers: linked
            .iter()
            .map(|(_, paths)| joint::Router { rate: typical.rate, paths: paths.clone() })
            .collect(),
        link_capacities: (0..topology.links.len())
            .map(|link| link_rate(link).bytes_per_second())
            .collect(),
        other_load: settings.other_load,
        popularity: &demand.popularity,
        ladder: &demand.ladder,
        storage_budget,
        transcode_budget: derived * demand.rate,
        delay_weight: joint::DELAY_WORTH * demand.rate,
    }
    .solve()?;

    let mut nodes = Vec::new();
    let mut tree = Vec::new();
    let mut monthly_cost = Costs::default();
    for (((node, paths), holding), weights) in
        linked.iter().zip(&shared.holdings).zip(&shared.weights)
    {
        let bytes = holding.size(&demand.ladder).floor();
        let (split, costs) = Site { hops: paths[0].len() as f64, ..typical }.split(bytes + 1.0)?;
        monthly_cost.storage += costs.storage;
        monthly_cost.transfer += costs.transfer;
        monthly_cost.transcoding += costs.transcoding;
        let (parent, uplink) =
            (graph.nodes_along(*node, &paths[0]).get(1).copied(), paths[0].first().copied());
        tree.push(dascache::Node {
            parent: linked.iter().position(|&(other, _)| Some(other) == parent),
            capacity: bytes * 8.0,
            link_rate: uplink.map_or(settings.link_rate, link_rate).bits_per_second() as f64
                * (1.0 - settings.other_load),
            link_delay: uplink.and_then(|link| topology.links[link].delay).unwrap_or(LINK_DELAY),
        });
        let via = |path: &joint::Path| {
            graph.nodes_along(*node, path)[1..]
                .iter()
                .map(|&on| topology.names[on].clone())
                .collect()
        };
        nodes.push(NodePlan {
            name: topology.names[*node].clone(),
            parent: parent.map(|parent| topology.names[parent].clone()),
            cache_bytes: bytes as u64,
            all_rungs: split.all_rungs,
            top_only: split.top_only,
            pins: Vec::new(),
            paths: merged(
                paths
                    .iter()
                    .zip(weights)
                    .map(|(path, &weight)| WeightedPath { via: via(path), weight }),
            ),
        });
    }
    let placed = place(tree, &demand.series)?;
    nodes.iter_mut().zip(placed.pins).for_each(|(node, pins)| node.pins = pins);
    let expected = Expected {
        monthly_cost,
        monthly_cost_without_caches: cost_curve[0].1,
        busiest_link: shared.link_loads.iter().copied().fold(0.0, f64::max),
        pinned_hit_ratio: placed.hit_ratio,
        placement_gap: placed.gap,
        unreachable: cut_off.into_iter().map(|(node, _)| topology.names[node].clone()).collect(),
    };
    Ok(Planned { nodes, expected, cost_curve })
}

/// Joins paths that differ only in which of two parallel links they take, and drops the negligible ones.
fn merged(paths: impl Iterator<Item = WeightedPath>) -> Vec<WeightedPath> {
    let mut kept: Vec<WeightedPath> = Vec::new();
    for path in paths {
        match kept.iter_mut().find(|other| other.via == path.via) {
            Some(other) => other.weight += path.weight,
            None => kept.push(path),
        }
    }
    kept.retain(|path| path.weight >= LEAST_WEIGHT);
    let total: f64 = kept.iter().map(|path| path.weight).sum();
    kept.iter_mut().for_each(|path| path.weight /= total);
    kept
}
