//! `hearth testbed transcoding`: each strategy under the same Zipf demand for real video.

mod catalogue;

use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use fastrand::Rng;
use hearth_planner::{Ladder, Popularity, paint};
use serde::{Deserialize, Serialize};
use serde_json::json;

use self::catalogue::{Catalogue, RUNGS};
use super::scenario::not_among;
use crate::command::{INTERRUPTED, print};
use crate::progress::Progress;
use crate::report::Report;
use crate::rig::{Daemon, LOOPBACK, Launcher, Origin, Status, interrupted};
use crate::settings::from_sets;
use crate::table::{Table, megabytes, percent};

pub const NAME: &str = "transcoding";
pub const DESCRIPTION: &str =
    "What each transcoding strategy costs, in origin bytes and CPU seconds";

const STRATEGIES: [&str; 4] = ["all-rates", "top-only", "paint", "lyapunov"];

#[derive(Clone, Copy, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
struct Keys {
    titles: usize,
    segments: usize,
    alpha: f64,
    cache: f64,
    warmup: usize,
    requests: usize,
    fetch_price: f64,
    cpu_price: f64,
    seed: u64,
}

impl Default for Keys {
    fn default() -> Self {
        Self {
            titles: 2,
            segments: 50,
            alpha: 0.9,
            cache: 0.1,
            warmup: 300,
            requests: 500,
            fetch_price: 0.1,
            cpu_price: 0.01,
            seed: 1,
        }
    }
}

/// What one strategy used after the warm-up.
#[derive(Serialize)]
struct Run {
    strategy: &'static str,
    /// As the origin counts them.
    origin_bytes: u64,
    cpu_seconds: f64,
    exact: u64,
    derived: u64,
    misses: u64,
    cost: f64,
    /// The node's own account, at the end.
    status: serde_json::Value,
}

/// Runs the strategies that `args` names, or all.
pub fn run(args: &super::Args, folder: impl FnOnce() -> Result<PathBuf>) -> Result<ExitCode> {
    let keys: Keys = from_sets(&args.common.set)?;
    let sizes = [keys.titles, keys.segments, keys.requests];
    ensure!(
        sizes.iter().all(|it| (1..=100_000).contains(it)),
        "`titles`, `segments` and `requests` go from 1 to 100000"
    );
    ensure!(keys.cache > 0.0 && keys.cache <= 2.0, "`cache` is a part of the catalogue, like 0.1");
    ensure!(keys.fetch_price >= 0.0 && keys.cpu_price >= 0.0, "a price cannot be negative");
    let popularity = Popularity::zipf(keys.titles * keys.segments, keys.alpha)?;
    if let Some(name) = args.variant.iter().find(|name| !STRATEGIES.contains(&name.as_str())) {
        return Err(not_among("variant", name, STRATEGIES));
    }
    if args.check {
        return print(if args.common.json { "[]" } else { "The settings are good." })
            .map(|()| ExitCode::SUCCESS);
    }
    let scratch = tempfile::tempdir()?;
    let catalogue = Catalogue::encode(scratch.path(), keys.segments)?;
    let chosen = |name: &&str| args.variant.is_empty() || args.variant.iter().any(|it| it == name);
    let mut runs = Vec::new();
    let all = async {
        for strategy in STRATEGIES.into_iter().filter(chosen) {
            let made = measure(strategy, keys, &catalogue, &popularity, scratch.path()).await;
            runs.push(made.context(strategy)?);
        }
        anyhow::Ok(ExitCode::SUCCESS)
    };
    let ending = tokio::runtime::Runtime::new()?.block_on(async {
        tokio::select! {
            () = interrupted()? => Ok(ExitCode::from(INTERRUPTED)),
            ending = all => ending,
        }
    });
    if !runs.is_empty() {
        present(&runs, keys, predict(&runs, keys, &catalogue, &popularity)?, args, &folder()?)?;
    }
    ending
}

