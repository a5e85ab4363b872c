//! When each group is likely to arrive, from what is known of its peer.

use std::collections::BTreeMap;

use super::job::runs;
use super::{JobId, Scheduler};
use crate::Moment;
use crate::units::Rate;

impl<P: Copy + Ord> Scheduler<P> {
    /// Tells `arrives` of each group asked of `peer`, and returns when the next could begin to come.
    pub(super) fn forecast(
        &self,
        peer: P,
        rate: Rate,
        now: Moment,
        mut arrives: impl FnMut(JobId, u32, Moment),
    ) -> Moment {
        let Some(state) = self.peers.get(&peer) else { return now };
        let mut at = state.resumes_at(now);
        for request in self.requests_to(peer) {
            let Some(job) = self.jobs.get(&request.job) else { continue };
            at = at.max(state.answers_at(request.asked, now));
            for group in request.groups.clone() {
                at += rate.time_for(job.bytes_in(group..group + 1));
                arrives(request.job, group, at.max(now));
            }
        }
        at.max(state.answers_at(now, now))
    }

    /// By job, the groups that peers will deliver before they are due, asked for yet or not.
    pub(super) fn covered(&self, now: Moment) -> BTreeMap<JobId, u128> {
        let mut covered = BTreeMap::new();
        let mut free_at = BTreeMap::new();
        for peer in self.peers_in_use() {
            let Some(state) = self.peers.get(&peer) else { continue };
            let free = self.forecast(peer, state.rate(), now, |id, group, at| {
                let due = self.jobs.get(&id).and_then(|job| job.due(group));
                if due.is_none_or(|due| at <= due) {
                    *covered.entry(id).or_default() |= 1 << group;
                }
            });
            free_at.insert(peer, (free + state.margin(), state.rate()));
        }
        for (id, job) in self.jobs_by_urgency() {
            for group in runs(job.awaited() & !self.asked(id, |_| true)).flatten() {
                let bytes = job.bytes_in(group..group + 1);
                let holders = free_at.iter_mut().filter(|(peer, _)| job.peers.contains(peer));
                let arrivals =
                    holders.map(|(_, (free, rate))| (*free + rate.time_for(bytes), free));
                if let Some((at, free)) = arrivals.min_by_key(|(at, _)| *at)
                    && job.due(group).is_none_or(|due| at <= due)
                {
                    *free = at;
                    *covered.entry(id).or_default() |= 1 << group;
                }
            }
        }
        covered
    }
}
