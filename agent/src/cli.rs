//! The command line.

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Args, Parser, Subcommand};
use hearth_web::daemon;

use crate::config::Config;

/// The Hearth agent: caches the video that a household watches, and shares it with its neighbours.
#[derive(Debug, Parser)]
#[command(name = "hearth-agent", version)]
pub struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Debug, Subcommand)]
enum Command {
    /// Run the agent until SIGTERM
    Run(ConfigFile),
    /// Check the configuration and exit
    Check(ConfigFile),
}

#[derive(Debug, Args)]
struct ConfigFile {
    /// The configuration file
    #[arg(short, long, value_name = "FILE")]
    config: PathBuf,
}

/// Runs the command that `args` name; the first is the program's name.
pub fn main(args: impl IntoIterator<Item = OsString>) -> ExitCode {
    daemon::exit_code("hearth-agent", execute(Cli::parse_from(args).command))
}

fn execute(command: Command) -> anyhow::Result<()> {
    match command {
        Command::Run(file) => {
            let config = Config::load(&file.config)?;
            daemon::start_logging(config.file.log);
            daemon::block_on(config.file.threads, crate::agent::run(config))
        }
        Command::Check(file) => {
            Config::load(&file.config)?;
            println!("{} is good", file.config.display());
            Ok(())
        }
    }
}
