//! How often content is asked for, and so how many copies it needs.

use hearth_policy::Moment;
use hearth_policy::spread::copies_needed;
use hearth_policy::units::Rate;

/// Requests fade with this time constant: long enough to span an evening.
const MEMORY_SECONDS: f32 = 6.0 * 3600.0;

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
        self.faded(now) / observed * 3600.0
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
