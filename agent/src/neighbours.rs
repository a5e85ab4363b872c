//! Links to other routers: few, inside the AS, and closed when idle.

use std::collections::{HashMap, HashSet};
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use hearth_overlay::PeerId;
use hearth_overlay::link::{Incoming, Kind, Link};
use hearth_overlay::message::ToTracker;
use hearth_policy::networks::subscriber;
use parking_lot::Mutex;
use tokio::net::TcpListener;
use tokio::sync::{Semaphore, watch};
use tokio::time::timeout;

use crate::agent::Agent;

/// Links at once. Each costs a NAT entry and socket buffers, which a home router has few of.
const MAX_LINKS: usize = 32;

/// Dials at once. Half are kept for this router's own downloads.
const MAX_DIALS: usize = 16;

/// Handshakes being answered at once, and those of one subscriber, who so cannot hold up the others.
const MAX_HANDSHAKES: usize = 64;
const HANDSHAKES_EACH: usize = 16;

/// A link unused for between one and two of these is closed.
const IDLE: Duration = Duration::from_secs(30);

/// How long to wait for a link, whoever dials.
const CONNECT_PATIENCE: Duration = Duration::from_secs(3);

struct Entry {
    /// Each transfer holds a clone, which shows that the link is in use.
    link: Arc<Link>,
    used: Instant,
}

impl Entry {
    fn is_idle(&self) -> bool {
        Arc::strong_count(&self.link) == 1
    }

    fn subscriber(&self) -> IpAddr {
        subscriber(self.link.address.ip())
    }
}

#[derive(Default)]
pub(crate) struct Neighbours {
    links: Mutex<Vec<Entry>>,
    connecting: Mutex<HashSet<PeerId>>,
    /// Ticks when a link comes up or an attempt ends.
    changed: watch::Sender<()>,
}

impl Neighbours {
    pub fn link_count(&self) -> usize {
        self.links.lock().len()
    }

    fn take(&self, wanted: impl Fn(&Link) -> bool) -> Option<Arc<Link>> {
        let mut links = self.links.lock();
        let entry =
            links.iter_mut().rev().find(|entry| wanted(&entry.link) && !entry.link.is_closed())?;
        entry.used = Instant::now();
        Some(entry.link.clone())
    }

    /// Adds a link, in place of another if there is no room. Tells whether it did.
    fn add(&self, link: Link) -> bool {
        let mut links = self.links.lock();
        // Two, since both ends may dial at once.
        let crowding = links.iter().filter(|entry| entry.link.peer == link.peer).count() >= 2;
        if crowding || links.len() >= MAX_LINKS {
            let spare = links.iter().enumerate().filter(|(_, entry)| {
                if crowding { entry.link.peer == link.peer } else { entry.is_idle() }
            });
            let spare = spare.min_by_key(|(_, entry)| entry.used).map(|(at, _)| at);
            let Some(at) = spare.or_else(|| over_its_share(&links, &link)) else { return false };
            links.remove(at).link.close();
        }
        links.push(Entry { link: Arc::new(link), used: Instant::now() });
        self.changed.send_replace(());
        true
    }
}

/// A link of the subscriber with the most, if that is well over what the newcomer's has.
fn over_its_share(links: &[Entry], newcomer: &Link) -> Option<usize> {
    let count = |of: IpAddr| links.iter().filter(|entry| entry.subscriber() == of).count();
    let (most, at) = links.iter().map(|entry| count(entry.subscriber())).zip(0..).max()?;
    (most > count(subscriber(newcomer.address.ip())) + 1).then_some(at)
}

fn is_in_the_as(agent: &Agent, address: IpAddr) -> bool {
    agent.settings().is_some_and(|settings| settings.networks.contains(address))
}

/// A link to `peer`: one that is up, or a new one. With no `addresses` the peer is asked to dial out.
pub(crate) async fn link_to(
    agent: &Arc<Agent>,
    peer: PeerId,
    addresses: &[SocketAddr],
) -> Option<Arc<Link>> {
    let neighbours = &agent.neighbours;
    let mut changed = neighbours.changed.subscribe();
    if let Some(link) = neighbours.take(|link| link.peer == peer) {
        return Some(link);
    }
    connect(agent, peer, addresses.to_vec(), true);
    loop {
        let connecting = neighbours.connecting.lock().contains(&peer);
        let link = neighbours.take(|link| link.peer == peer);
        if link.is_some() || !connecting {
            return link;
        }
        changed.changed().await.ok()?;
    }
}

