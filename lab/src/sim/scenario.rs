//! `hearth sim scenario`: a testbed scenario through the simulator, with the same homes, titles and viewings.

use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use hearth_policy::units::{Rate, Size, Span};
use hearth_policy::uplink::PAYLOAD;
use hearth_tracker::Rules;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::json;

use super::engine::{Engine, Home, Network, Outcome, Shares, TIERS, Viewing};
use super::findings::{Findings, Output};
use crate::report::BarPlot;
use crate::settings::read_text;
use crate::table::{Table, percent};
use crate::testbed::study::{Run, Study};

/// The ISP node's default for `startup`.
const STARTUP: Duration = Duration::from_millis(100);

/// The arguments of `hearth sim scenario`.
#[derive(clap::Args)]
pub struct Args {
    /// A scenario file, or the name of a shipped scenario
    scenario: String,
    /// Only this variant; may be repeated
    #[arg(long, value_name = "NAME")]
    variant: Vec<String>,
    /// Also run the scenario on real daemons, and compare
    #[arg(long)]
    testbed: bool,
    /// Compare with the results.json of an earlier testbed run
    #[arg(long, value_name = "FILE", conflicts_with = "testbed")]
    against: Option<PathBuf>,
    #[command(flatten)]
    output: Output,
}

/// The part of the testbed's results that is compared.
#[derive(Deserialize)]
struct Measured {
    scenario: String,
    set: Vec<String>,
    runs: Vec<MeasuredRun>,
}

#[derive(Deserialize)]
struct MeasuredRun {
    name: String,
    figures: MeasuredFigures,
}

#[derive(Deserialize)]
struct MeasuredFigures {
    share: Shares,
}

impl Args {
    pub fn run(&self) -> Result<()> {
        self.output.show("scenario", |sets| self.compare(sets))
    }

    fn compare(&self, sets: &[String]) -> Result<Findings> {
        let mut study = Study::load(&self.scenario, sets)?;
        study.keep(&self.variant)?;
        let outcomes = study.runs.iter().map(|run| simulate(run).with_context(|| run.name()));
        let outcomes: Vec<Outcome> = outcomes.collect::<Result<_>>()?;
        let measured = self.measured(sets)?;
        if let Some(Measured { scenario, set, .. }) = &measured {
            ensure!(
                *scenario == study.name && set == sets,
                "those results are of `{scenario}` with the settings {set:?}"
            );
        }

        let title = format!("{} in the simulator", study.name);
        let mut findings =
            Findings::new(&title, &json!({ "scenario": self.scenario, "set": sets }))?;
        let mut table = Table::new(
            ["run", "by"]
                .iter()
                .chain(&TIERS)
                .chain(measured.is_some().then_some(&"largest difference")),
        );
        let mut bars = BarPlot::new("Who sends the bytes", "share of bytes", TIERS);
        let mut entries = Vec::new();
        for (run, outcome) in study.runs.iter().zip(outcomes) {
            let name = run.name();
            let real =
                measured.iter().flat_map(|measured| &measured.runs).find(|real| real.name == name);
            let real = real.map(|real| real.figures.share);
            let difference = real.map(|real| {
                let pairs = real.values().into_iter().zip(outcome.share.values());
                pairs.map(|(a, b)| (a - b).abs()).fold(0.0, f64::max)
            });
            for (by, share, difference) in
                [("simulator", Some(outcome.share), None), ("testbed", real, difference)]
            {
                let Some(share) = share else { continue };
                table.row(
                    [name.clone(), by.into()]
                        .into_iter()
                        .chain(share.values().into_iter().chain(difference).map(percent)),
                );
                bars = bars.bar(&format!("{name}, {by}"), share.values());
            }
            entries.push(json!({ "name": name, "share": outcome.share, "testbed": real, "largest_difference": difference }));
        }
        findings.table(&table).report.bars(&bars)?;
        findings.json = json!({ "runs": entries });
        Ok(findings)
    }

    fn measured(&self, sets: &[String]) -> Result<Option<Measured>> {
        if let Some(path) = &self.against {
            let results = serde_json::from_str(&read_text(path)?);
            return results
                .with_context(|| format!("{} is not a testbed's results.json", path.display()));
        }
        if !self.testbed {
            return Ok(None);
        }
        let mut testbed = Command::new(std::env::current_exe()?);
        testbed.args(["testbed", "--json"]).args(sets.iter().map(|set| format!("--set={set}")));
        testbed
            .args(self.variant.iter().map(|name| format!("--variant={name}")))
            .args(["--", &self.scenario]);
        let output =
            testbed.stderr(Stdio::inherit()).output().context("cannot start the testbed")?;
        ensure!(output.status.success(), "the testbed failed");
        Ok(serde_json::from_slice(&output.stdout)?)
    }
}

