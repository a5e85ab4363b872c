//! Partial transcoding, after Jin and Wen, "PAINT: Partial In-Network Transcoding for Adaptive Streaming in
//! Information Centric Network".
//!
//! A cache keeps every rung of its most popular segments, and only the top rung of the next ones.

use serde::Serialize;

use crate::error::{InvalidInput, non_negative, positive, require};
use crate::{Ladder, Popularity};

/// One cache with its sizes and costs. Any units do, so long as sizes share one and costs another.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Cache {
    /// What the cache holds.
    pub capacity: f64,
    /// The size of a segment's top rung.
    pub top_size: f64,
    /// The size of a segment in every rung.
    pub ladder_size: f64,
    /// The mean cost of a request that goes to the origin.
    pub miss_cost: f64,
    /// The mean cost of a request for a segment of which only the top rung is held.
    pub derive_cost: f64,
}

/// A division of the cache, and what a request costs under it.
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
pub struct Split {
    /// The most popular segments, held in every rung.
    pub all_rungs: usize,
    /// The next ones, held in the top rung only.
    pub top_only: usize,
    /// The share of requests served without the origin.
    pub hit_ratio: f64,
    /// The mean transcoding cost of a request.
    pub transcode_cost: f64,
    /// The mean bandwidth cost of a request.
    pub bandwidth_cost: f64,
}

impl Split {
    /// The mean cost of a request.
    pub fn cost(&self) -> f64 {
        self.transcode_cost + self.bandwidth_cost
    }

    /// The part of `other`'s cost that this split avoids.
    pub fn saving_over(&self, other: &Self) -> f64 {
        if other.cost() > 0.0 { 1.0 - self.cost() / other.cost() } else { 0.0 }
    }
}

impl Cache {
    /// A cache for `ladder`. The prices are for a unit of size fetched, and a unit of top rung read by the transcoder.
    pub fn new(
        capacity: f64,
        ladder: &Ladder,
        fetch_price: f64,
        transcode_price: f64,
    ) -> Result<Self, InvalidInput> {
        Self {
            capacity,
            top_size: ladder.top().size,
            ladder_size: ladder.total_size(),
            miss_cost: fetch_price * ladder.mean_size(),
            derive_cost: transcode_price * ladder.top().size * ladder.derived_share(),
        }
        .checked()
    }

    /// The cache itself, if its figures make sense.
    pub fn checked(self) -> Result<Self, InvalidInput> {
        non_negative("the cache's capacity", self.capacity)?;
        positive("the top rung's size", self.top_size)?;
        positive("the ladder's size", self.ladder_size)?;
        non_negative("the cost of a miss", self.miss_cost)?;
        non_negative("the cost of transcoding", self.derive_cost)?;
        require(self.ladder_size >= self.top_size, "a ladder cannot be smaller than its top rung")?;
        Ok(self)
    }

    /// The split that keeps `all_rungs` segments whole, or as many as fit, and fills the rest with top rungs.
    pub fn split(&self, popularity: &Popularity, all_rungs: usize) -> Split {
        let all_rungs = all_rungs.min(self.most_whole(popularity.items()));
        let room = (self.capacity - all_rungs as f64 * self.ladder_size) / self.top_size;
        self.priced(popularity, all_rungs, (room as usize).min(popularity.items() - all_rungs))
    }

    /// The baseline that never transcodes.
    pub fn all_rate(&self, popularity: &Popularity) -> Split {
        self.priced(popularity, self.most_whole(popularity.items()), 0)
    }

    /// The baseline that holds top rungs only.
    pub fn pure_transcoding(&self, popularity: &Popularity) -> Split {
        self.split(popularity, 0)
    }

    /// The cheapest split for any popularity, by trying every one.
    pub fn search(&self, popularity: &Popularity) -> Split {
        (0..=self.most_whole(popularity.items()))
            .map(|all_rungs| self.split(popularity, all_rungs))
            .fold(
                self.all_rate(popularity),
                |best, split| if split.cost() < best.cost() { split } else { best },
            )
    }

    /// The cheapest split when `popularity` is Zipf with exponent `alpha`, by the paper's equation 12.
    pub fn closed_form(&self, popularity: &Popularity, alpha: f64) -> Split {
        let lower_rungs = self.ladder_size / self.top_size - 1.0;
        let eta = lower_rungs * (self.miss_cost / self.derive_cost - 1.0);
        // Up to 1 the optimum is at or past a cache full of whole ladders; below 0 the root does not exist.
        if eta.is_nan() || eta <= 1.0 {
            return self.all_rate(popularity);
        }
        let slots = self.capacity / self.top_size;
        let optimum = slots / (eta.powf(alpha.recip()) + lower_rungs);
        // Once every top rung is held, lower rungs are the only use for more space.
        let spare = (slots - popularity.items() as f64) / lower_rungs;
        self.split(popularity, optimum.max(spare) as usize)
    }

    fn most_whole(&self, items: usize) -> usize {
        ((self.capacity / self.ladder_size) as usize).min(items)
    }

    fn priced(&self, popularity: &Popularity, all_rungs: usize, top_only: usize) -> Split {
        let hit_ratio = popularity.top((all_rungs + top_only) as f64);
        Split {
            all_rungs,
            top_only,
            hit_ratio,
            transcode_cost: self.derive_cost * (hit_ratio - popularity.top(all_rungs as f64)),
            bandwidth_cost: self.miss_cost * (1.0 - hit_ratio),
        }
    }
}
