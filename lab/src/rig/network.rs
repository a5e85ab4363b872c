//! The wires between the homes and the ISP.
//!
//! ```text
//! home --- modem --- line --- ISP (node, origin, and the router between all modems)
//! ```
//!
//! The home, the modem and the ISP are namespaces. The modem shapes both directions, one hop from
//! the agent as in a real home: on the agent's own interface, TCP would see the queue and keep it
//! short. The line then delays and drops packets. Routing instead of bridging keeps the neighbour
//! tables, which all namespaces share, within Linux's default size.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::LazyLock;
use std::time::Duration;

use anyhow::{Context, Result};
use hearth_policy::units::Rate;

use super::tunnel::{IN_FLIGHT, Tunnel};
use super::{LOOPBACK, Line, Namespace};
use crate::link_rate::spelled;

const ISP: Ipv4Addr = Ipv4Addr::new(10, 77, 0, 1);
const DOWNLINK_QUEUE: Duration = Duration::from_millis(50);
// A bucket holds two frames and some slack. Without slack, the late timers of a busy or virtual
// machine cost a line a tenth of its rate; with much, a short transfer would hardly be shaped.
const TWO_FRAMES: u64 = 3100;
const UPLINK_SLACK: Duration = Duration::from_millis(10);
const DOWNLINK_SLACK: Duration = Duration::from_millis(4);

/// Whether the kernel can delay packets itself.
static HAS_NETEM: LazyLock<bool> = LazyLock::new(|| {
    Namespace::create().and_then(|trial| trial.batch("tc", "qdisc add dev lo root netem")).is_ok()
});

/// A place on the network.
#[derive(Clone, Debug)]
pub struct Host {
    /// Its namespace.
    pub namespace: Namespace,
    /// Its address.
    pub ip: IpAddr,
}

/// What lies between a modem and the ISP.
enum Carrier {
    Wire,
    /// A router with netem on both sides. On the modem, netem would share the shaper's queue.
    Netem(Namespace),
    Tunnel(Tunnel),
}

struct Access {
    modem: Namespace,
    carrier: Carrier,
    line: Line,
}

/// Homes and their ISP. The namespaces go when this and the daemons in them are gone.
pub struct Network {
    /// Where the node and the origin run.
    pub isp: Host,
    /// Where the agents and the players run.
    pub homes: Vec<Host>,
    /// Empty on loopback.
    access: Vec<Access>,
}

impl Network {
    /// `homes` homes with an address each, and nothing between them.
    pub fn loopback(homes: usize) -> Self {
        // Only Linux answers on all of 127/8.
        let ip = |home| {
            if cfg!(target_os = "linux") { address([127, 77], home).into() } else { LOOPBACK }
        };
        let host = |ip| Host { namespace: Namespace::default(), ip };
        Self {
            isp: host(LOOPBACK),
            homes: (0..homes).map(ip).map(host).collect(),
            access: Vec::new(),
        }
    }

    /// A home for each of `lines`, at full speed and with no delay until it is shaped.
    pub fn new(lines: impl IntoIterator<Item = Line>, seed: u64) -> Result<Self> {
        let isp = Host { namespace: router()?, ip: ISP.into() };
        let mut network = Self { isp, homes: Vec::new(), access: Vec::new() };
        let mut seeds = fastrand::Rng::with_seed(seed);
        for line in lines {
            network.connect_home(line, seeds.u64(..))?;
        }
        Ok(network)
    }

