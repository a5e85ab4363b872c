//! The AS: which addresses belong to it, and how near two of them are.

use std::net::{IpAddr, Ipv6Addr};

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

/// The prefixes from which agents are admitted, and within which they dial.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Networks(pub Vec<IpNet>);

impl Networks {
    /// Whether `address` is inside. An IPv4 address mapped into IPv6 counts as IPv4.
    pub fn contains(&self, address: IpAddr) -> bool {
        self.0.iter().any(|network| network.contains(&address.to_canonical()))
    }
}

/// What a limit for one subscriber counts by: an IPv4 address, or the /56 that an IPv6 home is given.
pub fn subscriber(address: IpAddr) -> IpAddr {
    match address.to_canonical() {
        IpAddr::V6(v6) => Ipv6Addr::from_bits(v6.to_bits() >> 72 << 72).into(),
        v4 => v4,
    }
}

/// From 0 for one access network (/24 or /48) to 3 for no useful common prefix.
pub fn distance(a: IpAddr, b: IpAddr) -> u8 {
    let (common, steps) = match (a.to_canonical(), b.to_canonical()) {
        (IpAddr::V4(a), IpAddr::V4(b)) => {
            ((a.to_bits() ^ b.to_bits()).leading_zeros(), [24, 20, 16])
        }
        (IpAddr::V6(a), IpAddr::V6(b)) => {
            ((a.to_bits() ^ b.to_bits()).leading_zeros(), [48, 40, 32])
        }
        _ => return 3,
    };
    steps.iter().filter(|&&step| common < step).count() as u8
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn mapped_addresses_count_as_ipv4() {
        let networks = Networks(vec!["192.0.2.0/24".parse().unwrap()]);
        assert!(networks.contains("::ffff:192.0.2.7".parse().unwrap()));
        assert!(!networks.contains("192.0.3.7".parse().unwrap()));
    }

    #[test]
    fn a_home_is_one_subscriber_whichever_address_it_uses() {
        let of = |address: &str| subscriber(address.parse().unwrap());
        assert_eq!(of("2001:db8:0:100::1"), of("2001:db8:0:1ff::2"));
        assert_ne!(of("2001:db8:0:100::1"), of("2001:db8:0:200::1"));
        assert_eq!(of("::ffff:192.0.2.7"), of("192.0.2.7"));
        assert_ne!(of("::ffff:192.0.2.7"), of("::ffff:192.0.2.8"));
    }

    #[test]
    fn a_longer_common_prefix_is_nearer() {
        let from = |other: &str| distance("10.1.2.3".parse().unwrap(), other.parse().unwrap());
        assert_eq!(
            ["10.1.2.200", "10.1.9.1", "10.1.99.1", "10.2.0.1", "::1"].map(from),
            [0, 1, 2, 3, 3]
        );
    }
}
