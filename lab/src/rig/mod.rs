//! Parts for running real daemons on one machine, shared by the demo, the testbed and the tests.
//!
//! ```no_run
//! # use hearth_lab::rig::{Daemon, Launcher, LOOPBACK, Origin};
//! # async fn example(dir: &std::path::Path) -> anyhow::Result<()> {
//! let origin = Origin::folder(dir.join("videos"))?;
//! let mut isp = Daemon::isp(Launcher::new("hearth-isp"), dir.join("isp"), LOOPBACK)?;
//! isp.set("origins.demo.url", origin.url("/")).start().await?;
//! let mut agent = Daemon::agent(Launcher::new("hearth-agent"), dir.join("a"), LOOPBACK, &isp)?;
//! agent.set("upload", "5mbit").start().await?;
//! let playlist = agent.client().get(&agent.url("/v/demo/master.m3u8")).await?;
//! assert_eq!(playlist.status, 200);
//! # Ok(()) }
//! ```

mod client;
mod daemon;
mod line;
mod namespace;
mod network;
mod origin;
mod ports;
mod process;
mod redis;
mod tunnel;

use std::net::{IpAddr, Ipv4Addr};

pub use client::{Client, Reply};
pub use daemon::{Daemon, Status};
pub use line::{Line, Profile};
pub use namespace::Namespace;
pub use network::{Host, Network};
pub use origin::{Origin, Resource, Served};
pub use ports::free_port;
pub use process::{Launcher, Process, interrupted};
pub use redis::Redis;
pub use rustix::process::Signal;

/// 127.0.0.1.
pub const LOOPBACK: IpAddr = IpAddr::V4(Ipv4Addr::LOCALHOST);
