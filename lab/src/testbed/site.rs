//! The daemons of one run: set up, warmed, disturbed and read.

use std::net::TcpListener;
use std::ops::{Add, Sub};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use futures::future::try_join_all;
use futures::{StreamExt, TryStreamExt, stream};
use hearth_policy::units::Rate;
use tempfile::TempDir;

use super::content::Content;
use super::scenario::{Action, Mode, room};
use super::study::Run;
use crate::link_rate::spelled;
use crate::progress::Progress;
use crate::rig::{Client, Daemon, Launcher, Network, Origin, Signal, Status};
use crate::tiers::Tiers;

/// Where the agents serve the origin.
pub const MOUNT: &str = "/v/testbed";
/// Enough homes warming at once to keep the cores busy.
const WARMING_AT_ONCE: usize = 6;
/// For the last announcements to reach the tracker, and the agents to see their idle lines.
pub const SETTLE: Duration = Duration::from_secs(2);

/// What a daemon has done, in bytes.
#[derive(Clone, Copy, Debug, Default)]
pub struct Counters {
    pub delivered: Tiers<u64>,
    pub uploaded: u64,
    pub read_ahead: u64,
    pub read_ahead_played: u64,
    /// By the ISP node, to fill routers.
    pub preloaded: u64,
}

impl Counters {
    /// All the video that an ISP node has sent to homes: to routers, to their players and as preload.
    pub fn sent_to_homes(&self) -> u64 {
        // Its other two tiers are what the routers report.
        self.delivered.isp + self.delivered.origin + self.preloaded
    }

    fn of(status: &Status) -> Result<Self> {
        let is_agent = status.get("sharing").is_some();
        let of_agent = |key| if is_agent { status.count(key) } else { Ok(0) };
        Ok(Self {
            delivered: Tiers::delivered(status)?,
            uploaded: status.count("uploaded")?,
            read_ahead: of_agent("read_ahead.fetched")?,
            read_ahead_played: of_agent("read_ahead.played")?,
            preloaded: if is_agent { 0 } else { status.count("preload.sent_bytes")? },
        })
    }
}

impl Add for Counters {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            delivered: self.delivered + other.delivered,
            uploaded: self.uploaded + other.uploaded,
            read_ahead: self.read_ahead + other.read_ahead,
            read_ahead_played: self.read_ahead_played + other.read_ahead_played,
            preloaded: self.preloaded + other.preloaded,
        }
    }
}

impl Sub for Counters {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self {
            delivered: self.delivered - other.delivered,
            uploaded: self.uploaded.saturating_sub(other.uploaded),
            read_ahead: self.read_ahead.saturating_sub(other.read_ahead),
            read_ahead_played: self.read_ahead_played.saturating_sub(other.read_ahead_played),
            preloaded: self.preloaded.saturating_sub(other.preloaded),
        }
    }
}

/// A daemon, and what it has done since its first reading, over all its lives.
pub struct Node {
    pub daemon: Daemon,
    pub tally: Counters,
    /// The last reading of this life.
    last: Option<Counters>,
    out: Option<Action>,
}

impl Node {
    fn new(daemon: Daemon) -> Self {
        Self { daemon, tally: Counters::default(), last: None, out: None }
    }

    /// Brings the tally up to date. One that is out, or still booting, has nothing to add.
    pub async fn read(&mut self) -> Result<()> {
        if self.out.is_some() {
            return Ok(());
        }
        let status = self.daemon.status().await;
        self.daemon.ensure_running()?;
        if status.is_ok() || self.last.is_some() {
            let now = Counters::of(&status?)?;
            self.tally = self.tally + (now - self.last.replace(now).unwrap_or(now));
        }
        Ok(())
    }

    /// Takes the daemon out.
    pub async fn fail(&mut self, action: Action) -> Result<()> {
        self.read().await?;
        self.out = Some(action);
        match action {
            Action::Kill => self.daemon.kill(),
            Action::Freeze => self.daemon.signal(Signal::STOP)?,
        }
        Ok(())
    }

    /// Brings it back, without waiting for it.
    pub fn recover(&mut self) -> Result<()> {
        if self.out.take() == Some(Action::Freeze) {
            return self.daemon.signal(Signal::CONT);
        }
        self.last = None;
        self.daemon.spawn()
    }

    /// The URL of the origin's root at this daemon.
    pub fn base(&self) -> String {
        self.daemon.url(MOUNT)
    }
}

/// All that one run sets up. Dropping it removes all of it, the daemons before their folder.
pub struct Site {
    pub agents: Vec<Node>,
    pub isp: Node,
    pub origin: Origin,
    pub content: Arc<Content>,
    pub network: Network,
    _folder: TempDir,
}

