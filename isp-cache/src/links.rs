//! Admits agents' connections, and hands their streams to the tracker or the cache.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use hearth_http::body::Body;
use hearth_http::server;
use hearth_http::server::{Client, ConnectionLimiter};
use hearth_http::tasks::Tasks;
use hearth_overlay::frame;
use hearth_overlay::link::{Endpoint, Incoming, Kind, Link, Offered, Protocol, Stream};
use hearth_overlay::message::ToAgent;
use hearth_policy::networks::Networks;
use http::{Request, Response};
use parking_lot::Mutex;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

use crate::config::SharedConfig;
use crate::delivery::Delivery;
use crate::preload;
use crate::tracker::TrackerServer;

/// Handshakes at once, in all and from one address. Others wait, which paces a reconnect storm.
const HANDSHAKES: usize = 512;
const HANDSHAKES_AN_ADDRESS: usize = 32;

/// How long a connection may take to say anything and get its turn. An agent gives up after 8 s.
const TURN_TIMEOUT: Duration = Duration::from_secs(5);

/// Links from one address: more than carrier NAT puts behind one.
const LINKS_AN_ADDRESS: usize = 256;

/// HTTP exchanges at once over all links.
const EXCHANGES: usize = 16_384;

/// Refused connections that are told why at once; more are just closed.
const REFUSALS: usize = 8;

/// A link with no session or transfer for this long is closed.
const SESSION_TIMEOUT: Duration = Duration::from_secs(10);

const FULL: &str = "the ISP node has `max_agents` already";

/// How long a refused router has to read why.
const REFUSAL_TIMEOUT: Duration = Duration::from_secs(3);

/// What all the overlay's ports share.
struct OverlayPort {
    config: SharedConfig,
    endpoint: Endpoint,
    tasks: Tasks,
    tracker: Arc<TrackerServer>,
    delivery: Delivery,
    links: Arc<Semaphore>,
    handshakes: Semaphore,
    /// Each address's turns at a handshake. Every connection from there holds a clone.
    addresses: Mutex<HashMap<IpAddr, Arc<Semaphore>>>,
    exchanges: Arc<ConnectionLimiter>,
    proxies: Networks,
}

/// One connection's share of the limits.
struct LinkPermit {
    port: Arc<OverlayPort>,
    client: Client,
    turns: Option<Arc<Semaphore>>,
    _slot: OwnedSemaphorePermit,
}

impl OverlayPort {
    fn admit(self: &Arc<Self>, client: Client) -> Result<LinkPermit, &'static str> {
        let ip = client.address.ip();
        if !self.config.get().settings.networks.contains(ip) && !self.delivery.has_member_at(ip) {
            return Err("this router's address is outside the ISP node's `networks`");
        }
        let slot = self.links.clone().try_acquire_owned();
        let slot = slot.map_err(|_| FULL)?;
        let mut addresses = self.addresses.lock();
        let turns = addresses
            .entry(client.household())
            .or_insert_with(|| Semaphore::new(HANDSHAKES_AN_ADDRESS).into());
        let speaks_for_many = client.is_this_machine() || self.proxies.contains(ip);
        if Arc::strong_count(turns) > LINKS_AN_ADDRESS && !speaks_for_many {
            return Err("the ISP node has too many links from this router's address");
        }
        Ok(LinkPermit { port: self.clone(), client, turns: Some(turns.clone()), _slot: slot })
    }

    async fn answer(
        self: Arc<Self>,
        request: Request<hyper::body::Incoming>,
        link: Link,
    ) -> Response<Body> {
        let others = || self.delivery.cluster.iter().flat_map(|cluster| cluster.others());
        if request.uri().path() == preload::PATH && others().any(|it| it.peer == link.peer) {
            return Box::pin(self.tracker.preloader.answer_node(request)).await;
        }
        self.delivery.clone().answer_overlay(request, link).await
    }
}

impl LinkPermit {
    async fn handshake(&self, socket: TcpStream) -> Option<(Link, Incoming)> {
        let turn = async {
            // A silent connection takes nobody's turn.
            socket.readable().await.ok()?;
            let own = self.turns.as_ref()?.acquire().await.ok()?;
            Some((own, self.port.handshakes.acquire().await.ok()?))
        };
        let _turn = timeout(TURN_TIMEOUT, turn).await.ok()??;
        self.port.endpoint.accept(socket, Kind::Isp).await.ok()
    }
}

impl Drop for LinkPermit {
    fn drop(&mut self) {
        let (mut addresses, address) = (self.port.addresses.lock(), self.client.household());
        if self.turns.take().is_some_and(|turns| Arc::strong_count(&turns) == 2) {
            addresses.remove(&address);
        }
    }
}

