//! The agents in session, and the tracker that knows them by number.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Instant;

use foldhash::HashMap;
use hearth_overlay::PeerId;
use hearth_overlay::grant::GrantKey;
use hearth_overlay::link::Link;
use hearth_overlay::message::ToAgent;
use hearth_policy::networks::Networks;
use hearth_store::SliceId;
use hearth_tracker::{Rules, Swarms, Tracker};
use parking_lot::Mutex;
use tokio::sync::mpsc;

/// Names a session to the tracker, in a twentieth of a peer id's memory.
pub(crate) type Number = u32;

/// One agent's session.
pub(crate) struct Member {
    pub number: Number,
    pub link: Link,
    pub grant_key: GrantKey,
    pub started: Instant,
    pub player_url: Option<String>,
    /// Where it has been dialled successfully.
    pub addresses: Mutex<Vec<SocketAddr>>,
    pub outbox: mpsc::Sender<ToAgent>,
}

impl Member {
    /// Queues a message. An agent that has fallen a full queue behind is dropped, and will start afresh.
    pub fn tell(&self, message: ToAgent) {
        if let Err(mpsc::error::TrySendError::Full(_)) = self.outbox.try_send(message) {
            self.link.close();
        }
    }
}

pub(crate) struct Roster {
    pub tracker: Tracker<Number, SliceId>,
    pub swarms: Swarms,
    members: HashMap<Number, Arc<Member>>,
    numbers: HashMap<PeerId, Number>,
    at_address: HashMap<IpAddr, Vec<Number>>,
    last_number: Number,
}

impl Default for Roster {
    fn default() -> Self {
        let (swarms, members, numbers, at_address) = Default::default();
        Self {
            tracker: Tracker::new(Rules::default()),
            swarms,
            members,
            numbers,
            at_address,
            last_number: 0,
        }
    }
}

impl Roster {
    /// Adds the member that `make` builds with a fresh number. It replaces its own earlier session.
    pub fn join(&mut self, make: impl FnOnce(Number) -> Member) -> Arc<Member> {
        self.last_number = self.last_number.wrapping_add(1);
        while self.members.contains_key(&self.last_number) {
            self.last_number = self.last_number.wrapping_add(1);
        }
        let member = Arc::new(make(self.last_number));
        if let Some(earlier) = self.by_peer(&member.link.peer).cloned() {
            earlier.tell(ToAgent::Refused {
                reason: "another session has begun with the same identity".into(),
            });
            self.leave(&earlier);
        }
        let ip = member.link.address.ip();
        self.tracker.join(member.number, ip);
        self.numbers.insert(member.link.peer, member.number);
        self.at_address.entry(ip).or_default().push(member.number);
        self.members.insert(member.number, member.clone());
        member
    }

    pub fn leave(&mut self, member: &Member) {
        if self.members.remove(&member.number).is_none() {
            return;
        }
        self.tracker.leave(member.number);
        self.numbers.remove(&member.link.peer);
        let ip = member.link.address.ip();
        if let Some(neighbours) = self.at_address.get_mut(&ip) {
            neighbours.retain(|number| *number != member.number);
            if neighbours.is_empty() {
                self.at_address.remove(&ip);
            }
        }
    }

    pub fn by_number(&self, number: Number) -> Option<&Arc<Member>> {
        self.members.get(&number)
    }

    pub fn by_peer(&self, peer: &PeerId) -> Option<&Arc<Member>> {
        self.members.get(self.numbers.get(peer)?)
    }

    /// The numbers of those of `peers` that are in session.
    pub fn numbers_of(&self, peers: &[PeerId]) -> Vec<Number> {
        peers.iter().take(256).filter_map(|peer| self.numbers.get(peer).copied()).collect()
    }

    pub fn tell_all(&self, message: &ToAgent) {
        self.members.values().for_each(|member| member.tell(message.clone()));
    }

    pub fn dismiss_outside(&self, networks: &Networks) {
        let outside =
            self.members.values().filter(|member| !networks.contains(member.link.address.ip()));
        outside.for_each(|member| member.link.close());
    }

    /// Where players at `address` find their agent. Behind carrier NAT an address names no one home,
    /// so the agent must be the only one there, and reachable at it.
    pub fn player_url_at(&self, address: IpAddr) -> Option<String> {
        let [number] = self.at_address.get(&address.to_canonical())?[..] else { return None };
        let member = self.members.get(&number)?;
        let reachable =
            member.addresses.lock().iter().any(|dialled| dialled.ip() == address.to_canonical());
        member.player_url.clone().filter(|_| reachable)
    }
}
