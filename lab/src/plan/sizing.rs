//! What a cache costs in a month, and the size at which that is least.

use anyhow::Result;
use hearth_planner::paint::{Cache, Split};
use serde::Serialize;

use super::demand::Demand;
use super::settings::Settings;

const MONTH: f64 = 30.0 * 86400.0;
const GB: f64 = 1e9;
/// Sizes are tried from the whole catalogue down, each this much of the last.
const SIZE_STEP: f64 = 0.9;

/// A month's costs.
#[derive(Debug, Clone, Copy, Default, Serialize)]
pub struct Costs {
    pub storage: f64,
    pub transfer: f64,
    pub transcoding: f64,
}

impl Costs {
    pub fn total(&self) -> f64 {
        self.storage + self.transfer + self.transcoding
    }
}

/// A cache's place in the network.
#[derive(Clone, Copy)]
pub struct Site<'a> {
    pub settings: &'a Settings,
    pub demand: &'a Demand,
    /// Its requests a second.
    pub rate: f64,
    /// Its distance from the source.
    pub hops: f64,
}

impl Site<'_> {
    /// The cheapest split of `bytes`, and its costs.
    pub fn split(&self, bytes: f64) -> Result<(Split, Costs)> {
        let Self { settings, demand, rate, hops } = *self;
        let fetch_price = (settings.transit_price + hops * settings.link_price) / GB;
        let transcode_price =
            settings.transcode_price * demand.item_seconds / 3600.0 / demand.ladder.top().size;
        let split = Cache::new(bytes, &demand.ladder, fetch_price, transcode_price)?
            .search(&demand.popularity);
        let costs = Costs {
            storage: bytes / GB * settings.storage_price,
            transfer: split.bandwidth_cost * rate * MONTH,
            transcoding: split.transcode_cost * rate * MONTH,
        };
        Ok((split, costs))
    }

    /// Sizes with their total costs, from nothing to the whole catalogue.
    pub fn cost_curve(&self) -> Result<Vec<(f64, f64)>> {
        let ladder = &self.demand.ladder;
        let catalogue = (self.demand.popularity.items() as f64 * ladder.total_size()).ceil() + 1.0;
        let sizes = std::iter::successors(Some(catalogue), |size| Some(size * SIZE_STEP));
        let mut sizes: Vec<f64> =
            sizes.take_while(|&size| size >= ladder.top().size).chain([0.0]).collect();
        sizes.reverse();
        sizes.into_iter().map(|size| Ok((size, self.split(size)?.1.total()))).collect()
    }
}