async fn measure(
    strategy: &'static str,
    keys: Keys,
    catalogue: &Catalogue,
    popularity: &Popularity,
    scratch: &Path,
) -> Result<Run> {
    let served = catalogue.clone();
    let origin = Origin::start(move |request| served.resource(request.uri.path()))?;
    let mut isp = Daemon::isp(Launcher::subcommand("isp")?, scratch.join(strategy), LOOPBACK)?;
    isp.set("origins.films.url", origin.url("/"))
        .set("origins.films.transcode", true)
        .set("cache_size", (capacity(keys, catalogue) as u64).to_string())
        .set("transcoding.strategy", strategy)
        .set("transcoding.fetch_price", keys.fetch_price)
        .set("transcoding.cpu_price", keys.cpu_price)
        // A day's demand passes in a minute, and cost is to be measured apart from speed.
        .set("transcoding.slot", "100ms")
        .set("transcoding.deadline", "20s");
    isp.start().await?;
    let trouble = &isp.status().await?["transcoding"]["error"];
    ensure!(trouble.is_null(), "{trouble}");

    let client = isp.client();
    let get =
        async |path: String| client.get(&isp.url(&format!("/v/films/{path}"))).await?.success();
    for path in (0..keys.titles).flat_map(Catalogue::manifests) {
        get(path).await?;
    }
    let progress = Progress::new(strategy, (keys.warmup + keys.requests) as u64);
    let mut rng = Rng::with_seed(keys.seed);
    let mut ask = async |requests: usize| -> Result<(u64, Status)> {
        for _ in 0..requests {
            let (rank, rung) = (popularity.rank_at(rng.f64()), rng.usize(..RUNGS.len()));
            get(Catalogue::segment(rank % keys.titles, rung, rank / keys.titles)).await?;
            // Lets slots pass between hits, as they would between viewers.
            tokio::time::sleep(Duration::from_millis(10)).await;
            progress.advance(1);
        }
        Ok((origin.total().bytes, isp.status().await?))
    };
    let ((bytes_before, before), (bytes, after)) =
        (ask(keys.warmup).await?, ask(keys.requests).await?);
    let grown = |pointer: &str| {
        let read = |status: &Status| status["transcoding"].pointer(pointer)?.as_f64();
        read(&after)
            .zip(read(&before))
            .map(|(after, before)| after - before)
            .context("no such figure")
    };
    let (origin_bytes, cpu_seconds) = (bytes - bytes_before, grown("/jobs/cpu_seconds")?);
    Ok(Run {
        strategy,
        origin_bytes,
        cpu_seconds,
        exact: grown("/served/exact")? as u64,
        derived: grown("/served/derived")? as u64,
        misses: grown("/served/miss")? as u64,
        cost: origin_bytes as f64 / 1e9 * keys.fetch_price + cpu_seconds / 3600.0 * keys.cpu_price,
        status: after["transcoding"].clone(),
    })
}

fn capacity(keys: Keys, catalogue: &Catalogue) -> f64 {
    keys.cache * (keys.titles * keys.segments) as f64 * catalogue.sizes().iter().sum::<f64>()
}

/// What the PAINT model expects the first three strategies to cost, from the true popularity and
/// the measured sizes and work. `None` if no run has derived anything.
fn predict(
    runs: &[Run],
    keys: Keys,
    catalogue: &Catalogue,
    popularity: &Popularity,
) -> Result<Option<[f64; 3]>> {
    let (cpu, jobs) =
        runs.iter().fold((0.0, 0), |(cpu, jobs), run| (cpu + run.cpu_seconds, jobs + run.derived));
    if jobs == 0 {
        return Ok(None);
    }
    let ladder = Ladder::uniform(&catalogue.sizes())?;
    let per_byte = cpu / jobs as f64 / 3600.0 * keys.cpu_price / ladder.top().size;
    let cache =
        paint::Cache::new(capacity(keys, catalogue), &ladder, keys.fetch_price / 1e9, per_byte)?;
    let splits =
        [cache.all_rate(popularity), cache.pure_transcoding(popularity), cache.search(popularity)];
    Ok(Some(splits.map(|split| split.cost() * keys.requests as f64)))
}

fn present(
    runs: &[Run],
    keys: Keys,
    model: Option<[f64; 3]>,
    args: &super::Args,
    folder: &Path,
) -> Result<()> {
    let mut table = Table::new([
        "Strategy",
        "Exact",
        "Derived",
        "Misses",
        "From the origin",
        "CPU",
        "Cost a million requests",
        "Model",
        "Saving on all-rates",
        "On top-only",
    ]);
    let scaled = |cost: f64| format!("{:.2}", cost * 1e6 / keys.requests as f64);
    for run in runs {
        let saving = |baseline| {
            let other = runs.iter().find(|other| other.strategy == baseline && other.cost > 0.0);
            other.map_or(String::new(), |other| percent(1.0 - run.cost / other.cost))
        };
        let place = STRATEGIES.iter().position(|name| *name == run.strategy);
        let expected = model.zip(place).and_then(|(costs, at)| costs.get(at).copied());
        table.row([
            run.strategy.to_owned(),
            run.exact.to_string(),
            run.derived.to_string(),
            run.misses.to_string(),
            megabytes(run.origin_bytes),
            format!("{:.1} s", run.cpu_seconds),
            scaled(run.cost),
            expected.map(scaled).unwrap_or_default(),
            saving(STRATEGIES[0]),
            saving(STRATEGIES[1]),
        ]);
    }
    let model =
        model.map(|[all, top, paint]| json!({"all-rates": all, "top-only": top, "paint": paint}));
    let results =
        serde_json::to_string_pretty(&json!({"settings": keys, "runs": runs, "model": model}))?;
    print(if args.common.json { results.clone() } else { table.to_string() })?;
    let mut report = Report::new("Hearth testbed: transcoding");
    report.text(DESCRIPTION).table(&table).write(&folder.join("report.html"))?;
    eprintln!("Results and report are in {}", folder.display());
    std::fs::write(folder.join("results.json"), results).context("cannot write results.json")
}
