//! A source's round trip and its jitter, smoothed as in RFC 6298.

use std::time::Duration;

/// One sample counts for at most this much more than twice the estimate: the source may have been busy.
const LEAST_STEP: Duration = Duration::from_millis(50);

#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct RoundTrip {
    smoothed: Duration,
    deviation: Duration,
    is_measured: bool,
}

impl RoundTrip {
    pub fn guessing(guess: Duration) -> Self {
        Self { smoothed: guess, deviation: guess / 8, is_measured: false }
    }

    pub fn record(&mut self, sample: Duration) {
        let sample = sample.min(self.smoothed * 2 + LEAST_STEP);
        if std::mem::replace(&mut self.is_measured, true) {
            self.deviation = (self.deviation * 3 + self.smoothed.abs_diff(sample)) / 4;
            self.smoothed = (self.smoothed * 3 + sample) / 4;
        } else {
            (self.smoothed, self.deviation) = (sample, sample / 8);
        }
    }

    pub fn typical(&self) -> Duration {
        self.smoothed
    }

    /// What most samples stay within, above the typical one.
    pub fn jitter(&self) -> Duration {
        self.deviation * 2
    }
}
