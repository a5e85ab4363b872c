//! The wires between the homes and the ISP.
//!
//! ```text
//! home --- modem --- ISP (node, origin, and the router between all modems)
//! ```
//!
//! Each is a namespace. The modem shapes both directions, one hop from the agent as in a real
//! home: on the agent's own interface, TCP would see the queue and keep it short. Routing instead
//! of bridging keeps the neighbour tables, which all namespaces share, within Linux's default size.

use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use anyhow::{Context, Result};
use hearth_policy::units::Rate;

use super::scenario::Mode;
use crate::link_rate::spelled;
use crate::rig::{LOOPBACK, Namespace};

const ISP: Ipv4Addr = Ipv4Addr::new(10, 77, 0, 1);
const DOWNLINK_QUEUE: Duration = Duration::from_millis(50);
// A bucket holds two frames and some slack. Without slack, the late timers of a busy or virtual
// machine cost a line a tenth of its rate; with much, a short transfer would hardly be shaped.
const TWO_FRAMES: u64 = 3100;
const UPLINK_SLACK: Duration = Duration::from_millis(10);
const DOWNLINK_SLACK: Duration = Duration::from_millis(4);

/// A place on the network.
#[derive(Clone, Debug)]
pub struct Host {
    pub namespace: Namespace,
    pub ip: IpAddr,
}

/// The network of one run. Its namespaces go when this and the daemons in them are gone.
pub struct Network {
    pub isp: Host,
    pub homes: Vec<Host>,
    /// Empty on loopback.
    modems: Vec<Namespace>,
}

/// Settles `auto` by building a network of one home.
pub fn choose(mode: Mode) -> Result<Mode> {
    if mode == Mode::Loopback {
        return Ok(mode);
    }
    let rate = Rate::from_bits_per_second(1_000_000);
    match Network::new(Mode::Namespaces, 1)
        .and_then(|trial| trial.shape(0, rate, DOWNLINK_QUEUE, rate))
    {
        Ok(()) => Ok(Mode::Namespaces),
        Err(error) if mode == Mode::Auto => {
            eprintln!(
                "Using loopback and the agents' own limits. Shaped links need root and iproute2: {error:#}"
            );
            Ok(Mode::Loopback)
        }
        Err(error) => Err(error.context("shaped links need Linux, root and iproute2")),
    }
}

impl Network {
    /// Connects `homes` homes, at full speed for now.
    pub fn new(mode: Mode, homes: usize) -> Result<Self> {
        if mode == Mode::Loopback {
            // Only Linux answers on all of 127/8.
            let ip = |home| {
                if cfg!(target_os = "linux") { address([127, 77], home).into() } else { LOOPBACK }
            };
            let host = |ip| Host { namespace: Namespace::default(), ip };
            return Ok(Self {
                isp: host(LOOPBACK),
                homes: (0..homes).map(ip).map(host).collect(),
                modems: Vec::new(),
            });
        }
        let isp = Host { namespace: router()?, ip: ISP.into() };
        let mut network = Self { isp, homes: Vec::new(), modems: Vec::new() };
        for _ in 0..homes {
            network.connect_home()?;
        }
        Ok(network)
    }

    /// The addresses that the ISP node is to admit.
    pub fn prefix(&self) -> &'static str {
        if self.modems.is_empty() { "127.0.0.0/8" } else { "10.77.0.0/16" }
    }

    /// Slows a home's line down to its real speed. Does nothing on loopback.
    pub fn shape(&self, home: usize, uplink: Rate, queue: Duration, downlink: Rate) -> Result<()> {
        let Some(modem) = self.modems.get(home) else { return Ok(()) };
        let bucket = |device: &str, rate: Rate, queue: Duration, slack: Duration| {
            let burst = TWO_FRAMES + (rate.bytes_per_second() * slack.as_secs_f64()) as u64;
            let (rate, queue) = (spelled(rate), queue.as_millis());
            format!("qdisc add dev {device} root tbf rate {rate} burst {burst} latency {queue}ms")
        };
        let up = bucket("wan", uplink, queue, UPLINK_SLACK);
        let down = bucket("lan", downlink, DOWNLINK_QUEUE, DOWNLINK_SLACK);
        modem.batch("tc", &format!("{up}\n{down}"))
    }

    fn connect_home(&mut self) -> Result<()> {
        let index = self.homes.len();
        let (home, modem) = (Namespace::create()?, router()?);
        let (home_ip, modem_ip) = (address([10, 77], index), address([10, 78], index));
        let (home_path, modem_path) = (home.path(), modem.path());
        // CUBIC whatever this machine prefers: it is what routers run, and it fills queues.
        let line = format!(
            "link add line{index} type veth peer name wan netns {modem_path}
             address add {ISP}/32 dev line{index}
             link set line{index} up
             route add {modem_ip}/32 dev line{index}
             route add {home_ip}/32 via {modem_ip} dev line{index} congctl cubic"
        );
        self.isp.namespace.batch("ip", &line)?;
        let through = format!(
            "link add lan type veth peer name wan netns {home_path}
             address add {modem_ip}/32 dev wan
             address add {modem_ip}/32 dev lan
             link set wan up
             link set lan up
             route add {home_ip}/32 dev lan
             route add default via {ISP} dev wan onlink"
        );
        modem.batch("ip", &through)?;
        let out = format!(
            "address add {home_ip}/32 dev wan
             link set wan up
             route add default via {modem_ip} dev wan onlink congctl cubic"
        );
        home.batch("ip", &out)?;
        self.homes.push(Host { namespace: home, ip: home_ip.into() });
        self.modems.push(modem);
        Ok(())
    }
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
