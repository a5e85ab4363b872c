//! The ISP nodes that the agent knows, and its links to them.

use std::collections::VecDeque;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use hearth_overlay::PeerId;
use hearth_overlay::address::IspAddress;
use hearth_overlay::link::{Endpoint, Incoming, Kind, Link};
use hearth_overlay::pool::Pool;
use hearth_overlay::site::Site;
use parking_lot::Mutex;
use tokio::sync::watch;

/// Nodes whose check that the agent can be dialled is expected: the last few that it joined.
const CALLERS: usize = 4;

pub(crate) struct IspNodes {
    /// Links to the members of the site, for the titles that they hold.
    pub pool: Pool,
    site: watch::Sender<Arc<Site>>,
    callers: Mutex<VecDeque<(PeerId, IpAddr)>>,
}

impl IspNodes {
    pub fn new(endpoint: Endpoint, site: Site) -> Self {
        let site = watch::Sender::new(Arc::new(site));
        Self { pool: Pool::new(endpoint, 1), site, callers: Mutex::default() }
    }

    /// The nodes that work with the one in session; none if it stands alone.
    pub fn site(&self) -> Arc<Site> {
        self.site.borrow().clone()
    }

    pub fn watch_site(&self) -> watch::Receiver<Arc<Site>> {
        self.site.subscribe()
    }

    pub fn set_site(&self, site: Site) {
        self.pool.retain(|peer| site.has(peer));
        self.site.send_replace(Arc::new(site));
    }

    pub fn is_at(&self, address: IpAddr) -> bool {
        self.callers.lock().iter().any(|(_, ip)| *ip == address.to_canonical())
    }

    pub fn is_node(&self, peer: PeerId) -> bool {
        self.callers.lock().iter().any(|(node, _)| *node == peer)
    }

    pub fn expect_call_from(&self, link: &Link) {
        let (mut callers, caller) = (self.callers.lock(), (link.peer, link.address.ip()));
        callers.retain(|other| *other != caller);
        callers.truncate(CALLERS - 1);
        callers.push_front(caller);
    }
}

pub(crate) async fn dial(endpoint: &Endpoint, node: &IspAddress) -> io::Result<(Link, Incoming)> {
    dial_any(endpoint, &node.resolve().await?, node.peer).await
}

pub(crate) async fn dial_any(
    endpoint: &Endpoint,
    addresses: &[SocketAddr],
    peer: PeerId,
) -> io::Result<(Link, Incoming)> {
    let mut outcome = Err(io::Error::other("its name has no address"));
    for address in addresses.iter().take(4) {
        outcome = endpoint.dial(*address, peer, Kind::Isp).await;
        if outcome.is_ok() {
            break;
        }
    }
    outcome
}
