//! The agents in session, and the tracker that knows them by number.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Instant;

use foldhash::HashMap;
use hearth_overlay::PeerId;
use hearth_overlay::grant::GrantKey;
use hearth_overlay::link::Link;
use hearth_overlay::message::ToAgent;
use hearth_policy::Moment;
use hearth_policy::networks::Networks;
use hearth_store::SliceId;
use hearth_tracker::{Rules, Swarms, Tracker};
use parking_lot::Mutex;
use tokio::sync::mpsc;

/// Names a session to the tracker, in a twentieth of a peer id's memory.
pub(crate) type Number = u32;

/// One agent's session.
pub(crate) struct AgentSession {
    pub number: Number,
    pub link: Link,
    pub grant_key: GrantKey,
    pub started: Instant,
    pub player_url: Option<String>,
    /// Where it has been dialled successfully.
    pub addresses: Mutex<Vec<SocketAddr>>,
    pub outbox: mpsc::Sender<ToAgent>,
}

impl AgentSession {
    /// Queues a message. An agent that has fallen a full queue behind is dropped, and will start afresh.
    pub fn tell(&self, message: ToAgent) {
        if let Err(mpsc::error::TrySendError::Full(_)) = self.outbox.try_send(message) {
            self.link.close();
        }
    }
}

pub(crate) type Sessions = Arc<Mutex<SessionTable>>;

pub(crate) struct SessionTable {
    started: Instant,
    pub tracker: Tracker<Number, SliceId>,
    pub swarms: Swarms,
    sessions: HashMap<Number, Arc<AgentSession>>,
    numbers: HashMap<PeerId, Number>,
    at_address: HashMap<IpAddr, Vec<Number>>,
    last_number: Number,
}

impl Default for SessionTable {
    fn default() -> Self {
        let (swarms, sessions, numbers, at_address) = Default::default();
        Self {
            tracker: Tracker::new(Rules::default()),
            started: Instant::now(),
            swarms,
            sessions,
            numbers,
            at_address,
            last_number: 0,
        }
    }
}

impl SessionTable {
    /// The time on the tracker's clock, which starts with the node.
    pub fn now(&self) -> Moment {
        self.started.elapsed()
    }

    /// Adds the session that `make` builds with a fresh number. It replaces the agent's earlier one.
    pub fn join(&mut self, make: impl FnOnce(Number) -> AgentSession) -> Arc<AgentSession> {
        self.last_number = self.last_number.wrapping_add(1);
        while self.sessions.contains_key(&self.last_number) {
            self.last_number = self.last_number.wrapping_add(1);
        }
        let session = Arc::new(make(self.last_number));
        if let Some(earlier) = self.by_peer(&session.link.peer).cloned() {
            earlier.tell(ToAgent::Refused {
                reason: "another session has begun with the same identity".into(),
            });
            self.leave(&earlier);
        }
        let ip = session.link.address.ip();
        self.tracker.join(session.number, ip);
        self.numbers.insert(session.link.peer, session.number);
        self.at_address.entry(ip).or_default().push(session.number);
        self.sessions.insert(session.number, session.clone());
        session
    }

    pub fn leave(&mut self, session: &AgentSession) {
        if self.sessions.remove(&session.number).is_none() {
            return;
        }
        self.tracker.leave(session.number);
        self.numbers.remove(&session.link.peer);
        let ip = session.link.address.ip();
        if let Some(neighbours) = self.at_address.get_mut(&ip) {
            neighbours.retain(|number| *number != session.number);
            if neighbours.is_empty() {
                self.at_address.remove(&ip);
            }
        }
    }

    pub fn by_number(&self, number: Number) -> Option<&Arc<AgentSession>> {
        self.sessions.get(&number)
    }

    pub fn by_peer(&self, peer: &PeerId) -> Option<&Arc<AgentSession>> {
        self.sessions.get(self.numbers.get(peer)?)
    }

    /// The numbers of those of `peers` that are in session.
    pub fn numbers_of(&self, peers: &[PeerId]) -> Vec<Number> {
        peers.iter().take(256).filter_map(|peer| self.numbers.get(peer).copied()).collect()
    }

    pub fn tell_all(&self, message: &ToAgent) {
        self.sessions.values().for_each(|session| session.tell(message.clone()));
    }

    pub fn dismiss_outside(&self, networks: &Networks) {
        let outside =
            self.sessions.values().filter(|session| !networks.contains(session.link.address.ip()));
        outside.for_each(|session| session.link.close());
    }

    /// Where players at `address` find their agent. Behind carrier NAT an address names no one home,
    /// so the agent must be the only one there, and reachable at it.
    pub fn player_url_at(&self, address: IpAddr) -> Option<String> {
        let [number] = self.at_address.get(&address.to_canonical())?[..] else { return None };
        let session = self.sessions.get(&number)?;
        let reachable =
            session.addresses.lock().iter().any(|dialled| dialled.ip() == address.to_canonical());
        session.player_url.clone().filter(|_| reachable)
    }
}
