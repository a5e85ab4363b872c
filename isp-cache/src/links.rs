//! Admits agents' connections, and hands their streams to the tracker or the cache.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use hearth_overlay::frame;
use hearth_overlay::link::{Kind, Link, Offered, Protocol};
use hearth_overlay::message::ToAgent;
use hearth_web::server;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::timeout;

use crate::node::Node;

/// Handshakes at once. Others wait in the listen queue, which paces a reconnect storm.
const HANDSHAKES: usize = 512;

/// Connections from outside `networks` that are told why at once; more are just closed.
const REFUSALS: usize = 8;

/// A link with no session or transfer for this long is closed.
const SESSION_PATIENCE: Duration = Duration::from_secs(10);

pub(crate) fn accept_agents(node: &Arc<Node>, listeners: Vec<TcpListener>) {
    let links = Arc::new(Semaphore::new(node.config().file.max_agents.min(Semaphore::MAX_PERMITS)));
    let (handshakes, refusals) =
        (Arc::new(Semaphore::new(HANDSHAKES)), Arc::new(Semaphore::new(REFUSALS)));
    for listener in listeners {
        let (shared, links, handshakes, refusals) =
            (node.clone(), links.clone(), handshakes.clone(), refusals.clone());
        node.tasks.spawn_until_draining(async move {
            while let Ok(handshake) = handshakes.clone().acquire_owned().await {
                let (socket, address) = server::accept(&listener).await;
                let node = shared.clone();
                let inside = node.config().settings.networks.contains(address.ip());
                let admitted = if inside || node.has_member_at(address.ip()) {
                    links
                        .clone()
                        .try_acquire_owned()
                        .map_err(|_| "the ISP node has `max_agents` already")
                } else {
                    Err("this router's address is outside the ISP node's `networks`")
                };
                match (admitted, refusals.clone().try_acquire_owned()) {
                    (Ok(slot), _) => drop(tokio::spawn(async move {
                        serve_link(node, socket, handshake).await;
                        drop(slot);
                    })),
                    (Err(reason), Ok(slot)) => drop(tokio::spawn(async move {
                        tracing::debug!(%address, reason, "refused an agent");
                        let _ =
                            timeout(Duration::from_secs(3), refuse(&node, socket, reason)).await;
                        drop(slot);
                    })),
                    (Err(_), Err(_)) => {}
                }
            }
        });
    }
}

/// Tells a router why it is not admitted, so that its owner can be told.
async fn refuse(node: &Node, socket: TcpStream, reason: &str) -> Option<()> {
    let (link, mut incoming) = node.endpoint.accept(socket, Kind::Neighbours).await.ok()?;
    let (_, mut control) = incoming.next().await?.accept(&[Protocol::Control]).await.ok()?;
    frame::send(&mut control, &ToAgent::Refused { reason: reason.to_owned() }).await.ok()?;
    link.closed().await;
    Some(())
}

async fn serve_link(
    node: Arc<Node>,
    socket: TcpStream,
    handshake: tokio::sync::OwnedSemaphorePermit,
) {
    let Ok((link, mut incoming)) = node.endpoint.accept(socket, Kind::Isp).await else { return };
    drop(handshake);
    let in_session = Arc::new(AtomicBool::new(false));
    loop {
        match timeout(SESSION_PATIENCE, incoming.next()).await {
            Ok(Some(offered)) => drop(tokio::spawn(serve_stream(
                node.clone(),
                link.clone(),
                offered,
                in_session.clone(),
            ))),
            // Each stream holds a clone.
            Err(_) if Arc::strong_count(&in_session) > 1 || node.tasks.is_draining() => {}
            Ok(None) | Err(_) => return,
        }
    }
}

async fn serve_stream(node: Arc<Node>, link: Link, offered: Offered, in_session: Arc<AtomicBool>) {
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
            crate::session::serve(&node, &link, stream).await;
            in_session.store(false, Relaxed);
        }
        return;
    }
    node.tasks.clone().spawn_drained(async move {
        let handler = |request| node.clone().answer_overlay(request, link.clone());
        server::serve_connection(&node.tasks, stream, handler).await;
        drop(in_session);
    });
}
