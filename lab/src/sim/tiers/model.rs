//! The settings of the `tiers` study, and the demand that they describe.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use anyhow::{Result, ensure};
use fastrand::Rng;
use hearth_planner::Popularity;
use hearth_policy::preload::Hours;
use hearth_policy::units::{BadValue, Rate, Span};
use hearth_policy::{Eviction, Policy, Theta};
use hearth_tracker::Rules;
use serde::{Deserialize, Serialize};

use crate::progress::Progress;
use crate::random::{exponential, normal, still_watching};
use crate::rig::{Line, Profile};
use crate::sim::day::{self, DAY, TimeOfDay};
use crate::sim::engine::{Accounts, Churn, Engine, Home, Network, Outcome, Preload, Viewing};
use crate::sim::{preload, within};

/// Requests drawn at a time, which keeps the popularity table in the processor's cache.
const BATCH: u64 = 1 << 14;
/// Leaving early means nothing for an item in one piece.
const PIECES_WHEN_LEAVING: u32 = 10;
/// Its multiples spread most evenly between whole numbers.
const GOLDEN_RATIO: f64 = 1.618_033_988_749_895;

/// A rate, or a uniform range of rates like `220kbit..250kbit`.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Bitrates(pub Rate, pub Rate);

impl FromStr for Bitrates {
    type Err = BadValue;

    fn from_str(text: &str) -> Result<Self, BadValue> {
        let (low, high) = ["..", "-", " to "]
            .iter()
            .find_map(|mark| text.split_once(mark))
            .unwrap_or((text, text));
        let (low, high): (Rate, Rate) = (low.parse()?, high.parse()?);
        Ok(Self(low.min(high), low.max(high)))
    }
}

impl fmt::Display for Bitrates {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}..{}", self.0, self.1)
    }
}

impl Serialize for Bitrates {
    fn serialize<S: serde::Serializer>(&self, output: S) -> Result<S::Ok, S::Error> {
        output.collect_str(self)
    }
}

hearth_policy::deserialize_from_text!(Bitrates);

/// One run of the study. `docs/simulator.md` explains each key.
#[derive(Debug, Clone, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
pub struct Tiers {
    pub(super) items: u32,
    pub(super) alpha: f64,
    pub(super) users: u32,
    pub(super) share: f64,
    pub(super) router_items: u32,
    pub(super) isp_items: u32,
    pub(super) uplink_mean: Rate,
    pub(super) uplink_sd: Rate,
    pub(super) isp_rate: Rate,
    pub(super) bitrate: Bitrates,
    pub(super) rate: f64,
    pub(super) seconds: Span,
    pub(super) warmup: u64,
    pub(super) requests: u64,
    pub(super) policy: Policy,
    pub(super) eviction: Eviction,
    pub(super) theta: Theta,
    pub(super) seed: u64,
    pub(super) offline: f64,
    pub(super) uptime: Span,
    pub(super) leave_early: f64,
    pub(super) pieces: Option<u32>,
    pub(super) buffer: Span,
    pub(super) read_ahead: Option<bool>,
    pub(super) startup: Option<Span>,
    pub(super) line: Option<Profile>,
    pub(super) rhythm: f64,
    pub(super) new_titles: f64,
    pub(super) preload: bool,
    pub(super) preload_share: f64,
    #[serde(serialize_with = "crate::sim::day::as_text")]
    pub(super) preload_hours: Hours,
    pub(super) preload_rate: Rate,
}

/// A rate in kbit/s.
pub const fn kbit(rate: u64) -> Rate {
    Rate::from_bits_per_second(rate * 1000)
}

impl Default for Tiers {
    fn default() -> Self {
        Self {
            items: 100_000,
            alpha: 0.8,
            users: 100_000,
            share: 0.1,
            router_items: 2,
            isp_items: 20_000,
            uplink_mean: kbit(500),
            uplink_sd: kbit(100),
            isp_rate: kbit(20_000),
            bitrate: Bitrates(kbit(220), kbit(250)),
            rate: 10.0,
            seconds: Span(Duration::from_secs(60)),
            warmup: 300_000,
            requests: 200_000,
            policy: Policy::default(),
            eviction: Eviction::default(),
            theta: Theta::default(),
            seed: 1,
            offline: 0.0,
            uptime: Span(Duration::from_secs(4 * 3600)),
            leave_early: 0.0,
            pieces: None,
            buffer: Span(Duration::from_secs(8)),
            read_ahead: None,
            startup: None,
            line: None,
            rhythm: 0.0,
            new_titles: 0.0,
            preload: false,
            preload_share: 1.0,
            preload_hours: Hours::Always,
            preload_rate: preload::RATE,
        }
    }
}

/// The churn of routers that are off for the `offline` share of the time.
pub fn churn(offline: f64, uptime: Span) -> Result<Option<Churn>> {
    within("offline", offline, 0.0, 0.999)?;
    let uptime = uptime.0.as_secs_f64();
    within("uptime", uptime, 1.0, 1e9)?;
    Ok((offline > 0.0).then(|| Churn { uptime, downtime: uptime * offline / (1.0 - offline) }))
}

/// Routers of one capacity, with normally distributed uplinks.
pub fn draw_routers(
    rng: &mut Rng,
    count: usize,
    capacity: u64,
    mean: Rate,
    deviation: Rate,
) -> Vec<Home> {
    let (mean, deviation) = (mean.bits_per_second() as f64, deviation.bits_per_second() as f64);
    let draw = |_| Home {
        uplink: Rate::from_bits_per_second(normal(rng, mean, deviation) as u64),
        capacity,
    };
    (0..count).map(draw).collect()
}

