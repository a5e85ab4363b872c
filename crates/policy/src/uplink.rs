//! How fast a router may upload without its household noticing.
//!
//! Two signs of a busy household are read, since each alone can miss it: queueing delay shows a
//! full link, and the WAN's counters show other traffic where a fair queue keeps the delay low.

use std::collections::VecDeque;
use std::time::Duration;

use crate::Moment;
use crate::units::Rate;

/// Sharing slows down above this queueing delay, which is beyond the line's jitter, and speeds up below half of it.
const TARGET_DELAY: Duration = Duration::from_millis(5);

/// A queue takes about this long to show a cut, so cuts are no closer together.
const CUT_INTERVAL: Duration = Duration::from_millis(250);

/// Enough to finish a group in a few seconds, and to notice when the link is free again.
const FLOOR: Rate = Rate::from_bits_per_second(48_000);

/// Where `auto` starts.
const FIRST_GUESS: Rate = Rate::from_bits_per_second(1_000_000);

/// Household traffic below this is chatter, and is ignored.
const CHATTER: Rate = Rate::from_bits_per_second(96_000);

const TRIED_BYTES: f64 = 4e6;

/// The video in a full packet, over its size on the line: the rest is Ethernet, IP, TCP, noise and yamux.
pub const PAYLOAD: f64 = 1408.0 / 1514.0;

/// One small packet goes back for every two full ones.
const ACKNOWLEDGEMENTS: f64 = 0.025;

/// Probes of the idle line from which its jitter is taken, and how many make it trustworthy.
const JITTER_SAMPLES: usize = 64;
const ENOUGH_JITTER_SAMPLES: usize = 32;

/// More than this on an idle line is somebody's queue.
const MOST_JITTER_US: i64 = 40_000;

/// Turns one-way delays, measured between two unsynchronised clocks, into queueing delay.
#[derive(Debug, Default)]
pub struct QueueGauge {
    /// The least delay of each recent half minute. Old ones go, since clocks drift.
    least: VecDeque<(u64, i64)>,
    recent: VecDeque<i64>,
    /// How much each probe of the idle line differed from the one before.
    steps: VecDeque<i64>,
}

impl QueueGauge {
    /// Records a probe sent at `sent` on our clock that arrived at `arrived` on the other's.
    pub fn record(&mut self, sent: Moment, arrived: Moment) {
        let delay = (arrived.as_micros() as i64).saturating_sub(sent.as_micros() as i64);
        let period = sent.as_secs() / 30;
        match self.least.back_mut() {
            Some((last, least)) if *last == period => *least = delay.min(*least),
            _ => self.least.push_back((period, delay)),
        }
        self.recent.push_back(delay);
        self.least.drain(..self.least.len().saturating_sub(4));
        self.recent.drain(..self.recent.len().saturating_sub(2));
    }

    /// Says that nothing else was being sent during the last two probes.
    pub fn learn_jitter(&mut self) {
        if let (Some(before), Some(last)) = (self.recent.front(), self.recent.get(1)) {
            self.steps.truncate(JITTER_SAMPLES - 1);
            self.steps
                .push_front(last.saturating_sub(*before).saturating_abs().min(MOST_JITTER_US));
        }
    }

    /// Whether the idle line has been probed enough.
    pub fn knows_jitter(&self) -> bool {
        self.steps.len() >= ENOUGH_JITTER_SAMPLES
    }

    /// The standing queue: one late probe alone is noise.
    ///
    /// Packets keep their order, so in a stream of them each waits for the slowest. That looks like
    /// a queue as long as the jitter, and no slower stream would shorten it.
    pub fn queueing_delay(&self) -> Duration {
        let base = self.least.iter().map(|(_, delay)| *delay).min().unwrap_or(0);
        let current = self.recent.iter().min().unwrap_or(&base);
        Duration::from_micros(
            current.saturating_sub(base).saturating_sub(self.jitter()).max(0) as u64
        )
    }

