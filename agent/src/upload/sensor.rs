//! Reads the WAN interface's counters, which show the household's own traffic.

use std::net::IpAddr;
use std::time::Duration;

use hearth_policy::Moment;
use hearth_policy::units::Rate;
use hearth_policy::uplink::Reading;

/// Running totals at one moment.
#[derive(Debug, Clone, Copy)]
struct Totals {
    at: Moment,
    uploaded: u64,
    /// Sent and received on the WAN.
    wan: Option<(u64, u64)>,
}

pub(crate) struct Sensor {
    interface: Option<String>,
    last: Option<Totals>,
}

// Files under /proc are made in memory, so reading them does not block.
fn proc_file(name: &str) -> String {
    std::fs::read_to_string(format!("/proc/net/{name}")).unwrap_or_default()
}

impl Sensor {
    /// Watches `named`, or else the interface that leads to `isp`. On loopback there is no uplink to watch.
    pub fn toward(isp: IpAddr, named: Option<String>) -> Option<Self> {
        if named.is_none() && isp.is_loopback() {
            return None;
        }
        let interface = named.or_else(|| {
            interface_toward(isp, &proc_file(if isp.is_ipv4() { "route" } else { "ipv6_route" }))
        });
        if interface.as_ref().and_then(|name| counters(name, &proc_file("dev"))).is_none() {
            tracing::warn!(
                interface,
                "the WAN has no counters, so only delay shows a busy household; check `wan`"
            );
        }
        Some(Self { interface, last: None })
    }

    /// The rates since the last call, given the bytes that Hearth has moved so far.
    pub fn read(&mut self, uploaded: u64, delay: Duration, now: Moment) -> Option<Reading> {
        let wan = self.interface.as_ref().and_then(|name| counters(name, &proc_file("dev")));
        let last = self.last.replace(Totals { at: now, uploaded, wan })?;
        // Counters start again when the interface does.
        let rate =
            |new: u64, old: u64| Rate::of(new.saturating_sub(old), now.saturating_sub(last.at));
        let wan = wan.zip(last.wan).map(|(new, old)| (rate(new.0, old.0), rate(new.1, old.1)));
        Some(Reading { shared: rate(uploaded, last.uploaded), wan, delay })
    }
}

/// Bytes sent and received, from the text of `/proc/net/dev`.
fn counters(interface: &str, table: &str) -> Option<(u64, u64)> {
    let (_, numbers) = table
        .lines()
        .filter_map(|line| line.rsplit_once(':'))
        .find(|(name, _)| name.trim() == interface)?;
    let number = |column| numbers.split_whitespace().nth(column)?.parse().ok();
    Some((number(8)?, number(0)?))
}

/// The interface of the best route to `address`, from the text of the kernel's table for its family.
fn interface_toward(address: IpAddr, table: &str) -> Option<String> {
    let hex = |text: &str| u128::from_str_radix(text, 16).ok();
    let route = |line: &str| {
        let (interface, length, matches, metric) =
            match (address, &line.split_whitespace().collect::<Vec<_>>()[..]) {
                (IpAddr::V4(ip), [interface, network, _, _, _, _, metric, mask, ..]) => {
                    // The table shows addresses as they lie in memory.
                    let (ip, mask) = (u128::from(u32::from_ne_bytes(ip.octets())), hex(mask)?);
                    (
                        *interface,
                        mask.count_ones(),
                        ip & mask == hex(network)?,
                        metric.parse().ok()?,
                    )
                }
                (IpAddr::V6(ip), [network, length, _, _, _, metric, _, _, _, interface]) => {
                    let length = hex(length)? as u32;
                    (
                        *interface,
                        length,
                        (ip.to_bits() ^ hex(network)?).leading_zeros() >= length,
                        hex(metric)?,
                    )
                }
                _ => return None,
            };
        (matches && interface != "lo")
            .then(|| (length, std::cmp::Reverse(metric), interface.to_owned()))
    };
    table.lines().filter_map(route).max().map(|(_, _, interface)| interface)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_longest_route_names_the_interface() {
        let hex = |octets: [u8; 4]| format!("{:08X}", u32::from_ne_bytes(octets));
        let (lan, mask) = (hex([192, 168, 1, 0]), hex([255, 255, 255, 0]));
        let v4 = format!(
            "Iface Destination\npppoe-wan 00000000 0 3 0 0 5 00000000 0\nbr-lan {lan} 0 1 0 0 0 {mask} 0\n"
        );
        let toward = |address: &str, table| interface_toward(address.parse().unwrap(), table);
        assert_eq!(toward("192.0.2.1", &v4).unwrap(), "pppoe-wan");
        assert_eq!(toward("192.168.1.9", &v4).unwrap(), "br-lan");
        let v6 = "0 00 0 00 0 ffffffff 1 0 0 lo\n0 00 0 00 0 400 1 0 3 wan6\nfd000000000000000000000000000000 40 0 00 0 100 1 0 1 br-lan";
        assert_eq!(toward("2001:db8::1", v6).unwrap(), "wan6");
        assert_eq!(toward("fd00::2", v6).unwrap(), "br-lan");
    }

    #[test]
    fn counters_are_found_by_the_whole_name() {
        let table = "face |bytes\n eth0.2: 1 0 0 0 0 0 0 0 2 0\n  eth0:300 0 0 0 0 0 0 0 400 0\n";
        assert_eq!((counters("eth0", table), counters("eth", table)), (Some((400, 300)), None));
    }
}
