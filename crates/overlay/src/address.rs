//! Multiaddrs as they stand in the configuration.

use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;
use std::{fmt, io};

use hearth_policy::units::BadValue;
use libp2p::multiaddr::Protocol;
use libp2p::{Multiaddr, PeerId};

/// An address to listen on, like `/ip4/0.0.0.0/tcp/4402`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct ListenAddress(pub SocketAddr);

impl FromStr for ListenAddress {
    type Err = BadValue;

    fn from_str(text: &str) -> Result<Self, BadValue> {
        let address: Multiaddr = text.trim().parse().unwrap_or_else(|_| Multiaddr::empty());
        match address.iter().collect::<Vec<_>>()[..] {
            [Protocol::Ip4(ip), Protocol::Tcp(port)] => Ok(Self((ip, port).into())),
            [Protocol::Ip6(ip), Protocol::Tcp(port)] => Ok(Self((ip, port).into())),
            _ => {
                let mend = "write it like \"/ip4/0.0.0.0/tcp/4402\" or \"/ip6/::/tcp/4402\"";
                Err(BadValue::new(text, "an overlay address", mend))
            }
        }
    }
}

impl fmt::Display for ListenAddress {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        Multiaddr::from(self.0.ip()).with(Protocol::Tcp(self.0.port())).fmt(f)
    }
}

/// An ISP node's address with its pinned peer id, like `/dns/isp.example/tcp/4401/p2p/12D3Koo...`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct IspAddress {
    /// The id that the node must prove.
    pub peer: PeerId,
    host: String,
    port: u16,
    /// Set by `/dns4` and `/dns6`.
    only_ipv4: Option<bool>,
}

impl IspAddress {
    /// The socket addresses to try, in order.
    pub async fn resolve(&self) -> io::Result<Vec<SocketAddr>> {
        if let Ok(ip) = self.host.parse::<IpAddr>() {
            return Ok(vec![(ip, self.port).into()]);
        }
        let found = tokio::net::lookup_host((self.host.as_str(), self.port)).await?;
        Ok(found
            .filter(|address| self.only_ipv4.is_none_or(|v4| v4 == address.is_ipv4()))
            .collect())
    }
}

impl FromStr for IspAddress {
    type Err = BadValue;

    fn from_str(text: &str) -> Result<Self, BadValue> {
        let bad = |mend| BadValue::new(text, "an ISP node's address", mend);
        let shape = "write it like \"/ip4/192.0.2.1/tcp/4401/p2p/ID\", with the ID that `hearth-isp id` prints";
        let address: Multiaddr = text.trim().parse().map_err(|_| bad(shape))?;
        let parts: Vec<_> = address.iter().collect();
        let (host, port, peer) = match &parts[..] {
            [host, Protocol::Tcp(port), Protocol::P2p(peer)] => (host, *port, *peer),
            [_, Protocol::Tcp(_)] => {
                return Err(bad("end it with /p2p/ and the id that `hearth-isp id` prints"));
            }
            _ => return Err(bad(shape)),
        };
        let (host, only_ipv4) = match host {
            Protocol::Ip4(ip) => (ip.to_string(), None),
            Protocol::Ip6(ip) => (ip.to_string(), None),
            Protocol::Dns(name) => (name.to_string(), None),
            Protocol::Dns4(name) => (name.to_string(), Some(true)),
            Protocol::Dns6(name) => (name.to_string(), Some(false)),
            _ => return Err(bad(shape)),
        };
        Ok(Self { peer, host, port, only_ipv4 })
    }
}

impl fmt::Display for IspAddress {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{} port {}", self.host, self.port)
    }
}

hearth_policy::deserialize_from_text!(ListenAddress, IspAddress);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_isp_address_must_pin_a_peer() {
        let peer = PeerId::random();
        let address: IspAddress = format!("/dns6/isp.example/tcp/4401/p2p/{peer}").parse().unwrap();
        assert_eq!((address.peer, address.only_ipv4), (peer, Some(false)));
        let error = "/ip4/192.0.2.1/tcp/4401".parse::<IspAddress>().unwrap_err();
        assert!(error.to_string().contains("end it with /p2p/"));
    }

    #[test]
    fn listen_addresses_are_tcp_multiaddrs() {
        for text in ["/ip4/0.0.0.0/tcp/4402", "/ip6/::1/tcp/1"] {
            assert_eq!(text.parse::<ListenAddress>().unwrap().to_string(), text);
        }
        assert!("/ip4/0.0.0.0/udp/4402".parse::<ListenAddress>().is_err());
    }
}
