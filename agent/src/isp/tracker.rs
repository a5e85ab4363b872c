//! Messages and questions to the tracker, over whichever session is open.

use std::collections::HashMap;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use hearth_overlay::link::Link;
use hearth_overlay::message::{ToAgent, ToTracker};
use hearth_store::Change;
use parking_lot::Mutex;
use tokio::sync::{Notify, mpsc, oneshot, watch};
use tokio::time::{Instant, timeout, timeout_at};
use tokio_util::sync::CancellationToken;

use super::downlink::DownlinkMeter;

/// How long the tracker has to answer; it may have to ask the origin first.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(3);

/// For this long after a node is lost, requests wait for the next one and spare the origin.
const FAILOVER_TIMEOUT: Duration = Duration::from_secs(2);

/// A session in progress.
struct Session {
    link: Link,
    outbox: mpsc::Sender<ToTracker>,
    /// Cancelled to begin a new session on the same link, which tells the tracker everything afresh.
    resync: CancellationToken,
}

/// The state of the session with the ISP node.
#[derive(Debug, Clone, Default)]
pub(crate) struct SessionState {
    /// Whether it is in session, and the tracker knows what it holds.
    pub connected: bool,
    /// Whether the node could dial it, once that has been tried.
    pub reachable: Option<bool>,
    /// Whether purges are waiting to be carried out.
    pub purging: bool,
    /// Why it is not connected.
    pub error: Option<String>,
}

#[derive(Default)]
pub(crate) struct TrackerClient {
    /// Woken when an answer is late, so that a frozen node is noticed before the next heartbeat.
    pub overdue: Notify,
    pub downlink: DownlinkMeter,
    session: Mutex<Option<Session>>,
    state: watch::Sender<SessionState>,
    /// When a request first found no session.
    missed_since: Mutex<Option<Instant>>,
    questions: Mutex<HashMap<u64, oneshot::Sender<ToAgent>>>,
    serial: AtomicU64,
}

/// Ends the session for everyone who uses it, when dropped.
pub(crate) struct SessionGuard<'a>(&'a TrackerClient);

impl Drop for SessionGuard<'_> {
    fn drop(&mut self) {
        *self.0.session.lock() = None;
        self.0.questions.lock().clear();
    }
}

impl TrackerClient {
    /// Sends messages to `outbox` from now on, and cancels `resync` if the tracker has missed one.
    pub fn attach(
        &self,
        link: Link,
        outbox: mpsc::Sender<ToTracker>,
        resync: CancellationToken,
    ) -> SessionGuard<'_> {
        *self.session.lock() = Some(Session { link, outbox, resync });
        *self.missed_since.lock() = None;
        // Wakes the requests that wait for a node.
        self.state.send_modify(|_| ());
        SessionGuard(self)
    }

    pub fn state(&self) -> SessionState {
        self.state.borrow().clone()
    }

    pub fn update_state(&self, update: impl FnOnce(&mut SessionState)) {
        self.state.send_modify(update);
    }

    /// Records that there is no session: for `error`, or because another node is about to be tried.
    pub fn set_disconnected(&self, error: Option<String>) {
        self.state.send_replace(SessionState { error, ..SessionState::default() });
    }

    /// Waits until the first attempt to connect has failed, or has worked and the purges missed are done.
    pub async fn first_contact(&self) {
        let settled = |state: &SessionState| {
            state.error.is_some() || state.connected && state.reachable.is_some() && !state.purging
        };
        let _ = self.state.subscribe().wait_for(settled).await;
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
        if let Ok(answer) = timeout(ANSWER_TIMEOUT / 8, &mut answered).await {
            return answer.ok();
        }
        self.overdue.notify_one();
        timeout(ANSWER_TIMEOUT / 8 * 7, answered).await.ok()?.ok()
    }

    /// Whether any question awaits its answer.
    pub fn is_asking(&self) -> bool {
        self.questions.lock().values().any(|asker| !asker.is_closed())
    }

    /// Hands an answer to its asker. Gives it back if nobody waits for it any more.
    pub fn deliver(&self, serial: u64, answer: ToAgent) -> Option<ToAgent> {
        let asker = self.questions.lock().remove(&serial);
        match asker {
            Some(asker) => asker.send(answer).err(),
            None => Some(answer),
        }
    }

    /// The link of the session, waiting briefly if the agent is on its way to another node.
    pub async fn link_after_failover(&self) -> Option<Link> {
        let mut state = self.state.subscribe();
        loop {
            if let Some(link) = self.link() {
                return Some(link);
            }
            state.borrow().error.is_none().then_some(())?;
            let since = *self.missed_since.lock().get_or_insert_with(Instant::now);
            timeout_at(since + FAILOVER_TIMEOUT, state.changed()).await.ok()?.ok()?;
        }
    }

    /// The link to the node in session.
    pub fn link(&self) -> Option<Link> {
        self.session
            .lock()
            .as_ref()
            .map(|session| session.link.clone())
            .filter(|link| !link.is_closed())
    }
}
