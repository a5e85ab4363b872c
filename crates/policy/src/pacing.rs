//! Keeps fast hits from luring a player to a rendition that only a slow origin has.
//!
//! A player takes a hit's speed for the network's, climbs, and stalls on the miss. While the origin
//! could not feed a rendition that no cache holds, hits are therefore delivered just below its bitrate.

use std::collections::VecDeque;
use std::time::Duration;

use crate::Moment;
use crate::units::Rate;

/// The median of this many transfers is the origin's speed, so a mishap or two slows nobody.
const SAMPLES: usize = 9;

/// An origin that has served no miss for this long gets the benefit of the doubt.
const MEMORY: Duration = Duration::from_secs(600);

/// Players climb to a rendition only when they measure more than its bitrate.
const BELOW_THE_RUNG: f64 = 0.9;

/// Players step down when their rendition takes more than about 70% of what they measure.
const ABOVE_THE_CURRENT: f64 = 1.5;

/// How fast an origin delivers a segment.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Speed {
    /// Until the first byte.
    pub latency: Duration,
    /// From then on.
    pub rate: Rate,
}

impl Speed {
    /// Whether segments of this `bitrate` and `duration` would arrive faster than they play.
    pub fn sustains(self, bitrate: Rate, duration: Duration) -> bool {
        let bytes = bitrate.bytes_per_second() * duration.as_secs_f64();
        self.latency.saturating_add(self.rate.time_for(bytes as u64)) < duration
    }
}

/// The latest transfers from one origin.
#[derive(Debug, Default)]
pub struct Gauge(VecDeque<(Moment, Speed)>);

impl Gauge {
    /// Adds a transfer.
    pub fn record(&mut self, speed: Speed, now: Moment) {
        self.0.truncate(SAMPLES - 1);
        self.0.push_front((now, speed));
    }

    /// Takes the word of a cache that is nearer to the origin.
    pub fn replace(&mut self, speed: Speed, now: Moment) {
        self.0.clear();
        self.record(speed, now);
    }

    /// The typical speed of late; of two in the middle, the faster.
    pub fn speed(&self, now: Moment) -> Option<Speed> {
        let recent = self.0.iter().filter(|(when, _)| now.saturating_sub(*when) < MEMORY);
        let (mut latencies, mut rates) = ([Duration::ZERO; SAMPLES], [Rate::ZERO; SAMPLES]);
        let mut count = 0;
        for (_, speed) in recent {
            (latencies[count], rates[count]) = (speed.latency, speed.rate);
            count += 1;
        }
        latencies[..count].sort_unstable();
        rates[..count].sort_unstable();
        Some(Speed { latency: latencies[count.checked_sub(1)? / 2], rate: rates[count / 2] })
    }
}

/// The rate at which to deliver hits of the `current` rendition, so that a player stays on it or
/// climbs, but not as far as `rung`. `None` if that rung is safe even when no cache holds it.
pub fn limit(origin: Speed, current: Rate, rung: Rate, duration: Duration) -> Option<Rate> {
    (rung > current && !origin.sustains(rung, duration))
        .then(|| rung.times(BELOW_THE_RUNG).max(current.times(ABOVE_THE_CURRENT)))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn kbit(rate: u64) -> Rate {
        Rate::from_bits_per_second(rate * 1000)
    }

    fn speed(latency_ms: u64, rate: u64) -> Speed {
        Speed { latency: Duration::from_millis(latency_ms), rate: kbit(rate) }
    }

    #[test]
    fn only_a_higher_rung_that_the_origin_cannot_feed_sets_a_limit() {
        let limit = |origin, rung| limit(origin, kbit(1000), kbit(rung), Duration::from_secs(2));
        assert_eq!(limit(speed(100, 4000), 3000), None);
        assert_eq!(limit(speed(100, 4000), 5000), Some(kbit(4500)));
        assert_eq!(limit(speed(600, 4000), 3000), Some(kbit(2700)));
        assert_eq!(limit(speed(0, 10), 1000), None);
        assert_eq!(limit(speed(0, 10), 1100), Some(kbit(1500)));
    }

    #[test]
    fn the_gauge_ignores_mishaps_follows_a_change_and_forgets() {
        let (fast, slow, now) = (speed(20, 9000), speed(3000, 100), Moment::ZERO);
        let mut gauge = Gauge::default();
        assert_eq!(gauge.speed(now), None);
        (0..20).for_each(|_| gauge.record(fast, now));
        (0..4).for_each(|_| gauge.record(slow, now));
        assert_eq!(gauge.speed(now), Some(fast));
        gauge.record(slow, now);
        assert_eq!((gauge.speed(now), gauge.speed(now + MEMORY)), (Some(slow), None));
    }
}
