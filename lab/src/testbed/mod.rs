//! `hearth testbed`: real daemons, modelled viewers and shaped links, from a scenario file.

mod content;
mod figures;
mod household;
mod measure;
mod player;
mod preload;
mod results;
mod scenario;
mod script;
mod site;
mod stats;
pub(crate) mod study;
mod targets;
mod transcoding;
mod viewer;

use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use hearth_policy::units::Rate;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use self::figures::Outcome;
use self::results::Results;
use self::scenario::Mode;
use self::site::Site;
use self::study::{SHIPPED, Study};
use crate::command::{Common, INTERRUPTED, print};
use crate::nodes;
use crate::rig::{Network, interrupted};
use crate::table::Table;

/// The arguments of `hearth testbed`.
#[derive(clap::Args)]
pub struct Args {
    /// A scenario file, or the name of a shipped scenario. Without it, they are listed
    scenario: Option<String>,
    /// Run only this variant; may be repeated
    #[arg(long, value_name = "NAME")]
    variant: Vec<String>,
    /// The folder for results.json, report.html and the logs [default: a new one in ./reports]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Check the scenario and show its runs, without making them
    #[arg(long)]
    check: bool,
    #[command(flatten)]
    common: Common,
}

/// Runs the scenario that `args` names.
pub fn run(args: Args) -> Result<ExitCode> {
    let Some(source) = &args.scenario else { return list(args.common.json) };
    if source == transcoding::NAME {
        return transcoding::run(&args, || output_folder(args.out.as_deref(), source));
    }
    if nodes::STUDIES.iter().any(|(name, _)| name == source) {
        ensure!(args.variant.is_empty(), "`{source}` has no variants to choose from");
        let folder = || output_folder(args.out.as_deref(), source);
        return nodes::run(source, &args.common, args.check, folder);
    }
    let mut study = Study::load(source, &args.common.set)?;
    study.keep(&args.variant)?;
    for (key, _) in args.common.set.iter().filter_map(|set| set.split_once('=')) {
        let variants = study.overriders(key.trim());
        if !variants.is_empty() {
            eprintln!(
                "These variants set `{key}` themselves and keep their value: {}",
                variants.join(", ")
            );
        }
    }
    // Many homes need more descriptors than the usual soft limit. If it stays, they will say so.
    let limit = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
    tokio::runtime::Runtime::new()?.block_on(conduct(&study, &args))
}

async fn conduct(study: &Study, args: &Args) -> Result<ExitCode> {
    let interrupted = interrupted()?;
    for run in &study.runs {
        Site::new(run, Mode::Loopback)
            .and_then(|site| site.check(run))
            .with_context(|| run.name())?;
    }
    if args.check {
        return outline(study, args.common.json);
    }
    let mode = choose_network(study)?;
    ensure!(
        mode == Mode::Namespaces || study.runs.iter().all(|run| run.scenario.household.is_none()),
        "`household` measures a shaped link, and loopback has none; run as root, with `network` left at \"auto\""
    );
    let folder = output_folder(args.out.as_deref(), &study.name)?;

    let mut outcomes = Vec::new();
    let ending = tokio::select! {
        biased;
        () = interrupted => Ok(ExitCode::from(INTERRUPTED)),
        made = make_runs(study, mode, &folder, &mut outcomes) => made.map(|()| ExitCode::SUCCESS),
    };
    if outcomes.is_empty() {
        // Goes only if no log was left in it.
        let _ = args.out.is_none() && std::fs::remove_dir(&folder).is_ok();
        return ending;
    }
    let results = Results::new(study, &args.common.set, mode, &outcomes);
    let printed = print(if args.common.json { results.json()? } else { results.text() });
    results.write(&folder).and(printed)?;
    eprintln!("\nThe report is {}", folder.join("report.html").display());
    let wrong: u64 = outcomes.iter().map(|outcome| outcome.figures.wrong_segments).sum();
    ensure!(wrong == 0, "viewers received {wrong} segments that differ from the origin's");
    ending
}

