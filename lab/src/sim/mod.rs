//! `hearth sim`: the three tiers on made-up or logged demand, and the four optimisers beside their baselines.

mod dascache;
mod day;
pub mod engine;
pub mod findings;
mod joint;
mod lyapunov;
mod paint;
mod preload;
pub mod replay;
mod scenario;
pub mod tiers;

use std::path::PathBuf;
use std::sync::atomic::{AtomicUsize, Ordering};

use anyhow::{Result, ensure};

use findings::Output;

#[doc(hidden)]
pub use crate::compat::random;

/// The arguments of `hearth sim`.
#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    study: Study,
}

#[derive(clap::Subcommand)]
enum Study {
    /// Routers, the ISP's cache and the origin under θ. A list of values, as in --set theta=0,1x,2x, is a sweep
    Tiers {
        /// Redraw figures 3 to 6 of Burger et al., with topup beside them
        #[arg(long)]
        figures: bool,
        #[command(flatten)]
        output: Output,
    },
    /// What routers would save on your own access logs, and at which θ
    Replay {
        /// Combined log format, CSV or one key a line; plain or gzip
        #[arg(required = true, value_name = "LOG")]
        logs: Vec<PathBuf>,
        #[command(flatten)]
        output: Output,
    },
    /// Simulate a testbed scenario, and set the testbed's shares beside the simulator's
    Scenario(scenario::Args),
    /// How many segments to keep in every rung, and how many to transcode from the top one
    Paint(Output),
    /// Store or transcode each segment, online, within budgets
    Lyapunov(Output),
    /// Placement over a tree of caches, against periodic LFU and LRU
    Dascache(Output),
    /// Cache budgets and multipath routing together
    Joint {
        /// A network in GML or GraphML; without one, a ring
        #[arg(long, value_name = "FILE")]
        topology: Option<PathBuf>,
        #[command(flatten)]
        output: Output,
    },
}

/// Runs one study.
pub fn run(args: Args) -> Result<()> {
    match args.study {
        Study::Tiers { figures: false, output } => output.show("tiers", tiers::study),
        Study::Tiers { figures: true, output } => output.show("tiers", tiers::figures),
        Study::Replay { logs, output } => output.show("replay", |sets| replay::study(&logs, sets)),
        Study::Scenario(args) => args.run(),
        Study::Paint(output) => output.show("paint", paint::study),
        Study::Lyapunov(output) => output.show("lyapunov", lyapunov::study),
        Study::Dascache(output) => output.show("dascache", dascache::study),
        Study::Joint { topology, output } => {
            output.show("joint", |sets| joint::study(topology.as_deref(), sets))
        }
    }
}

/// Refuses a setting outside `low..=high`, by name.
pub fn within(key: &str, value: f64, low: f64, high: f64) -> Result<()> {
    ensure!((low..=high).contains(&value), "`{key}` must be from {low} to {high}, not {value}");
    Ok(())
}

/// Applies `work` to each of `jobs` on all cores, and returns the results in order.
pub fn in_parallel<J: Sync, R: Send>(
    jobs: &[J],
    work: impl Fn(&J) -> Result<R> + Sync,
) -> Result<Vec<R>> {
    // Each run holds a whole simulated network, so memory limits the threads before cores do.
    let threads = std::thread::available_parallelism().map_or(1, usize::from).min(4);
    let next = AtomicUsize::new(0);
    let worker = || {
        let indices = std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed));
        indices.map_while(|index| Some((index, work(jobs.get(index)?)))).collect::<Vec<_>>()
    };
    let mut results: Vec<_> = std::thread::scope(|scope| {
        let workers: Vec<_> = (0..threads).map(|_| scope.spawn(worker)).collect();
        workers
            .into_iter()
            .flat_map(|worker| {
                worker.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
            })
            .collect()
    });
    results.sort_by_key(|&(index, _)| index);
    results.into_iter().map(|(_, result)| result).collect()
}