    /// From the steps between probes, which neither drifting clocks nor a few late probes move.
    fn jitter(&self) -> i64 {
        let mut steps = Vec::from(self.steps.clone());
        steps.sort_unstable();
        // In seven of eight cases, two uniform draws differ by less than 65% of their range.
        // Too little would throttle sharing for good, so this errs upward.
        steps.get(steps.len() * 7 / 8).map_or(0, |step| (step * 7 / 4).min(MOST_JITTER_US))
    }
}

/// The uplink over the last interval.
#[derive(Debug, Clone, Copy, Default)]
pub struct Reading {
    /// What Hearth sent.
    pub shared: Rate,
    /// What the WAN sent and received in all, if it has counters.
    pub wan: Option<(Rate, Rate)>,
    /// The queueing delay toward the ISP.
    pub delay: Duration,
}

/// The upload limit of the moment.
#[derive(Debug)]
pub struct Uplink {
    /// The configured limit; `None` finds it.
    ceiling: Option<Rate>,
    /// What the delay allows.
    window: Rate,
    /// The rate at which sharing alone last filled the link.
    knee: Option<Rate>,
    /// The largest window so far.
    widest: Rate,
    /// What the WAN is sending in all, and the most that it has.
    total: Rate,
    peak: Rate,
    /// What sharing has sent. Enough of it has filled the link or the limit, so the peak is one of them.
    shared_bytes: f64,
    household: Rate,
    /// What the household sent in the last interval alone.
    latest: Rate,
    /// What acknowledging the router's downloads takes of the uplink.
    acknowledgements: Rate,
    updated: Moment,
    last_cut: Moment,
}

impl Uplink {
    /// Starts at `ceiling`, or without one at a cautious guess.
    pub fn new(ceiling: Option<Rate>) -> Self {
        let window = ceiling.unwrap_or(FIRST_GUESS);
        let (updated, last_cut) = (Moment::ZERO, Moment::ZERO);
        Self {
            ceiling,
            window,
            knee: None,
            widest: window,
            total: Rate::ZERO,
            peak: Rate::ZERO,
            shared_bytes: 0.0,
            household: Rate::ZERO,
            latest: Rate::ZERO,
            acknowledgements: Rate::ZERO,
            updated,
            last_cut,
        }
    }

    /// The rate to upload at, headers included. Zero while the household leaves next to nothing: a trickle would only
    /// teach the neighbours that this router is slow.
    pub fn limit(&self) -> Rate {
        // Leaving half as much again as the household uses lets its transfers grow to the full link.
        let room = self.capacity().less(self.household.times(1.5));
        let window = self.window.less(self.acknowledgements).max(self.window.times(0.7));
        let limit = if self.household_is_busy() { window.min(room) } else { window };
        if self.household_is_busy() && limit < self.widest.min(self.capacity()).times(0.1) {
            Rate::ZERO
        } else {
            limit.max(self.floor())
        }
    }

    /// The rate to tell the tracker. While `auto` is still searching it aims high, to be tried.
    pub fn offer(&self) -> Rate {
        let searching = self.ceiling.is_none() && self.knee.is_none() && !self.household_is_busy();
        self.limit().times(if searching { 4.0 } else { 1.0 })
    }

    /// Whether sharing has given up most of its rate for the household's sake.
    pub fn is_yielding(&self) -> bool {
        self.household_is_busy() && self.limit() < self.widest.times(0.5)
    }

