//! A `hearth-agent` or `hearth-isp` process with its config, data and log in one folder.

use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};
use std::process::ExitStatus;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use toml::{Table, Value};

use super::{Client, Launcher, Process, Signal, free_port};

/// Enough for dozens of daemons that start at once on a busy machine.
const WAIT_TIMEOUT: Duration = Duration::from_secs(60);
const POLL: Duration = Duration::from_millis(25);

/// A daemon's `/status.json`. Index it like any JSON value.
#[derive(Clone, Debug, Default)]
pub struct Status(pub serde_json::Value);

impl Status {
    /// The whole number at a dotted key such as `bytes.peer`.
    pub fn count(&self, key: &str) -> Result<u64> {
        let value = key.split('.').fold(&self.0, |value, part| &value[part]);
        value.as_u64().with_context(|| format!("no count `{key}` in the status {}", self.0))
    }
}

impl std::ops::Deref for Status {
    type Target = serde_json::Value;

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

/// A daemon that can be configured, started, disturbed and started again. Dropping it kills it.
#[derive(Debug)]
pub struct Daemon {
    /// How it is started. A change takes effect at the next start.
    pub launcher: Launcher,
    /// Written to the config file at each start.
    pub config: Table,
    folder: PathBuf,
    process: Option<Process>,
    overlay_address: std::sync::OnceLock<String>,
    client: Client,
}

impl Daemon {
    /// An ISP node at `ip` that admits loopback agents. It is not started and has no origins yet.
    pub fn isp(launcher: Launcher, folder: impl Into<PathBuf>, ip: IpAddr) -> Result<Self> {
        let mut daemon = Self::new(launcher, folder.into(), ip)?;
        daemon
            .set("http", SocketAddr::new(ip, free_port()?).to_string())
            .set("admin", SocketAddr::new(super::LOOPBACK, free_port()?).to_string())
            .set("cache_size", "1GiB")
            .set("networks", vec!["127.0.0.0/8", "::1/128"]);
        Ok(daemon)
    }

    /// An agent of `isp`, not yet started. It meets peers at `ip` and players on 127.0.0.1.
    pub fn agent(
        launcher: Launcher,
        folder: impl Into<PathBuf>,
        ip: IpAddr,
        isp: &Daemon,
    ) -> Result<Self> {
        let mut daemon = Self::new(launcher, folder.into(), ip)?;
        daemon
            .set("isp", vec![isp.overlay_address()?])
            .set("http", SocketAddr::new(super::LOOPBACK, free_port()?).to_string())
            .set("cache_size", "256MiB")
            .set("upload", "100mbit");
        Ok(daemon)
    }

    fn new(launcher: Launcher, folder: PathBuf, ip: IpAddr) -> Result<Self> {
        std::fs::create_dir_all(&folder)
            .with_context(|| format!("cannot make {}", folder.display()))?;
        let client = Client::inside(&launcher.namespace);
        let overlay_address = std::sync::OnceLock::new();
        let mut daemon =
            Self { launcher, config: Table::new(), folder, process: None, overlay_address, client };
        let family = if ip.is_ipv4() { "ip4" } else { "ip6" };
        let data_dir = daemon.data_dir().display().to_string();
        daemon
            .set("data_dir", data_dir)
            .set("listen", format!("/{family}/{ip}/tcp/{}", free_port()?));
        Ok(daemon)
    }

    /// Sets a dotted key of the config, such as `origins.demo.url`, for the next start.
    pub fn set(&mut self, key: &str, value: impl Into<Value>) -> &mut Self {
        let nest = |value, name: &str| Value::Table(Table::from_iter([(name.to_owned(), value)]));
        if let Value::Table(change) = key.rsplit('.').fold(value.into(), nest) {
            self.merge(&change);
        }
        self
    }

    /// Sets every key of `changes`, for the next start.
    pub fn merge(&mut self, changes: &Table) -> &mut Self {
        merge(&mut self.config, changes);
        self
    }