    /// The addresses that the ISP node is to admit.
    pub fn prefix(&self) -> &'static str {
        if self.access.is_empty() { "127.0.0.0/8" } else { "10.77.0.0/16" }
    }

    /// Gives a home's line its real speed, delay and loss, once. Does nothing on loopback.
    pub fn shape(&self, home: usize, uplink: Rate, queue: Duration, downlink: Rate) -> Result<()> {
        let Some(Access { modem, carrier, line }) = self.access.get(home) else { return Ok(()) };
        let bucket = |device: &str, rate: Rate, queue: Duration, slack: Duration| {
            let burst = TWO_FRAMES + (rate.bytes_per_second() * slack.as_secs_f64()) as u64;
            let (rate, queue) = (spelled(rate), queue.as_millis());
            format!("qdisc add dev {device} root tbf rate {rate} burst {burst} latency {queue}ms")
        };
        let mut up = bucket("wan", uplink, queue, UPLINK_SLACK);
        let down = bucket("lan", downlink, DOWNLINK_QUEUE, DOWNLINK_SLACK);
        match carrier {
            Carrier::Wire => {}
            Carrier::Netem(router) => {
                let add =
                    |side| format!("qdisc add dev {side} root netem {}", line.netem(IN_FLIGHT));
                router.batch("tc", &["lan", "wan"].map(add).join("\n"))?;
            }
            Carrier::Tunnel(tunnel) => {
                tunnel.impair(*line);
                // Its packets have no Ethernet header, which the rate counts.
                up.push_str(" overhead 14");
            }
        }
        modem.batch("tc", &format!("{up}\n{down}"))
    }

    fn connect_home(&mut self, line: Line, seed: u64) -> Result<()> {
        let (index, isp) = (self.homes.len(), &self.isp);
        let host = |namespace, network| Host { namespace, ip: address(network, index).into() };
        let (home, modem) = (host(Namespace::create()?, [10, 77]), host(router()?, [10, 78]));
        let port = format!("line{index}");
        let wire = |lower: &Host, upper: &Host, port: &str| {
            let peer = lower.namespace.path();
            upper
                .namespace
                .batch("ip", &format!("link add {port} type veth peer name wan netns {peer}"))?;
            route(lower, upper, port, home.ip)
        };
        wire(&home, &modem, "lan")?;
        let carrier = if line.is_ideal() {
            wire(&modem, isp, &port)?;
            Carrier::Wire
        } else if *HAS_NETEM {
            let between = host(router()?, [10, 79]);
            wire(&modem, &between, "lan")?;
            wire(&between, isp, &port)?;
            // netem would take a run of segments for one packet.
            isp.namespace.batch("ip", &format!("link set {port} gso_max_segs 1"))?;
            modem.namespace.batch("ip", "link set wan gso_max_segs 1")?;
            Carrier::Netem(between.namespace)
        } else {
            let tunnel = Tunnel::new([(&modem.namespace, "wan"), (&isp.namespace, &port)], seed)?;
            isp.namespace.batch("ip", &format!("link set {port} txqueuelen {IN_FLIGHT}"))?;
            route(&modem, isp, &port, home.ip)?;
            Carrier::Tunnel(tunnel)
        };
        self.homes.push(home);
        self.access.push(Access { modem: modem.namespace, carrier, line });
        Ok(())
    }
}

/// Brings up the link from `lower`'s `wan` to `upper`'s `port`, which leads to `home`.
fn route(lower: &Host, upper: &Host, port: &str, home: IpAddr) -> Result<()> {
    // CUBIC whatever this machine prefers: it is what routers run, and it fills queues.
    let end = |host: &Host, device: &str, to: &str, via: IpAddr| {
        let commands = format!(
            "address add {}/32 dev {device}
             link set {device} up
             route add {to} via {via} dev {device} onlink congctl cubic",
            host.ip
        );
        host.namespace.batch("ip", &commands)
    };
    end(upper, port, &format!("{home}/32"), lower.ip)?;
    end(lower, "wan", "default", upper.ip)
}

fn router() -> Result<Namespace> {
    let namespace = Namespace::create()?;
    namespace
        .run(|| std::fs::write("/proc/sys/net/ipv4/ip_forward", "1"))
        .context("cannot turn on forwarding")?;
    Ok(namespace)
}

fn address([a, b]: [u8; 2], home: usize) -> Ipv4Addr {
    Ipv4Addr::new(a, b, (home / 250 + 1) as u8, (home % 250 + 1) as u8)
}
