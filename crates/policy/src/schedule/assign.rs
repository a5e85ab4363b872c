//! Hands missing groups to peers and to the ISP.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use super::job::{Job, Mode, group_set, runs};
use super::peer::Peer;
use super::{JobId, Request, Scheduler, Source};
use crate::units::Rate;
use crate::{GROUP_BYTES, Moment};

/// How often due times are checked while a player waits.
pub(super) const TICK: Duration = Duration::from_millis(20);

/// A second request hides the round trip; a third would only make cancelling dearer.
const PEER_PIPELINE: usize = 2;

/// A request covers this much of a peer's time, so that a wrong estimate costs little.
const RUN_TIME: Duration = Duration::from_millis(200);
const LONGEST_RUN: u32 = 64;

/// Room for a round trip and for jitter when judging what a peer can deliver in time.
const PEER_MARGIN: Duration = Duration::from_millis(30);
const PEER_CAUTION: f64 = 0.92;

/// The ISP is asked this long before a group is due, plus the time that the bytes take.
const ISP_LEAD: Duration = Duration::from_millis(40);

/// Groups due this soon after ones that go to the ISP go with them, for fewer requests.
const ISP_BATCH: Duration = Duration::from_millis(60);
const ISP_PIPELINE: usize = 4;
const ISP_AS_PEER_RUN: u32 = 8;

/// The ISP is taken to be at least this fast, and four times θ.
const ISP_RATE: Rate = Rate::from_bits_per_second(20_000_000);

impl<P: Copy + Ord> Scheduler<P> {
    pub(super) fn assign_to_peers(&mut self, now: Moment) {
        let mut jobs: Vec<JobId> = self.jobs.keys().copied().collect();
        jobs.sort_by_key(|id| {
            self.jobs
                .get(id)
                .map(|job| job.paces.first().map_or((1, job.order), |pace| (0, pace.since)))
        });
        let mut peers: Vec<P> =
            self.jobs.values().flat_map(|job| job.peers.iter().copied()).collect();
        peers.sort_unstable();
        peers.dedup();
        for depth in 0..PEER_PIPELINE {
            for &peer in &peers {
                let open = self.requests_to(peer).count();
                if open > depth {
                    continue;
                }
                let Some((job, groups)) = self.next_run(peer, &jobs, now) else { continue };
                if let (0, Some(state)) = (open, self.peers.get_mut(&peer)) {
                    state.resume(now);
                }
                self.ask(job, Source::Peer(peer), groups);
            }
        }
    }

    fn requests_to(&self, peer: P) -> impl Iterator<Item = &Request<P>> {
        self.requests.values().filter(move |request| request.source == Source::Peer(peer))
    }

    /// The best use of `peer`: awaited groups that it can deliver in time, else read-ahead.
    fn next_run(&self, peer: P, jobs: &[JobId], now: Moment) -> Option<(JobId, Range<u32>)> {
        let state = self.peers.get(&peer)?;
        let rate = state.rate().times(PEER_CAUTION);
        let queued = self
            .requests_to(peer)
            .filter_map(|r| Some(self.jobs.get(&r.job)?.bytes_in(r.groups.clone())));
        let free_at =
            now + PEER_MARGIN + rate.time_for(queued.sum()).saturating_sub(state.head_start());
        let longest =
            (rate.bytes_per_second() * RUN_TIME.as_secs_f64() / GROUP_BYTES as f64) as u32;
        let longest = longest.clamp(1, LONGEST_RUN);

        let held = jobs.iter().filter_map(|id| Some((*id, self.jobs.get(id)?)));
        let held = held.filter(|(_, job)| job.peers.contains(&peer));
        let unasked = |id, job: &Job<P>| job.missing & !self.asked(id, |_| true);
        let awaited = held.clone().find_map(|(id, job)| {
            Some((id, run_in_time(job, unasked(id, job) & job.awaited(), longest, free_at, rate)?))
        });
        awaited.or_else(|| {
            held.clone().find_map(|(id, job)| {
                let run = runs(unasked(id, job) & !job.awaited()).next()?;
                Some((id, run.start..run.end.min(run.start + longest)))
            })
        })
    }

