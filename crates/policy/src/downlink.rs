//! What a router can count on from its ISP node: a round trip and a rate.

use std::collections::VecDeque;
use std::time::Duration;

use crate::units::Rate;

/// Samples of each kind that are kept.
const SAMPLES: usize = 16;

/// A shorter transfer says more of TCP's first window than of the line.
const SHORTEST_SAMPLE: u64 = 48 << 10;

/// What TCP sends in its first round trip after a pause. It then doubles with each.
pub const FIRST_WINDOW: f64 = 14_000.0;

/// A line that has not been measured is taken to be this fast.
const PRESUMED_RATE: Rate = Rate::from_bits_per_second(20_000_000);

/// The way from the ISP node to one router.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Downlink {
    /// With empty queues.
    pub round_trip: Duration,
    /// The best that it has lately delivered.
    pub rate: Option<Rate>,
}

impl Downlink {
    /// Whether round trips are too short to cost a player anything, as on a LAN.
    pub fn is_near(&self) -> bool {
        self.round_trip < Duration::from_millis(3)
    }

    /// Its rate, or a usual one if that is not known.
    pub fn presumed_rate(&self) -> Rate {
        self.rate.unwrap_or(PRESUMED_RATE)
    }

    /// From a request until the last of `bytes`, on a connection that has been idle.
    pub fn time_for(&self, bytes: u64) -> Duration {
        let rate = self.presumed_rate();
        let in_flight = rate.bytes_per_second() * self.round_trip.as_secs_f64();
        // Each doubling leaves the line idle for most of a round trip, until the window fills it.
        let doublings = ((bytes as f64).min(in_flight / 2.0) / FIRST_WINDOW).log2().max(0.0);
        self.round_trip.mul_f64(1.0 + doublings) + rate.time_for(bytes)
    }
}

/// The latest pings and transfers. Queues, slow readers and slow origins only make them worse, so the best counts.
#[derive(Debug, Default)]
pub struct DownlinkGauge {
    round_trips: VecDeque<Duration>,
    rates: VecDeque<Rate>,
}

impl DownlinkGauge {
    /// Adds a ping.
    pub fn record_ping(&mut self, round_trip: Duration) {
        self.round_trips.truncate(SAMPLES - 1);
        self.round_trips.push_front(round_trip);
    }

    /// Adds a body, timed from its reply's headers.
    pub fn record_transfer(&mut self, bytes: u64, time: Duration) {
        if bytes >= SHORTEST_SAMPLE {
            self.rates.truncate(SAMPLES - 1);
            self.rates.push_front(Rate::of(bytes, time));
        }
    }

    /// The estimate.
    pub fn read(&self) -> Downlink {
        let round_trip = self.round_trips.iter().min().copied().unwrap_or_default();
        Downlink { round_trip, rate: self.rates.iter().max().copied() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MS: Duration = Duration::from_millis(1);

    #[test]
    fn the_best_recent_sample_counts() {
        let mut gauge = DownlinkGauge::default();
        gauge.record_transfer(1000, MS);
        assert_eq!(gauge.read(), Downlink::default());
        [300, 25, 40].into_iter().for_each(|ms| gauge.record_ping(MS * ms));
        [100, 900].into_iter().for_each(|ms| gauge.record_transfer(500_000, MS * ms));
        assert_eq!(gauge.read(), Downlink { round_trip: MS * 25, rate: "40mbit".parse().ok() });
        (0..SAMPLES).for_each(|_| gauge.record_transfer(500_000, MS * 1000));
        assert_eq!(gauge.read().rate, "4mbit".parse().ok());
    }

    #[test]
    fn slow_start_costs_round_trips_until_the_line_is_full() {
        let line = Downlink { round_trip: MS * 50, rate: "35.84mbit".parse().ok() };
        let rounds = |bytes| {
            (line.time_for(bytes) - line.presumed_rate().time_for(bytes)).as_secs_f64() / 0.05
        };
        assert_eq!(
            [0, 14_000, 56_000, 112_000, 9_000_000].map(|it| rounds(it).round()),
            [1.0, 1.0, 3.0, 4.0, 4.0]
        );
    }
}
