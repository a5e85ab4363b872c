//! Shaped links between addresses on the loopback interface of a namespace of their own.

use std::fmt::Write;
use std::net::Ipv4Addr;

use anyhow::{Context, Result};
use hearth_policy::units::Rate;

use crate::link_rate::spelled;
use crate::rig::Namespace;

/// Each link's queue, in seconds at its rate.
const QUEUE: f64 = 0.1;

/// One direction of a link.
pub struct Wire {
    pub from: Ipv4Addr,
    pub to: Ipv4Addr,
    pub rate: Rate,
}

/// A namespace in which what goes over `wires` is held to their rates, and all else is not.
pub fn lay(wires: &[Wire]) -> Result<Namespace> {
    let namespace = Namespace::create().context("shaped links need Linux, root and iproute2")?;
    namespace.batch("ip", "link set lo mtu 1500 gso_max_size 16384")?;
    let mut commands = String::from("qdisc add dev lo root handle 1: htb\n");
    for (Wire { from, to, rate }, class) in wires.iter().zip(1..) {
        let (queue, rate) = ((rate.bytes_per_second() * QUEUE) as u64, spelled(*rate));
        writeln!(
            commands,
            "class add dev lo parent 1: classid 1:{class} htb rate {rate} burst 16k cburst 16k quantum 1514
             qdisc add dev lo parent 1:{class} bfifo limit {queue}
             filter add dev lo parent 1: protocol ip u32 match ip src {from} match ip dst {to} flowid 1:{class}"
        )?;
    }
    namespace.batch("tc", &commands)?;
    Ok(namespace)
}
