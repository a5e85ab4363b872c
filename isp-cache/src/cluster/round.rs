//! From the nodes' reports to each site's plan. No I/O.

use std::collections::{BTreeMap, HashMap};

use hearth_overlay::site::MAX_HOT;
use hearth_planner::InvalidInput;
use hearth_planner::round::{Assignment, Rendition, Round, Site, Uplink, most_viewed};
use hearth_policy::shard::copies;
use hearth_policy::units::Rate;
use serde::{Deserialize, Serialize};

use super::demand::{Report, Row, summed};
use super::view::View;

/// The part of a cache that is pinned. The rest is for what is live or new.
const PINNED_SHARE: f64 = 0.9;

/// Sites times renditions: what the optimiser solves in some seconds.
const MOST_CHOICES: usize = 1_000_000;

/// What the plan asks of one site.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct SitePlan {
    /// The renditions to keep.
    pub pins: Vec<u64>,
    /// The share of the misses for each parent.
    pub weights: BTreeMap<String, f64>,
    pub advised_bytes: Option<u64>,
}

/// For each site, the shards of the titles that live on several nodes, with the number.
pub(super) type HotTitles = BTreeMap<String, Vec<(u64, usize)>>;

/// A site, and its links to parents with their rates.
type Vertex<'a> = (&'a String, &'a Vec<(String, u64)>);

fn rows_at(site: &str, reports: &[Report]) -> Vec<Row> {
    summed(reports.iter().filter(|report| report.site == site))
}

fn rendition(row: &Row) -> Rendition {
    Rendition { bytes: row.bytes as f64, objects: row.objects as f64 }
}

pub(super) fn hot_titles(view: &View, reports: &[Report], most: Rate) -> HotTitles {
    let at_site = |site: &String| {
        let nodes = view.records.iter().filter(|record| record.site == *site).count();
        let mut rates: HashMap<u64, f64> = HashMap::new();
        for row in rows_at(site, reports) {
            *rates.entry(row.shard).or_default() += row.lately;
        }
        let hot = rates
            .into_iter()
            .map(|(shard, rate)| (shard, copies(rate, most.bytes_per_second(), nodes)));
        let mut hot: Vec<_> = hot.filter(|(_, copies)| *copies > 1).collect();
        hot.sort_by_key(|&(shard, copies)| (std::cmp::Reverse(copies), shard));
        hot.truncate(MAX_HOT);
        (site.clone(), hot)
    };
    view.tree.keys().map(at_site).collect()
}

/// Plans for the sites that have a parent or a child. A site on its own does better with LRU.
pub(super) fn site_plans(
    view: &View,
    reports: &[Report],
) -> Result<Vec<(String, SitePlan)>, InvalidInput> {
    let is_parent = |site: &String| view.tree.values().flatten().any(|(parent, _)| parent == site);
    let tree: Vec<_> =
        view.tree.iter().filter(|(site, links)| !links.is_empty() || is_parent(site)).collect();
    let index_of = |name: &String| tree.iter().position(|(site, _)| *site == name);
    let mut rows = summed(reports.iter().filter(|report| index_of(&report.site).is_some()));
    rows.retain(|row| row.to_viewers > 0.0);
    rows.truncate(MOST_CHOICES / tree.len().max(1));
    if rows.is_empty() {
        return Ok(Vec::new());
    }
    let seconds = reports.iter().map(|report| report.seconds).fold(1.0, f64::max);
    let site = |(name, links): &Vertex| {
        let records = || view.records.iter().filter(|record| record.site == **name);
        let to_parent = |(parent, rate): &(String, u64)| Uplink {
            parent: index_of(parent),
            rate: *rate as f64,
        };
        let mut uplinks: Vec<_> = links.iter().map(to_parent).collect();
        let to_origin =
            records().map(|record| Uplink { parent: None, rate: record.origin_rate as f64 });
        uplinks.extend(to_origin.take(usize::from(links.is_empty())));
        let sent: HashMap<u64, f64> =
            rows_at(name, reports).iter().map(|row| (row.rendition, row.to_viewers)).collect();
        let views =
            |row: &Row| sent.get(&row.rendition).unwrap_or(&0.0) * seconds / row.bytes as f64;
        let capacity =
            records().map(|record| record.member.cache_bytes as f64).sum::<f64>() * PINNED_SHARE;
        Site { capacity, uplinks, views: rows.iter().map(views).collect() }
    };
    let (sites, renditions) =
        (tree.iter().map(site).collect(), rows.iter().map(rendition).collect());
    let plan = |((name, links), part): (&Vertex, Assignment)| {
        let plan = SitePlan {
            pins: part.pins.iter().map(|&at| rows[at].rendition).collect(),
            weights: links.iter().map(|(parent, _)| parent.clone()).zip(part.weights).collect(),
            advised_bytes: part.advised_bytes.map(|bytes| bytes as u64),
        };
        ((*name).clone(), plan)
    };
    Ok(tree.iter().zip(Round { sites, renditions, seconds }.solve()?).map(plan).collect())
}

/// What a node of `cache_bytes` keeps under LFU: what it was itself asked for most.
pub(super) fn most_asked(report: &Report, cache_bytes: u64) -> Vec<u64> {
    let views = |row: &Row| (row.to_viewers + row.to_children) / row.bytes.max(1) as f64;
    let renditions: Vec<_> = report.rows.iter().map(rendition).collect();
    let views: Vec<_> = report.rows.iter().map(views).collect();
    let kept = most_viewed(&renditions, &views, cache_bytes as f64 * PINNED_SHARE);
    kept.into_iter().map(|at| report.rows[at].rendition).collect()
}
