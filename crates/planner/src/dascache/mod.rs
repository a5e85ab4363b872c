//! Placement over a tree of caches, after Li, "Popularity-driven Caching Strategy for Dynamic Adaptive Streaming over
//! Information-Centric Networks".
//!
//! A request climbs towards the origin until a node holds its object. Each link is an M/G/1 queue, and the aim is the
//! least mean access time for a bit.

mod baselines;
mod exact;
mod heuristic;
mod model;
mod program;

pub use baselines::Periodic;
pub use model::{Evaluation, Problem};
use serde::Serialize;

/// A cache, and the link to its parent.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Node {
    /// The index of its parent, or `None` if the origin is next.
    pub parent: Option<usize>,
    /// The bits that it can hold.
    pub capacity: f64,
    /// The link's rate towards this node, in bit/s.
    pub link_rate: f64,
    /// The link's round trip when idle, in seconds.
    pub link_delay: f64,
}

/// Requests that enter the tree at one node for one object.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Demand {
    /// The node's index.
    pub node: usize,
    /// The object's index.
    pub object: usize,
    /// Requests a second.
    pub rate: f64,
}

/// For each node, the objects that it holds, in rising order.
pub type Placement = Vec<Vec<usize>>;

/// A placement and how good it is known to be.
#[derive(Debug, Clone, PartialEq, Serialize)]
pub struct Solution {
    /// What each node holds.
    pub placement: Placement,
    /// Its mean access time, in seconds a bit.
    pub access_time: f64,
    /// No placement beats this at the link delays that this one causes. If `exact`, none does at all.
    pub bound: f64,
    /// Whether every placement was accounted for.
    pub exact: bool,
    /// How often the link delays were recomputed.
    pub rounds: usize,
}

impl Solution {
    /// How far the access time may be above the best, as a fraction of the bound.
    pub fn gap(&self) -> f64 {
        if self.access_time > self.bound {
            self.access_time / self.bound.max(f64::MIN_POSITIVE) - 1.0
        } else {
            0.0
        }
    }
}

impl Problem {
    /// The exact solution if the case is small, or else the heuristic's.
    pub fn solve(&self) -> Solution {
        self.solve_reporting(|_| ())
    }

    /// [`Self::solve`], telling `progress` now and then what fraction of the most possible work is done.
    pub fn solve_reporting(&self, progress: impl FnMut(f64)) -> Solution {
        self.solve_exactly().unwrap_or_else(|| self.solve_heuristically(progress))
    }
}
