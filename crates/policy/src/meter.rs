//! A peer's rate as measured, starting from the rate that it claims.

use std::time::Duration;

use crate::units::Rate;

/// A claim first weighs as much as this much measuring, and nothing after `CLAIM_GONE` of it.
const CLAIM_SECONDS: f64 = 0.15;
const CLAIM_GONE: f64 = 0.5;

/// From this much measuring on, a claim counts for at most a few times what was measured.
const FIRST_EVIDENCE: f64 = 0.1;
const MOST_BELIEVED: f64 = 4.0;

/// Measurements fade with this time constant, counted in time spent waiting for the peer.
const MEMORY_SECONDS: f64 = 1.5;

#[derive(Debug, Clone, Copy)]
pub(crate) struct Meter {
    claim: f64,
    bytes: f64,
    seconds: f64,
}

impl Meter {
    pub fn claiming(rate: Rate) -> Self {
        Self { claim: rate.bytes_per_second(), bytes: 0.0, seconds: 0.0 }
    }

    pub fn set_claim(&mut self, rate: Rate) {
        self.claim = rate.bytes_per_second();
    }

    pub fn claim(&self) -> Rate {
        Rate::from_bits_per_second((self.claim * 8.0) as u64)
    }

    /// How much measuring the rate rests on.
    pub fn evidence(&self) -> Duration {
        Duration::from_secs_f64(self.seconds)
    }

    pub fn record(&mut self, bytes: u64, waited: Duration) {
        let seconds = waited.as_secs_f64();
        let kept = (-seconds / MEMORY_SECONDS).exp();
        self.bytes = self.bytes * kept + bytes as f64;
        self.seconds = self.seconds * kept + seconds;
    }

    pub fn rate(&self) -> Rate {
        let weight = CLAIM_SECONDS * (1.0 - self.seconds / CLAIM_GONE).max(0.0);
        let believable = if self.seconds > FIRST_EVIDENCE {
            MOST_BELIEVED * self.bytes / self.seconds
        } else {
            f64::MAX
        };
        let bytes = self.bytes + weight * self.claim.min(believable);
        Rate::from_bits_per_second((bytes * 8.0 / (self.seconds + weight)) as u64)
    }
}