/// A daemon's setting, from the first of `configs` that has it.
fn setting<T: DeserializeOwned>(configs: &[&toml::Table], key: &str) -> Result<Option<T>> {
    let value = configs.iter().find_map(|config| config.get(key));
    value.map(|value| value.clone().try_into().with_context(|| format!("`{key}`"))).transpose()
}

/// Every viewer watches the top rung: the simulator has no rate adaptation.
fn simulate(Run { scenario, script, .. }: &Run) -> Result<Outcome> {
    let catalogue = &scenario.catalogue;
    ensure!(
        !catalogue.live
            && scenario.household.is_none()
            && script.outages.iter().all(|outage| outage.home.is_some()),
        "the simulator has no live titles, household uploads or faults of the ISP node"
    );
    ensure!(
        !scenario.player.direct && scenario.homes.values().all(|group| group.warm_rung.is_none()),
        "simulated viewers watch the top rung through their routers; leave out `warm_rung` and `player.direct`"
    );
    ensure!(
        scenario.preload.is_none(),
        "`preload` in a scenario needs real daemons; run it with `hearth testbed`, or choose a --variant without it"
    );
    let (bitrate, segments, segment) =
        (catalogue.top_rung(), catalogue.segments(), catalogue.segment.0);
    let bytes = catalogue.segment_bytes(bitrate);
    let mut routers = Vec::new();
    for home in &script.homes {
        let group = &scenario.homes[&home.group];
        let configs = [&group.agent, &scenario.agent];
        // `auto` is no rate, and finds the link's.
        let limit: Option<Rate> = setting(&configs, "upload").unwrap_or(None);
        routers.push(Home {
            uplink: limit.unwrap_or(home.uplink).min(home.uplink).times(PAYLOAD),
            capacity: setting(&configs, "cache_size")?
                .map_or(catalogue.home_cache(group), |Size(size)| size),
        });
    }
    let isp = [&scenario.isp];
    let mut engine = Engine::new(Network {
        rules: Rules {
            policy: setting(&isp, "policy")?.unwrap_or_default(),
            theta: setting(&isp, "theta")?.unwrap_or_default(),
        },
        eviction: setting(&[&scenario.agent, &scenario.isp], "eviction")?.unwrap_or_default(),
        routers,
        isp_capacity: setting(&isp, "cache_size")?.map_or(u64::MAX, |Size(size)| size),
        isp_rate: scenario.homes.values().map(|group| group.downlink).max().unwrap_or(bitrate),
        churn: None,
        buffer: scenario.player.buffer.0.saturating_sub(segment).as_secs_f64(),
        read_ahead: true,
        startup: Some(setting(&isp, "startup")?.map_or(STARTUP, |Span(startup)| startup)),
        seed: scenario.seed,
    });
    engine.set_lines(script.homes.iter().map(|home| scenario.homes[&home.group].line()));
    let viewing = |home: usize, title: usize, pieces: u64| Viewing {
        home: home as u32,
        uses_peers: true,
        content: title as u64 * segments,
        pieces: pieces.min(segments) as u32,
        size: bytes,
        bytes,
        bitrate,
        weight: 1.0,
    };
    for (index, home) in script.homes.iter().enumerate() {
        home.warm_titles.iter().for_each(|&title| engine.preload(viewing(index, title, segments)));
    }

    let mut switches: Vec<_> = (script.outages.iter())
        .flat_map(|outage| {
            [(Some(outage.from), false), (outage.until, true)]
                .map(|(at, on)| Some((at?, outage.home?, on)))
        })
        .flatten()
        .collect();
    switches.sort_unstable();
    let mut switches = switches.into_iter().peekable();
    for watched in &script.viewings {
        while let Some((at, home, on)) = switches.next_if(|&(at, ..)| at <= watched.start) {
            engine.switch(at.as_secs_f64(), home as u32, on);
        }
        // A viewer who leaves early has also fetched a buffer's worth.
        let fetched =
            (watched.end() - watched.start + scenario.player.buffer.0).div_duration_f64(segment);
        engine.watch(
            watched.start.as_secs_f64(),
            viewing(watched.home, watched.title, fetched as u64),
        );
    }
    switches.for_each(|(at, home, on)| engine.switch(at.as_secs_f64(), home as u32, on));
    Ok(engine.finish())
}
