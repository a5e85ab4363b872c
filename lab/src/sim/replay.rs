//! `hearth sim replay`: an operator's logs through the tiers, at several θ.

use std::collections::HashMap;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use hearth_policy::preload::Hours;
use hearth_policy::units::{Rate, Size, Span};
use hearth_policy::{Eviction, Policy, Theta};
use hearth_tracker::Rules;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::day::TimeOfDay;
use super::engine::{Accounts, Engine, Network, Outcome, Preload, TIERS, Viewing};
use super::findings::Findings;
use super::preload::{self, Comparison, compared};
use super::tiers::{churn, draw_routers, kbit, labelled};
use super::{in_parallel, within};
use crate::input::log;
use crate::input::trace::{Assumed, Extent, Trace, hash};
use crate::progress::Progress;
use crate::report::BarPlot;
use crate::rig::{Line, Profile};
use crate::settings::from_sets;
use crate::table::{Table, percent};

const BATCH: u64 = 1 << 14;
const ISP_CACHE: Size = Size(20 << 30);

/// The deployment that a trace is played through. `docs/simulator.md` explains each key.
#[derive(Debug, Clone, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
pub struct Homes {
    pub(crate) routers: Option<u32>,
    #[serde(alias = "cache_size")]
    pub(crate) disk: Size,
    #[serde(alias = "uplink")]
    pub(crate) uplink_mean: Rate,
    pub(crate) uplink_sd: Option<Rate>,
    pub(crate) isp_cache: Option<Size>,
    pub(crate) isp_rate: Rate,
    pub(crate) policy: Policy,
    pub(crate) eviction: Eviction,
    pub(crate) theta: Vec<Theta>,
    pub(crate) qoe: f64,
    pub(crate) warmup: f64,
    pub(crate) offline: f64,
    pub(crate) uptime: Span,
    pub(crate) seed: u64,
    pub(crate) bitrate: Rate,
    pub(crate) users: u32,
    pub(crate) rate: f64,
    pub(crate) object_size: Size,
    pub(crate) line: Option<Profile>,
    pub(crate) preload: bool,
    pub(crate) preload_share: f64,
    #[serde(serialize_with = "crate::sim::day::as_text")]
    pub(crate) preload_hours: Hours,
    pub(crate) preload_rate: Rate,
    pub(crate) log_begins: TimeOfDay,
}

impl Default for Homes {
    fn default() -> Self {
        Self {
            routers: None,
            disk: Size(8 << 30),
            uplink_mean: kbit(5000),
            uplink_sd: None,
            isp_cache: None,
            isp_rate: kbit(100_000),
            policy: Policy::default(),
            eviction: Eviction::default(),
            theta: [0.0, 1.0, 1.5, 2.0, 3.0].map(Theta::Multiple).to_vec(),
            qoe: 0.995,
            warmup: 0.0,
            offline: 0.0,
            uptime: Span(Duration::from_secs(4 * 3600)),
            seed: 1,
            bitrate: kbit(3000),
            users: 1000,
            rate: 10.0,
            object_size: Size(1_500_000),
            line: None,
            preload: false,
            preload_share: 0.5,
            preload_hours: Hours::Always,
            preload_rate: preload::RATE,
            log_begins: TimeOfDay::default(),
        }
    }
}

/// A trace's outcomes at each θ.
pub struct Sweep {
    routers: usize,
    without_routers: Outcome,
    runs: Vec<(Theta, Outcome)>,
    /// With `preload`, the accounts at the best θ.
    comparison: Option<Comparison>,
    /// The θ that leaves the ISP least to send among those that meet the target, or else the one with the best QoE.
    pub best: (Theta, Outcome),
    /// Whether that meets the target.
    pub meets_target: bool,
}

impl Homes {
    /// Checks the settings, and returns the defaults for missing columns.
    pub fn assumed(&self) -> Result<Assumed> {
        within("qoe", self.qoe, 0.0, 1.0)?;
        within("warmup", self.warmup, 0.0, 0.99)?;
        within("users", self.users.into(), 1.0, 1e8)?;
        within("rate", self.rate, 1e-4, 1e9)?;
        within("object_size", self.object_size.0 as f64, 1.0, 1e13)?;
        churn(self.offline, self.uptime)?;
        self.preloading()?;
        ensure!(!self.theta.is_empty(), "`theta` needs at least one value");
        ensure!(
            self.bitrate > Rate::ZERO && self.isp_rate > Rate::ZERO,
            "`bitrate` and `isp_rate` must be above zero"
        );
        Ok(Assumed { rate: self.rate, users: self.users.into(), size: self.object_size.0 })
    }

    fn preloading(&self) -> Result<Option<Preload>> {
        let Self { preload_share, preload_hours, preload_rate, log_begins, .. } = *self;
        let settings = preload::settings(preload_share, preload_hours, preload_rate, log_begins)?;
        Ok(self.preload.then_some(settings))
    }

