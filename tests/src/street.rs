//! An ISP node and homes on lines with delay, each in a network namespace.

use std::process::Command;
use std::time::Duration;

use hearth_lab::rig::{Launcher, Line, Namespace, Network};
use hearth_policy::units::Rate;

use crate::{Answer, Asked, Daemon, Reply, ScriptedOrigin, binary, count, eventually};

const QUEUE: Duration = Duration::from_millis(100);

/// Without root, runs the calling test again as the root of a user namespace. Tells whether it did.
pub fn reran_as_root() -> bool {
    if Namespace::create().is_ok() {
        return false;
    }
    assert!(std::env::var_os("IN_USER_NAMESPACE").is_none(), "cannot make a network namespace");
    let (mut again, test) = (Command::new("unshare"), std::thread::current());
    again.arg("-r").arg(std::env::current_exe().unwrap()).args(["--exact", test.name().unwrap()]);
    assert!(again.env("IN_USER_NAMESPACE", "1").status().unwrap().success());
    true
}

/// One home.
#[derive(Clone)]
pub struct Home {
    /// Its agent's program.
    pub launcher: Launcher,
    /// Its line's rate up, which is also its agent's `upload`.
    pub uplink: &'static str,
    /// Its line's rate down.
    pub downlink: &'static str,
}

impl Home {
    /// Today's agent, with a downlink of 50 Mbit/s.
    pub fn with_uplink(uplink: &'static str) -> Self {
        Self { launcher: Launcher::new(binary("hearth-agent")), uplink, downlink: "50mbit" }
    }
}

/// Running daemons. Their logs are printed if the test panics.
pub struct Street {
    /// The ISP node.
    pub isp: Daemon,
    /// One for each home.
    pub agents: Vec<Daemon>,
    /// Beside the node, as its origin `demo`.
    pub origin: ScriptedOrigin,
    /// The namespaces.
    pub network: Network,
    _folder: tempfile::TempDir,
}

impl Street {
    /// Starts it all. `changes` is TOML for the node's config.
    pub async fn start(
        line: impl Into<Line>,
        homes: &[Home],
        changes: &str,
        script: impl Fn(&Asked) -> Answer + Send + Sync + 'static,
    ) -> Self {
        let (folder, line) = (tempfile::tempdir().unwrap(), line.into());
        let network = Network::new(homes.iter().map(|_| line), 1).unwrap();
        let core = &network.isp;
        let origin = core.namespace.run(|| Ok(ScriptedOrigin::start(script))).unwrap();
        let launcher = Launcher::new(binary("hearth-isp")).inside(&core.namespace);
        let mut isp = Daemon::isp(launcher, folder.path().join("isp"), core.ip).unwrap();
        isp.set("networks", vec![network.prefix()]).set("origins.demo.url", origin.url("/"));
        isp.merge(&changes.parse().unwrap()).start().await.unwrap();
        let mut agents = Vec::new();
        for (at, (home, host)) in homes.iter().zip(&network.homes).enumerate() {
            let [up, down] = [home.uplink, home.downlink].map(|it| it.parse::<Rate>().unwrap());
            network.shape(at, up, QUEUE, down).unwrap();
            let (launcher, own) = (home.launcher.clone(), folder.path().join(at.to_string()));
            let mut agent =
                Daemon::agent(launcher.inside(&host.namespace), own, host.ip, &isp).unwrap();
            agent.set("upload", home.uplink).spawn().unwrap();
            agents.push(agent);
        }
        for agent in &mut agents {
            agent.wait_healthy().await.unwrap();
            agent
                .wait_for("become reachable", |it| it["sharing"]["reachable"] == true)
                .await
                .unwrap();
        }
        Self { isp, agents, origin, network, _folder: folder }
    }

    /// The URL of `path` at a home's agent.
    pub fn url(&self, home: usize, path: &str) -> String {
        self.agents[home].url(&format!("/v/demo{path}"))
    }

    /// A GET from inside a home, which must succeed.
    pub async fn get(&self, home: usize, path: &str) -> Reply {
        let reply = self.agents[home].client().get(&self.url(home, path)).await.unwrap();
        assert_eq!(reply.status, 200, "{path}: {}", reply.text());
        reply
    }

    /// Waits until the tracker knows of this many slices.
    pub async fn wait_tracked(&self, slices: usize) {
        let known = async || count(&self.isp, "tracked_slices").await >= slices as u64;
        eventually("the tracker hears of the slices", known).await;
    }
}

impl Drop for Street {
    fn drop(&mut self) {
        for daemon in self.agents.iter().chain([&self.isp]).filter(|_| std::thread::panicking()) {
            eprintln!("--- log of {} ---\n{}", daemon.folder().display(), daemon.log());
        }
    }
}
