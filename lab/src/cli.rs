//! The command line of `hearth`.

use std::ffi::OsString;
use std::process::ExitCode;

use clap::{Parser, Subcommand};

pub use crate::command::{Common, INTERRUPTED, print};

/// Try Hearth, measure it, simulate it and plan with it.
#[derive(Parser)]
#[command(name = "hearth", version, arg_required_else_help = true)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Play a clip through three homes on this machine, and show where its bytes came from
    Demo(crate::demo::Args),
    /// Measure real daemons under a scenario of homes, viewers and faults
    Testbed(crate::testbed::Args),
    /// Simulate the tiers, replay a log, or run one of the optimisers beside its baselines
    Sim(crate::sim::Args),
    /// Choose θ, cache sizes, placement and paths for a network
    Plan(crate::plan::Args),
    // The demo and the testbed start these, so that they need no other program.
    #[command(hide = true, disable_help_flag = true)]
    Agent(Forwarded),
    #[command(hide = true, disable_help_flag = true)]
    Isp(Forwarded),
}

/// The arguments of a daemon, which reads them itself.
#[derive(clap::Args)]
struct Forwarded {
    #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
    args: Vec<OsString>,
}

impl Forwarded {
    fn to(self, program: &str) -> impl Iterator<Item = OsString> {
        std::iter::once(program.into()).chain(self.args)
    }
}

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    run(Cli::parse()).unwrap_or_else(|error| {
        eprintln!("hearth: {error:#}");
        ExitCode::FAILURE
    })
}

fn run(cli: Cli) -> anyhow::Result<ExitCode> {
    match cli.command {
        Command::Sim(args) => crate::sim::run(args).map(|()| ExitCode::SUCCESS),
        Command::Plan(args) => crate::plan::run(args).map(|()| ExitCode::SUCCESS),
        Command::Demo(args) => crate::demo::run(args),
        Command::Testbed(args) => crate::testbed::run(args),
        Command::Agent(args) => Ok(hearth_agent::cli::main(args.to("hearth-agent"))),
        Command::Isp(args) => Ok(hearth_isp::cli::main(args.to("hearth-isp"))),
    }
}
