//! What each router holds and each part wants. Between passes only what has changed is counted again.
//!
//! The result is that of a fresh count, so a plan that has settled stays settled in the next call.

use super::Part;
use super::coverage::{Coverage, Model, size};

/// A stripe that was in place when the pass began.
#[derive(Debug, Clone, Copy)]
pub(super) struct Held {
    pub worth: f32,
    pub upload: f32,
    pub bytes: u64,
    pub part: u32,
}

/// What one router holds.
#[derive(Debug, Clone, Default)]
pub(super) struct Holdings {
    pub used: u128,
    /// What it can expect to upload at the peak.
    pub upload: f32,
    /// What may be evicted, the cheapest last.
    pub evictable: Vec<Held>,
    pub has_changed: bool,
}

pub(super) struct Ledger {
    pub holdings: Vec<Holdings>,
    /// What each part's next stripe is worth; nothing if it wants none.
    pub wants: Vec<f32>,
    /// The parts whose stripes have changed since the last count.
    pub changed: Vec<bool>,
    /// The parts that have several lanes on one router.
    pub narrow: Vec<bool>,
}

impl Ledger {
    pub fn new(routers: usize, parts: usize) -> Self {
        let holdings = vec![Holdings::default(); routers];
        let (wants, changed, narrow) = (vec![0.0; parts], vec![true; parts], vec![false; parts]);
        Self { holdings, wants, changed, narrow }
    }

    /// Counts what has changed, and returns whether anything had.
    pub fn update(&mut self, model: &Model, parts: &[Part]) -> bool {
        let changed = || (0..parts.len()).filter(|&index| self.changed[index]);
        for stripe in changed().flat_map(|index| &parts[index].stripes) {
            self.holdings[stripe.router as usize].has_changed = true;
        }
        for router in self.holdings.iter_mut().filter(|router| router.has_changed) {
            router.evictable.retain(|held| !self.changed[held.part as usize]);
        }
        let mut coverage = Coverage::default();
        for index in changed() {
            let part = &parts[index];
            (self.wants[index], self.narrow[index]) = (0.0, false);
            if part.stripes.is_empty() && !model.may_want(part) {
                continue;
            }
            coverage.reset(model, part);
            for &stripe in &part.stripes {
                self.holdings[stripe.router as usize].evictable.push(Held {
                    worth: coverage
                        .best_worth(stripe.slices, model.sources[stripe.router as usize]),
                    upload: coverage.upload(stripe.slices),
                    bytes: size(part, stripe.slices),
                    part: index as u32,
                });
                coverage.add(model, stripe);
                self.narrow[index] |= coverage.lanes.iter().all(|lane| stripe.slices & !lane != 0);
            }
            self.wants[index] = coverage.want(model, 0).map_or(0.0, |want| want.worth);
        }
        for router in self.holdings.iter_mut().filter(|router| router.has_changed) {
            router.evictable.sort_by(|a, b| b.worth.total_cmp(&a.worth).then(a.part.cmp(&b.part)));
            router.used = router.evictable.iter().map(|held| u128::from(held.bytes)).sum();
            router.upload = router.evictable.iter().map(|held| held.upload).sum();
            router.has_changed = false;
        }
        let has_changed = self.changed.contains(&true);
        self.changed.fill(false);
        has_changed
    }
}
