//! Crashes, failing disks, churn, floods and dishonest peers.
//!
//! The tests in `long` are the long forms; `docs/security.md` tells how to run them.

mod crashes;
mod crowds;
mod disks;
mod findings;
#[path = "../../../fuzz/checks/mod.rs"]
mod fuzz;
mod http_limits;
mod long;
mod parsers;
mod peers;
mod soak;
mod store_model;
mod wire_limits;

use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use fastrand::Rng;
use hearth_overlay::Keypair;
use hearth_overlay::address::ListenAddress;
use hearth_overlay::link::Endpoint;
use hearth_tests::stranger::{Conduct, Stranger};
use hearth_tests::swarm::*;
use hearth_tests::*;
use tokio::net::{TcpSocket, TcpStream};

/// Random numbers from `HEARTH_SEED`, or the same in every run.
fn seeded() -> Rng {
    let seed = std::env::var("HEARTH_SEED").map(|seed| seed.parse().expect("HEARTH_SEED"));
    Rng::with_seed(seed.unwrap_or(1))
}

fn files_under(folder: &Path) -> Vec<PathBuf> {
    let paths = std::fs::read_dir(folder).into_iter().flatten().map(|entry| entry.unwrap().path());
    let mut files: Vec<_> = paths
        .flat_map(|path| if path.is_dir() { files_under(&path) } else { vec![path] })
        .collect();
    files.sort();
    files
}

/// A figure of `/proc/PID/status`: `Threads`, or in KiB `RssAnon` or `VmHWM`.
fn process_figure(daemon: &Daemon, name: &str) -> u64 {
    let status = std::fs::read_to_string(format!("/proc/{}/status", daemon.pid().unwrap()));
    let status = status.unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'));
    line.unwrap().split_whitespace().next().unwrap().parse().unwrap()
}

fn peak_memory_mib(daemon: &Daemon) -> u64 {
    process_figure(daemon, "VmHWM") >> 10
}

fn overlay_port(daemon: &Daemon) -> SocketAddr {
    daemon.config["listen"].as_str().unwrap().parse::<ListenAddress>().unwrap().0
}

fn player_port(daemon: &Daemon) -> SocketAddr {
    daemon.config["http"].as_str().unwrap().parse().unwrap()
}

/// The loopback address of another subscriber than the daemons' own.
fn home(number: u8) -> IpAddr {
    [127, 0, 0, 100 + number].into()
}

/// A new identity that dials from `address`.
fn endpoint_at(address: IpAddr) -> Endpoint {
    Endpoint::new(&Keypair::generate_ed25519(), &[(address, 0).into()]).unwrap()
}

async fn connect_from(source: IpAddr, to: SocketAddr) -> TcpStream {
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind((source, 0).into()).unwrap();
    socket.connect(to).await.unwrap()
}

/// Fetches a path of the catalogue from either daemon, and checks the bytes.
async fn fetch_from(daemon: &Daemon, path: &str) {
    let reply = get(&daemon.url(&format!("/v/demo{path}"))).await;
    assert_eq!(reply.status, 200, "{path}: {}", reply.text());
    assert!(reply.body == body_of(path), "{path} has wrong bytes");
}
