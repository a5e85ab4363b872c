//! Caching, transcoding and routing together, after Hu et al., "Orchestrating Caching, Transcoding and Request Routing
//! for Adaptive Video Streaming Over ICN".
//!
//! Two convex problems alternate until they settle: the split of both budgets over the routers, and the split of each
//! router's misses over its paths to the source.

mod allocation;
mod paths;
mod routing;

pub use paths::{Graph, Path};
use serde::Serialize;

use crate::error::{InvalidInput, non_negative, positive, require};
use crate::{Ladder, Popularity};

/// The worth of a unit of delay, as a share of all requests: about that of Hu et al.'s experiments.
pub const DELAY_WORTH: f64 = 5e-4;
/// The order of the delay function: a link at load `u` adds `KAPPA * u^KAPPA`.
const KAPPA: i32 = 3;
/// Above this load a steep penalty stands in for the link's capacity limit.
const SAFE_LOAD: f64 = 0.98;
/// The paper's threshold: a round in which no router's hit ratio moves by more is the last.
const SETTLED: f64 = 1e-3;
const MOST_ROUNDS: usize = 50;

/// A router with viewers behind it.
#[derive(Debug, Clone, PartialEq)]
pub struct Router {
    /// Segment requests a second.
    pub rate: f64,
    /// Its paths to the source, the shortest first.
    pub paths: Vec<Path>,
}

/// A network, its demand and its budgets. Sizes are in the ladder's unit.
#[derive(Debug, Clone, PartialEq)]
pub struct Problem<'a> {
    /// The routers.
    pub routers: Vec<Router>,
    /// What each link carries in a second.
    pub link_capacities: Vec<f64>,
    /// The part of every link that other traffic takes. It makes a detour cost something at any load.
    pub other_load: f64,
    /// The popularity of segments, the same at every router.
    pub popularity: &'a Popularity,
    /// The renditions of a segment.
    pub ladder: &'a Ladder,
    /// The space of all routers together.
    pub storage_budget: f64,
    /// The segments that all routers together can transcode in a second.
    pub transcode_budget: f64,
    /// The hits a second that one unit of delay is worth. The paper's equation 18 has 1.
    pub delay_weight: f64,
}

/// What one router holds, in segments by popularity.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize)]
pub struct Holding {
    /// Segments held in every rung.
    pub all_rungs: f64,
    /// Segments held at all, those included.
    pub held: f64,
}

impl Holding {
    /// The space that it takes.
    pub fn size(&self, ladder: &Ladder) -> f64 {
        self.all_rungs * ladder.total_size() + (self.held - self.all_rungs) * ladder.top().size
    }
}

/// Holdings and path weights, with what they lead to.
#[derive(Debug, Clone, PartialEq, Serialize)]
pub struct Solution {
    /// What each router holds.
    pub holdings: Vec<Holding>,
    /// For each router, the share of its misses on each of its paths.
    pub weights: Vec<Vec<f64>>,
    /// The share of all requests served by a router.
    pub hit_ratio: f64,
    /// The sum of the links' delay functions.
    pub delay: f64,
    /// The mean seconds that a request spends in transfer, with a path as fast as its slowest link.
    pub transfer_time: f64,
    /// Segments transcoded in a second.
    pub transcodes: f64,
    /// Each link's load. Above 1, the budgets cannot keep it within its capacity.
    pub link_loads: Vec<f64>,
    /// The rounds that it took.
    pub rounds: usize,
}

