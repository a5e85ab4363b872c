//! What a downloader has learnt about one peer: a round trip, and a rate from then on.

use std::time::Duration;

use crate::meter::Meter;
use crate::round_trip::RoundTrip;
use crate::units::Rate;
use crate::{GROUP_BYTES, Moment};

/// After this long unused, a peer's claim is newer than our measurement of it.
const MEASUREMENT_LIFE: Duration = Duration::from_secs(10);

/// TCP, noise and the choice of yamux take one each.
const ROUND_TRIPS_TO_DIAL: u32 = 3;

/// About what slow start takes.
const ROUND_TRIPS_TO_SPEED: u32 = 6;

/// Room for a busy router, besides the line's jitter.
const LEAST_MARGIN: Duration = Duration::from_millis(20);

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
    pub round_trip: RoundTrip,
    /// Since when it is being dialled.
    pub dialling: Option<Moment>,
    /// Until then its line carries what a cancelled request had set off.
    pub flushed_at: Moment,
    meter: Meter,
    /// The last time that waiting for this peer was accounted for.
    accounted: Moment,
    /// Time since its last group in which the next could have come, over any number of requests.
    silence: Duration,
    shunned_until: Moment,
}

impl Peer {
    pub fn new(claim: Rate, round_trip: Duration, now: Moment) -> Self {
        Self {
            claim,
            round_trip: RoundTrip::guessing(round_trip),
            dialling: None,
            flushed_at: Moment::ZERO,
            meter: Meter::claiming(claim),
            accounted: now,
            silence: Duration::ZERO,
            shunned_until: Moment::ZERO,
        }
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
        (self.silence, self.dialling) = (Duration::ZERO, None);
    }

    /// The earliest that the answer to a request made at `asked` can begin to arrive.
    pub fn answers_at(&self, asked: Moment, now: Moment) -> Moment {
        let round_trip = self.round_trip.typical();
        let sent = self.dialling.map_or(asked, |since| {
            // A dial that is late may be as late again.
            let connected = since + round_trip * ROUND_TRIPS_TO_DIAL;
            connected.max(now + now.saturating_sub(connected))
        });
        (sent + round_trip).max(self.flushed_at)
    }

    /// Accounts for the wait for a request made at `asked`. Its round trip is not slowness.
    pub fn wait(&mut self, asked: Moment, now: Moment) {
        self.silence += now.saturating_sub(self.accounted.max(self.answers_at(asked, now)));
        self.accounted = now;
    }

    pub fn deliver(&mut self, bytes: u64) {
        self.meter.record(bytes, std::mem::take(&mut self.silence));
    }

    /// Its measured rate, lowered by a silence longer than a group should take.
    pub fn rate(&self) -> Rate {
        let mut meter = self.meter;
        if self.silence > self.group_time() + self.margin() {
            meter.record(GROUP_BYTES as u64, self.silence);
        }
        meter.rate()
    }

    /// Whether TCP may still be in slow start.
    pub fn is_starting(&self) -> bool {
        self.meter.evidence() < self.round_trip.typical() * ROUND_TRIPS_TO_SPEED
    }

    /// The rate that it offers at present, or a better one that it has shown.
    pub fn best_rate(&self) -> Rate {
        self.rate().max(self.meter.claim())
    }

    /// How much later than expected a group may well come.
    pub fn margin(&self) -> Duration {
        LEAST_MARGIN + self.round_trip.jitter()
    }

    /// When its next group began to arrive, or is likely to.
    pub fn resumes_at(&self, now: Moment) -> Moment {
        // A lost packet holds the others up for a round trip.
        let usual = self.group_time() + self.margin() + self.round_trip.typical();
        match self.silence.checked_sub(usual) {
            Some(overdue) => now + overdue,
            None => now.saturating_sub(self.silence.min(self.group_time())),
        }
    }

    pub fn is_frozen(&self) -> bool {
        self.silence
            > (self.group_time() * 4).clamp(Duration::from_secs(3), Duration::from_secs(10))
    }

    fn group_time(&self) -> Duration {
        self.meter.rate().time_for(GROUP_BYTES as u64)
    }
}
