//! ISP nodes round one Redis and one origin, in one network namespace.

use std::net::{IpAddr, Ipv4Addr, TcpListener};

use anyhow::{Result, ensure};
use bytes::Bytes;
use tempfile::TempDir;

use crate::rig::{Client, Daemon, Launcher, Namespace, Origin, Redis, Resource, Status, free_port};

/// The path of a segment of `bytes` bytes. The origin makes it from that alone.
pub fn segment(title: usize, bytes: usize, number: usize) -> String {
    format!("/title-{title}/{}k/{bytes}-{number}.ts", bytes / 125)
}

fn body_of(path: &str) -> Option<Bytes> {
    let length =
        path.rsplit('/').next()?.split('-').next()?.parse().ok().filter(|n| *n < 1 << 26)?;
    let mut body = vec![0; length];
    blake3::Hasher::new().update(path.as_bytes()).finalize_xof().fill(&mut body);
    Some(body.into())
}

/// Fetches a segment through the daemon whose player port is at `root`, and checks it.
pub async fn fetch(client: &Client, root: &str, path: &str) -> Result<()> {
    let body = client.get(&format!("{root}/v/testbed{path}")).await?.success()?;
    ensure!(Some(body) == body_of(path), "{path} came with wrong bytes");
    Ok(())
}

pub struct Fleet {
    pub nodes: Vec<Daemon>,
    pub redis: Redis,
    pub origin: Origin,
    namespace: Namespace,
    folder: TempDir,
}

impl Fleet {
    pub async fn start(namespace: &Namespace, origin_ip: Ipv4Addr) -> Result<Self> {
        let (folder, port) = (tempfile::tempdir()?, free_port()?);
        let mut redis = Redis::new(folder.path().join("redis"), namespace)?;
        redis.start().await?;
        let origin =
            Origin::on(namespace.run(|| TcpListener::bind((origin_ip, port)))?, |request| {
                Some(Resource::file(request.uri.path(), body_of(request.uri.path())?))
            })?;
        Ok(Self { nodes: Vec::new(), redis, origin, namespace: namespace.clone(), folder })
    }

    /// Starts a node that `configure` has set up, and waits until all nodes have met it.
    pub async fn add(&mut self, ip: IpAddr, configure: impl FnOnce(&mut Daemon)) -> Result<()> {
        let folder = self.folder.path().join(format!("node-{}", self.nodes.len()));
        let mut node =
            Daemon::isp(Launcher::subcommand("isp")?.inside(&self.namespace), folder, ip)?;
        node.set("origins.testbed.url", self.origin.url("/")).set("threads", 1);
        configure(node.set("cluster.redis", self.redis.url()).set("cluster.asn", 64500));
        node.start().await?;
        self.nodes.push(node);
        self.wait_met().await
    }

    /// Waits until every node that runs knows exactly those that do.
    pub async fn wait_met(&mut self) -> Result<()> {
        let running = self.nodes.iter().filter(|node| node.pid().is_some()).count();
        let met = |status: &Status| {
            let cluster = &status["cluster"];
            cluster["redis"] == "up" && cluster["nodes"].as_array().map(Vec::len) == Some(running)
        };
        for node in self.nodes.iter_mut().filter(|node| node.pid().is_some()) {
            node.wait_for("meet the other nodes", met).await?;
        }
        Ok(())
    }

    /// Starts an agent at `ip` that is given the first node.
    pub async fn agent(&self, ip: IpAddr) -> Result<Daemon> {
        let launcher = Launcher::subcommand("agent")?.inside(&self.namespace);
        let folder = self.folder.path().join(format!("agent-{ip}"));
        let mut agent = Daemon::agent(launcher, folder, ip, &self.nodes[0])?;
        agent.start().await?;
        agent.wait_ready().await?;
        Ok(agent)
    }
}
