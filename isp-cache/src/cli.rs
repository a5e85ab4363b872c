//! The command line.

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Args, Parser, Subcommand};
use hearth_web::daemon;

use crate::config::Config;

/// The Hearth tracker and cache: tells routers who has what, and sends what they cannot.
#[derive(Debug, Parser)]
#[command(name = "hearth-isp", version)]
pub struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Debug, Subcommand)]
enum Command {
    /// Run the node. SIGHUP reloads the configuration, and SIGTERM drains and stops it
    Run(ConfigFile),
    /// Print the node's peer id, which agents pin; make its key if there is none
    Id(ConfigFile),
    /// Check the configuration and exit
    Check(ConfigFile),
}

#[derive(Debug, Args)]
struct ConfigFile {
    /// The configuration file
    #[arg(short, long, value_name = "FILE", default_value = "/etc/hearth/isp.toml")]
    config: PathBuf,
}

/// Runs the command that `args` name; the first is the program's name.
pub fn main(args: impl IntoIterator<Item = OsString>) -> ExitCode {
    daemon::exit_code("hearth-isp", execute(Cli::parse_from(args).command))
}

fn execute(command: Command) -> anyhow::Result<()> {
    match command {
        Command::Run(file) => {
            let config = Config::load(&file.config)?;
            daemon::start_logging(config.file.log);
            let cores = std::thread::available_parallelism().map_or(1, usize::from);
            return daemon::block_on(
                config.file.threads.unwrap_or(cores),
                crate::node::run(config),
            );
        }
        Command::Id(file) => {
            println!("{}", Config::load(&file.config)?.identity()?.public().to_peer_id())
        }
        Command::Check(file) => {
            let config = Config::load(&file.config)?;
            for warning in config.warnings() {
                eprintln!("warning: {warning}");
            }
            println!("{} is good", file.config.display());
        }
    }
    Ok(())
}
