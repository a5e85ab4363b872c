//! A model of a video player: its buffer and its choice of bitrate. No I/O and no clock.
//!
//! Times count from the moment that the viewer pressed play.

use std::time::Duration;

use hearth_policy::units::Rate;
use serde::Serialize;

use super::scenario::{self, Abr};

// The rate adaptation follows the rule and the default constants of hls.js.
const HALF_LIVES: [f64; 2] = [3.0, 9.0];
const SHORTEST_SAMPLE: f64 = 0.05;
const FIRST_ESTIMATE: f64 = 500_000.0;
const MARGIN_TO_STAY: f64 = 0.95;
const MARGIN_TO_RISE: f64 = 0.7;

const MARGIN_OF_LAST_TWO: f64 = 0.85;

/// Twice the bitrate, less 5%: delivery that is paced at θ = 2x should not fail by a rounding.
const GOOD_SPEED: f64 = 1.9;

/// What one viewer saw.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub struct Experience {
    /// Until the first picture, or until the viewer left without one.
    pub startup_ms: f64,
    pub stalls: u64,
    pub stall_seconds: f64,
    pub played_seconds: f64,
    /// In bit/s, over what was played.
    pub mean_bitrate: f64,
    /// Seconds of video received for each second of downloading.
    pub speed: f64,
    pub gave_up: bool,
}

impl Experience {
    /// Whether it played without a stall and arrived at twice its bitrate.
    pub fn is_good(&self) -> bool {
        self.stalls == 0 && !self.gave_up && self.speed >= GOOD_SPEED
    }
}

/// One playback.
pub struct Player {
    settings: scenario::Player,
    segment: Duration,
    watch: Duration,
    /// The bitrate of each segment received.
    received: Vec<Rate>,
    /// When all that was received will have been played.
    runs_dry: Duration,
    startup: Duration,
    stalls: Vec<Duration>,
    downloading: Duration,
    /// Averages of throughput that start from zero, one for each half-life.
    averages: [f64; 2],
    sampled_seconds: f64,
    /// The throughput of the last two downloads.
    last_two: [f64; 2],
}

impl Player {
    /// A player whose viewer means to see `watch` of a title in segments of this duration.
    pub fn new(settings: scenario::Player, segment: Duration, watch: Duration) -> Self {
        Self {
            settings,
            segment,
            watch,
            received: Vec::new(),
            runs_dry: Duration::ZERO,
            startup: Duration::ZERO,
            stalls: Vec::new(),
            downloading: Duration::ZERO,
            averages: [0.0; 2],
            sampled_seconds: 0.0,
            last_two: [0.0; 2],
        }
    }

    /// When the buffer has room for another segment.
    pub fn next_request(&self) -> Duration {
        (self.runs_dry + self.segment).saturating_sub(self.settings.buffer.0)
    }

    /// The highest rung that the throughput carries and that should arrive before the buffer is dry.
    pub fn choose(&self, ladder: &[Rate], now: Duration) -> Rate {
        let buffer = self.runs_dry.saturating_sub(now).as_secs_f64();
        let fits = |rung: &&Rate| {
            if self.settings.abr == Abr::LastTwo {
                let slower = self.last_two[0].min(self.last_two[1]);
                return rung.bits_per_second() as f64 <= slower * MARGIN_OF_LAST_TWO;
            }
            let rises = self.received.last().is_none_or(|last| *rung > last);
            let usable = self.estimate() * if rises { MARGIN_TO_RISE } else { MARGIN_TO_STAY };
            let load = rung.bits_per_second() as f64 / usable;
            load <= 1.0 && load * self.segment.as_secs_f64() <= buffer
        };
        ladder.iter().rfind(fits).or(ladder.first()).copied().unwrap_or_default()
    }

    /// Takes in a whole segment that was asked for at `asked` and is complete at `now`.
    pub fn receive(&mut self, bitrate: Rate, asked: Duration, now: Duration) {
        self.wait_until(now);
        self.runs_dry = self.runs_dry.max(now) + self.segment;
        self.received.push(bitrate);
        self.downloading += now - asked;

        let seconds = (now - asked).as_secs_f64().max(SHORTEST_SAMPLE);
        let throughput = bitrate.bits_per_second() as f64 * self.segment.as_secs_f64() / seconds;
        for (average, half_life) in self.averages.iter_mut().zip(HALF_LIVES) {
            *average += (throughput - *average) * (1.0 - (-seconds / half_life).exp2());
        }
        self.sampled_seconds += seconds;
        self.last_two = [self.last_two[1], throughput];
    }

    /// When the segment received last begins to play.
    pub fn last_plays_at(&self) -> Duration {
        self.runs_dry.saturating_sub(self.segment)
    }

    /// When the viewer leaves unless another segment arrives: content, or out of patience.
    pub fn leaves_at(&self) -> Duration {
        let waited = self.startup + self.stalls.iter().sum::<Duration>();
        match self.video().checked_sub(self.watch) {
            Some(unwanted) => self.runs_dry - unwanted,
            None => self.runs_dry + self.settings.patience.0.saturating_sub(waited),
        }
    }