    /// Plays `trace` without routers, and with them at each θ.
    pub fn sweep(&self, trace: &Trace) -> Result<Sweep> {
        // Hashes are in no meaningful order, so the first of them are a fair sample of the viewers.
        let homes: HashMap<u64, u32> = trace.clients.iter().copied().zip(0..).collect();
        let routers = self.routers.map_or(homes.len(), |routers| homes.len().min(routers as usize));
        let with_routers = self.theta.iter().map(|&theta| (theta, routers));
        let jobs: Vec<(Theta, usize)> = with_routers.chain([(Theta::default(), 0)]).collect();
        let passes = jobs.len() as u64 + u64::from(self.preload);
        let progress = Progress::new("replaying", trace.requests * passes);
        let preload = self.preloading()?;
        let results = in_parallel(&jobs, |&(theta, routers)| {
            self.play(trace, &homes, theta, routers, preload.filter(|_| routers > 0), &progress)
        })?;
        let outcomes: Vec<Outcome> = results.iter().map(|(outcome, _)| *outcome).collect();
        let runs: Vec<(Theta, Outcome)> =
            self.theta.iter().copied().zip(outcomes.iter().copied()).collect();
        let rank =
            |(_, outcome): &(Theta, Outcome)| (outcome.good_qoe.min(self.qoe), saving(outcome));
        let better = |best, at| if rank(&runs[at]) > rank(&runs[best]) { at } else { best };
        let at = (0..runs.len()).fold(0, better);
        let best = runs[at];
        let without = preload.map(|_| self.play(trace, &homes, best.0, routers, None, &progress));
        Ok(Sweep {
            comparison: without
                .transpose()?
                .map(|without| Comparison { with: results[at], without }),
            routers,
            without_routers: outcomes[runs.len()],
            meets_target: best.1.good_qoe >= self.qoe,
            runs,
            best,
        })
    }

    fn play(
        &self,
        trace: &Trace,
        homes: &HashMap<u64, u32>,
        theta: Theta,
        routers: usize,
        preload: Option<Preload>,
        progress: &Progress,
    ) -> Result<(Outcome, Accounts)> {
        let mut rng = fastrand::Rng::with_seed(self.seed);
        let deviation = self.uplink_sd.unwrap_or(self.uplink_mean.times(0.2));
        let network = Network {
            rules: Rules { policy: self.policy, theta },
            eviction: self.eviction,
            routers: draw_routers(&mut rng, routers, self.disk.0, self.uplink_mean, deviation),
            isp_capacity: self.isp_cache.unwrap_or(ISP_CACHE).0,
            isp_rate: self.isp_rate,
            churn: churn(self.offline, self.uptime)?,
            buffer: 0.0,
            read_ahead: false,
            startup: None,
            seed: rng.u64(..),
        };
        let mut engine = Engine::overlapping(network, preload);
        engine.set_lines(self.line.map(Line::from));
        let warmup = (self.warmup * trace.requests as f64) as u64;
        let mut played = 0;
        trace.replay_extents(|request, extent| {
            played += 1;
            if played % BATCH == 0 {
                progress.advance(BATCH);
            }
            let weight = |bytes: u64| if played > warmup { bytes as f64 } else { 0.0 };
            let now = request.time as f64 / 1e6;
            let first = match extent {
                Extent::Unshared => return engine.pass(now, request.bytes, weight(request.bytes)),
                Extent::Whole => 0,
                Extent::From(first) => first,
            };
            let (home, object) = (homes[&request.client], &trace.objects[&request.object]);
            let viewing = Viewing {
                home,
                // A player without a router asks the ISP directly.
                uses_peers: (home as usize) < routers,
                content: request.object,
                pieces: 1,
                size: object.size,
                bytes: request.bytes,
                bitrate: object.bitrate.unwrap_or(self.bitrate),
                weight: weight(request.bytes),
            };
            let end = first + request.bytes;
            let Some(pieces) = trace.pieces.get(&request.object) else {
                return engine.watch(now, viewing);
            };
            let parts = pieces.covering(first..end).map(|piece| {
                let bytes = piece.end.min(end) - piece.start.max(first);
                Viewing {
                    content: hash((request.object, piece.start)),
                    size: piece.end - piece.start,
                    bytes,
                    weight: weight(bytes),
                    ..viewing
                }
            });
            engine.watch_parts(now, parts.collect());
        })?;
        Ok(engine.finish_with_accounts())
    }
}

/// The share of the bytes that no longer leaves the ISP's node.
pub fn saving(outcome: &Outcome) -> f64 {
    outcome.share.of_routers()
}