impl Site {
    /// Lays the network and configures the daemons. Only the origin is started.
    pub fn new(run: &Run, mode: Mode) -> Result<Self> {
        let (scenario, homes) = (&run.scenario, &run.script.homes);
        let folder =
            TempDir::with_prefix("hearth-testbed-").context("cannot make a temporary folder")?;
        let lines = homes.iter().map(|home| scenario.homes[&home.group].line());
        let network = match mode {
            Mode::Loopback => Network::loopback(homes.len()),
            Mode::Auto | Mode::Namespaces => Network::new(lines, scenario.seed)?,
        };
        let content = Arc::new(Content::new(scenario.catalogue.clone(), scenario.seed));
        let (served, core) = (Arc::clone(&content), &network.isp);
        let listener = core.namespace.run(|| TcpListener::bind((core.ip, 0)))?;
        let origin = Origin::on(listener, move |request| served.resource(request.uri.path()))?;

        let catalogue = &scenario.catalogue;
        let titles = |count: usize| catalogue.title_bytes().saturating_mul(count as u64);

        let launcher = Launcher::subcommand("isp")?.inside(&core.namespace);
        let mut isp = Daemon::isp(launcher, folder.path().join("isp"), core.ip)?;
        isp.set("networks", vec![network.prefix()])
            .set("cache_size", room(titles(2 * catalogue.titles)).to_string())
            .set("origins.testbed.url", origin.url("/"))
            .set("origins.testbed.preload", scenario.preload.is_some())
            .merge(&scenario.isp);
        isp.overlay_address().context("the ISP node refuses the settings under `isp`")?;
        let mut agents = Vec::new();
        for (home, host) in homes.iter().zip(&network.homes) {
            let group = &scenario.homes[&home.group];
            let launcher = Launcher::subcommand("agent")?.inside(&host.namespace);
            let mut agent = Daemon::agent(launcher, folder.path().join(&home.name), host.ip, &isp)?;
            let mut cache = catalogue.home_cache(group);
            if let Some(preload) = &scenario.preload {
                agent.set("preload", "always");
                // Half of a cache may be preloaded.
                cache = 2 * cache.max(room(titles(preload.titles)));
            }
            agent
                .set("upload", spelled(home.uplink))
                .set("cache_size", cache.to_string())
                .merge(&scenario.agent)
                .merge(&group.agent);
            agents.push(Node::new(agent));
        }
        Ok(Self { agents, isp: Node::new(isp), origin, content, network, _folder: folder })
    }

    /// Has the daemons judge the settings that the scenario passes on to them.
    pub fn check(&self, run: &Run) -> Result<()> {
        self.isp.daemon.run("check").context("the ISP node refuses the settings under `isp`")?;
        for name in run.scenario.homes.keys() {
            if let Some(home) = run.script.homes.iter().position(|home| home.group == *name) {
                let checked = self.agents[home].daemon.run("check");
                checked.with_context(|| {
                    format!("the agents of `homes.{name}` refuse their settings")
                })?;
            }
        }
        Ok(())
    }

    /// Fills the caches, shapes the links and starts everything. Returns the bytes that agents hold.
    pub async fn start(&mut self, run: &Run) -> Result<u64> {
        let homes = &run.script.homes;
        let progress = Progress::new(format!("{}: warming", run.name()), homes.len() as u64);
        self.isp.daemon.start().await?;
        let (content, progress) = (&self.content, &progress);
        stream::iter(self.agents.iter_mut().zip(homes))
            .map(|(agent, home)| async move {
                if !home.warm_titles.is_empty() {
                    warm(
                        agent,
                        content,
                        &home.warm_titles,
                        run.scenario.homes[&home.group].warm_rung,
                    )
                    .await
                    .with_context(|| format!("cannot warm {}", home.name))?;
                }
                progress.advance(1);
                anyhow::Ok(())
            })
            .buffer_unordered(WARMING_AT_ONCE)
            .try_collect::<()>()
            .await?;

        for (index, home) in homes.iter().enumerate() {
            let group = &run.scenario.homes[&home.group];
            self.network.shape(index, home.uplink, group.queue.0, group.downlink)?;
            self.agents[index].daemon.spawn()?;
        }
        let mut held = 0;
        for Node { daemon, .. } in &mut self.agents {
            daemon.wait_healthy().await?;
            held += daemon.wait_ready().await?.count("cache.bytes")?;
        }
        tokio::time::sleep(SETTLE).await;
        Ok(held)
    }

    /// Brings every tally up to date. Fails if a daemon has crashed.
    pub async fn read(&mut self) -> Result<()> {
        try_join_all(self.agents.iter_mut().chain([&mut self.isp]).map(Node::read)).await.map(drop)
    }

    /// The sum of the agents' tallies.
    pub fn tally(&self) -> Counters {
        self.agents.iter().fold(Counters::default(), |sum, agent| sum + agent.tally)
    }

    /// Every daemon's log, each line under the daemon's name.
    pub fn save_log(&self, path: &Path) -> Result<()> {
        let mut text = String::new();
        for Node { daemon, .. } in [&self.isp].into_iter().chain(&self.agents) {
            let name = daemon.folder().file_name().unwrap_or_default().display();
            text.extend(daemon.log().lines().map(|line| format!("{name}: {line}\n")));
        }
        std::fs::write(path, text).with_context(|| format!("cannot write {}", path.display()))
    }
}

/// Fetches what a viewer on a good line would have: the first segment low, and the title at the top or at `rung`.
///
/// No agent uploads meanwhile, so all of it comes from the ISP node at full speed.
async fn warm(
    agent: &mut Node,
    content: &Content,
    titles: &[usize],
    rung: Option<Rate>,
) -> Result<()> {
    let config = agent.daemon.config.clone();
    agent.daemon.set("upload", "0").start().await?;
    let (client, base): (Client, _) = (agent.daemon.client(), agent.base());
    let get =
        async |path: String| client.get(&format!("{base}{path}")).await?.success().context(path);
    let catalogue = &content.catalogue;
    for &title in titles {
        get(Content::master_path(title)).await?;
        for (rung, segments) in
            [(catalogue.ladder[0], 1), (rung.unwrap_or(catalogue.top_rung()), catalogue.segments())]
        {
            get(Content::playlist_path(title, rung)).await?;
            for position in 0..segments {
                let body = get(Content::segment_path(title, rung, position)).await?;
                ensure!(
                    body == content.segment(title, rung, position),
                    "segment {position} of title {title} is wrong"
                );
            }
        }
    }
    agent.daemon.stop().await?;
    agent.daemon.config = config;
    Ok(())
}
