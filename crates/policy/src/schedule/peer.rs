//! What a downloader has learnt about one peer.

use std::time::Duration;

use crate::meter::Meter;
use crate::units::Rate;
use crate::{GROUP_BYTES, Moment};

/// After this long unused, a peer's claim is newer than our measurement of it.
const MEASUREMENT_LIFE: Duration = Duration::from_secs(10);

/// Why a request to a peer ended early.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Fault {
    /// It does not have this slice, or does not accept the grant for it.
    Lacks,
    /// It has too many downloaders, or is not sharing at present.
    Busy,
    /// It cannot be reached, hung up, fell silent or fell behind.
    Gone,
    /// It sent bytes that fail verification.
    Corrupt,
}

impl Fault {
    fn shunned_for(self) -> Duration {
        Duration::from_secs(match self {
            Self::Lacks => 0,
            Self::Busy => 2,
            Self::Gone => 15,
            Self::Corrupt => 3600,
        })
    }
}

#[derive(Debug)]
pub(super) struct Peer {
    /// The most that it has claimed.
    pub claim: Rate,
    meter: Meter,
    /// The last time that waiting for this peer was accounted for.
    accounted: Moment,
    /// Time spent waiting since its last group, over any number of requests.
    silence: Duration,
    shunned_until: Moment,
}

impl Peer {
    pub fn new(claim: Rate, now: Moment) -> Self {
        let meter = Meter::claiming(claim);
        Self { claim, meter, accounted: now, silence: Duration::ZERO, shunned_until: Moment::ZERO }
    }

    pub fn hear_claim(&mut self, claim: Rate) {
        self.claim = self.claim.max(claim);
        self.meter.set_claim(claim);
    }

    pub fn believe_claim(&mut self) {
        (self.meter, self.silence) = (Meter::claiming(self.claim), Duration::ZERO);
    }

    pub fn is_shunned(&self, now: Moment) -> bool {
        now < self.shunned_until
    }

    /// Whether nothing known about it is worth keeping.
    pub fn is_forgettable(&self, now: Moment) -> bool {
        !self.is_shunned(now) && now > self.accounted + MEASUREMENT_LIFE
    }

    pub fn shun(&mut self, fault: Fault, now: Moment) {
        self.shunned_until = self.shunned_until.max(now + fault.shunned_for());
        self.silence = Duration::ZERO;
    }

    /// Starts waiting after an idle time, which does not count against the peer.
    pub fn resume(&mut self, now: Moment) {
        self.accounted = now;
    }

    /// Accounts for the wait up to `now`.
    pub fn wait(&mut self, now: Moment) {
        self.silence += now.saturating_sub(self.accounted);
        self.accounted = now;
    }

    pub fn deliver(&mut self, bytes: u64, now: Moment) {
        self.wait(now);
        self.meter.record(bytes, std::mem::take(&mut self.silence));
    }

    /// Its measured rate, lowered by a silence longer than a group should take.
    pub fn rate(&self) -> Rate {
        let mut meter = self.meter;
        if self.silence > self.group_time() {
            meter.record(GROUP_BYTES as u64, self.silence);
        }
        meter.rate()
    }

    /// How much of its current group is probably on the way already.
    pub fn head_start(&self) -> Duration {
        if self.silence > self.group_time() { Duration::ZERO } else { self.silence }
    }

    pub fn is_frozen(&self) -> bool {
        self.silence
            > (self.group_time() * 4).clamp(Duration::from_secs(3), Duration::from_secs(10))
    }

    fn group_time(&self) -> Duration {
        self.meter.rate().time_for(GROUP_BYTES as u64)
    }
}
