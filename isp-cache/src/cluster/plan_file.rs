//! This site's part of a plan file from `hearth plan`.

use std::collections::BTreeMap;
use std::io::{ErrorKind, Read};
use std::path::Path;
use std::time::{Duration, SystemTime};

use hearth_origin::{Origins, Target};
use hearth_planner::plan::{Pin, Plan};
use hearth_policy::shard::stable_hash;

use super::demand::Row;
use super::pins::Pins;
use crate::target::target_named;

/// Room for some million pinned URLs.
const MAX_FILE_BYTES: u64 = 256 << 20;

#[derive(Debug)]
pub(super) struct PlanFile {
    /// The share of the misses for each parent.
    pub weights: BTreeMap<String, f64>,
    /// The pins by rung and rank.
    ranks: Vec<Pin>,
    ladder: Vec<u64>,
    /// The pinned URLs of a plan that was made from a log.
    objects: Vec<String>,
    expires: Option<SystemTime>,
}

impl PlanFile {
    /// `None` if there is no such file.
    pub fn load(
        path: &Path,
        site: &str,
        parents: &[String],
        ttl: Duration,
    ) -> Result<Option<Self>, String> {
        let mut bytes = Vec::new();
        let read = std::fs::File::open(path).and_then(|file| {
            let written = file.metadata()?.modified()?;
            file.take(MAX_FILE_BYTES).read_to_end(&mut bytes).map(|_| written)
        });
        let written = match read {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            other => other.map_err(|error| format!("cannot read it: {error}"))?,
        };
        let text = hearth_daemon::config::decode(&bytes)
            .map_err(|line| format!("line {line} is not UTF-8"))?;
        let plan: Plan = serde_json::from_str(&text)
            .map_err(|error| format!("this is no plan from `hearth plan`: {error}"))?;
        let Some(node) = plan.nodes.iter().find(|node| node.name == site) else {
            let names: Vec<_> = plan.nodes.iter().take(8).map(|node| &node.name).collect();
            return Err(format!(
                "it has no node {site:?}; set `site` to one of its names, like {names:?}"
            ));
        };
        let mut weights = BTreeMap::new();
        for path in &node.paths {
            if let Some(parent) = path.via.first().filter(|name| parents.contains(name)) {
                *weights.entry(parent.clone()).or_default() += path.weight.clamp(0.0, 1.0);
            }
        }
        let (ranks, listed): (Vec<Pin>, Vec<Pin>) =
            node.pins.iter().partition(|pin| pin.rung.is_some());
        let is_listed = |rank: usize| listed.iter().any(|pin| (pin.from..pin.to).contains(&rank));
        let objects = plan.objects.into_iter().enumerate().filter(|(rank, _)| is_listed(*rank));
        let objects = objects.map(|(_, url)| url).collect();
        Ok(Some(Self {
            weights,
            ranks,
            ladder: plan.ladder,
            objects,
            expires: written.checked_add(ttl),
        }))
    }

    pub fn is_stale(&self) -> bool {
        self.expires.is_some_and(|expires| SystemTime::now() > expires)
    }

    /// What to keep. Ranks count segments within a rung, in the order of the `demand` measured.
    pub fn pins(&self, origins: &Origins, bases: &[url::Url], mut demand: Vec<Row>) -> Pins {
        let targets = self.objects.iter().flat_map(|address| targets_of(address, origins, bases));
        let objects = targets.map(|target| stable_hash(target.key.as_bytes())).collect();
        demand.sort_by(|a, b| b.views_a_second().total_cmp(&a.views_a_second()));
        let mut ranked: BTreeMap<u64, usize> = BTreeMap::new();
        demand.retain(|row| {
            let nearest = |rung: &&u64| rung.abs_diff(row.bitrate.unwrap_or(u64::MAX));
            let Some(&rung) = self.ladder.iter().min_by_key(nearest) else { return false };
            let before = ranked.entry(rung).or_default();
            let middle = before.saturating_add(row.objects / 2);
            *before = before.saturating_add(row.objects);
            self.ranks
                .iter()
                .any(|pin| pin.rung == Some(rung) && (pin.from..pin.to).contains(&middle))
        });
        Pins { renditions: demand.iter().map(|row| row.rendition).collect(), objects }
    }
}

/// What a logged URL may stand for. A log of an origin has bare paths, which any origin may have.
fn targets_of(address: &str, origins: &Origins, bases: &[url::Url]) -> Vec<Target> {
    match target_named(origins, address) {
        Some(target) => vec![target],
        None => {
            bases.iter().filter_map(|base| origins.target_of(&base.join(address).ok()?)).collect()
        }
    }
}
