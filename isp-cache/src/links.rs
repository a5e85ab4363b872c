//! Admits agents' connections, and hands their streams to the tracker or the cache.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use hearth_overlay::frame;
use hearth_overlay::link::{Incoming, Kind, Link, Offered, Protocol, Stream};
use hearth_overlay::message::ToAgent;
use hearth_policy::networks::Networks;
use hearth_web::server::{self, Client, Door};
use parking_lot::Mutex;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

use crate::node::Node;

/// Handshakes at once, in all and from one address. Others wait, which paces a reconnect storm.
const HANDSHAKES: usize = 512;
const HANDSHAKES_AN_ADDRESS: usize = 32;

/// How long a connection may take to say anything and get its turn. An agent gives up after 8 s.
const TURN_PATIENCE: Duration = Duration::from_secs(5);

/// Links from one address: more than carrier NAT puts behind one.
const LINKS_AN_ADDRESS: usize = 256;

/// HTTP exchanges at once over all links.
const EXCHANGES: usize = 16_384;

/// Refused connections that are told why at once; more are just closed.
const REFUSALS: usize = 8;

/// A link with no session or transfer for this long is closed.
const SESSION_PATIENCE: Duration = Duration::from_secs(10);

const FULL: &str = "the ISP node has `max_agents` already";

/// How long a refused router has to read why.
const REFUSAL_PATIENCE: Duration = Duration::from_secs(3);

/// What all the overlay's ports share.
struct Entrance {
    node: Arc<Node>,
    links: Arc<Semaphore>,
    handshakes: Semaphore,
    /// Each address's turns at a handshake. Every connection from there holds a clone.
    addresses: Mutex<HashMap<IpAddr, Arc<Semaphore>>>,
    exchanges: Arc<Door>,
    proxies: Networks,
}

/// One connection's share of the limits.
struct Admitted {
    entrance: Arc<Entrance>,
    client: Client,
    turns: Option<Arc<Semaphore>>,
    _slot: OwnedSemaphorePermit,
}

impl Entrance {
    fn admit(self: &Arc<Self>, client: Client) -> Result<Admitted, &'static str> {
        let ip = client.address.ip();
        if !self.node.config().settings.networks.contains(ip) && !self.node.has_member_at(ip) {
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
        Ok(Admitted { entrance: self.clone(), client, turns: Some(turns.clone()), _slot: slot })
    }
}

impl Admitted {
    async fn shake_hands(&self, socket: TcpStream) -> Option<(Link, Incoming)> {
        let turn = async {
            // A silent connection takes nobody's turn.
            socket.readable().await.ok()?;
            let own = self.turns.as_ref()?.acquire().await.ok()?;
            Some((own, self.entrance.handshakes.acquire().await.ok()?))
        };
        let _turn = timeout(TURN_PATIENCE, turn).await.ok()??;
        self.entrance.node.endpoint.accept(socket, Kind::Isp).await.ok()
    }
}

impl Drop for Admitted {
    fn drop(&mut self) {
        let (mut addresses, address) = (self.entrance.addresses.lock(), self.client.household());
        if self.turns.take().is_some_and(|turns| Arc::strong_count(&turns) == 2) {
            addresses.remove(&address);
        }
    }
}

