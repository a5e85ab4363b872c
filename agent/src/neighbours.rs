//! Links to other routers: few, inside the AS, and closed when idle.

use std::collections::{HashMap, HashSet};
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use hearth_overlay::PeerId;
use hearth_overlay::link::{Endpoint, Incoming, Kind, Link};
use hearth_overlay::message::ToTracker;
use hearth_policy::networks::subscriber;
use parking_lot::Mutex;
use tokio::net::TcpListener;
use tokio::sync::{Semaphore, oneshot, watch};
use tokio::time::timeout;

use crate::isp::{IspNodes, TrackerClient};
use crate::settings::SharedSettings;
use crate::upload::UploadServer;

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
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);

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

pub(crate) struct Neighbours {
    endpoint: Endpoint,
    settings: SharedSettings,
    /// Introduces this router to holders that it cannot dial.
    tracker: Arc<TrackerClient>,
    server: Arc<UploadServer>,
    links: Mutex<Vec<Entry>>,
    connecting: Mutex<HashSet<PeerId>>,
    /// Ticks when a link comes up or an attempt ends.
    changed: watch::Sender<()>,
}

impl Neighbours {
    pub fn new(
        endpoint: Endpoint,
        settings: SharedSettings,
        tracker: Arc<TrackerClient>,
        server: UploadServer,
    ) -> Self {
        let (links, connecting, changed) = Default::default();
        Self { endpoint, settings, tracker, server: Arc::new(server), links, connecting, changed }
    }

    pub fn link_count(&self) -> usize {
        self.links.lock().len()
    }

    pub fn has_link_to(&self, peer: PeerId) -> bool {
        self.links.lock().iter().any(|entry| entry.link.peer == peer && !entry.link.is_closed())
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
            let victim = links.iter().enumerate().filter(|(_, entry)| {
                if crowding { entry.link.peer == link.peer } else { entry.is_idle() }
            });
            let victim = victim.min_by_key(|(_, entry)| entry.used).map(|(at, _)| at);
            let Some(at) = victim.or_else(|| over_its_share(&links, &link)) else { return false };
            links.remove(at).link.close();
        }
        links.push(Entry { link: Arc::new(link), used: Instant::now() });
        self.changed.send_replace(());
        true
    }

    /// A link to `peer`: one that is up, or a new one. With no `addresses` the peer is asked to dial out.
    pub async fn link_to(
        self: &Arc<Self>,
        peer: PeerId,
        addresses: &[SocketAddr],
    ) -> Option<Arc<Link>> {
        let mut changed = self.changed.subscribe();
        if let Some(link) = self.take(|link| link.peer == peer) {
            return Some(link);
        }
        self.connect(peer, addresses.to_vec(), true);
        loop {
            let connecting = self.connecting.lock().contains(&peer);
            let link = self.take(|link| link.peer == peer);
            if link.is_some() || !connecting {
                return link;
            }
            changed.changed().await.ok()?;
        }
    }

    /// Dials a downloader that cannot dial this router.
    pub fn dial_out(self: &Arc<Self>, peer: PeerId, addresses: Vec<SocketAddr>) {
        if self.server.uploads.is_enabled() {
            self.connect(peer, addresses, false);
        }
    }

    /// Starts an attempt unless one is under way. It outlives the request that wanted it, for the next one.
    fn connect(self: &Arc<Self>, peer: PeerId, mut addresses: Vec<SocketAddr>, to_download: bool) {
        {
            let most = if to_download { MAX_DIALS } else { MAX_DIALS / 2 };
            let mut connecting = self.connecting.lock();
            if connecting.len() >= most || !connecting.insert(peer) {
                return;
            }
        }
        addresses.retain(|address| self.settings.is_in_the_as(address.ip()));
        let neighbours = self.clone();
        tokio::spawn(async move {
            let attempt = async {
                let dials = addresses.iter().take(4).map(|address| {
                    Box::pin(neighbours.endpoint.dial(*address, peer, Kind::Neighbours))
                });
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
                    Some(Ok(((link, incoming), _))) => return neighbours.keep(link, incoming),
                    Some(Err(error)) => no_route(&error),
                    None => true,
                };
                if needs_a_call && to_download {
                    let mut changed = neighbours.changed.subscribe();
                    neighbours.tracker.tell(ToTracker::Introduce { holder: peer });
                    while neighbours.take(|link| link.peer == peer).is_none()
                        && changed.changed().await.is_ok()
                    {}
                }
            };
            let _ = timeout(CONNECT_TIMEOUT, attempt).await;
            neighbours.connecting.lock().remove(&peer);
            neighbours.changed.send_replace(());
        });
    }

    /// Answers neighbours, and the ISP node's check that this router can be dialled.
    pub async fn accept(self: Arc<Self>, nodes: Arc<IspNodes>, listener: TcpListener) {
        let handshakes = Arc::new(Semaphore::new(MAX_HANDSHAKES));
        // Each handshake holds a clone of its subscriber's entry.
        let mut under_way: HashMap<IpAddr, Arc<()>> = HashMap::new();
        while let Ok(handshake) = handshakes.clone().acquire_owned().await {
            let (socket, address) = hearth_http::server::accept(&listener).await;
            let inside = self.settings.is_in_the_as(address.ip());
            if !inside && !nodes.is_at(address.ip()) {
                continue;
            }
            under_way.retain(|_, count| Arc::strong_count(count) > 1);
            let count = under_way.entry(subscriber(address.ip())).or_default();
            if Arc::strong_count(count) > HANDSHAKES_EACH {
                continue;
            }
            let (neighbours, nodes, handshake) =
                (self.clone(), nodes.clone(), (handshake, count.clone()));
            tokio::spawn(async move {
                let Ok(Ok((link, incoming))) =
                    timeout(CONNECT_TIMEOUT, neighbours.endpoint.accept(socket, Kind::Neighbours))
                        .await
                else {
                    return;
                };
                if nodes.is_node(link.peer) {
                    let _ = timeout(CONNECT_TIMEOUT, link.closed()).await;
                } else if inside {
                    neighbours.keep(link, incoming);
                }
                drop(handshake);
            });
        }
    }

    /// Serves a link's requests until it ends or falls idle.
    fn keep(self: &Arc<Self>, link: Link, mut incoming: Incoming) {
        if !self.add(link.clone()) {
            return;
        }
        let neighbours = self.clone();
        tokio::spawn(async move {
            let is_this = |other: &Link| other.is_same_as(&link);
            let mut last = oneshot::channel().1;
            loop {
                match timeout(IDLE, incoming.next()).await {
                    Ok(Some(offered)) => {
                        let Some(link) = neighbours.take(is_this) else { break };
                        let (place, next) = oneshot::channel();
                        let order = (std::mem::replace(&mut last, next), place);
                        tokio::spawn(neighbours.server.clone().serve(link, offered, order));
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
}

/// A link of the subscriber with the most, if that is well over what the newcomer's has.
fn over_its_share(links: &[Entry], newcomer: &Link) -> Option<usize> {
    let count = |of: IpAddr| links.iter().filter(|entry| entry.subscriber() == of).count();
    let (most, at) = links.iter().map(|entry| count(entry.subscriber())).zip(0..).max()?;
    (most > count(subscriber(newcomer.address.ip())) + 1).then_some(at)
}
