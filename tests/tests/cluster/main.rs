//! More than one ISP node: failover, sites on Redis, and trees.

mod config;
mod failover;
mod faults;
mod origins;
mod preload;
mod purge;
mod redis;
mod sharding;
mod tree;

use std::net::IpAddr;
use std::ops::Range;

use bytes::Bytes;
use hearth_tests::rig::{LOOPBACK, Launcher, Redis};
use hearth_tests::*;
use tempfile::TempDir;

const SEGMENT: usize = 50_000;

/// The segments of each title.
const SEGMENTS: usize = 4;

fn body_of(path: &str) -> Bytes {
    random_body(hearth_policy::shard::stable_hash(path.as_bytes()), SEGMENT)
}

/// Has every segment, a master playlist at each `/NAME.m3u8` and its one playlist at `/NAME/a/list.m3u8`.
/// No path tells which title it belongs to, so only the manifests do.
fn content(path: &str) -> Resource {
    let segments: String = (0..SEGMENTS).map(|at| format!("#EXTINF:1,\n{at}.ts\n")).collect();
    let text = match path.strip_suffix(".m3u8") {
        None => return Resource::file(path, body_of(path)),
        Some(list) if list.ends_with("/list") => {
            format!("#EXT-X-TARGETDURATION:1\n{segments}#EXT-X-ENDLIST")
        }
        Some(name) => format!("#EXT-X-STREAM-INF:BANDWIDTH=400000\n{}/a/list.m3u8", &name[1..]),
    };
    Resource::file(path, format!("#EXTM3U\n{text}\n"))
}

fn catalogue() -> Origin {
    Origin::start(|request| Some(content(request.uri.path()))).unwrap()
}

/// Fetches a path of the catalogue, and checks the bytes.
async fn fetch(daemon: &Daemon, path: &str) -> Reply {
    fetch_from(&daemon.url("/v/demo"), path).await
}

async fn fetch_from(root: &str, path: &str) -> Reply {
    let reply = get(&format!("{root}{path}")).await;
    assert_eq!(reply.status, 200, "{path}: {}", reply.text());
    assert!(!path.ends_with(".ts") || reply.body == body_of(path), "{path} has wrong bytes");
    reply
}

/// Plays a title as a player would: its playlists, then its segments.
async fn play_from(root: &str, title: usize) {
    let segments = (0..SEGMENTS).map(|at| format!("/t{title}/a/{at}.ts"));
    for path in
        [format!("/t{title}.m3u8"), format!("/t{title}/a/list.m3u8")].into_iter().chain(segments)
    {
        fetch_from(root, &path).await;
    }
}

async fn play(daemon: &Daemon, titles: Range<usize>) {
    for title in titles {
        play_from(&daemon.url("/v/demo"), title).await;
    }
}

/// How often the origin was asked for segments.
fn segments_sent(origin: &Origin) -> usize {
    let served = origin.served().into_iter().filter(|(path, _)| path.ends_with(".ts"));
    served.map(|(_, served)| served.requests as usize).sum()
}

fn id_of(node: &Daemon) -> String {
    node.overlay_address().unwrap().rsplit('/').next().unwrap().to_owned()
}

/// Nodes round one Redis, with their agents. Their logs are printed if the test panics.
struct Fleet {
    nodes: Vec<Daemon>,
    agents: Vec<Daemon>,
    redis: Redis,
    origin_url: String,
    folder: TempDir,
}

