//! Striping and top-up: who is asked for which groups, and when.
//!
//! One scheduler serves all of a router's downloads, so that a peer's uplink goes to a waiting
//! player first and to read-ahead otherwise. Peers get the groups that they can deliver in time at
//! their measured round trips and rates. The ISP gets the rest, as late as is safe.

mod assign;
mod forecast;
mod isp;
mod job;
mod peer;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::time::Duration;

use job::Job;
pub use job::{Mode, Pace, group_set};
pub use peer::Fault;
use peer::Peer;

use crate::downlink::Downlink;
use crate::units::Rate;
use crate::{GROUP_BYTES, Moment};

/// Bounds the memory that shunned peers take; past it they are forgiven early.
const MAX_REMEMBERED_PEERS: usize = 512;

/// What peers are given for the smallest object, besides the round trips to dial and ask them.
const LEAST_WAIT: Duration = Duration::from_millis(300);

/// Names a download of one slice.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct JobId(pub u64);

/// Names a request for a run of groups.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RequestId(u64);

/// Who is asked.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Source<P> {
    /// A neighbour.
    Peer(P),
    /// The ISP's cache.
    Isp,
}

/// What the caller must do.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Action<P> {
    /// Request `groups` of a job, in order.
    Ask { request: RequestId, job: JobId, source: Source<P>, groups: Range<u32> },
    /// Abandon a request.
    Cancel(RequestId),
    /// The job has lost all its peers: answer with [`Scheduler::set_peers`], or remove it.
    FindPeers(JobId),
}

#[derive(Debug)]
struct Request<P> {
    job: JobId,
    source: Source<P>,
    /// The groups still to come.
    groups: Range<u32>,
    /// When it was sent.
    asked: Moment,
    /// Whether its peer had nothing else to send, so that the answer takes just a round trip.
    found_idle: bool,
    /// The rate that the ISP is to keep to.
    pace: Option<Rate>,
}

/// The state of all downloads from peers.
#[derive(Debug)]
pub struct Scheduler<P> {
    jobs: BTreeMap<JobId, Job<P>>,
    peers: BTreeMap<P, Peer>,
    /// In the order asked, which is the order in which a peer answers.
    requests: BTreeMap<RequestId, Request<P>>,
    downlink: Downlink,
    next_request: u64,
    actions: Vec<Action<P>>,
}

impl<P> Default for Scheduler<P> {
    fn default() -> Self {
        Self {
            jobs: BTreeMap::new(),
            peers: BTreeMap::new(),
            requests: BTreeMap::new(),
            downlink: Downlink::default(),
            next_request: 0,
            actions: Vec::new(),
        }
    }
}

impl<P: Copy + Ord> Scheduler<P> {
    /// Says what can be counted on from the ISP.
    pub fn set_downlink(&mut self, downlink: Downlink) {
        self.downlink = downlink;
    }

    /// Adds a slice of `bytes`, less the groups in `have`. Read-ahead is served by `order`.
    pub fn add_job(&mut self, id: JobId, bytes: u64, have: u128, mode: Mode, order: Moment) {
        let missing = group_set(&(0..bytes.div_ceil(GROUP_BYTES as u64) as u32)) & !have;
        let job = Job {
            bytes,
            missing,
            mode,
            paces: Vec::new(),
            order,
            least_wait: LEAST_WAIT + self.usual_round_trip() * 4,
            peers: Vec::new(),
            awaiting_peers: false,
        };
        self.jobs.insert(id, job);
    }

    /// Removes a job and cancels its requests.
    pub fn remove_job(&mut self, id: JobId, now: Moment) {
        self.account(now);
        self.jobs.remove(&id);
        self.cancel_where(now, |_, request| request.job == id);
    }

    /// Sets a job's holders, with the rates that they claim. With none, the ISP serves the player.
    pub fn set_peers(&mut self, id: JobId, offers: &[(P, Rate)], now: Moment) {
        self.account(now);
        let in_use = |peer: &P| self.jobs.values().any(|job| job.peers.contains(peer));
        let crowded = self.peers.len() > MAX_REMEMBERED_PEERS;
        let waited_for = |peer: &P| self.requests.values().any(|r| r.source == Source::Peer(*peer));
        self.peers.retain(|id, peer| {
            in_use(id) || waited_for(id) || !(crowded || peer.is_forgettable(now))
        });
        let round_trip = self.usual_round_trip();
        let Some(job) = self.jobs.get_mut(&id) else { return };
        job.awaiting_peers = false;
        job.peers.clear();
        for &(peer, claim) in offers {
            let state = self.peers.entry(peer).or_insert_with(|| Peer::new(claim, round_trip, now));
            state.hear_claim(claim);
            if !state.is_shunned(now) {
                job.peers.push(peer);
            }
        }
    }