    /// Gives the ISP, at once and from the front, what the peers cannot deliver by the last due time.
    pub(super) fn assign_deficits(&mut self, now: Moment) {
        let mut asks = Vec::new();
        for (&id, job) in self.jobs.iter().filter(|(_, job)| job.mode == Mode::TopUpFirst) {
            let for_peers = job.awaited() & !self.asked(id, |source| source == Source::Isp);
            let Some(due) = for_peers.checked_ilog2().and_then(|last| job.due(last)) else {
                continue;
            };
            let peers = job.peers.iter().filter_map(|peer| self.peers.get(peer));
            let time = |peer: &Peer| {
                (due + peer.head_start()).saturating_sub(now + PEER_MARGIN).as_secs_f64()
            };
            let capacity: f64 = peers.map(|peer| peer.rate().bytes_per_second() * time(peer)).sum();
            let bytes: u64 = runs(for_peers).map(|run| job.bytes_in(run)).sum();
            let deficit = ((bytes as f64 - capacity) / GROUP_BYTES as f64) as u32;
            let run = runs(job.awaited() & !self.asked(id, |_| true)).next();
            asks.extend(
                run.filter(|_| deficit > 0 && !job.peers.is_empty())
                    .map(|run| (id, run.start..run.end.min(run.start + deficit))),
            );
        }
        for (job, groups) in asks {
            self.ask(job, Source::Isp, groups);
        }
    }

    pub(super) fn assign_to_isp(&mut self, now: Moment) {
        let on_time = self.on_time(now);
        let mut asks = Vec::new();
        for (&id, job) in self.jobs.iter().filter(|(_, job)| job.awaited() != 0) {
            let from_isp = self.asked(id, |source| source == Source::Isp);
            let open =
                self.requests.values().filter(|r| r.job == id && r.source == Source::Isp).count();
            let mut groups = if job.peers.is_empty() && !job.awaiting_peers {
                // The whole slice, since only a whole one is cached.
                job.missing & !self.asked(id, |_| true)
            } else if job.mode == Mode::Single {
                0
            } else {
                nearly_due(job, job.awaited() & !from_isp & !on_time.get(&id).unwrap_or(&0), now)
            };
            if job.mode == Mode::IspAsPeer
                && open < PEER_PIPELINE
                && let Some(run) = runs(job.missing & !self.asked(id, |_| true)).next()
            {
                groups |= group_set(&(run.start..run.end.min(run.start + ISP_AS_PEER_RUN)));
            }
            asks.extend(runs(groups).take(ISP_PIPELINE.saturating_sub(open)).map(|run| (id, run)));
        }
        for (job, groups) in asks {
            self.ask(job, Source::Isp, groups);
        }
    }

    /// By job, the groups that peers will deliver before they are due.
    fn on_time(&self, now: Moment) -> BTreeMap<JobId, u128> {
        let mut on_time = BTreeMap::new();
        for (&id, peer) in &self.peers {
            let mut arrival = None;
            for request in self.requests_to(id) {
                let Some(job) = self.jobs.get(&request.job) else { continue };
                let rate = peer.rate();
                let arrival = arrival.get_or_insert(now.saturating_sub(peer.head_start()));
                for group in request.groups.clone() {
                    *arrival += rate.time_for(job.bytes_in(group..group + 1));
                    if job.due(group).is_none_or(|due| now.max(*arrival) <= due) {
                        *on_time.entry(request.job).or_default() |= 1 << group;
                    }
                }
            }
        }
        on_time
    }
}

/// The earliest run within `free` that a peer delivers in time, starting at `free_at`.
fn run_in_time<P>(
    job: &Job<P>,
    free: u128,
    longest: u32,
    free_at: Moment,
    rate: Rate,
) -> Option<Range<u32>> {
    let in_time = |run: &Range<u32>| {
        job.mode == Mode::Single
            || [run.start, run.end - 1].into_iter().all(|group| {
                let arrival = free_at + rate.time_for(job.bytes_in(run.start..group + 1));
                job.due(group).is_none_or(|due| arrival <= due)
            })
    };
    let mut lengths =
        std::iter::successors(Some(longest), |length| (*length > 1).then(|| length / 2));
    lengths.find_map(|length| {
        runs(free).find_map(|gap| {
            gap.clone().map(|start| start..gap.end.min(start + length)).find(in_time)
        })
    })
}

/// The groups of `uncovered` that the ISP must start on now to deliver them all in time.
fn nearly_due<P>(job: &Job<P>, uncovered: u128, now: Moment) -> u128 {
    let Some(pace) = job.paces.first() else { return 0 };
    let rate = ISP_RATE.max(pace.theta.times(4.0));
    let mut by_due: Vec<(Moment, u32)> =
        runs(uncovered).flatten().filter_map(|group| Some((job.due(group)?, group))).collect();
    by_due.sort_unstable();
    let pressed_within = |margin: Duration| {
        let mut arrival = now + ISP_LEAD + margin;
        let pressed = (1..).zip(&by_due).filter(|(_, (due, group))| {
            arrival += rate.time_for(job.bytes_in(*group..group + 1));
            *due <= arrival
        });
        pressed.last().map(|(count, _)| count)
    };
    let count = pressed_within(Duration::ZERO).and_then(|_| pressed_within(ISP_BATCH));
    by_due.iter().take(count.unwrap_or(0)).fold(0, |set, (_, group)| set | 1 << group)
}