    /// Takes in a reading.
    pub fn update(&mut self, reading: Reading, now: Moment) {
        let elapsed = now.saturating_sub(std::mem::replace(&mut self.updated, now)).as_secs_f64();
        if let Some((sent, received)) = reading.wan {
            // Headers on what we share, and acknowledgements of downloads, are not the household's.
            let other = sent.less(reading.shared.times(1.12)).less(received.times(0.05));
            let blend = |old: Rate, new: Rate, seconds: f64| {
                let weight = 1.0 - (-elapsed / seconds).exp();
                [old.times(1.0 - weight), new.times(weight)].into_iter().sum()
            };
            // The total is slower, since what fills the modem's queue is not yet on the line.
            (self.household, self.total) =
                (blend(self.household, other, 0.4), blend(self.total, sent, 1.5));
            self.acknowledgements = received.times(ACKNOWLEDGEMENTS);
            // An upload must not wait for the average. One interval alone may be our own late packets.
            let sustained = other.min(std::mem::replace(&mut self.latest, other));
            if sustained > self.capacity().times(0.2) {
                self.household = self.household.max(other);
            }
            self.peak = self.peak.max(self.total);
            self.shared_bytes += reading.shared.bytes_per_second() * elapsed;
        }
        if reading.delay > TARGET_DELAY {
            self.cut(reading, now);
        } else if reading.delay < TARGET_DELAY / 2 {
            self.grow(reading.shared, elapsed);
        }
    }

    fn cut(&mut self, reading: Reading, now: Moment) {
        if now < self.last_cut + CUT_INTERVAL {
            return;
        }
        let first_of_a_series = now > self.last_cut + CUT_INTERVAL * 4;
        let is_alone = !self.household_is_busy() && self.acknowledgements < self.window.times(0.05);
        if first_of_a_series && is_alone && reading.shared > self.window.times(0.5) {
            self.knee = Some(self.window);
        }
        self.last_cut = now;
        // Enough to drain the queue by the next cut.
        let factor = (0.9 - reading.delay.div_duration_f64(CUT_INTERVAL)).max(0.6);
        self.window = self.window.times(factor).max(self.floor());
    }

    fn grow(&mut self, shared: Rate, seconds: f64) {
        let in_use = shared > self.window.times(0.7);
        let safe = self.knee.map_or(self.widest, |knee| knee.times(0.85));
        // Quick up to what is known to be safe; past it slowly, and only while the rate is tried.
        let (per_second, most): (f64, _) = match self.knee {
            _ if self.window < safe => (2.5, Some(safe)),
            None if in_use => (1.25, self.ceiling),
            Some(knee) if in_use && self.window > knee.times(1.1) => (1.15, self.ceiling),
            Some(_) if in_use => (1.015, self.ceiling),
            Some(_) if self.ceiling.is_some() => (1.01, self.ceiling),
            _ => return,
        };
        let grown = self.window.times(per_second.powf(seconds.min(2.0)));
        self.window = most.map_or(grown, |most| grown.min(most));
        self.widest = self.widest.max(self.window);
    }

    /// The link's rate as far as is known. The owner's limit stands for it until sharing has tried it.
    fn capacity(&self) -> Rate {
        if self.shared_bytes > TRIED_BYTES { self.peak } else { self.peak.max(self.widest) }
    }

    /// Whether the household is sending more than chatter.
    pub fn household_is_busy(&self) -> bool {
        self.household > CHATTER.max(self.capacity().times(0.08))
    }

