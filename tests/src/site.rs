//! An ISP node and its agents on loopback.

use std::path::{Path, PathBuf};

use hearth_lab::rig::{Client, Daemon, LOOPBACK, Launcher, Reply};
use http::Method;
use tempfile::TempDir;

/// Daemons in a temporary folder. Their logs are printed if the test panics.
pub struct Site {
    /// The ISP node.
    pub isp: Daemon,
    /// The agents, in the order in which they were added.
    pub agents: Vec<Daemon>,
    folder: TempDir,
}

impl Site {
    /// Starts an ISP node whose origin `demo` is `origin_url`. `changes` is TOML for its config.
    pub async fn start(origin_url: &str, changes: &str) -> Self {
        Self::start_with(Launcher::new(binary("hearth-isp")), origin_url, changes).await
    }

    /// Like [`Site::start`], with another build of the ISP node.
    pub async fn start_with(launcher: Launcher, origin_url: &str, changes: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let mut isp = Daemon::isp(launcher, folder.path().join("isp"), LOOPBACK).unwrap();
        isp.set("origins.demo.url", origin_url).merge(&changes.parse().unwrap());
        isp.start().await.unwrap();
        Self { isp, agents: Vec::new(), folder }
    }

    /// Like [`Site::start`], with `agents` agents on their default config.
    pub async fn with_agents(origin_url: &str, changes: &str, agents: usize) -> Self {
        let mut site = Self::start(origin_url, changes).await;
        for _ in 0..agents {
            site.add_agent("").await;
        }
        site
    }

    /// Starts an agent and returns its index. `changes` is TOML for its config.
    pub async fn add_agent(&mut self, changes: &str) -> usize {
        let mut agent = self.unstarted_agent(changes);
        agent.start().await.unwrap();
        self.agents.push(agent);
        self.agents.len() - 1
    }

    /// The next agent, configured but not started. Push it to `agents` before making another.
    pub fn unstarted_agent(&self, changes: &str) -> Daemon {
        let folder = self.folder().join(format!("agent-{}", self.agents.len()));
        let launcher = Launcher::new(binary("hearth-agent"));
        let mut agent = Daemon::agent(launcher, folder, LOOPBACK, &self.isp).unwrap();
        agent.merge(&changes.parse().unwrap());
        agent
    }

    /// Waits until every agent may upload to its neighbours.
    pub async fn wait_reachable(&mut self) {
        for agent in &mut self.agents {
            let reachable =
                agent.wait_for("become reachable", |s| s["sharing"]["reachable"] == true);
            reachable.await.unwrap();
        }
    }

    /// The URL of `path` of the origin `demo` at an agent. `path` starts with a slash.
    pub fn url(&self, agent: usize, path: &str) -> String {
        self.agents[agent].url(&format!("/v/demo{path}"))
    }

    /// The same at the ISP node.
    pub fn isp_url(&self, path: &str) -> String {
        self.isp.url(&format!("/v/demo{path}"))
    }

    /// The ISP node, then the agents.
    pub fn daemons(&self) -> impl Iterator<Item = &Daemon> {
        std::iter::once(&self.isp).chain(&self.agents)
    }

    /// A folder that lasts as long as the site.
    pub fn folder(&self) -> &Path {
        self.folder.path()
    }
}

impl Drop for Site {
    fn drop(&mut self) {
        if std::thread::panicking() {
            for daemon in self.daemons() {
                eprintln!("--- log of {} ---\n{}", daemon.folder().display(), daemon.log());
            }
        }
    }
}

/// A program of this workspace, built with the same profile as the running test.
pub fn binary(name: &str) -> PathBuf {
    let path = profile_folder().join(name);
    assert!(path.exists(), "{} is missing: run ./test, or cargo build first", path.display());
    path
}

/// `target/debug` or its like: tests run from its `deps`, examples from its `examples`.
pub(crate) fn profile_folder() -> PathBuf {
    std::env::current_exe().unwrap().ancestors().nth(2).unwrap().to_owned()
}

/// The number at a dotted key of a daemon's status, such as `bytes.peer`.
pub async fn count(daemon: &Daemon, key: &str) -> u64 {
    daemon.status().await.unwrap().count(key).unwrap()
}

/// A GET on a connection of its own. The reply may have any status, but must be complete.
pub async fn get(url: &str) -> Reply {
    get_with(url, &[]).await
}

/// Like [`get`], with request headers.
pub async fn get_with(url: &str, headers: &[(&str, &str)]) -> Reply {
    Client::default().request(Method::GET, url, headers).await.unwrap()
}