/// Dials a downloader that cannot dial this router.
pub(crate) fn dial_out(agent: &Arc<Agent>, peer: PeerId, addresses: Vec<SocketAddr>) {
    if agent.uploads.is_enabled() {
        connect(agent, peer, addresses, false);
    }
}

/// Starts an attempt unless one is under way. It outlives the request that wanted it, for the next one.
fn connect(agent: &Arc<Agent>, peer: PeerId, mut addresses: Vec<SocketAddr>, to_download: bool) {
    {
        let most = if to_download { MAX_DIALS } else { MAX_DIALS / 2 };
        let mut connecting = agent.neighbours.connecting.lock();
        if connecting.len() >= most || !connecting.insert(peer) {
            return;
        }
    }
    addresses.retain(|address| is_in_the_as(agent, address.ip()));
    let agent = agent.clone();
    tokio::spawn(async move {
        let neighbours = &agent.neighbours;
        let attempt = async {
            let dials = addresses
                .iter()
                .take(4)
                .map(|address| Box::pin(agent.endpoint.dial(*address, peer, Kind::Neighbours)));
            let dialled = if addresses.is_empty() {
                None
            } else {
                Some(futures::future::select_ok(dials).await)
            };
            // Such as an IPv6 holder from a home that has only IPv4.
            let no_route = |error: &io::Error| {
                matches!(
                    error.kind(),
                    io::ErrorKind::NetworkUnreachable | io::ErrorKind::AddrNotAvailable
                )
            };
            let needs_a_call = match dialled {
                Some(Ok(((link, incoming), _))) => return keep(&agent, link, incoming),
                Some(Err(error)) => no_route(&error),
                None => true,
            };
            if needs_a_call && to_download {
                let mut changed = neighbours.changed.subscribe();
                agent.isp.tell(ToTracker::Introduce { holder: peer });
                while neighbours.take(|link| link.peer == peer).is_none()
                    && changed.changed().await.is_ok()
                {}
            }
        };
        let _ = timeout(CONNECT_PATIENCE, attempt).await;
        neighbours.connecting.lock().remove(&peer);
        neighbours.changed.send_replace(());
    });
}

/// Answers neighbours, and the ISP node's check that this router can be dialled.
pub(crate) async fn accept(agent: Arc<Agent>, listener: TcpListener) {
    let handshakes = Arc::new(Semaphore::new(MAX_HANDSHAKES));
    // Each handshake holds a clone of its subscriber's entry.
    let mut under_way: HashMap<IpAddr, Arc<()>> = HashMap::new();
    while let Ok(handshake) = handshakes.clone().acquire_owned().await {
        let (socket, address) = hearth_web::server::accept(&listener).await;
        let inside = is_in_the_as(&agent, address.ip());
        if !inside && !agent.isp.is_at(address.ip()) {
            continue;
        }
        under_way.retain(|_, count| Arc::strong_count(count) > 1);
        let count = under_way.entry(subscriber(address.ip())).or_default();
        if Arc::strong_count(count) > HANDSHAKES_EACH {
            continue;
        }
        let (agent, handshake) = (agent.clone(), (handshake, count.clone()));
        tokio::spawn(async move {
            let Ok(Ok((link, incoming))) =
                timeout(CONNECT_PATIENCE, agent.endpoint.accept(socket, Kind::Neighbours)).await
            else {
                return;
            };
            if agent.isp.is_node(link.peer) {
                let _ = timeout(CONNECT_PATIENCE, link.closed()).await;
            } else if inside {
                keep(&agent, link, incoming);
            }
            drop(handshake);
        });
    }
}

/// Serves a link's requests until it ends or falls idle.
fn keep(agent: &Arc<Agent>, link: Link, mut incoming: Incoming) {
    if !agent.neighbours.add(link.clone()) {
        return;
    }
    let agent = agent.clone();
    tokio::spawn(async move {
        let neighbours = &agent.neighbours;
        let is_this = |other: &Link| other.is_same_as(&link);
        loop {
            match timeout(IDLE, incoming.next()).await {
                Ok(Some(offered)) => {
                    let Some(link) = neighbours.take(is_this) else { break };
                    tokio::spawn(crate::upload::serve(agent.clone(), link, offered));
                }
                Ok(None) => break,
                Err(_) => {
                    let unused = |entry: &Entry| entry.is_idle() && entry.used.elapsed() > IDLE;
                    if neighbours
                        .links
                        .lock()
                        .iter()
                        .any(|entry| is_this(&entry.link) && unused(entry))
                    {
                        break;
                    }
                }
            }
        }
        neighbours.links.lock().retain(|entry| !is_this(&entry.link));
    });
}