/// Settles `auto` by building a network of one home.
fn choose_network(study: &Study) -> Result<Mode> {
    let groups = study.runs.iter().flat_map(|run| run.scenario.homes.values());
    let line = groups.map(scenario::Group::line).find(|line| !line.is_ideal());
    let trial = || {
        let rate = Rate::from_bits_per_second(1_000_000);
        let network = Network::new([line.unwrap_or_default()], 0)?;
        network.shape(0, rate, Duration::from_millis(50), rate)
    };
    let mode = study.base.network;
    match (mode != Mode::Loopback).then(trial) {
        Some(Ok(())) => return Ok(Mode::Namespaces),
        Some(Err(error)) if mode == Mode::Auto => eprintln!(
            "Using loopback and the agents' own limits. Shaped links need root and iproute2: {error:#}"
        ),
        Some(Err(error)) => return Err(error.context("shaped links need Linux, root and iproute2")),
        None => {}
    }
    if line.is_some() {
        eprintln!(
            "Loopback has no delay, jitter or loss, so the figures will be better than on the scenario's lines."
        );
    }
    Ok(Mode::Loopback)
}

async fn make_runs(
    study: &Study,
    mode: Mode,
    folder: &Path,
    outcomes: &mut Vec<Outcome>,
) -> Result<()> {
    for (run, number) in study.runs.iter().zip(1..) {
        let (homes, seconds) = (run.script.homes.len(), run.script.length().as_secs());
        eprintln!(
            "Run {number} of {}: {} ({homes} homes, about {seconds} s)",
            study.runs.len(),
            run.name()
        );
        let mut site = Site::new(run, mode)?;
        let made = async {
            let warm_bytes = site.start(run).await?;
            let placed = preload::place(&mut site, run).await?;
            let mut outcome = measure::measure(&mut site, run).await?;
            outcome.figures.warm_bytes = warm_bytes;
            if let Some(placed) = placed {
                outcome.figures.preload = Some(placed.after_viewing(&site, run).await?);
            }
            outcomes.push(outcome);
            anyhow::Ok(())
        };
        let made = made.await;
        let log = folder.join(format!("run-{number}.log"));
        let saved = site.save_log(&log);
        made.with_context(|| {
            format!("{} failed (the daemons' logs are in {})", run.name(), log.display())
        })?;
        saved?;
    }
    Ok(())
}

/// The folder that was asked for, or else one that holds no earlier results.
fn output_folder(asked: Option<&Path>, name: &str) -> Result<PathBuf> {
    let fresh = || {
        (1..)
            .map(|number| PathBuf::from(format!("reports/{name}-{number}")))
            .find(|path| !path.exists())
    };
    let folder = asked.map(Path::to_owned).or_else(fresh).unwrap_or_default();
    std::fs::create_dir_all(&folder)
        .with_context(|| format!("cannot make {}; choose another --out", folder.display()))?;
    Ok(folder)
}

fn outline(study: &Study, json: bool) -> Result<ExitCode> {
    let mut table = Table::new(["Run", "Homes", "Viewers", "Outages", "Seconds"]);
    let mut runs = Vec::new();
    for run in &study.runs {
        let script = &run.script;
        let counts = [
            script.homes.len(),
            script.viewings.len(),
            script.outages.len(),
            script.length().as_secs() as usize,
        ];
        table.row([run.name()].into_iter().chain(counts.map(|count| count.to_string())));
        let [homes, viewers, outages, seconds] = counts;
        runs.push(serde_json::json!({"name": run.name(), "homes": homes, "viewers": viewers, "outages": outages, "seconds": seconds}));
    }
    print(if json { serde_json::to_string_pretty(&runs)? } else { table.to_string() })?;
    Ok(ExitCode::SUCCESS)
}

fn list(json: bool) -> Result<ExitCode> {
    let mut table = Table::new(["Scenario", "What it shows"]);
    let mut descriptions = serde_json::Map::new();
    for (name, text) in SHIPPED {
        let description = Study::read(name, text, &[])?.base.description;
        table.row([name, &description]);
        descriptions.insert(name.to_owned(), description.into());
    }
    for (name, description) in
        nodes::STUDIES.into_iter().chain([(transcoding::NAME, transcoding::DESCRIPTION)])
    {
        table.row([name, description]);
        descriptions.insert(name.to_owned(), description.into());
    }
    print(if json { serde_json::to_string_pretty(&descriptions)? } else { table.to_string() })?;
    Ok(ExitCode::SUCCESS)
}
