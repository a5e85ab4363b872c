//! Hands the ISP what the peers cannot deliver in time.

use std::ops::Range;
use std::time::Duration;

use super::assign::{LONGEST_RUN, groups_in};
use super::job::{Job, Mode, group_set, runs};
use super::{JobId, Scheduler, Source};
use crate::downlink::Downlink;
use crate::units::Rate;
use crate::{GROUP_BYTES, Moment};

/// An offer counts downloaders that are about to finish, so a peer may do this much better.
const PEER_OPTIMISM: f64 = 1.5;

/// The ISP is asked this much earlier than its line needs.
const ISP_MARGIN: Duration = Duration::from_millis(40);

/// Groups due this soon after ones that go to the ISP go with them, for fewer requests.
const ISP_BATCH: Duration = Duration::from_millis(60);
const ISP_PIPELINE: usize = 4;
const ISP_AS_PEER_PIPELINE: usize = 2;
const ISP_AS_PEER_RUN: u32 = 8;

/// The ISP and the peers together keep to this much of the line. In a full queue, delay or a loss
/// ends a peer's slow start, and over a long round trip TCP then takes ten seconds to catch up.
const LINE_SHARE: f64 = 0.8;

/// The ISP's part of the line, however much the peers offer.
const LEAST_LINE_SHARE: f64 = 0.4;

impl<P: Copy + Ord> Scheduler<P> {
    /// The rate at which the ISP leaves the peers of `job` their room.
    fn rate_beside_peers(&self, job: &Job<P>) -> Rate {
        let peers = job.peers.iter().filter_map(|peer| Some(self.peers.get(peer)?.claim)).sum();
        let line = self.downlink.presumed_rate();
        line.times(LINE_SHARE).less(peers).max(line.times(LEAST_LINE_SHARE))
    }

    /// The rate for a request to the ISP; `None` if it needs all the line, or no peer would suffer.
    pub(super) fn pace_for(&self, id: JobId, groups: &Range<u32>, now: Moment) -> Option<Rate> {
        let job = self
            .jobs
            .get(&id)
            .filter(|job| !job.peers.is_empty() && job.mode != Mode::IspAsPeer)?;
        let line = self.downlink.rate.filter(|_| !self.downlink.is_near())?;
        let time = job.due(groups.end - 1)?.saturating_sub(now + self.downlink.round_trip);
        let needed = Rate::of(job.bytes_in(groups.clone()), time);
        // The line may be faster than it has seemed.
        (line.times(LINE_SHARE) > job.paces.first()?.theta).then_some(())?;
        let is_pressed = job.paces.iter().filter_map(|pace| pace.by).any(|by| {
            by < now
                + self.downlink.round_trip
                + line.times(LINE_SHARE).time_for(job.bytes_in(groups.clone()))
        });
        let others = self.requests.values().filter_map(|request| request.pace).sum();
        let rate = self.rate_beside_peers(job).less(others).max(needed);
        (!is_pressed).then(|| rate.min(line.times(LINE_SHARE)))
    }

    /// Whether the ISP is filling the line.
    pub(super) fn isp_fills_the_line(&self) -> bool {
        let is_unpaced = |request: &super::Request<P>| {
            let is_top_up =
                self.jobs.get(&request.job).is_some_and(|job| job.mode != Mode::IspAsPeer);
            request.source == Source::Isp && request.pace.is_none() && is_top_up
        };
        !self.downlink.is_near() && self.requests.values().any(is_unpaced)
    }

    /// Gives the ISP, at once and from the front, what the peers surely cannot deliver by the last due time.
    /// That cannot be taken back, so no passing hiccup counts here.
    pub(super) fn assign_deficits(&mut self, now: Moment) {
        let mut asks = Vec::new();
        for (&id, job) in self.jobs.iter().filter(|(_, job)| job.mode == Mode::TopUpFirst) {
            let for_peers = job.awaited() & !self.asked(id, |source| source == Source::Isp);
            let Some(due) = for_peers.checked_ilog2().and_then(|last| job.due(last)) else {
                continue;
            };
            let capacity = job.peers.iter().filter_map(|&peer| {
                let state = self.peers.get(&peer)?;
                let asked = self.requests_to(peer).next().map_or(now, |first| first.asked);
                let time = due.saturating_sub(
                    state.answers_at(asked, now).max(state.resumes_at(now).min(now)),
                );
                Some(state.best_rate().bytes_per_second() * PEER_OPTIMISM * time.as_secs_f64())
            });
            let bytes: u64 = runs(for_peers).map(|run| job.bytes_in(run)).sum();
            let deficit = ((bytes as f64 - capacity.sum::<f64>()) / GROUP_BYTES as f64) as u32;
            let run = runs(job.awaited() & !self.asked(id, |_| true)).next();
            asks.extend(
                run.filter(|_| deficit > 0 && !job.peers.is_empty())
                    .map(|run| (id, run.start..run.end.min(run.start + deficit))),
            );
        }
        for (job, groups) in asks {
            self.ask(job, Source::Isp, groups, now);
        }
    }

    pub(super) fn assign_to_isp(&mut self, now: Moment) {
        let covered = self.covered(now);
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
                let uncovered = job.awaited() & !from_isp & !covered.get(&id).unwrap_or(&0);
                let isp = Downlink { rate: Some(self.rate_beside_peers(job)), ..self.downlink };
                nearly_due(job, uncovered, from_isp, isp, now)
            };
            if job.mode == Mode::IspAsPeer
                && open < ISP_AS_PEER_PIPELINE
                && let Some(run) = runs(job.missing & !self.asked(id, |_| true)).next()
            {
                let Downlink { round_trip, .. } = self.downlink;
                let length = groups_in(round_trip, self.downlink.presumed_rate())
                    .clamp(ISP_AS_PEER_RUN, LONGEST_RUN);
                groups |= group_set(&(run.start..run.end.min(run.start + length)));
            }
            asks.extend(runs(groups).take(ISP_PIPELINE.saturating_sub(open)).map(|run| (id, run)));
        }
        for (job, groups) in asks {
            self.ask(job, Source::Isp, groups, now);
        }
    }
}

/// The groups of `uncovered` that the ISP must start on now to deliver them all in time, after `queued`.
fn nearly_due<P>(job: &Job<P>, uncovered: u128, queued: u128, isp: Downlink, now: Moment) -> u128 {
    let Some(pace) = job.paces.first() else { return 0 };
    // A burst can make a line look far faster than it is.
    let rate = isp.presumed_rate().min(pace.theta.times(8.0));
    let isp = Downlink { rate: Some(rate), ..isp };
    let mut by_due: Vec<(Moment, u32)> =
        runs(uncovered).flatten().filter_map(|group| Some((job.due(group)?, group))).collect();
    by_due.sort_unstable();
    let pressed_within = |margin: Duration| {
        let mut bytes: u64 = runs(queued).map(|run| job.bytes_in(run)).sum();
        let pressed = (1..).zip(&by_due).filter(|(_, (due, group))| {
            bytes += job.bytes_in(*group..group + 1);
            *due <= now + ISP_MARGIN + margin + isp.time_for(bytes)
        });
        pressed.last().map(|(count, _)| count)
    };
    let count = pressed_within(Duration::ZERO).and_then(|_| pressed_within(ISP_BATCH));
    by_due.iter().take(count.unwrap_or(0)).fold(0, |set, (_, group)| set | 1 << group)
}
