//! `hearth-bench`: measures the daemons against their targets, beside nginx and Varnish.

mod agent;
mod bare;
mod content;
mod fleet;
mod hits;
mod placement;
mod report;
mod rounds;
mod servers;
mod stage;
mod tracker;
mod transfer;
mod usage;
mod wrk;

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::{Parser, ValueEnum};
use hearth_lab::cli::{INTERRUPTED, print};
use hearth_lab::rig::interrupted;
use report::{Figure, Report};
use stage::Stage;

/// As the ISP node's, so that the load keeps up with it.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Measures Hearth's daemons against their targets. It needs two cores and nothing else running.
#[derive(Parser)]
#[command(name = "bench/run", after_help = "A first argument of --install installs missing tools.")]
struct Args {
    /// What to measure; all of it if none is named
    measures: Vec<Measure>,
    /// Print the figures as JSON
    #[arg(long)]
    json: bool,
    /// How often each timed run is repeated, for its median
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..=100))]
    rounds: u32,
    /// The length of one run under load
    #[arg(long, default_value_t = 2, value_parser = clap::value_parser!(u64).range(1..=600))]
    seconds: u64,
    /// The agents that the tracker has at most
    #[arg(long, default_value_t = 10_000, value_parser = clap::value_parser!(u32).range(1000..=1_000_000))]
    agents: u32,
    /// Where hearth-agent and hearth-isp are [default: beside this program]
    #[arg(long, value_name = "FOLDER")]
    daemons: Option<PathBuf>,
    /// Where the caches go: 4 GB on a real disk [default: the same]
    #[arg(long, value_name = "FOLDER")]
    scratch: Option<PathBuf>,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Measure {
    /// HTTP hits that fit the ISP node's memory, beside nginx and Varnish
    Hits,
    /// The same on ten times its memory
    LargeSet,
    /// Verified transfer from one agent to another
    Transfer,
    /// The first byte of a hit, against the origin's
    FirstByte,
    /// An agent's memory with four players and four neighbours
    Memory,
    /// An agent with 100,000 cached objects
    Objects,
    /// Bytes written for each byte cached, and the disk used
    Disk,
    /// An idle agent's memory, writes and processor time
    Idle,
    /// The tracker's memory, look-ups and restart, and their cost with more agents and holders
    Tracker,
    /// Look-ups while the ISP node plans what to preload
    Rounds,
    /// The cost of a hit with ten times the objects
    Scale,
    /// Planning where 100,000 titles go on 10,000 routers
    Placement,
}

impl Measure {
    fn name(self) -> String {
        self.to_possible_value().map(|value| value.get_name().to_owned()).unwrap_or_default()
    }

    /// The programs that it runs, each with its Debian package.
    fn tools(self) -> &'static [(&'static str, &'static str)] {
        const ALL: [(&str, &str); 4] = [
            ("taskset", "util-linux"),
            ("wrk", "wrk"),
            ("nginx", "nginx"),
            ("varnishd", "varnish"),
        ];
        match self {
            Self::Hits | Self::LargeSet => &ALL,
            Self::Scale => &ALL[..2],
            _ => &ALL[..1],
        }
    }

    async fn take(self, stage: &Stage) -> Result<Vec<Figure>> {
        match self {
            Self::Hits => hits::in_memory(stage).await,
            Self::LargeSet => hits::beyond_memory(stage).await,
            Self::Transfer => transfer::throughput(stage).await,
            Self::FirstByte => transfer::first_byte(stage).await,
            Self::Memory => agent::memory(stage).await,
            Self::Objects => agent::many_objects(stage).await,
            Self::Disk => agent::disk(stage).await,
            Self::Idle => agent::idle(stage).await,
            Self::Tracker => tracker::measure(stage).await,
            Self::Rounds => rounds::measure(stage).await,
            Self::Scale => hits::many_objects(stage).await,
            Self::Placement => Ok(placement::measure(stage.rounds)),
        }
    }
}

fn main() -> ExitCode {
    run(Args::parse()).unwrap_or_else(|error| {
        eprintln!("hearth-bench: {error:#}");
        ExitCode::FAILURE
    })
}

fn run(args: Args) -> Result<ExitCode> {
    let measures =
        if args.measures.is_empty() { Measure::value_variants() } else { &args.measures };
    stage::require(measures.iter().flat_map(|measure| measure.tools()))?;
    let cores = stage::take_cores()?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let (mut report, mut failed) = (Report::default(), false);
    let all = async {
        for measure in measures {
            eprintln!("measuring {}", measure.name());
            let figures = async { measure.take(&Stage::new(&args, cores)?).await };
            match figures.await.with_context(|| measure.name()) {
                Ok(figures) => report.add(&measure.name(), figures),
                Err(error) => {
                    eprintln!("hearth-bench: {error:#}");
                    failed = true;
                }
            }
        }
    };
    let finished = runtime.block_on(async {
        let interrupted = interrupted()?;
        anyhow::Ok(tokio::select! { () = all => true, () = interrupted => false })
    })?;
    if args.json { print(serde_json::to_string_pretty(&report)?) } else { print(report.table()) }?;
    Ok(ExitCode::from(if finished { failed.into() } else { INTERRUPTED }))
}
