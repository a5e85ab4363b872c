//! The readers of one version and its runs: how far each run may go, and when it ends.
//!
//! A run is one reply from upstream, cut into slices. It lasts as long as a reader may need it,
//! however long that reader pauses, since a second request might be refused.

use std::ops::Range;
use std::time::Duration;

use foldhash::HashMap;
use hearth_policy::Moment;

/// How long a run of known length outlives its readers, for one that is about to come back.
/// An agent's and its node's add up, and must stay under half a second.
pub const GRACE: Duration = Duration::from_millis(150);

/// How many slices a run may be ahead of the reader that it serves.
const LEAD: u32 = 2;

/// Names a reader or a run.
pub type Id = u64;

/// The slice that a reader is in, and the last that it wants.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Cursor {
    pub at: u32,
    pub last: u32,
}

/// What a reply offers.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Offer {
    pub slices: Range<u32>,
    /// Whether a reader further on can get a run of its own.
    pub resumable: bool,
    /// Whether it states its length. One that does not may be an endless stream.
    pub sized: bool,
}

/// What a run is to do.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Step {
    /// Read this slice, or go on reading it.
    Fill(u32),
    /// Wait for a reader to want the next.
    Pause,
    /// Close the connection.
    Stop,
}

#[derive(Debug)]
struct Run {
    id: Id,
    /// From the slice that it will claim next.
    offer: Offer,
    /// Whether it is still reading the slice before that.
    filling: bool,
    /// The last slice that it has been asked for.
    wanted: u32,
    /// The last slice that it reads even without a reader.
    promised: Option<u32>,
    unwanted_since: Option<Moment>,
}

impl Run {
    fn slice(&self) -> u32 {
        self.offer.slices.start - u32::from(self.filling)
    }

    fn will_reach(&self, index: u32) -> bool {
        let Offer { slices, resumable, .. } = &self.offer;
        slices.contains(&index) && (index <= slices.start + 1 || !resumable)
    }

    fn serves(&self, reader: Cursor) -> bool {
        let near = reader.at.saturating_add(LEAD) >= self.slice();
        let coming = reader.at <= self.slice() && (near || !self.offer.resumable);
        coming && self.slice() <= reader.last || self.will_reach(reader.at)
    }
}

/// The readers and runs of one version.
#[derive(Debug, Default)]
pub struct Transfers {
    readers: HashMap<Id, Cursor>,
    runs: Vec<Run>,
    last_id: Id,
}

impl Transfers {
    pub fn has_readers(&self) -> bool {
        !self.readers.is_empty()
    }

    pub fn has_runs(&self) -> bool {
        !self.runs.is_empty()
    }

    pub fn add_reader(&mut self, cursor: Cursor) -> Id {
        self.last_id += 1;
        self.readers.insert(self.last_id, cursor);
        self.last_id
    }

    pub fn move_reader(&mut self, reader: Id, cursor: Cursor) {
        self.readers.insert(reader, cursor);
    }

    /// A reader has gone. If it had `finished`, its player is likely to ask for what follows, so
    /// its slice is completed, and a file that cannot be resumed is read on.
    pub fn remove_reader(&mut self, reader: Id, finished: bool) {
        let Some(cursor) = self.readers.remove(&reader).filter(|_| finished) else { return };
        for run in self.runs.iter_mut().filter(|run| run.offer.sized) {
            let through = if run.offer.resumable { cursor.at } else { run.wanted };
            if run.serves(cursor) || !run.offer.resumable {
                run.promised = run.promised.max(Some(through.min(run.wanted)));
            }
        }
    }

    /// A reply has begun, and is wanted up to slice `wanted`.
    ///
    /// Players that jumped here want the earlier runs no more, and would not hold two connections.
    pub fn add_run(&mut self, offer: Offer, wanted: u32) -> Id {
        self.runs.iter_mut().filter(|run| run.offer.resumable).for_each(|run| run.promised = None);
        self.last_id += 1;
        let (id, promised, unwanted_since) = (self.last_id, None, None);
        self.runs.push(Run { id, offer, filling: false, wanted, promised, unwanted_since });
        id
    }

    /// It has claimed its next slice, or will read past it.
    pub fn begin_slice(&mut self, run: Id) {
        if let Some(run) = self.runs.iter_mut().find(|other| other.id == run) {
            (run.offer.slices.start, run.filling) = (run.offer.slices.start + 1, true);
        }
    }

    pub fn end_slice(&mut self, run: Id) {
        self.runs.iter_mut().filter(|other| other.id == run).for_each(|run| run.filling = false);
    }

    pub fn remove_run(&mut self, run: Id) {
        self.runs.retain(|other| other.id != run);
    }

    /// Tells a run that is about to reach `index` to go on, and whether that is news to it.
    /// `None` if there is no such run.
    pub fn want(&mut self, index: u32) -> Option<bool> {
        let run = self.runs.iter_mut().find(|run| run.will_reach(index))?;
        let news = run.wanted < index;
        run.wanted = run.wanted.max(index);
        Some(news)
    }

    /// Lets every run go up to slice `last`, and tells whether any has some of the way left.
    pub fn want_through(&mut self, last: u32) -> bool {
        self.runs.iter_mut().for_each(|run| run.wanted = run.wanted.max(last));
        self.runs.iter().any(|run| run.offer.slices.start <= last.max(1))
    }

    pub fn will_reach(&self, index: u32) -> bool {
        self.runs.iter().any(|run| run.will_reach(index))
    }

    pub fn is_about_to_claim(&self, index: u32) -> bool {
        let is_next = |run: &Run| run.offer.slices.start == index && !run.offer.slices.is_empty();
        self.runs.iter().any(|run| is_next(run) && index <= run.wanted)
    }

    /// What a run is to do, and when to ask again if nothing happens. One that is to stop is removed.
    pub fn poll(&mut self, id: Id, now: Moment) -> (Step, Option<Moment>) {
        let Some(run) = self.runs.iter_mut().find(|run| run.id == id) else {
            return (Step::Stop, None);
        };
        let in_demand = run.promised >= Some(run.slice())
            || self.readers.values().any(|reader| run.serves(*reader));
        run.unwanted_since = (!in_demand).then(|| run.unwanted_since.unwrap_or(now));
        let grace = if run.offer.sized { GRACE } else { Duration::ZERO };
        let deadline = run.unwanted_since.map(|since| since + grace);
        if deadline.is_some_and(|deadline| deadline <= now) {
            self.remove_run(id);
            return (Step::Stop, None);
        }
        let may_go_on = run.filling || run.slice() <= run.wanted;
        (if may_go_on { Step::Fill(run.slice()) } else { Step::Pause }, deadline)
    }
}