    /// Says which players wait for a job.
    pub fn set_paces(&mut self, id: JobId, paces: Vec<Pace>, now: Moment) {
        self.account(now);
        let asked = self.asked(id, |_| true);
        let Some(job) = self.jobs.get_mut(&id) else { return };
        job.paces = paces;
        if job.awaited() & !asked == 0 {
            return;
        }
        // Its peers drop their read-ahead, which must never delay a waiting player.
        let peers = job.peers.clone();
        let mut in_the_way = Vec::new();
        for peer in peers {
            let Some(state) = self.peers.get(&peer) else { continue };
            // What is on its way already cannot be stopped.
            let (stoppable_from, mut stoppable) = (state.answers_at(now, now), Vec::new());
            self.forecast(peer, state.rate(), now, |job, group, at| {
                stoppable.extend((at > stoppable_from).then_some((job, group)));
            });
            in_the_way.push((peer, stoppable));
        }
        self.cancel_where(now, |jobs, request| {
            let last = (request.job, request.groups.end - 1);
            let awaited = jobs.get(&request.job).map_or(0, Job::awaited);
            awaited & group_set(&request.groups) == 0
                && in_the_way.iter().any(|(peer, stoppable)| {
                    request.source == Source::Peer(*peer) && stoppable.contains(&last)
                })
        });
    }

    /// Records that `peer` has no link yet, and is being dialled.
    pub fn dialling(&mut self, peer: P, now: Moment) {
        if let Some(state) = self.peers.get_mut(&peer) {
            state.dialling.get_or_insert(now);
        }
    }

    /// Records that `peer` has a link. The requests that waited for it go out now.
    pub fn connected(&mut self, peer: P, now: Moment) {
        if self.peers.get_mut(&peer).and_then(|state| state.dialling.take()).is_some() {
            let waiting = self.requests.values_mut().filter(|it| it.source == Source::Peer(peer));
            waiting.for_each(|request| request.asked = now);
        }
    }

    /// Records that a peer has agreed to a request.
    pub fn answered(&mut self, id: RequestId, now: Moment) {
        self.account(now);
        if let Some(Request { source: Source::Peer(peer), asked, found_idle: true, .. }) =
            self.requests.get(&id)
            && let Some(peer) = self.peers.get_mut(peer)
        {
            peer.round_trip.record(now.saturating_sub(*asked));
        }
    }

    /// Records that the next group of a request has arrived and is good.
    pub fn received(&mut self, id: RequestId, now: Moment) {
        self.account(now);
        let Some(request) = self.requests.get_mut(&id) else { return };
        let Some(job) = self.jobs.get_mut(&request.job) else { return };
        let Some(group) = request.groups.next() else { return };
        job.missing &= !(1 << group);
        if let Source::Peer(peer) = request.source
            && let Some(peer) = self.peers.get_mut(&peer)
        {
            peer.deliver(job.bytes_in(group..group + 1));
        }
        if request.groups.is_empty() {
            self.requests.remove(&id);
        }
    }

    /// Records that `peer` failed a request of `job`.
    pub fn failed(&mut self, job: JobId, peer: P, fault: Fault, now: Moment) {
        self.account(now);
        if let Some(state) = self.peers.get_mut(&peer) {
            state.shun(fault, now);
        }
        let affected = |id: JobId| id == job || fault != Fault::Lacks;
        self.cancel_where(now, |_, request| {
            request.source == Source::Peer(peer) && affected(request.job)
        });
        for (&id, job) in self.jobs.iter_mut().filter(|(id, _)| affected(**id)) {
            if job.peers == [peer] {
                job.awaiting_peers = true;
                self.actions.push(Action::FindPeers(id));
            }
            job.peers.retain(|other| *other != peer);
        }
    }

    /// Forgets the rate of a peer that was itself still downloading, since that was its source's.
    pub fn forget_rate(&mut self, peer: P) {
        if let Some(state) = self.peers.get_mut(&peer) {
            state.believe_claim();
        }
    }

    /// The rate at which the ISP is to answer a request, if not as fast as it can.
    pub fn isp_pace(&self, id: RequestId) -> Option<Rate> {
        self.requests.get(&id)?.pace
    }