    fn floor(&self) -> Rate {
        self.ceiling.map_or(FLOOR, |ceiling| ceiling.min(FLOOR))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LINK: f64 = 4e6;

    /// A first-in, first-out link that sharing always wants to fill.
    struct Bottleneck {
        uplink: Uplink,
        queued_bits: f64,
        now: Moment,
    }

    impl Bottleneck {
        fn new(ceiling: Option<f64>) -> Self {
            Self { uplink: Uplink::new(ceiling.map(rate)), queued_bits: 0.0, now: Moment::ZERO }
        }

        /// Returns the mean limit as a share of the link, and the mean delay in ms. A busy
        /// household takes all that sharing leaves, and a fair queue hides the delay.
        fn run(&mut self, seconds: u32, household: bool) -> (f64, f64) {
            let (mut shares, mut delays) = (0.0, 0.0);
            for _ in 0..seconds * 10 {
                let limit = self.uplink.limit().bits_per_second() as f64;
                let shared = if household { limit.min(LINK / 2.0) } else { limit };
                self.queued_bits = (self.queued_bits + (shared - LINK) / 10.0).max(0.0);
                let wan = rate(if household { LINK } else { shared.min(LINK) });
                let delay = Duration::from_secs_f64(self.queued_bits / LINK);
                self.now += Duration::from_millis(100);
                let reading = Reading { shared: rate(shared), wan: Some((wan, Rate::ZERO)), delay };
                self.uplink.update(reading, self.now);
                (shares, delays) = (shares + shared / LINK, delays + delay.as_secs_f64() * 1000.0);
            }
            (shares / f64::from(seconds * 10), delays / f64::from(seconds * 10))
        }
    }

    fn rate(bits: f64) -> Rate {
        Rate::from_bits_per_second(bits as u64)
    }

    #[test]
    fn a_limit_below_the_link_is_kept_exactly() {
        assert_eq!(Bottleneck::new(Some(LINK / 2.0)).run(30, false), (0.5, 0.0));
    }

    #[test]
    fn auto_and_too_high_a_limit_settle_just_under_the_link() {
        for ceiling in [None, Some(LINK * 3.0)] {
            let mut link = Bottleneck::new(ceiling);
            link.run(20, false);
            let (share, delay) = link.run(60, false);
            assert!(share > 0.75 && delay < 15.0, "{ceiling:?}: {share} of the link, {delay} ms");
        }
    }

    #[test]
    fn sharing_yields_on_counters_alone_and_recovers() {
        let mut link = Bottleneck::new(Some(LINK * 0.9));
        link.run(5, false);
        link.run(2, true);
        assert!(link.run(5, true).0 < 0.1 && link.uplink.is_yielding());
        link.run(3, false);
        assert!(link.run(5, false).0 > 0.85);
    }

    #[test]
    fn too_high_a_limit_still_yields_behind_a_fair_queue() {
        let mut link = Bottleneck::new(Some(LINK * 4.0));
        link.run(20, true);
        assert!(link.run(5, true).0 < 0.1);
    }

    #[test]
    fn a_household_upload_stops_sharing_within_two_readings() {
        let mut link = Bottleneck::new(Some(LINK));
        link.run(20, false);
        for _ in 0..2 {
            link.now += Duration::from_millis(100);
            let (shared, wan) = (rate(LINK * 0.9), Some((rate(LINK * 1.8), Rate::ZERO)));
            assert!(link.uplink.limit() > rate(LINK / 2.0));
            link.uplink.update(Reading { shared, wan, delay: Duration::ZERO }, link.now);
        }
        assert_eq!(link.uplink.limit(), Rate::ZERO);
    }

    #[test]
    fn the_jitter_of_the_idle_line_is_no_queue() {
        let mut gauge = QueueGauge::default();
        let mut probe = |at: u64, delay: u64, is_idle: bool| {
            gauge.record(Moment::from_millis(at * 40), Moment::from_millis(at * 40 + delay));
            is_idle.then(|| gauge.learn_jitter());
            gauge.queueing_delay()
        };
        // Squares modulo a prime are spread evenly enough.
        (0..40).for_each(|at| _ = probe(at, 6 + at * at * 37 % 101 / 5, true));
        assert_eq!([probe(40, 24, false), probe(41, 23, false)][1], Duration::ZERO);
        assert!([probe(42, 50, false), probe(43, 50, false)][1] > TARGET_DELAY);
    }

    #[test]
    fn the_gauge_ignores_clock_offset_and_one_late_probe() {
        let mut gauge = QueueGauge::default();
        let mut probe = |sent: u64, delay: u64| {
            gauge.record(Moment::from_millis(90_000 + sent), Moment::from_millis(sent + delay));
            gauge.queueing_delay().as_millis()
        };
        assert_eq!(
            [probe(0, 5), probe(100, 200), probe(200, 5), probe(300, 45), probe(400, 55)],
            [0, 0, 0, 0, 40]
        );
    }
}