impl Fleet {
    /// With no node, and Redis not started.
    fn new(origin_url: String) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let redis = Redis::new(folder.path().join("redis"), &Default::default()).unwrap();
        Self { nodes: Vec::new(), agents: Vec::new(), redis, origin_url, folder }
    }

    /// Starts a node for each of `changes`, which is TOML for its config, and waits until they have met.
    async fn start(origin: &Origin, changes: &[&str]) -> Self {
        let mut fleet = Self::new(origin.url("/"));
        fleet.redis.start().await.unwrap();
        for changes in changes {
            fleet.add_node(changes).await;
        }
        fleet.wait_for_nodes(changes.len()).await;
        fleet
    }

    /// The next node, in no cluster and not started.
    fn lone_node(&self, changes: &str) -> Daemon {
        let folder = self.folder.path().join(format!("node-{}", self.nodes.len()));
        let mut node = Daemon::isp(Launcher::new(binary("hearth-isp")), folder, LOOPBACK).unwrap();
        node.set("origins.demo.url", &*self.origin_url).set("threads", 1);
        node.merge(&changes.parse().unwrap());
        node
    }

    async fn add_lone_node(&mut self, changes: &str) {
        self.nodes.push(self.lone_node(changes));
        self.nodes.last_mut().unwrap().start().await.unwrap();
    }

    async fn add_node(&mut self, changes: &str) {
        let mut node = self.lone_node("");
        node.set("cluster.redis", self.redis.url())
            .set("cluster.asn", 64500)
            .merge(&changes.parse().unwrap());
        self.nodes.push(node);
        self.nodes.last_mut().unwrap().start().await.unwrap();
    }

    /// Waits until every node that runs knows of `count`, and reaches Redis.
    async fn wait_for_nodes(&mut self, count: usize) {
        for node in self.nodes.iter_mut().filter(|node| node.pid().is_some()) {
            let met = |status: &Status| {
                let cluster = &status["cluster"];
                cluster["redis"] == "up" && cluster["nodes"].as_array().unwrap().len() == count
            };
            node.wait_for("meet the others", met).await.unwrap();
        }
    }

    /// Starts an agent at 127.0.`street`.1 that is given these nodes, and returns its index.
    async fn add_agent(&mut self, street: u8, nodes: &[usize]) -> usize {
        let folder = self.folder.path().join(format!("agent-{}", self.agents.len()));
        let (launcher, ip) =
            (Launcher::new(binary("hearth-agent")), IpAddr::from([127, 0, street, 1]));
        let mut agent = Daemon::agent(launcher, folder, ip, &self.nodes[nodes[0]]).unwrap();
        let addresses = nodes.iter().map(|&node| self.nodes[node].overlay_address().unwrap());
        agent.set("isp", addresses.collect::<Vec<_>>()).start().await.unwrap();
        agent.wait_ready().await.unwrap();
        self.agents.push(agent);
        self.agents.len() - 1
    }

    /// Waits until an agent is in session with the node that its street belongs to, and returns that node.
    async fn wait_at_home(&mut self, agent: usize, street: u8) -> usize {
        let member = |node: &Daemon| hearth_overlay::site::Member {
            peer: id_of(node).parse().unwrap(),
            addresses: Vec::new(),
            cache_bytes: 1,
        };
        let in_main_site = |node: &&Daemon| node.config["cluster"].get("site").is_none();
        let running = self.nodes.iter().filter(|node| node.pid().is_some()).filter(in_main_site);
        let site =
            hearth_overlay::site::Site { members: running.map(member).collect(), hot: Vec::new() };
        let key = hearth_policy::shard::of_neighbourhood([127, 0, street, 1].into());
        let home = site.homes(key)[0].peer.to_string();
        let at_home = |status: &Status| {
            status["isp_node"] == home && status["cluster_nodes"] == site.members.len()
        };
        self.agents[agent].wait_for("go to its own node", at_home).await.unwrap();
        let node = self.nodes.iter().position(|node| id_of(node) == home).unwrap();
        eventually("the node can dial the agent", async || {
            count(&self.nodes[node], "sharing_agents").await > 0
        })
        .await;
        node
    }

    async fn sum(&self, key: &str) -> u64 {
        let mut sum = 0;
        for node in self.nodes.iter().filter(|node| node.pid().is_some()) {
            sum += count(node, key).await;
        }
        sum
    }

    async fn wait_stored(&self, slices: usize) {
        eventually("all is stored", async || self.sum("cache.slices").await >= slices as u64).await;
    }
}

impl Drop for Fleet {
    fn drop(&mut self) {
        for daemon in self.nodes.iter().chain(&self.agents).filter(|_| std::thread::panicking()) {
            eprintln!("--- log of {} ---\n{}", daemon.folder().display(), daemon.log());
        }
    }
}

/// Has a running node read its changed config.
async fn reload(node: &mut Daemon) {
    let reloads = |node: &Daemon| node.log().matches("reloaded").count();
    let before = reloads(node);
    node.run("check").unwrap();
    node.signal(Signal::HUP).unwrap();
    eventually("it reloads", async || reloads(node) > before).await;
}
