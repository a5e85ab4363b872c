//! Hands missing groups to peers.

use std::ops::Range;
use std::time::Duration;

use super::job::{Job, Mode, runs};
use super::{JobId, Scheduler, Source};
use crate::units::Rate;
use crate::{GROUP_BYTES, Moment};

/// How often due times are checked while a player waits.
pub(super) const TICK: Duration = Duration::from_millis(20);

/// Requests open to one peer: the streams that a link between routers has.
const PEER_PIPELINE: usize = 4;

/// A request covers this much of a peer's time, so that a wrong estimate costs little.
/// It is half a round trip if that is longer, so that the pipeline spans one with room to spare.
const RUN_TIME: Duration = Duration::from_millis(150);
pub(super) const LONGEST_RUN: u32 = 64;

/// The groups that a stream may carry before its window must be reopened, which takes a round trip.
const WINDOW_GROUPS: u32 = 15;

const PEER_CAUTION: f64 = 0.92;

pub(super) fn groups_in(time: Duration, rate: Rate) -> u32 {
    (rate.bytes_per_second() * time.as_secs_f64() / GROUP_BYTES as f64) as u32
}

impl<P: Copy + Ord> Scheduler<P> {
    pub(super) fn assign_to_peers(&mut self, now: Moment) {
        let peers = self.peers_in_use();
        for depth in 0..PEER_PIPELINE {
            for &peer in &peers {
                if self.requests_to(peer).count() <= depth
                    && let Some((job, groups)) = self.next_run(peer, now)
                {
                    self.ask(job, Source::Peer(peer), groups, now);
                }
            }
        }
    }

    /// The best use of `peer`: awaited groups that it can deliver in time, else read-ahead.
    fn next_run(&self, peer: P, now: Moment) -> Option<(JobId, Range<u32>)> {
        let state = self.peers.get(&peer)?;
        let (rate, round_trip) = (state.rate().times(PEER_CAUTION), state.round_trip.typical());
        let run_time = RUN_TIME.max((round_trip + state.margin()) / 2);
        let free_at = self.forecast(peer, rate, now, |_, _, _| ());
        // When a run ends and the next is asked for, a round trip's worth must still be on its way.
        let is_fed = free_at > state.answers_at(now, now) + state.margin() + run_time;
        if is_fed && self.requests_to(peer).count() > usize::from(state.dialling.is_none()) {
            return None;
        }
        let is_far = groups_in(round_trip, rate) > WINDOW_GROUPS / 4;
        let longest =
            groups_in(run_time, rate).clamp(1, if is_far { WINDOW_GROUPS } else { LONGEST_RUN });

        let jobs = self.jobs_by_urgency();
        let mut held = jobs.iter().filter(|(_, job)| job.peers.contains(&peer));
        let unasked = |id, job: &Job<P>| job.missing & !self.asked(id, |_| true);
        let awaited = held.clone().find_map(|&(id, job)| {
            let free = unasked(id, job) & job.awaited();
            Some((id, run_in_time(job, free, longest, free_at + state.margin(), rate)?))
        });
        // Its slow start would end in the queue, and read-ahead can wait.
        let must_wait = state.is_starting() && self.isp_fills_the_line();
        awaited.or_else(|| {
            (!must_wait).then_some(())?;
            held.find_map(|&(id, job)| {
                let run = runs(unasked(id, job) & !job.awaited()).next()?;
                Some((id, run.start..run.end.min(run.start + longest)))
            })
        })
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