    /// Ends the playback. A wait that is still going on counts.
    pub fn finish(mut self, now: Duration) -> Experience {
        let wants_more = self.video() < self.watch;
        let gave_up = wants_more && now >= self.leaves_at();
        if wants_more {
            self.wait_until(now);
        }
        let played =
            (self.video() - self.runs_dry.saturating_sub(now).min(self.video())).min(self.watch);
        let bits = self.received.iter().zip(0..).map(|(bitrate, index)| {
            let seen = played.saturating_sub(self.segment * index).min(self.segment);
            bitrate.bits_per_second() as f64 * seen.as_secs_f64()
        });
        Experience {
            startup_ms: self.startup.as_secs_f64() * 1e3,
            stalls: self.stalls.len() as u64,
            stall_seconds: self.stalls.iter().sum::<Duration>().as_secs_f64(),
            played_seconds: played.as_secs_f64(),
            mean_bitrate: bits.sum::<f64>() / played.as_secs_f64().max(1e-9),
            speed: self.video().as_secs_f64() / self.downloading.as_secs_f64().max(1e-9),
            gave_up,
        }
    }

    fn wait_until(&mut self, now: Duration) {
        if self.received.is_empty() {
            self.startup = now;
        } else if now > self.runs_dry {
            self.stalls.push(now - self.runs_dry);
        }
    }

    fn video(&self) -> Duration {
        self.segment * self.received.len() as u32
    }

    /// The lower average, so that it falls quickly and rises slowly.
    fn estimate(&self) -> f64 {
        if self.received.is_empty() {
            return FIRST_ESTIMATE;
        }
        let unbiased = |(average, half_life): (f64, f64)| {
            average / (1.0 - (-self.sampled_seconds / half_life).exp2())
        };
        self.averages.into_iter().zip(HALF_LIVES).map(unbiased).fold(f64::INFINITY, f64::min)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SEGMENT: Duration = Duration::from_secs(2);

    fn kbit(count: u64) -> Rate {
        Rate::from_bits_per_second(count * 1000)
    }

    /// Watches over a line whose kbit/s depend on the segment's number. Returns each request too.
    fn watch(
        seconds: u64,
        ladder: &[u64],
        line: impl Fn(usize) -> u64,
    ) -> (Experience, Vec<(f64, u64)>) {
        let ladder: Vec<Rate> = ladder.iter().copied().map(kbit).collect();
        let mut player =
            Player::new(scenario::Player::default(), SEGMENT, Duration::from_secs(seconds));
        let (mut now, mut requests) = (Duration::ZERO, Vec::new());
        loop {
            let asked = now.max(player.next_request());
            let rung = player.choose(&ladder, asked);
            now = asked + kbit(line(requests.len())).time_for(rung.bits_per_second() / 4);
            if now > player.leaves_at() {
                let end = player.leaves_at();
                return (player.finish(end), requests);
            }
            player.receive(rung, asked, now);
            requests.push((asked.as_secs_f64(), rung.bits_per_second() / 1000));
        }
    }

    #[test]
    fn a_fast_line_fills_the_buffer_and_is_then_asked_once_a_segment() {
        let (seen, requests) = watch(20, &[2000], |_| 8000);
        let times: Vec<f64> = requests.iter().map(|request| request.0).take(7).collect();
        assert_eq!(times, [0.0, 0.5, 1.0, 1.5, 2.5, 4.5, 6.5]);
        let expected = Experience {
            startup_ms: 500.0,
            played_seconds: 20.0,
            mean_bitrate: 2e6,
            speed: 4.0,
            ..Experience::default()
        };
        assert_eq!(seen, expected);
        assert!(seen.is_good());
    }

    #[test]
    fn a_line_at_half_the_bitrate_stalls_before_every_segment() {
        let (seen, _) = watch(10, &[2000], |_| 1000);
        assert_eq!((seen.startup_ms, seen.stalls, seen.stall_seconds), (4000.0, 4, 8.0));
        assert!(!seen.gave_up && !seen.is_good());
        let (smooth_but_slow, _) = watch(10, &[2000], |_| 3000);
        assert!(smooth_but_slow.stalls == 0 && !smooth_but_slow.is_good());
    }

    #[test]
    fn a_dead_line_counts_as_a_stall_until_patience_ends() {
        let (seen, _) = watch(60, &[2000], |segment| if segment < 3 { 4000 } else { 0 });
        assert_eq!((seen.stalls, seen.stall_seconds, seen.played_seconds), (1, 19.0, 6.0));
        assert!(seen.gave_up);
        let (nothing, _) = watch(60, &[2000], |_| 0);
        assert_eq!(
            (nothing.startup_ms, nothing.mean_bitrate, nothing.gave_up),
            (20_000.0, 0.0, true)
        );
    }

    #[test]
    fn the_bitrate_starts_low_follows_the_line_and_rises_only_with_a_margin() {
        let ladder = [500, 1000, 2000];
        let (_, requests) = watch(80, &ladder, |segment| if segment < 10 { 10_000 } else { 1200 });
        let rungs: Vec<u64> = requests.iter().map(|request| request.1).collect();
        assert_eq!((rungs[0], rungs[1], rungs[9], rungs[39]), (500, 2000, 2000, 1000));
        assert!(watch(80, &ladder, |_| 2500).1.iter().all(|request| request.1 < 2000));
    }

    #[test]
    fn the_mean_bitrate_leaves_out_what_an_early_leaver_never_saw() {
        let (seen, requests) = watch(3, &[500, 2000], |_| 20_000);
        assert!(requests.len() > 3);
        assert_eq!((seen.played_seconds, seen.mean_bitrate), (3.0, 1e6));
    }
}
