//! Links to the nodes of a cluster: dialled when needed, watched while in use, closed when idle.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use libp2p::PeerId;
use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::{sleep, timeout};

use crate::link::{Endpoint, Incoming, Kind, Link, Protocol, Stream};
use crate::site::Member;

/// How long a request waits for a link or a stream before it tries the next node.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);

/// How long a node that failed is passed over: until the cluster has noticed too.
const FAILURE_BACKOFF: Duration = Duration::from_secs(6);

/// A link in use that is quiet for this long is probed, and has twice as long to answer.
const QUIET: Duration = Duration::from_secs(1);

/// Less than a node allows a link without a session.
const IDLE: Duration = Duration::from_secs(8);

#[derive(Default)]
struct Links {
    open: Mutex<Vec<Link>>,
    failed: Mutex<Option<Instant>>,
    dialling: tokio::sync::Mutex<()>,
}

impl Links {
    fn is_down(&self) -> bool {
        self.failed.lock().is_some_and(|when| when.elapsed() < FAILURE_BACKOFF)
    }

    fn fail(&self) {
        *self.failed.lock() = Some(Instant::now());
    }

    /// A link with room for a stream, or with `most` open the least full.
    fn with_room(&self, most: usize) -> Option<Link> {
        let mut open = self.open.lock();
        open.retain(|link| !link.is_closed());
        let roomy = open.iter().find(|link| link.free_streams() > Kind::Isp.streams() / 4);
        let least_full = open.iter().max_by_key(|link| link.free_streams());
        roomy.or(least_full.filter(|_| open.len() >= most)).cloned()
    }
}

/// The links of one daemon.
pub struct Pool {
    endpoint: Endpoint,
    links_a_node: usize,
    nodes: Mutex<HashMap<PeerId, Arc<Links>>>,
}

impl Pool {
    /// A pool that keeps up to `links_a_node` links to each node.
    pub fn new(endpoint: Endpoint, links_a_node: usize) -> Self {
        Self { endpoint, links_a_node, nodes: Mutex::default() }
    }

    /// Whether the node has just failed.
    pub fn is_down(&self, peer: PeerId) -> bool {
        self.nodes.lock().get(&peer).is_some_and(|links| links.is_down())
    }

    /// Passes over a node that has failed on another link.
    pub fn pass_over(&self, peer: PeerId) {
        self.nodes.lock().entry(peer).or_default().fail();
    }

    /// Forgets the nodes that `keep` does not accept. Transfers under way finish.
    pub fn retain(&self, keep: impl Fn(PeerId) -> bool) {
        self.nodes.lock().retain(|peer, _| keep(*peer));
    }

    /// A stream for one HTTP exchange with `member`; `None` if it is down or busy.
    pub async fn open(&self, member: &Member) -> Option<Stream> {
        let links = self.nodes.lock().entry(member.peer).or_default().clone();
        let link = match links.with_room(self.links_a_node) {
            _ if links.is_down() => return None,
            Some(link) => link,
            None => self.dial(member, &links).await?,
        };
        timeout(CONNECT_TIMEOUT, link.open(Protocol::Http)).await.ok()?.ok()
    }

    async fn dial(&self, member: &Member, links: &Arc<Links>) -> Option<Link> {
        let _turn = links.dialling.lock().await;
        let meanwhile = links.with_room(self.links_a_node);
        if meanwhile.is_some() || links.is_down() || member.addresses.is_empty() {
            return meanwhile;
        }
        let dials = (member.addresses.iter())
            .map(|address| Box::pin(self.endpoint.dial(*address, member.peer, Kind::Isp)));
        let Ok(Ok(((link, incoming), _))) =
            timeout(CONNECT_TIMEOUT, futures::future::select_ok(dials)).await
        else {
            links.fail();
            return None;
        };
        links.open.lock().push(link.clone());
        tokio::spawn(watch(link.clone(), incoming, links.clone()));
        Some(link)
    }
}

/// Keeps a link up until it falls idle, or its node freezes with the socket open.
async fn watch(link: Link, _keeps_it_up: Incoming, links: Arc<Links>) {
    // A node that hangs up at once has turned this daemon away.
    if timeout(QUIET / 2, link.closed()).await.is_ok() {
        return links.fail();
    }
    while !link.is_closed() {
        sleep(QUIET / 2).await;
        if link.free_streams() == Kind::Isp.streams() {
            if link.silence() > IDLE {
                return;
            }
        } else if link.silence() > QUIET && link.free_streams() > 0 {
            // A node agrees to a stream's protocol at once, however slow its origin is.
            let probe = async {
                let mut stream = link.open(Protocol::Http).await?;
                stream.flush().await?;
                stream.read_u8().await
            };
            let _ = timeout(2 * QUIET, probe).await;
            if link.silence() > 3 * QUIET {
                return links.fail();
            }
        }
    }
}
