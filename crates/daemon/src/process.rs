//! A daemon's process: its runtime, log and signals.

use std::io::IsTerminal;
use std::process::ExitCode;
use std::time::Duration;

use serde::Deserialize;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

/// How much is logged. Up to `info` the log holds no URL or subscriber address, and never a token.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum LogLevel {
    /// Only what stops the daemon.
    Error,
    /// Also what degrades it.
    Warn,
    /// Also changes of state.
    #[default]
    Info,
    /// Also single requests and peers.
    Debug,
}

/// Logs to standard error.
pub fn start_logging(level: LogLevel) {
    let level = match level {
        LogLevel::Error => LevelFilter::ERROR,
        LogLevel::Warn => LevelFilter::WARN,
        LogLevel::Info => LevelFilter::INFO,
        LogLevel::Debug => LevelFilter::DEBUG,
    };
    // Libraries log addresses and URLs, so only Hearth's own crates are heard.
    let ours = Targets::new().with_target("hearth", level);
    let format = tracing_subscriber::fmt::layer().with_writer(std::io::stderr).with_target(false);
    // syslog and the journal add their own time.
    let _ = if std::io::stderr().is_terminal() {
        tracing_subscriber::registry().with(format).with(ours).try_init()
    } else {
        tracing_subscriber::registry().with(format.without_time()).with(ours).try_init()
    };
}

/// Runs a daemon on `threads` threads, with as many descriptors as the system allows it.
pub fn block_on<T>(
    threads: usize,
    main: impl Future<Output = anyhow::Result<T>>,
) -> anyhow::Result<T> {
    let mut limit = rustix::process::getrlimit(rustix::process::Resource::Nofile);
    limit.current = limit.maximum;
    let _ = rustix::process::setrlimit(rustix::process::Resource::Nofile, limit);
    let mut builder = match threads {
        0 | 1 => tokio::runtime::Builder::new_current_thread(),
        _ => tokio::runtime::Builder::new_multi_thread(),
    };
    let threads = threads.max(1);
    let runtime =
        builder.worker_threads(threads).max_blocking_threads(8 * threads).enable_all().build()?;
    let outcome = runtime.block_on(main);
    // A thread stuck on a dead disk must not keep the process alive.
    runtime.shutdown_timeout(Duration::from_millis(500));
    outcome
}

/// Prints an error with its causes, and gives the exit code.
pub fn exit_code(program: &str, outcome: anyhow::Result<()>) -> ExitCode {
    outcome.map_or_else(
        |error| {
            eprintln!("{program}: {error:#}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}

/// What a signal asks for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Order {
    /// SIGHUP.
    Reload,
    /// SIGTERM or SIGINT.
    Stop,
}

/// The signals that a daemon obeys.
pub struct Signals([Signal; 3]);

impl Signals {
    /// Takes the signals over from their default actions.
    pub fn install() -> std::io::Result<Self> {
        Ok(Self([
            signal(SignalKind::hangup())?,
            signal(SignalKind::terminate())?,
            signal(SignalKind::interrupt())?,
        ]))
    }

    /// The next one.
    pub async fn next(&mut self) -> Order {
        let [hangup, terminate, interrupt] = &mut self.0;
        tokio::select! {
            _ = hangup.recv() => Order::Reload,
            _ = terminate.recv() => Order::Stop,
            _ = interrupt.recv() => Order::Stop,
        }
    }
}