    /// The peers that the tracker should not offer at present.
    pub fn shunned(&self, now: Moment) -> impl Iterator<Item = P> + '_ {
        self.peers.iter().filter(move |(_, peer)| peer.is_shunned(now)).map(|(id, _)| *id)
    }

    /// The peers that have lately delivered less than half of what they claimed, with what they did.
    pub fn overstating(&self, now: Moment) -> impl Iterator<Item = (P, Rate)> + '_ {
        let recent = self.peers.iter().filter(move |(_, peer)| !peer.is_forgettable(now));
        recent
            .filter(|(_, peer)| peer.rate() < peer.claim.times(0.5))
            .map(|(id, peer)| (*id, peer.rate()))
    }

    /// Decides what to do at `now`. Call it after every event, and after [`Self::poll_again_in`].
    pub fn poll(&mut self, now: Moment) -> Vec<Action<P>> {
        self.account(now);
        self.drop_laggards(now);
        self.assign_deficits(now);
        self.assign_to_isp(now);
        self.assign_to_peers(now);
        std::mem::take(&mut self.actions)
    }

    /// How soon the passing of time alone may change a decision; `None` when idle.
    pub fn poll_again_in(&self) -> Option<Duration> {
        if self.jobs.values().any(|job| job.awaited() != 0) {
            Some(assign::TICK)
        } else {
            (!self.requests.is_empty()).then_some(Duration::from_millis(100))
        }
    }

    /// Two homes are twice as far apart as a home and its node.
    fn usual_round_trip(&self) -> Duration {
        self.downlink.round_trip * 2
    }

    /// A peer's first request is the one waited for; the others then add nothing.
    fn account(&mut self, now: Moment) {
        for request in self.requests.values() {
            if let Source::Peer(peer) = request.source
                && let Some(peer) = self.peers.get_mut(&peer)
            {
                peer.wait(request.asked, now);
            }
        }
    }

    fn drop_laggards(&mut self, now: Moment) {
        let mut laggards = Vec::new();
        for request in self.requests.values() {
            let (Source::Peer(peer), Some(job)) = (request.source, self.jobs.get(&request.job))
            else {
                continue;
            };
            let behind = job.mode == Mode::Single
                && job.due(request.groups.start).is_some_and(|due| due < now);
            if behind || self.peers.get(&peer).is_some_and(Peer::is_frozen) {
                laggards.push((request.job, peer));
            }
        }
        // A run that the ISP has overtaken in part is worth finishing, since asking again takes a round trip.
        self.cancel_where(now, |jobs, request| {
            let wanted =
                jobs.get(&request.job).map_or(0, |job| job.missing) & group_set(&request.groups);
            let is_mostly_waste = wanted.count_ones() * 2 < request.groups.len() as u32;
            wanted == 0 || request.source != Source::Isp && is_mostly_waste
        });
        for (job, peer) in laggards {
            // A single source that is behind leaves no time to try another.
            if let Some(job) =
                self.jobs.get_mut(&job).filter(|job| job.mode == Mode::Single && job.awaited() != 0)
            {
                job.peers.clear();
            }
            self.failed(job, peer, Fault::Gone, now);
        }
    }

    /// The groups of `job` that are on their way from the sources that `from` accepts.
    fn asked(&self, job: JobId, from: impl Fn(Source<P>) -> bool) -> u128 {
        let requests =
            self.requests.values().filter(|request| request.job == job && from(request.source));
        requests.fold(0, |set, request| set | group_set(&request.groups))
    }

    fn requests_to(&self, peer: P) -> impl Iterator<Item = &Request<P>> {
        self.requests.values().filter(move |request| request.source == Source::Peer(peer))
    }

    fn peers_in_use(&self) -> BTreeSet<P> {
        let asked = self.requests.values().filter_map(|request| match request.source {
            Source::Peer(peer) => Some(peer),
            Source::Isp => None,
        });
        self.jobs.values().flat_map(|job| job.peers.iter().copied()).chain(asked).collect()
    }

    /// Those that players wait for, the longest first, and then read-ahead.
    fn jobs_by_urgency(&self) -> Vec<(JobId, &Job<P>)> {
        let mut jobs: Vec<_> = self.jobs.iter().map(|(id, job)| (*id, job)).collect();
        jobs.sort_by_key(|(_, job)| {
            job.paces.first().map_or((1, job.order), |pace| (0, pace.since))
        });
        jobs
    }

    fn ask(&mut self, job: JobId, source: Source<P>, groups: Range<u32>, now: Moment) {
        let found_idle =
            matches!(source, Source::Peer(peer) if self.requests_to(peer).next().is_none());
        let pace = if source == Source::Isp { self.pace_for(job, &groups, now) } else { None };
        let request = RequestId(self.next_request);
        self.next_request += 1;
        self.requests.insert(
            request,
            Request { job, source, groups: groups.clone(), asked: now, found_idle, pace },
        );
        self.actions.push(Action::Ask { request, job, source, groups });
    }

    fn cancel_where(
        &mut self,
        now: Moment,
        unwanted: impl Fn(&BTreeMap<JobId, Job<P>>, &Request<P>) -> bool,
    ) {
        let cancelled: Vec<_> =
            self.requests.extract_if(.., |_, request| unwanted(&self.jobs, request)).collect();
        for (id, request) in cancelled {
            self.actions.push(Action::Cancel(id));
            let Source::Peer(peer) = request.source else { continue };
            let holds_others_up =
                self.requests.range(..id).all(|(_, it)| it.source != request.source);
            if let Some(peer) = self.peers.get_mut(&peer).filter(|_| holds_others_up) {
                let left = peer.rate().time_for((request.groups.len() * GROUP_BYTES) as u64);
                peer.flushed_at =
                    (peer.flushed_at.max(now) + left).min(now + peer.round_trip.typical());
            }
        }
    }
}
