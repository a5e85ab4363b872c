//! The renditions of a segment.

use crate::error::{InvalidInput, non_negative, positive, require};

/// One rendition.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Rung {
    /// The size of one segment, in the unit of the capacities that it is used with.
    pub size: f64,
    /// Its part of the requests. A ladder scales these to sum to one.
    pub share: f64,
}

/// Renditions, largest first. All but the first can be derived from the first.
#[derive(Debug, Clone, PartialEq)]
pub struct Ladder(Vec<Rung>);

impl Ladder {
    /// A ladder from rungs in any order.
    pub fn new(mut rungs: Vec<Rung>) -> Result<Self, InvalidInput> {
        for rung in &rungs {
            positive("a rung's size", rung.size)?;
            non_negative("a rung's share of the requests", rung.share)?;
        }
        let total: f64 = rungs.iter().map(|rung| rung.share).sum();
        require(total > 0.0, "a ladder needs a rung that is requested")?;
        rungs.iter_mut().for_each(|rung| rung.share /= total);
        rungs.sort_by(|a, b| b.size.total_cmp(&a.size));
        Ok(Self(rungs))
    }

    /// A ladder whose rungs are all requested equally often.
    pub fn uniform(sizes: &[f64]) -> Result<Self, InvalidInput> {
        Self::new(sizes.iter().map(|&size| Rung { size, share: 1.0 }).collect())
    }

    /// The rungs, largest first.
    pub fn rungs(&self) -> &[Rung] {
        &self.0
    }

    /// The largest rung.
    pub fn top(&self) -> Rung {
        self.0[0]
    }

    /// The size of one segment in every rung.
    pub fn total_size(&self) -> f64 {
        self.0.iter().map(|rung| rung.size).sum()
    }

    /// The mean size of a request.
    pub fn mean_size(&self) -> f64 {
        self.0.iter().map(|rung| rung.size * rung.share).sum()
    }

    /// The part of the requests that is for a lower rung.
    pub fn derived_share(&self) -> f64 {
        1.0 - self.top().share
    }
}