pub(crate) fn accept_agents(
    tasks: &Tasks,
    listeners: Vec<TcpListener>,
    endpoint: Endpoint,
    config: SharedConfig,
    tracker: Arc<TrackerServer>,
    delivery: Delivery,
) {
    // In a cluster, other nodes and their agents open links too, which hold no session.
    let agents = config.get().file.max_agents;
    let links = if delivery.cluster.is_some() {
        agents.saturating_mul(4).saturating_add(4096)
    } else {
        agents
    };
    let limits = config.get().file.limits(EXCHANGES);
    let port = Arc::new(OverlayPort {
        config,
        endpoint,
        tasks: tasks.clone(),
        tracker,
        delivery,
        links: Semaphore::new(links.min(Semaphore::MAX_PERMITS)).into(),
        handshakes: Semaphore::new(HANDSHAKES),
        addresses: Mutex::default(),
        exchanges: ConnectionLimiter::new(limits.clone()),
        proxies: limits.proxies,
    });
    let refusals = Arc::new(Semaphore::new(REFUSALS));
    for listener in listeners {
        let (port, refusals) = (port.clone(), refusals.clone());
        tasks.spawn_until_draining(async move {
            loop {
                let (socket, address) = server::accept(&listener).await;
                let Ok(local) = socket.local_addr() else { continue };
                match port.admit(Client { address, local, secure: true }) {
                    Ok(permit) => drop(tokio::spawn(serve_link(permit, socket))),
                    Err(reason) => {
                        let Ok(slot) = refusals.clone().try_acquire_owned() else { continue };
                        let endpoint = port.endpoint.clone();
                        tokio::spawn(async move {
                            tracing::debug!(%address, reason, "refused an agent");
                            let told = refuse(&endpoint, socket, reason);
                            let _ = timeout(REFUSAL_TIMEOUT, told).await;
                            drop(slot);
                        });
                    }
                }
            }
        });
    }
}

/// Tells a router why it is not admitted, so that its owner can be told.
async fn refuse(endpoint: &Endpoint, socket: TcpStream, reason: &str) -> Option<()> {
    let (link, mut incoming) = endpoint.accept(socket, Kind::Neighbours).await.ok()?;
    let (_, control) = incoming.next().await?.accept(&[Protocol::Control]).await.ok()?;
    refuse_session(&link, control, reason).await
}

async fn refuse_session(link: &Link, mut control: Stream, reason: &str) -> Option<()> {
    frame::send(&mut control, &ToAgent::Refused { reason: reason.to_owned() }).await.ok()?;
    link.closed().await;
    Some(())
}

async fn serve_link(permit: LinkPermit, socket: TcpStream) {
    // Boxed, so that ten thousand links do not each keep room for a handshake.
    let Some((link, mut incoming)) = Box::pin(permit.handshake(socket)).await else { return };
    let (port, in_session) = (&permit.port, Arc::new(AtomicBool::new(false)));
    loop {
        match timeout(SESSION_TIMEOUT, incoming.next()).await {
            Ok(Some(offered)) => drop(tokio::spawn(serve_stream(
                port.clone(),
                permit.client,
                link.clone(),
                offered,
                in_session.clone(),
            ))),
            // Each stream holds a clone.
            Err(_) if Arc::strong_count(&in_session) > 1 || port.tasks.is_draining() => {}
            Ok(None) | Err(_) => return,
        }
    }
}

async fn serve_stream(
    port: Arc<OverlayPort>,
    client: Client,
    link: Link,
    offered: Offered,
    in_session: Arc<AtomicBool>,
) {
    let Ok((protocol, stream)) =
        offered.accept(&[Protocol::Control, Protocol::Http, Protocol::Fill]).await
    else {
        return;
    };
    if port.tasks.is_draining() {
        return;
    }
    if protocol == Protocol::Control {
        // One session a link, so that an agent's share of memory is bounded by its link's.
        let inside = port.config.get().settings.networks.contains(link.address.ip());
        if inside && !in_session.swap(true, Relaxed) {
            if port.tracker.has_room_for(&link) {
                port.tracker.serve(&link, stream).await;
            } else {
                let _ = timeout(REFUSAL_TIMEOUT, refuse_session(&link, stream, FULL)).await;
            }
            in_session.store(false, Relaxed);
        }
        return;
    }
    if protocol == Protocol::Fill {
        port.tracker.preloader.serve_fill(link.peer, stream).await;
        return;
    }
    // Another node speaks for many, so it is no more limited than this machine is.
    let is_node = port.delivery.has_member_at(client.address.ip());
    let client = if is_node { Client { address: client.local, ..client } } else { client };
    port.tasks.clone().spawn_drained(async move {
        let handler = |request| port.clone().answer(request, link.clone());
        port.exchanges.serve(&port.tasks, client, stream, handler).await;
        drop(in_session);
    });
}
