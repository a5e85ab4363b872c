//! The command line.

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::Context;
use clap::{Args, CommandFactory, Parser, Subcommand};
use hearth_daemon::page::counted;
use hearth_daemon::process;
use http::Method;

use crate::admin::{PurgeOrder, Purged};
use crate::client::ask_node;
use crate::config::Config;
use crate::{explain, manual, preload};

/// The node answers once it has been through its whole cache.
const PURGE_TIMEOUT: Duration = Duration::from_secs(600);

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
    /// Remove content from the running node and from every router, also those offline now
    Purge {
        #[command(flatten)]
        what: PurgeTarget,
        #[command(flatten)]
        file: ConfigFile,
    },
    /// Place a title on the routers before anyone has watched it, or list or cancel such preloads
    Preload {
        #[command(flatten)]
        options: preload::command::Options,
        #[command(flatten)]
        file: ConfigFile,
    },
    /// Play a title as two viewers would, and say whether it is shared and what would mend that
    Explain {
        #[command(flatten)]
        options: explain::Options,
        #[command(flatten)]
        file: ConfigFile,
    },
    /// Print the completion script for a shell
    Completions {
        /// The shell that will read it
        shell: clap_complete::Shell,
    },
    /// Write the man pages
    Manual {
        /// Where to put them
        folder: PathBuf,
    },
}

#[derive(Debug, Args)]
struct ConfigFile {
    /// The configuration file
    #[arg(short, long, value_name = "FILE", default_value = "/etc/hearth/isp.toml")]
    config: PathBuf,
}

#[derive(Debug, Args)]
#[group(required = true, multiple = false)]
struct PurgeTarget {
    /// One object, by its URL at the origin or at Hearth, or as /v/ORIGIN/PATH
    #[arg(long)]
    url: Option<String>,
    /// A manifest with all its renditions and segments, or a folder if it ends in a slash
    #[arg(long, value_name = "URL")]
    title: Option<String>,
    /// Everything from the origin of this name
    #[arg(long, value_name = "NAME")]
    origin: Option<String>,
}

/// Runs the command that `args` name; the first is the program's name.
pub fn main(args: impl IntoIterator<Item = OsString>) -> ExitCode {
    process::exit_code("hearth-isp", execute(Cli::parse_from(args).command))
}

fn execute(command: Command) -> anyhow::Result<()> {
    match command {
        Command::Run(file) => {
            let config = Config::load(&file.config)?;
            process::start_logging(config.file.log);
            let cores = std::thread::available_parallelism().map_or(1, usize::from);
            return process::block_on(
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
        Command::Purge { what, file } => {
            process::block_on(1, purge(&Config::load(&file.config)?, what))?
        }
        Command::Preload { options, file } => {
            process::block_on(1, preload::command::run(&Config::load(&file.config)?, options))?
        }
        Command::Explain { options, file } => {
            let origins = Config::load(&file.config)?.settings.origins;
            process::block_on(1, explain::run(&origins, options))?
        }
        Command::Completions { shell } => manual::print_completions(Cli::command(), shell)?,
        Command::Manual { folder } => manual::write_pages(Cli::command(), &folder)?,
    }
    Ok(())
}

async fn purge(
    config: &Config,
    PurgeTarget { url, title, origin }: PurgeTarget,
) -> anyhow::Result<()> {
    let order = url
        .map(PurgeOrder::Url)
        .or(title.map(PurgeOrder::Title))
        .or(origin.map(PurgeOrder::Origin));
    let answer = ask_node(config, (Method::POST, "/purge"), order.as_ref(), PURGE_TIMEOUT).await;
    let Purged { removed, agents } = answer.context("cannot purge")?;
    println!(
        "removed {} here and told {}; the others are told when they connect",
        counted(removed as u64, "object"),
        counted(agents as u64, "router")
    );
    Ok(())
}
