//! One slice being downloaded: which groups are missing, and when each is due.

use std::ops::Range;
use std::time::Duration;

use crate::units::Rate;
use crate::{GROUP_BYTES, Moment};

/// Early groups may lag θ by this much, which gives slow peers time to finish a run.
const SLACK: Duration = Duration::from_millis(500);

/// A single source is replaced only once it is this far behind θ.
const SINGLE_GRACE: Duration = Duration::from_millis(1500);

/// How a job uses its sources.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    /// One peer sends everything, and the ISP replaces it if it falls behind.
    Single,
    /// The peers send what they can in time, and the ISP the rest.
    TopUp,
    /// The same, but the ISP sends its part first, so that the routers fed by this one are not held up.
    TopUpFirst,
    /// The ISP sends as fast as it can beside the peers.
    IspAsPeer,
}

/// A player is waiting for part of a slice.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Pace {
    /// The groups that it waits for.
    pub groups: Range<u32>,
    /// When it began to wait.
    pub since: Moment,
    /// θ. At zero nothing is ever due.
    pub theta: Rate,
    /// When it must have them all, if its buffer sets a limit.
    pub by: Option<Moment>,
}

/// The set of `groups`, one bit each.
pub fn group_set(groups: &Range<u32>) -> u128 {
    let below = |group: u32| 1u128.checked_shl(group).map_or(u128::MAX, |bit| bit - 1);
    below(groups.end) & !below(groups.start)
}

/// The runs of neighbouring groups in a set.
pub(super) fn runs(mut set: u128) -> impl Iterator<Item = Range<u32>> {
    std::iter::from_fn(move || {
        let start = (set != 0).then(|| set.trailing_zeros())?;
        let run = start..start + (set >> start).trailing_ones();
        set &= !group_set(&run);
        Some(run)
    })
}

#[derive(Debug)]
pub(super) struct Job<P> {
    pub bytes: u64,
    pub missing: u128,
    pub mode: Mode,
    /// One for each waiting player.
    pub paces: Vec<Pace>,
    /// Read-ahead is served in this order.
    pub order: Moment,
    /// Even the smallest object gives its peers this long, to connect and answer.
    pub least_wait: Duration,
    pub peers: Vec<P>,
    /// Whether new holders have been asked for; until they come, the ISP still only tops up.
    pub awaiting_peers: bool,
}

impl<P> Job<P> {
    pub fn bytes_in(&self, groups: Range<u32>) -> u64 {
        let offset = |group: u32| (u64::from(group) * GROUP_BYTES as u64).min(self.bytes);
        offset(groups.end).saturating_sub(offset(groups.start))
    }

    /// The missing groups that a player waits for.
    pub fn awaited(&self) -> u128 {
        self.paces.iter().fold(0, |set, pace| set | self.missing & group_set(&pace.groups))
    }

    /// When `group` must have arrived, if ever.
    pub fn due(&self, group: u32) -> Option<Moment> {
        self.paces.iter().filter_map(|pace| self.due_at(pace, group)).min()
    }

    fn due_at(&self, pace: &Pace, group: u32) -> Option<Moment> {
        if pace.theta == Rate::ZERO || !pace.groups.contains(&group) {
            return None;
        }
        let time_through = |end| pace.theta.time_for(self.bytes_in(pace.groups.start..end));
        let own = time_through(group + 1);
        if self.mode == Mode::Single {
            return Some(pace.since + own.mul_f64(1.25) + SINGLE_GRACE);
        }
        // A chain passes each hiccup on, and has caught up with most by the end.
        let slack =
            if self.mode == Mode::TopUpFirst { time_through(pace.groups.end) } else { SLACK };
        let due =
            pace.since + (own + slack).min(time_through(pace.groups.end)).max(self.least_wait);
        Some(pace.by.map_or(due, |by| due.min(by)))
    }
}
