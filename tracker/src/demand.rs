//! How often content is asked for, and so how many copies it needs.

use std::hash::Hash;

use hearth_policy::Moment;
use hearth_policy::eviction::StableMap;
use hearth_policy::spread::copies_needed;
use hearth_policy::units::Rate;

/// Requests fade with this time constant: long enough to reach from one evening to the next.
const MEMORY_SECONDS: f32 = 24.0 * 3600.0;
/// Entries in each of the two generations of [`Unheld`]: about 10 MiB in all.
const GENERATION: usize = 1 << 16;

#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Demand {
    requests: f32,
    updated: u32,
    bytes: f32,
    theta: Rate,
}

impl Demand {
    pub fn record(&mut self, bytes: u64, theta: Rate, now: Moment) {
        let requests = self.faded(now) + 1.0;
        *self = Self { requests, updated: now.as_secs() as u32, bytes: bytes as f32, theta };
    }

    pub fn per_hour(&self, now: Moment) -> f32 {
        // A young tracker has not yet seen a full time constant of requests.
        let observed =
            MEMORY_SECONDS * (1.0 - (-now.as_secs_f32().max(60.0) / MEMORY_SECONDS).exp());
        // A cold miss is never counted, having no id yet, but the copy shows that it happened.
        let requests = if self.requests == 0.0 { 1.0 } else { self.faded(now) };
        requests / observed * 3600.0
    }

    pub fn copies_needed(&self, uplink: Rate, now: Moment) -> u32 {
        let load =
            Rate::from_bits_per_second((self.per_hour(now) / 3600.0 * self.bytes * 8.0) as u64);
        copies_needed(self.theta, load, uplink)
    }

    fn faded(&self, now: Moment) -> f32 {
        let age = (now.as_secs() as u32).saturating_sub(self.updated);
        self.requests * (-(age as f32) / MEMORY_SECONDS).exp()
    }
}

/// The demand for content that no router holds. Without it, every first copy looks like a title watched once.
#[derive(Debug)]
pub(crate) struct Unheld<C> {
    recent: StableMap<C, Demand>,
    older: StableMap<C, Demand>,
}

impl<C> Default for Unheld<C> {
    fn default() -> Self {
        Self { recent: StableMap::default(), older: StableMap::default() }
    }
}

impl<C: Copy + Eq + Hash> Unheld<C> {
    pub fn take(&mut self, content: C) -> Demand {
        self.recent
            .swap_remove(&content)
            .or_else(|| self.older.swap_remove(&content))
            .unwrap_or_default()
    }

    pub fn keep(&mut self, content: C, demand: Demand) {
        // Ids that were only announced would fill the table, and push real demand out.
        if demand.requests == 0.0 {
            return;
        }
        if self.recent.len() >= GENERATION {
            self.older = std::mem::take(&mut self.recent);
        }
        self.recent.insert(content, demand);
    }
}
