//! What a home's line does to packets, apart from its rate.

use std::time::Duration;

use fastrand::Rng;
use serde::{Deserialize, Serialize};

/// A usual kind of line.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Profile {
    /// 2 ms, with 0.5 ms of jitter.
    Fibre,
    /// 12 ms, with 3 ms of jitter and 0.05% loss.
    Dsl,
    /// 6 ms, with 20 ms of jitter.
    Jittery,
    /// 25 ms, with 8 ms of jitter.
    Far,
}

/// Each way of one line. The default leaves packets alone.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Line {
    /// The least time that a packet takes.
    pub delay: Duration,
    /// The most that is added to that. It is uniform from zero, and keeps packets in order.
    pub jitter: Duration,
    /// The fraction of packets lost.
    pub loss: f64,
}

impl From<Profile> for Line {
    fn from(profile: Profile) -> Self {
        let (delay, jitter, loss) = match profile {
            Profile::Fibre => (2_000, 500, 0.0),
            Profile::Dsl => (12_000, 3_000, 0.0005),
            Profile::Jittery => (6_000, 20_000, 0.0),
            Profile::Far => (25_000, 8_000, 0.0),
        };
        Self { delay: Duration::from_micros(delay), jitter: Duration::from_micros(jitter), loss }
    }
}

impl Line {
    /// Whether it leaves packets alone.
    pub fn is_ideal(&self) -> bool {
        *self == Self::default()
    }

    /// The time that one packet takes if none is before it; `None` if it is lost.
    pub(super) fn draw(&self, rng: &mut Rng) -> Option<Duration> {
        (rng.f64() >= self.loss).then(|| self.delay + self.jitter.mul_f64(rng.f64()))
    }

    /// As netem's options. Its jitter is to both sides, and keeps the order only with a `rate`.
    pub(super) fn netem(&self, limit: usize) -> String {
        let half = self.jitter / 2;
        let (mean, half) = ((self.delay + half).as_micros(), half.as_micros());
        format!("limit {limit} delay {mean}us {half}us loss {}% rate 100gbit", self.loss * 100.0)
    }
}