    /// The folder that holds `config.toml`, `log` and `data`.
    pub fn folder(&self) -> &Path {
        &self.folder
    }

    /// The `data_dir` that it gets unless the config is changed.
    pub fn data_dir(&self) -> PathBuf {
        self.folder.join("data")
    }

    /// The URL of `path` on the port for players.
    pub fn url(&self, path: &str) -> String {
        format!("http://{}{path}", self.text("http").unwrap_or_default())
    }

    /// The URL of `path` on the port for status and metrics.
    pub fn admin_url(&self, path: &str) -> String {
        self.text("admin").map_or_else(|| self.url(path), |admin| format!("http://{admin}{path}"))
    }

    /// A new client in the daemon's network namespace.
    pub fn client(&self) -> Client {
        Client::inside(&self.launcher.namespace)
    }

    /// An ISP node's multiaddress with its peer id, as agents are given it.
    pub fn overlay_address(&self) -> Result<String> {
        if let Some(address) = self.overlay_address.get() {
            return Ok(address.clone());
        }
        let id = self.run("id")?;
        let address = format!("{}/p2p/{}", self.text("listen").unwrap_or_default(), id.trim());
        Ok(self.overlay_address.get_or_init(|| address).clone())
    }

    /// Runs a subcommand such as `check` on the config. Returns its output, or its complaint.
    pub fn run(&self, subcommand: &str) -> Result<String> {
        let output = self.with_config(subcommand)?.output()?;
        ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr).trim());
        Ok(String::from_utf8_lossy(&output.stdout).into_owned())
    }

    /// Starts the process without waiting for it. One that still runs is killed first.
    pub fn spawn(&mut self) -> Result<()> {
        self.kill();
        self.process = Some(self.with_config("run")?.spawn(&self.folder.join("log"))?);
        Ok(())
    }

    /// Starts the process and waits until it can serve.
    pub async fn start(&mut self) -> Result<()> {
        self.spawn()?;
        self.wait_healthy().await
    }

    /// Waits until `/healthz` is 200.
    pub async fn wait_healthy(&mut self) -> Result<()> {
        self.poll("become healthy", "/healthz", |_| Some(())).await
    }

    /// Waits until an agent has joined the ISP node and can be offered to its neighbours.
    pub async fn wait_ready(&mut self) -> Result<Status> {
        let ready = |status: &Status| {
            status["connected"] == true
                && (status["sharing"]["reachable"] == true || status["sharing"]["limit_bps"] == 0)
        };
        self.wait_for("join the ISP node", ready).await
    }

    /// Reads `/status.json`.
    pub async fn status(&self) -> Result<Status> {
        let body = self.client.get(&self.admin_url("/status.json")).await?.success()?;
        Ok(Status(serde_json::from_slice(&body)?))
    }

    /// Waits until the status meets `condition`. `what` completes "did not ..." in the error.
    pub async fn wait_for(
        &mut self,
        what: &str,
        condition: impl Fn(&Status) -> bool,
    ) -> Result<Status> {
        let met = |body: &[u8]| serde_json::from_slice(body).ok().map(Status).filter(&condition);
        self.poll(what, "/status.json", met).await
    }

    /// The process id, if it was started and not stopped.
    pub fn pid(&self) -> Option<u32> {
        self.process.as_ref().map(Process::id)
    }

    /// Fails, quoting the log, if the process has ended by itself.
    pub fn ensure_running(&mut self) -> Result<()> {
        match self.process.as_mut().map(Process::exit_status) {
            Some(None) => Ok(()),
            Some(Some(status)) => bail!("{} ended ({status}){}", self.name(), self.log_tail()),
            None => bail!("{} is not started", self.name()),
        }
    }

    /// Sends a signal: `Signal::STOP` freezes it with its sockets open, `Signal::CONT` thaws it.
    pub fn signal(&mut self, signal: Signal) -> Result<()> {
        self.ensure_running()?;
        self.process.as_mut().map_or(Ok(()), |process| process.signal(signal))
    }

    /// Kills the process as a power cut would, and waits until it is gone.
    pub fn kill(&mut self) {
        self.process = None;
    }

    /// Sends SIGTERM and waits for the process to end.
    pub async fn stop(&mut self) -> Result<ExitStatus> {
        self.signal(Signal::TERM)?;
        let began = Instant::now();
        loop {
            if let Some(status) = self.process.as_mut().and_then(Process::exit_status) {
                self.kill();
                return Ok(status);
            }
            ensure!(
                began.elapsed() < WAIT_TIMEOUT,
                "{} ignored SIGTERM{}",
                self.name(),
                self.log_tail()
            );
            tokio::time::sleep(POLL).await;
        }
    }

    /// Stops it in good order and starts it with the present config, on the same ports and data.
    pub async fn restart(&mut self) -> Result<()> {
        self.stop().await?;
        self.start().await
    }

    /// All that it has printed, over all its starts.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(self.folder.join("log")).unwrap_or_default())
            .into_owned()
    }

    async fn poll<T>(
        &mut self,
        what: &str,
        path: &str,
        met: impl Fn(&[u8]) -> Option<T>,
    ) -> Result<T> {
        let deadline = tokio::time::Instant::now() + WAIT_TIMEOUT;
        let mut last = String::from("none");
        while tokio::time::Instant::now() < deadline {
            self.ensure_running()?;
            let url = self.admin_url(path);
            let Ok(reply) = tokio::time::timeout_at(deadline, self.client.get(&url)).await else {
                break;
            };
            match reply.and_then(super::Reply::success) {
                Ok(body) => match met(&body) {
                    Some(found) => return Ok(found),
                    None => last = String::from_utf8_lossy(&body).into_owned(),
                },
                Err(error) => last = format!("{error:#}"),
            }
            tokio::time::sleep(POLL).await;
        }
        bail!(
            "{} did not {what} in {WAIT_TIMEOUT:?}; its last answer: {last}{}",
            self.name(),
            self.log_tail()
        )
    }

    fn with_config(&self, subcommand: &str) -> Result<Launcher> {
        let path = self.folder.join("config.toml");
        std::fs::write(&path, self.config.to_string())
            .with_context(|| format!("cannot write {}", path.display()))?;
        Ok(self.launcher.clone().arg(subcommand).arg("--config").arg(path))
    }

    fn text(&self, key: &str) -> Option<&str> {
        self.config.get(key).and_then(Value::as_str)
    }

    fn name(&self) -> String {
        format!("daemon `{}`", self.folder.file_name().unwrap_or_default().display())
    }

    fn log_tail(&self) -> String {
        let log = self.log();
        let skipped = log.lines().count().saturating_sub(12);
        log.lines().skip(skipped).map(|line| format!("\n  {line}")).collect()
    }
}

fn merge(table: &mut Table, changes: &Table) {
    for (key, change) in changes {
        match (table.get_mut(key), change) {
            (Some(Value::Table(inner)), Value::Table(changes)) => merge(inner, changes),
            _ => drop(table.insert(key.clone(), change.clone())),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_daemon_that_dies_at_start_is_reported_with_its_log() {
        let folder = tempfile::tempdir().unwrap();
        // Prints the config file, which is its third argument, and fails.
        let launcher = Launcher::new("sh").arg("-c").arg("tail -n 6 \"$3\"; exit 3").arg("sh");
        let mut isp =
            Daemon::isp(launcher, folder.path().join("isp"), crate::rig::LOOPBACK).unwrap();
        isp.set("origins.demo.url", "first").set("origins.demo.transcode", true);
        let error = isp.start().await.unwrap_err().to_string();
        for expected in
            ["daemon `isp` ended (exit status: 3)", "url = \"first\"", "transcode = true"]
        {
            assert!(error.contains(expected), "{error}");
        }
    }
}
