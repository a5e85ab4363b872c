//! The agent's tie to the ISP: a tracker session with one node, and HTTP streams to its cache.

mod connect;
mod http;
mod session;

use std::collections::{HashMap, VecDeque};
use std::net::IpAddr;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock, Weak};
use std::time::{Duration, Instant};

pub(crate) use connect::{dial, stay_connected};
use hearth_overlay::PeerId;
use hearth_overlay::grant::{Grant, GrantKey};
use hearth_overlay::link::Link;
use hearth_overlay::message::{ToAgent, ToTracker};
use hearth_overlay::pool::Pool;
use hearth_overlay::site::Site;
use hearth_store::{Change, SliceId};
use hearth_web::origin::OriginClient;
use parking_lot::Mutex;
use tokio::sync::{Notify, mpsc, oneshot, watch};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use crate::agent::Agent;

/// How long the tracker has to answer; it may have to ask the origin first.
const ANSWER_PATIENCE: Duration = Duration::from_secs(3);

/// Nodes whose check that the agent can be dialled is expected: the last few that it joined.
const CALLERS: usize = 4;

/// A session in progress.
struct Session {
    link: Link,
    outbox: mpsc::Sender<ToTracker>,
    /// Cancelled to begin a new session on the same link, which tells the tracker everything afresh.
    resync: CancellationToken,
}

/// How the agent stands with its ISP node.
#[derive(Debug, Clone, Default)]
pub(crate) struct Standing {
    /// Whether it is in session, and the tracker knows what it holds.
    pub connected: bool,
    /// Whether the node could dial it, once that has been tried.
    pub reachable: Option<bool>,
    /// Whether purges are waiting to be carried out.
    purging: bool,
    /// Why it is not connected.
    pub error: Option<String>,
}

#[derive(Default)]
pub(crate) struct Isp {
    /// The way to the origins when the node is down.
    pub origins: OriginClient,
    session: Mutex<Option<Session>>,
    standing: watch::Sender<Standing>,
    /// The nodes that work with the one in session.
    site: watch::Sender<Arc<Site>>,
    /// The agent, once it runs, and its links to those nodes.
    attached: OnceLock<(Weak<Agent>, Pool)>,
    /// When a request first found no session.
    missed_since: Mutex<Option<tokio::time::Instant>>,
    /// Whether the node in session was moved to. A router that reaches one node over IPv4 and another
    /// over IPv6 is in two neighbourhoods, and would move for ever if it took each node's word.
    has_moved: AtomicBool,
    /// Woken when an answer is late, so that a frozen node is noticed before the next heartbeat.
    doubt: Notify,
    callers: Mutex<VecDeque<(PeerId, IpAddr)>>,
    /// The keys of this session and the last, with their starts. Grants outlive a dead node.
    grant_keys: Mutex<[Option<(GrantKey, Instant)>; 2]>,
    questions: Mutex<HashMap<u64, oneshot::Sender<ToAgent>>>,
    serial: AtomicU64,
}

impl Isp {
    pub fn standing(&self) -> Standing {
        self.standing.borrow().clone()
    }

    /// Waits until the first attempt to connect has failed, or has worked and the purges missed are done.
    pub async fn first_contact(&self) {
        let settled = |standing: &Standing| {
            standing.error.is_some()
                || standing.connected && standing.reachable.is_some() && !standing.purging
        };
        let _ = self.standing.subscribe().wait_for(settled).await;
    }

    pub fn is_at(&self, address: IpAddr) -> bool {
        self.callers.lock().iter().any(|(_, ip)| *ip == address.to_canonical())
    }

    pub fn is_node(&self, peer: PeerId) -> bool {
        self.callers.lock().iter().any(|(node, _)| *node == peer)
    }

    fn expect_call_from(&self, link: &Link) {
        let (mut callers, caller) = (self.callers.lock(), (link.peer, link.address.ip()));
        callers.retain(|other| *other != caller);
        callers.truncate(CALLERS - 1);
        callers.push_front(caller);
    }

    /// The node in session.
    pub fn node(&self) -> Option<PeerId> {
        self.link().map(|link| link.peer)
    }

    /// How many nodes its site has; 0 if it stands alone.
    pub fn site_size(&self) -> usize {
        self.site.borrow().members.len()
    }

    pub fn accepts(&self, grant: &Grant, downloader: PeerId, slice: SliceId) -> bool {
        self.grant_keys
            .lock()
            .iter()
            .flatten()
            .any(|(key, since)| key.accepts(grant, downloader, slice, since.elapsed()))
    }

    /// Sends a message if there is a session. One that does not fit the queue starts the session afresh.
    pub fn tell(&self, message: ToTracker) -> bool {
        let session = self.session.lock();
        let Some(session) = &*session else { return false };
        session.outbox.try_send(message).inspect_err(|_| session.resync.cancel()).is_ok()
    }

    /// Passes a change in the store on to the tracker.
    pub fn note(&self, change: Change) {
        match change {
            Change::Added(id) => _ = self.tell(ToTracker::Announce(vec![id])),
            Change::Removed(id) => _ = self.tell(ToTracker::Withdraw(vec![id])),
            Change::Reset => self.session.lock().iter().for_each(|session| session.resync.cancel()),
        }
    }

    /// Sends the message that `question` makes of a serial number, and waits for its answer.
    pub async fn ask(&self, question: impl FnOnce(u64) -> ToTracker) -> Option<ToAgent> {
        let (serial, (answer, mut answered)) =
            (self.serial.fetch_add(1, Relaxed), oneshot::channel());
        {
            let mut questions = self.questions.lock();
            questions.retain(|_, answer| !answer.is_closed());
            questions.insert(serial, answer);
        }
        self.tell(question(serial)).then_some(())?;
        if let Ok(answer) = timeout(ANSWER_PATIENCE / 8, &mut answered).await {
            return answer.ok();
        }
        self.doubt.notify_one();
        timeout(ANSWER_PATIENCE / 8 * 7, answered).await.ok()?.ok()
    }

    fn link(&self) -> Option<Link> {
        self.session
            .lock()
            .as_ref()
            .map(|session| session.link.clone())
            .filter(|link| !link.is_closed())
    }
}
