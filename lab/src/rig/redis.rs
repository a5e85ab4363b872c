//! A Redis server of one's own, on loopback.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use tokio::net::TcpSocket;

use super::{LOOPBACK, Launcher, Namespace, Process, free_port};

const START_TIMEOUT: Duration = Duration::from_secs(30);

/// `redis-server`, which saves nothing. Dropping it kills it.
#[derive(Debug)]
pub struct Redis {
    /// The port that it listens on.
    pub port: u16,
    /// Its configuration file, after the lines that set the port.
    pub config: String,
    /// Whether it runs as a Sentinel.
    pub sentinel: bool,
    folder: PathBuf,
    namespace: Namespace,
    process: Option<Process>,
}

impl Redis {
    /// A server that is not started yet.
    pub fn new(folder: impl Into<PathBuf>, namespace: &Namespace) -> Result<Self> {
        let (folder, namespace) = (folder.into(), namespace.clone());
        std::fs::create_dir_all(&folder)?;
        Ok(Self {
            port: free_port()?,
            config: String::new(),
            sentinel: false,
            folder,
            namespace,
            process: None,
        })
    }

    /// Its URL, without a password.
    pub fn url(&self) -> String {
        format!("redis://{LOOPBACK}:{}", self.port)
    }

    /// Starts it empty, and waits until it listens.
    pub async fn start(&mut self) -> Result<()> {
        self.kill();
        let (file, log) = (self.folder.join("redis.conf"), self.folder.join("log"));
        let (port, folder, config) = (self.port, &self.folder, &self.config);
        std::fs::write(&file, format!("bind {LOOPBACK}\nport {port}\ndir {folder:?}\n{config}\n"))?;
        let mode: &[&str] = if self.sentinel { &["--sentinel"] } else { &["--save", ""] };
        let launcher = Launcher::new("redis-server").inside(&self.namespace).arg(file);
        let launcher = mode.iter().fold(launcher, Launcher::arg);
        let process = self.process.insert(launcher.spawn(&log).context("install redis-server")?);
        let began = Instant::now();
        while self.namespace.run(TcpSocket::new_v4)?.connect((LOOPBACK, port).into()).await.is_err()
        {
            ensure!(
                process.exit_status().is_none() && began.elapsed() < START_TIMEOUT,
                "redis-server did not start: {}",
                std::fs::read_to_string(&log)?
            );
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        Ok(())
    }

    /// Kills it, with all that it held.
    pub fn kill(&mut self) {
        self.process = None;
    }
}
