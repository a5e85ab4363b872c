//! The settings of `hearth plan`. Those of the homes are the ones that `sim replay` takes.

use std::time::Duration;

use anyhow::{Result, ensure};
use hearth_planner::{Ladder, Rung};
use hearth_policy::units::{Rate, Size, Span};
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::input::log;
use crate::settings::{from_sets, nearest};
use crate::sim::replay::Homes;
use crate::sim::tiers::kbit;
use crate::sim::within;

/// Made-up demand is for whole titles, so it has more viewers and fewer requests than a log is assumed to.
const ZIPF_HOMES: [&str; 3] = ["users=10000", "rate=1", "warmup=0.5"];

/// The ladder of Hu et al., in kbit/s.
const LADDER: [u64; 5] = [3000, 2000, 1200, 500, 200];

/// `docs/planning.md` explains each key.
#[derive(Debug, Clone, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    pub items: usize,
    pub alpha: f64,
    pub seconds: Span,
    pub requests: u64,
    pub ladder: Vec<Rate>,
    pub ladder_shares: Vec<f64>,
    pub rung_names: Vec<String>,
    pub transit_price: f64,
    pub link_price: f64,
    pub storage_price: f64,
    pub transcode_price: f64,
    pub storage: Option<Size>,
    pub source: Option<String>,
    pub paths: usize,
    pub link_rate: Rate,
    pub other_load: f64,
    pub log: log::Options,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            items: 10_000,
            alpha: 0.8,
            seconds: Span(Duration::from_secs(600)),
            requests: 100_000,
            ladder: Vec::new(),
            ladder_shares: Vec::new(),
            rung_names: Vec::new(),
            transit_price: 0.01,
            link_price: 0.001,
            storage_price: 0.03,
            transcode_price: 0.03,
            storage: None,
            source: None,
            paths: 4,
            link_rate: kbit(10_000_000),
            other_load: 0.3,
            log: log::Options::default(),
        }
    }
}

/// Reads both kinds of setting from one list.
pub fn read(sets: &[String], from_log: bool) -> Result<(Settings, Homes)> {
    let [own, of_homes] = [json!(Settings::default()), json!(Homes::default())];
    let keys = || {
        [&own, &of_homes]
            .into_iter()
            .filter_map(|value| value.as_object())
            .flat_map(|map| map.keys())
    };
    // Going by the nearest key sends a misspelt one to the struct that can suggest the right one.
    let is_own = |set: &String| {
        let key = set.split(['=', '.']).next().unwrap_or_default().trim();
        nearest(key, keys().map(String::as_str)).is_none_or(|key| own.get(key).is_some())
    };
    let defaults = ZIPF_HOMES.iter().filter(|_| !from_log).map(|set| set.to_string());
    let (for_plan, for_homes): (Vec<String>, Vec<String>) =
        defaults.chain(sets.iter().cloned()).partition(is_own);
    let mut settings: Settings = from_sets(&for_plan)?;
    within("items", settings.items as f64, 1.0, 1e7)?;
    within("seconds", settings.seconds.0.as_secs_f64(), 0.1, 1e6)?;
    within("requests", settings.requests as f64, 1.0, 1e9)?;
    within("paths", settings.paths as f64, 1.0, 32.0)?;
    within("other_load", settings.other_load, 0.0, 0.95)?;
    within("transit_price", settings.transit_price, 0.0, 1e9)?;
    within("link_price", settings.link_price, 0.0, 1e9)?;
    within("storage_price", settings.storage_price, 0.0, 1e9)?;
    within("transcode_price", settings.transcode_price, 0.0, 1e9)?;
    ensure!(settings.link_rate > Rate::ZERO, "`link_rate` must be above zero");
    let homes: Homes = from_sets(&for_homes)?;
    if settings.ladder.is_empty() {
        // A log's URLs are not known to be rungs of anything until the operator says so.
        let has_rungs = !from_log || !settings.rung_names.is_empty();
        settings.ladder = if has_rungs { LADDER.map(kbit).to_vec() } else { vec![homes.bitrate] };
    }
    Ok((settings, homes))
}

impl Settings {
    /// The ladder, with each rung's size in bit/s.
    pub fn ladder(&self) -> Result<Ladder> {
        let (rungs, shares) = (self.ladder.len(), self.ladder_shares.len());
        ensure!(
            shares == 0 || shares == rungs,
            "`ladder` has {rungs} rungs, but `ladder_shares` has {shares} values"
        );
        let shares = self.ladder_shares.iter().copied().chain(std::iter::repeat(1.0));
        let rungs = self
            .ladder
            .iter()
            .zip(shares)
            .map(|(rate, share)| Rung { size: rate.bits_per_second() as f64, share });
        let ladder = Ladder::new(rungs.collect())?;
        ensure!(
            ladder.rungs().windows(2).all(|pair| pair[0].size > pair[1].size),
            "`ladder` has the same rung twice"
        );
        Ok(ladder)
    }
}