impl Tiers {
    /// The steps that [`Self::run`] reports.
    pub(super) fn steps(&self) -> u64 {
        self.warmup.saturating_add(self.requests)
    }

    pub(super) fn check(&self) -> Result<()> {
        within("items", self.items.into(), 1.0, 1e8)?;
        within("alpha", self.alpha, 0.0, 10.0)?;
        within("users", self.users.into(), 1.0, 1e8)?;
        within("share", self.share, 0.0, 1.0)?;
        within("rate", self.rate, 1e-4, 1e9)?;
        within("seconds", self.seconds.0.as_secs_f64(), 0.1, 1e6)?;
        within("requests", self.requests as f64, 1.0, 1e12)?;
        within("warmup", self.warmup as f64, 0.0, 1e12)?;
        within("leave_early", self.leave_early, 0.0, 100.0)?;
        within("pieces", self.pieces.unwrap_or(1).into(), 1.0, 1e4)?;
        ensure!(self.bitrate.0 > Rate::ZERO, "`bitrate` must be above zero");
        ensure!(self.isp_rate > Rate::ZERO, "`isp_rate` must be above zero");
        within("rhythm", self.rhythm, 0.0, 1.0)?;
        within("new_titles", self.new_titles, 0.0, 24.0)?;
        self.preloading()?;
        churn(self.offline, self.uptime).map(drop)
    }

    fn preloading(&self) -> Result<Preload> {
        let midnight = TimeOfDay::default();
        preload::settings(self.preload_share, self.preload_hours, self.preload_rate, midnight)
    }

    /// The time of the request after one at `now`.
    fn next_request(&self, rng: &mut Rng, mut now: f64) -> f64 {
        let level = |demand: f64| 1.0 + self.rhythm * (demand - 1.0);
        let peak = level(day::BUSIEST);
        // Requests come at the peak's rate, and are thinned to the hour's.
        loop {
            now += exponential(rng, (self.rate * peak).recip());
            if self.rhythm == 0.0 || rng.f64() * peak < level(day::demand_at(now)) {
                return now;
            }
        }
    }

    /// The title that has `rank` at `now`. Each rank passes to a new one in its own turn.
    fn title(&self, rank: usize, now: f64) -> u64 {
        let turn = (rank as f64 * GOLDEN_RATIO + 0.5).fract();
        let predecessors = (turn + now / DAY * self.new_titles) as u64;
        predecessors.wrapping_mul(self.items.into()).wrapping_add(rank as u64)
    }

    /// Simulates the run, or as a `baseline` the same with nothing placed. A seed gives the same requests under every policy.
    pub(super) fn run(&self, baseline: bool, progress: &Progress) -> Result<(Outcome, Accounts)> {
        let popularity = Popularity::zipf(self.items as usize, self.alpha)?;
        let mut seeds = Rng::with_seed(self.seed);
        let mut rng = seeds.fork();
        let (low, high) = (self.bitrate.0.bits_per_second(), self.bitrate.1.bits_per_second());
        let bitrates: Vec<Rate> =
            (0..self.items).map(|_| Rate::from_bits_per_second(rng.u64(low..=high))).collect();
        let read_ahead = self.read_ahead.unwrap_or(self.preload);
        let in_parts = self.leave_early > 0.0 || read_ahead || self.startup.is_some();
        let pieces = self.pieces.unwrap_or(if in_parts { PIECES_WHEN_LEAVING } else { 1 });
        let routers = (f64::from(self.users) * self.share).round() as usize;
        let capacity = u64::from(self.router_items) * u64::from(pieces);
        let network = Network {
            rules: Rules { policy: self.policy, theta: self.theta },
            eviction: self.eviction,
            routers: draw_routers(
                &mut seeds.fork(),
                routers,
                capacity,
                self.uplink_mean,
                self.uplink_sd,
            ),
            isp_capacity: u64::from(self.isp_items) * u64::from(pieces),
            isp_rate: self.isp_rate,
            churn: churn(self.offline, self.uptime)?,
            buffer: self.buffer.0.as_secs_f64(),
            read_ahead,
            startup: self.startup.map(|span| span.0),
            seed: seeds.u64(..),
        };
        let mut engine = if self.preload {
            Engine::overlapping(network, (!baseline).then_some(self.preloading()?))
        } else {
            Engine::new(network)
        };
        engine.set_lines(self.line.map(Line::from));
        let staying: Vec<f64> = (0..pieces)
            .map(|piece| still_watching(self.leave_early, f64::from(piece) / f64::from(pieces)))
            .collect();
        let mut now = 0.0;
        let mut draw = |request: u64| {
            now = self.next_request(&mut rng, now);
            let (item, patience) = (popularity.rank_at(rng.f64()), rng.f64());
            let bitrate = bitrates[item];
            let viewing = Viewing {
                home: rng.u32(..self.users),
                uses_peers: true,
                content: self.title(item, now).wrapping_mul(pieces.into()),
                pieces: staying.partition_point(|&share| share > patience) as u32,
                size: 1,
                bytes: (bitrate.bytes_per_second() * self.seconds.0.as_secs_f64()
                    / f64::from(pieces))
                .ceil() as u64,
                bitrate,
                weight: f64::from(request >= self.warmup),
            };
            (now, viewing)
        };
        for first in (0..self.steps()).step_by(BATCH as usize) {
            let batch: Vec<_> = (first..self.steps().min(first + BATCH)).map(&mut draw).collect();
            progress.advance(batch.len() as u64);
            batch.into_iter().for_each(|(now, viewing)| engine.watch(now, viewing));
        }
        Ok(engine.finish_with_accounts())
    }
}