impl Problem<'_> {
    /// Optimises holdings and paths together.
    pub fn solve(&self) -> Result<Solution, InvalidInput> {
        self.check()?;
        let (mut holdings, mut weights) = (self.equal_holdings(), self.shortest_only());
        let mut rounds = 0;
        loop {
            rounds += 1;
            let before = self.miss_ratios(&holdings);
            self.route(&before, &mut weights);
            self.allocate(&mut holdings, &weights);
            let after = self.miss_ratios(&holdings);
            if rounds == MOST_ROUNDS
                || before.iter().zip(&after).all(|(a, b)| (a - b).abs() <= SETTLED)
            {
                self.route(&after, &mut weights);
                return Ok(Solution { rounds, ..self.evaluate(holdings, weights) });
            }
        }
    }

    /// The baseline that optimises holdings for hits, and sends every miss down the shortest path.
    pub fn allocation_only(&self) -> Result<Solution, InvalidInput> {
        self.check()?;
        let (mut holdings, weights) = (self.equal_holdings(), self.shortest_only());
        Self { delay_weight: 0.0, ..self.clone() }.allocate(&mut holdings, &weights);
        Ok(self.evaluate(holdings, weights))
    }

    /// The baseline that optimises paths, with equal caches that never transcode.
    pub fn routing_only(&self) -> Result<Solution, InvalidInput> {
        self.check()?;
        let (holdings, mut weights) = (self.equal_holdings(), self.shortest_only());
        self.route(&self.miss_ratios(&holdings), &mut weights);
        Ok(self.evaluate(holdings, weights))
    }

    /// The best path weights for routers that miss these shares of their requests.
    pub fn weights_for(&self, misses: &[f64]) -> Result<Vec<Vec<f64>>, InvalidInput> {
        self.check()?;
        require(misses.len() == self.routers.len(), "each router needs a miss ratio")?;
        let mut weights = self.shortest_only();
        self.route(misses, &mut weights);
        Ok(weights)
    }

    /// What the given holdings and weights lead to, within the budgets or not.
    pub fn evaluate(&self, holdings: Vec<Holding>, weights: Vec<Vec<f64>>) -> Solution {
        let misses = self.miss_ratios(&holdings);
        let link_loads = self.loads(&misses, &weights);
        let (mut missed, mut transfer) = (0.0, 0.0);
        for ((router, miss), weights) in self.routers.iter().zip(&misses).zip(&weights) {
            missed += router.rate * miss;
            for (path, weight) in router.paths.iter().zip(weights) {
                let slowest = path
                    .iter()
                    .map(|&link| self.link_capacities[link])
                    .fold(f64::INFINITY, f64::min);
                transfer += router.rate * miss * weight * self.ladder.mean_size() / slowest;
            }
        }
        Solution {
            hit_ratio: 1.0 - missed / self.total_rate(),
            delay: link_loads.iter().map(|load| f64::from(KAPPA) * load.powi(KAPPA)).sum(),
            transfer_time: transfer / self.total_rate(),
            transcodes: self.transcodes(&holdings),
            link_loads,
            holdings,
            weights,
            rounds: 1,
        }
    }

    fn check(&self) -> Result<(), InvalidInput> {
        non_negative("the storage budget", self.storage_budget)?;
        non_negative("the transcoding budget", self.transcode_budget)?;
        non_negative("the load of other traffic", self.other_load)?;
        positive("the weight of delay", self.delay_weight)?;
        self.link_capacities
            .iter()
            .try_for_each(|&capacity| positive("a link's capacity", capacity))?;
        for router in &self.routers {
            non_negative("a router's request rate", router.rate)?;
            require(!router.paths.is_empty(), "a router has no path to the source")?;
            let known =
                router.paths.iter().flatten().all(|&link| link < self.link_capacities.len());
            require(known, "a path uses a link that does not exist")?;
        }
        positive("the routers' total request rate", self.total_rate())
    }

    fn total_rate(&self) -> f64 {
        self.routers.iter().map(|router| router.rate).sum()
    }

    fn equal_holdings(&self) -> Vec<Holding> {
        let fitting = self.storage_budget / self.routers.len() as f64 / self.ladder.total_size();
        let held = fitting.min(self.popularity.items() as f64);
        vec![Holding { all_rungs: held, held }; self.routers.len()]
    }

    fn shortest_only(&self) -> Vec<Vec<f64>> {
        self.routers
            .iter()
            .map(|router| (0..router.paths.len()).map(|path| f64::from(path == 0)).collect())
            .collect()
    }

    fn miss_ratios(&self, holdings: &[Holding]) -> Vec<f64> {
        holdings.iter().map(|holding| 1.0 - self.popularity.top(holding.held)).collect()
    }

    fn transcodes(&self, holdings: &[Holding]) -> f64 {
        let top_only = |holding: &Holding| {
            self.popularity.top(holding.held) - self.popularity.top(holding.all_rungs)
        };
        let requests: f64 = self
            .routers
            .iter()
            .zip(holdings)
            .map(|(router, held)| router.rate * top_only(held))
            .sum();
        requests * self.ladder.derived_share()
    }

    fn loads(&self, misses: &[f64], weights: &[Vec<f64>]) -> Vec<f64> {
        let mut loads = vec![self.other_load; self.link_capacities.len()];
        for ((router, miss), weights) in self.routers.iter().zip(misses).zip(weights) {
            let traffic = router.rate * miss * self.ladder.mean_size();
            for (path, weight) in router.paths.iter().zip(weights) {
                path.iter()
                    .for_each(|&link| loads[link] += traffic * weight / self.link_capacities[link]);
            }
        }
        loads
    }

    /// The function from a link's load to what more load on it costs, in hits a second.
    fn link_slope(&self) -> impl Fn(f64) -> f64 + use<> {
        let (weight, penalty) =
            (self.delay_weight * f64::from(KAPPA * KAPPA), 1e3 * self.total_rate());
        move |load| weight * load.powi(KAPPA - 1) + penalty * (load - SAFE_LOAD).max(0.0)
    }
}

/// The step in `0..=1` that minimises a convex function with the given slope.
fn best_step(slope: impl Fn(f64) -> f64) -> f64 {
    if slope(1.0) <= 0.0 {
        return 1.0;
    }
    let (mut low, mut high) = (0.0, 1.0);
    for _ in 0..30 {
        let middle = f64::midpoint(low, high);
        if slope(middle) < 0.0 { low = middle } else { high = middle }
    }
    low
}