impl Sweep {
    /// Adds what was replayed, the table of θ, and the answer.
    pub fn describe(&self, trace: &Trace, homes: &Homes, findings: &mut Findings) -> Result<()> {
        findings.say(format!(
            "{} requests for {} objects from {} viewers: {} over {:.1} hours.",
            trace.requests,
            trace.objects.len(),
            trace.clients.len(),
            Size(trace.bytes as u64),
            trace.seconds() / 3600.0,
        ));
        let mut table = Table::new(["θ"].iter().chain(&Outcome::COLUMNS));
        let mut bars = BarPlot::new("Who sends the bytes", "share of bytes", TIERS);
        let named = self.runs.iter().map(|(theta, outcome)| (theta.to_string(), outcome));
        for (name, outcome) in
            [("no routers".to_owned(), &self.without_routers)].into_iter().chain(named)
        {
            bars = bars.bar(&name, outcome.share.values());
            table.row([name].into_iter().chain(outcome.cells()));
        }
        let (theta, outcome) = self.best;
        findings.table(&table).say(format!(
            "At θ = {theta}, {} routers with {} and {} each take {} of the bytes off the ISP's node.\n\
             The origin sends {} of the bytes instead of {}. Good QoE is {}, which {} the target of {}.",
            self.routers,
            homes.disk,
            homes.uplink_mean,
            percent(saving(&outcome)),
            percent(outcome.origin_fetched),
            percent(self.without_routers.origin_fetched),
            percent(outcome.good_qoe),
            if self.meets_target { "meets" } else { "is the best of these θ but misses" },
            percent(homes.qoe),
        ));
        findings.report.bars(&bars)?;
        if let Some(comparison) = self.comparison {
            preload::describe(findings, &[(format!("θ = {theta}"), comparison)]);
        }
        Ok(())
    }
}

/// Says what was left out of a log, and what stood in for its missing columns.
pub fn describe_log(trace: &Trace, homes: &Homes) -> String {
    let mut lines = vec![trace.describe_skipped()];
    lines.extend(trace.missing.iter().map(|&column| match column {
        "time" => {
            format!("The log has no times: assuming rate = {} requests a second.", homes.rate)
        }
        "client" => {
            format!("The log names no viewers: assuming users = {}, at random.", homes.users)
        }
        _ => format!("The log has no sizes: assuming object_size = {}.", homes.object_size),
    }));
    if trace.objects.values().any(|object| object.bitrate.is_none()) {
        lines
            .push(format!("Where the log gives no bitrate: assuming bitrate = {}.", homes.bitrate));
    }
    if homes.preload && homes.preload_hours != Hours::Always {
        let begins = homes.log_begins;
        lines.push(format!(
            "For the routers' hours: assuming log_begins = {begins}, in their time."
        ));
    }
    if trace.partial > 0 {
        lines.push(format!("{} replies were ranges. All ranges of a URL count as one object, which flatters the caches.", trace.partial));
    }
    if let (requests @ 1.., bytes) = trace.unshared {
        lines.push(format!(
            "{requests} replies, {} of the bytes, have a reason not to be shared, and count for the origin.",
            percent(bytes / trace.bytes)
        ));
    }
    if trace.by_agents > 0 {
        lines.push(format!(
            "{} requests came from routers. What those had or got from neighbours is not in the log, so demand is understated.",
            trace.by_agents
        ));
    }
    lines.join("\n")
}

#[derive(Default, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
struct LogSettings {
    log: log::Options,
}

/// Replays `logs`.
pub fn study(logs: &[PathBuf], sets: &[String]) -> Result<Findings> {
    let (for_log, for_homes): (Vec<String>, Vec<String>) =
        sets.iter().cloned().partition(|set| set.starts_with("log."));
    let (homes, LogSettings { log }): (Homes, _) = (from_sets(&for_homes)?, from_sets(&for_log)?);
    let trace = Trace::read(logs, &log, homes.assumed()?)?;
    let sweep = homes.sweep(&trace)?;

    let mut findings = Findings::new("What routers would save", &homes)?;
    findings.say(describe_log(&trace, &homes));
    sweep.describe(&trace, &homes, &mut findings)?;
    let (theta, outcome) = sweep.best;
    let json = json!({
        "share": outcome.share,
        "good_qoe": outcome.good_qoe,
        "origin_fetched": outcome.origin_fetched,
        "theta": theta,
        "meets_target": sweep.meets_target,
        "saving": saving(&outcome),
        "routers": sweep.routers,
        "requests": trace.requests,
        "objects": trace.objects.len(),
        "clients": trace.clients.len(),
        "bytes": trace.bytes as u64,
        "seconds": trace.seconds(),
        "skipped": trace.skipped.values().sum::<u64>(),
        "skipped_by_reason": trace.skipped,
        "unshared": trace.unshared.0,
        "assumed": trace.missing,
        "without_routers": sweep.without_routers,
        "runs": sweep.runs.iter().map(|(theta, outcome)| labelled(outcome, json!({ "theta": theta }))).collect::<Vec<_>>(),
    });
    findings.json = compared(json, sweep.comparison);
    if let Some(first) = &trace.first_unreadable {
        eprintln!("hearth: skipped {first}");
    }
    Ok(findings)
}
