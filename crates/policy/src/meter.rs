//! A peer's rate as measured, starting from the rate that it claims.

use std::time::Duration;

use crate::units::Rate;

/// A claim weighs as much as this much measuring, so a false one is soon outweighed.
const CLAIM_SECONDS: f64 = 0.15;

/// Measurements fade with this time constant, counted in time spent waiting for the peer.
const MEMORY_SECONDS: f64 = 1.5;

#[derive(Debug, Clone, Copy)]
pub(crate) struct Meter {
    bytes: f64,
    seconds: f64,
}

impl Meter {
    pub fn claiming(rate: Rate) -> Self {
        Self { bytes: rate.bytes_per_second() * CLAIM_SECONDS, seconds: CLAIM_SECONDS }
    }

    pub fn record(&mut self, bytes: u64, waited: Duration) {
        let seconds = waited.as_secs_f64();
        // A claim far above the truth would take many time constants to fade, so it is cut first.
        if bytes > 0 && seconds > CLAIM_SECONDS {
            self.bytes = self.bytes.min(4.0 * self.seconds * bytes as f64 / seconds);
        }
        let kept = (-seconds / MEMORY_SECONDS).exp();
        self.bytes = self.bytes * kept + bytes as f64;
        self.seconds = self.seconds * kept + seconds;
    }

    pub fn rate(&self) -> Rate {
        Rate::from_bits_per_second((self.bytes * 8.0 / self.seconds.max(1e-6)) as u64)
    }
}