pub(crate) fn accept_agents(node: &Arc<Node>, listeners: Vec<TcpListener>) {
    // In a cluster, other nodes and their agents open links too, which hold no session.
    let agents = node.config().file.max_agents;
    let links =
        if node.cluster.is_some() { agents.saturating_mul(4).saturating_add(4096) } else { agents };
    let limits = node.config().file.limits(EXCHANGES);
    let entrance = Arc::new(Entrance {
        node: node.clone(),
        links: Semaphore::new(links.min(Semaphore::MAX_PERMITS)).into(),
        handshakes: Semaphore::new(HANDSHAKES),
        addresses: Mutex::default(),
        exchanges: Door::new(limits.clone()),
        proxies: limits.proxies,
    });
    let refusals = Arc::new(Semaphore::new(REFUSALS));
    for listener in listeners {
        let (entrance, refusals) = (entrance.clone(), refusals.clone());
        node.tasks.spawn_until_draining(async move {
            loop {
                let (socket, address) = server::accept(&listener).await;
                let Ok(local) = socket.local_addr() else { continue };
                match entrance.admit(Client { address, local, secure: true }) {
                    Ok(admitted) => drop(tokio::spawn(serve_link(admitted, socket))),
                    Err(reason) => {
                        let Ok(slot) = refusals.clone().try_acquire_owned() else { continue };
                        let node = entrance.node.clone();
                        tokio::spawn(async move {
                            tracing::debug!(%address, reason, "refused an agent");
                            let told = refuse(&node, socket, reason);
                            let _ = timeout(REFUSAL_PATIENCE, told).await;
                            drop(slot);
                        });
                    }
                }
            }
        });
    }
}

/// Tells a router why it is not admitted, so that its owner can be told.
async fn refuse(node: &Node, socket: TcpStream, reason: &str) -> Option<()> {
    let (link, mut incoming) = node.endpoint.accept(socket, Kind::Neighbours).await.ok()?;
    let (_, control) = incoming.next().await?.accept(&[Protocol::Control]).await.ok()?;
    refuse_session(&link, control, reason).await
}

fn has_room_for(node: &Node, link: &Link) -> bool {
    let (most, roster) = (node.config().file.max_agents, node.roster.lock());
    node.cluster.is_none()
        || roster.tracker.agent_count() < most
        || roster.by_peer(&link.peer).is_some()
}

async fn refuse_session(link: &Link, mut control: Stream, reason: &str) -> Option<()> {
    frame::send(&mut control, &ToAgent::Refused { reason: reason.to_owned() }).await.ok()?;
    link.closed().await;
    Some(())
}

async fn serve_link(admitted: Admitted, socket: TcpStream) {
    // Boxed, so that ten thousand links do not each keep room for a handshake.
    let Some((link, mut incoming)) = Box::pin(admitted.shake_hands(socket)).await else { return };
    let (entrance, in_session) = (&admitted.entrance, Arc::new(AtomicBool::new(false)));
    loop {
        match timeout(SESSION_PATIENCE, incoming.next()).await {
            Ok(Some(offered)) => drop(tokio::spawn(serve_stream(
                entrance.clone(),
                admitted.client,
                link.clone(),
                offered,
                in_session.clone(),
            ))),
            // Each stream holds a clone.
            Err(_) if Arc::strong_count(&in_session) > 1 || entrance.node.tasks.is_draining() => {}
            Ok(None) | Err(_) => return,
        }
    }
}

async fn serve_stream(
    entrance: Arc<Entrance>,
    client: Client,
    link: Link,
    offered: Offered,
    in_session: Arc<AtomicBool>,
) {
    let node = entrance.node.clone();
    let Ok((protocol, stream)) = offered.accept(&[Protocol::Control, Protocol::Http]).await else {
        return;
    };
    if node.tasks.is_draining() {
        return;
    }
    if protocol == Protocol::Control {
        // One session a link, so that an agent's share of memory is bounded by its link's.
        let inside = node.config().settings.networks.contains(link.address.ip());
        if inside && !in_session.swap(true, Relaxed) {
            if has_room_for(&node, &link) {
                crate::session::serve(&node, &link, stream).await;
            } else {
                let _ = timeout(REFUSAL_PATIENCE, refuse_session(&link, stream, FULL)).await;
            }
            in_session.store(false, Relaxed);
        }
        return;
    }
    // Another node speaks for many, so it is no more limited than this machine is.
    let is_node = node.has_member_at(client.address.ip());
    let client = if is_node { Client { address: client.local, ..client } } else { client };
    node.tasks.clone().spawn_drained(async move {
        let handler = |request| node.clone().answer_overlay(request, link.clone());
        entrance.exchanges.serve(&node.tasks, client, stream, handler).await;
        drop(in_session);
    });
}
