//! What each measure starts from: two cores, a scratch folder, an origin and the daemons.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use hearth_lab::rig::{Daemon, LOOPBACK, Launcher, Origin};
use rustix::process::{Resource, getrlimit, setrlimit};
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};
use tempfile::TempDir;

use crate::{Args, content};

#[derive(Clone, Copy)]
pub struct Cores {
    /// For what is measured.
    pub server: usize,
    /// For this program, and whatever else makes the load.
    pub load: usize,
}

/// Picks two cores, and moves to the one for load with as many descriptors as are allowed.
pub fn take_cores() -> Result<Cores> {
    let allowed = sched_getaffinity(None)?;
    let cores: Vec<_> = (0..CpuSet::MAX_CPU).filter(|core| allowed.is_set(*core)).collect();
    let [server, load, ..] = cores[..] else { bail!("it needs two cores, and may use only one") };
    move_to(load)?;
    let mut files = getrlimit(Resource::Nofile);
    files.current = files.maximum;
    setrlimit(Resource::Nofile, files)?;
    Ok(Cores { server, load })
}

/// Keeps this thread on one core.
pub fn move_to(core: usize) -> Result<()> {
    let mut own = CpuSet::new();
    own.set(core);
    Ok(sched_setaffinity(None, &own)?)
}

/// Fails, naming their packages, if any of these programs is missing.
pub fn require<'a>(tools: impl Iterator<Item = &'a (&'a str, &'a str)>) -> Result<()> {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let is_there = |tool: &str| std::env::split_paths(&path).any(|at| at.join(tool).is_file());
    let missing: BTreeSet<_> =
        tools.filter(|(tool, _)| !is_there(tool)).map(|(_, package)| *package).collect();
    let packages = Vec::from_iter(missing).join(" ");
    ensure!(
        packages.is_empty(),
        "tools are missing: run `bench/run --install`, or install {packages}"
    );
    Ok(())
}

/// Starts `program` on one core.
pub fn pinned(core: usize, program: impl Into<OsString>) -> Launcher {
    Launcher::new("taskset").arg("-c").arg(core.to_string()).arg(program)
}

pub struct Stage {
    pub cores: Cores,
    pub rounds: u32,
    pub run_time: Duration,
    pub agents: u32,
    pub origin: Origin,
    daemons: PathBuf,
    scratch: TempDir,
}

impl Stage {
    pub fn new(args: &Args, cores: Cores) -> Result<Self> {
        let here = std::env::current_exe()?.with_file_name("");
        let daemons = args.daemons.clone().unwrap_or(here.clone());
        for daemon in ["hearth-agent", "hearth-isp"].map(|name| daemons.join(name)) {
            ensure!(daemon.is_file(), "there is no {}; `bench/run` builds it", daemon.display());
        }
        let parent = args.scratch.as_ref().unwrap_or(&here);
        let scratch = TempDir::with_prefix_in("bench-", parent)
            .with_context(|| format!("cannot make a folder in {}", parent.display()))?;
        let (rounds, run_time) = (args.rounds, Duration::from_secs(args.seconds));
        let origin = Origin::start(|request| content::resource(request.uri.path()))?;
        Ok(Self { cores, rounds, run_time, agents: args.agents, origin, daemons, scratch })
    }

    /// A new folder, which goes with the stage.
    pub fn folder(&self, name: &str) -> Result<PathBuf> {
        Ok(TempDir::with_prefix_in(name, &self.scratch)?.keep())
    }

    /// An ISP node on the server's core, not yet started.
    pub fn isp(&self) -> Result<Daemon> {
        let launcher = pinned(self.cores.server, self.daemons.join("hearth-isp"));
        let mut isp = Daemon::isp(launcher, self.folder("isp")?, LOOPBACK)?;
        isp.set(&format!("origins.{}.url", content::ORIGIN), self.origin.url("/"));
        isp.set("cache_size", "20GiB");
        Ok(isp)
    }

    /// An agent of `isp`, not yet started, whose uplink is no limit.
    pub fn agent(&self, core: usize, isp: &Daemon) -> Result<Daemon> {
        let launcher = pinned(core, self.daemons.join("hearth-agent"));
        let mut agent = Daemon::agent(launcher, self.folder("agent")?, LOOPBACK, isp)?;
        agent.set("cache_size", "1GiB").set("upload", "100gbit");
        Ok(agent)
    }

    /// Waits for the disk to take what has been written, so that it does not do so during a run.
    pub fn settle(&self) -> Result<()> {
        Ok(rustix::fs::syncfs(std::fs::File::open(self.scratch.path())?)?)
    }
}

/// Starts an agent, and waits until it can be offered to its neighbours.
pub async fn join(agent: &mut Daemon) -> Result<()> {
    agent.start().await?;
    agent.wait_ready().await.map(drop)
}

/// Where a daemon serves the origin's root.
pub fn root_of(daemon: &Daemon) -> String {
    daemon.url(&format!("/v/{}", content::ORIGIN))
}
