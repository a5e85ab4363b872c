//! The agent's tie to its ISP node: one link, with a tracker session and HTTP streams on it.

mod http;
mod session;

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use hearth_overlay::PeerId;
use hearth_overlay::address::IspAddress;
use hearth_overlay::grant::{Grant, GrantKey};
use hearth_overlay::link::{Endpoint, Incoming, Kind, Link};
use hearth_overlay::message::{ToAgent, ToTracker};
use hearth_store::{Change, SliceId};
use hearth_web::origin::OriginClient;
use parking_lot::Mutex;
use session::End;
use tokio::sync::{mpsc, oneshot, watch};
use tokio_util::sync::CancellationToken;

use crate::agent::Agent;

/// How long the tracker has to answer; it may have to ask the origin first.
const ANSWER_PATIENCE: Duration = Duration::from_secs(3);

/// The pause before reconnecting doubles between these, and a random half of it is left out.
const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);

/// After a polite goodbye the link stays this long, for the transfers that are still on it.
const FAREWELL: Duration = Duration::from_secs(30);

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
    /// The address of the node in use, which dials back from there.
    address: Mutex<Option<(PeerId, IpAddr)>>,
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
        self.address.lock().is_some_and(|(_, ip)| ip == address.to_canonical())
    }

    pub fn is_node(&self, peer: PeerId) -> bool {
        self.address.lock().is_some_and(|(node, _)| node == peer)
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
        let (serial, (answer, answered)) = (self.serial.fetch_add(1, Relaxed), oneshot::channel());
        {
            let mut questions = self.questions.lock();
            questions.retain(|_, answer| !answer.is_closed());
            questions.insert(serial, answer);
        }
        self.tell(question(serial)).then_some(())?;
        tokio::time::timeout(ANSWER_PATIENCE, answered).await.ok()?.ok()
    }

    fn link(&self) -> Option<Link> {
        self.session.lock().as_ref().map(|session| session.link.clone())
    }

    /// Records why there is no session. Each outage is logged once for each reason.
    fn lost(&self, reason: String, logged: &mut Vec<String>) {
        if !logged.contains(&reason) && logged.len() < 8 {
            tracing::warn!(reason, "no ISP node; playing from the origins and reconnecting");
            logged.push(reason.clone());
        }
        self.standing.send_replace(Standing { error: Some(reason), ..Standing::default() });
    }
}

/// Keeps a session with one of the configured nodes, for ever.
pub(crate) async fn stay_connected(agent: Arc<Agent>) {
    let (isp, nodes) = (&agent.isp, &agent.config.file.isp.0);
    let (mut pause, mut logged) = (FIRST_PAUSE, Vec::new());
    loop {
        for node in nodes {
            let reason = match dial(&agent.endpoint, node).await {
                Err(error) => error.to_string(),
                Ok((link, incoming)) => {
                    *isp.address.lock() = Some((link.peer, link.address.ip()));
                    let began = Instant::now();
                    let reason = hold_sessions(&agent, link, incoming).await;
                    if isp.standing().connected {
                        logged.clear();
                    }
                    if began.elapsed() > LONGEST_PAUSE {
                        pause = FIRST_PAUSE;
                    }
                    reason
                }
            };
            isp.lost(reason, &mut logged);
        }
        // At random, so that ten thousand routers do not come back at once.
        let chance = f64::from(getrandom::u32().unwrap_or_default()) / f64::from(u32::MAX);
        tokio::time::sleep(pause.mul_f64(0.5 + chance / 2.0)).await;
        pause = (pause * 2).min(LONGEST_PAUSE);
    }
}

pub(crate) async fn dial(
    endpoint: &Endpoint,
    node: &IspAddress,
) -> std::io::Result<(Link, Incoming)> {
    let mut outcome = Err(std::io::Error::other("its name has no address"));
    for address in node.resolve().await?.into_iter().take(4) {
        outcome = endpoint.dial(address, node.peer, Kind::Isp).await;
        if outcome.is_ok() {
            break;
        }
    }
    outcome
}

/// Runs sessions on one link until it is of no more use, and returns why.
async fn hold_sessions(agent: &Arc<Agent>, link: Link, incoming: Incoming) -> String {
    // Kept by a task of its own, so that an agent which is stopping can finish its transfers too.
    let closing = link.clone();
    tokio::spawn(async move {
        let mut incoming = incoming;
        while incoming.next().await.is_some() {}
    });
    loop {
        match session::run(agent, &link).await {
            End::Resync => tokio::time::sleep(Duration::from_millis(50)).await,
            End::Refused(reason) => {
                let grace = if agent.isp.standing().connected { FAREWELL } else { Duration::ZERO };
                tokio::spawn(async move {
                    let _ = tokio::time::timeout(grace, closing.closed()).await;
                    closing.close();
                });
                return reason;
            }
            End::Broken(reason) => {
                link.close();
                return reason.to_owned();
            }
        }
    }
}
