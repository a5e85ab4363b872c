//! The slices read lately: how their files are laid out, and the verified bytes of the most read.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use bytes::Bytes;

use crate::SliceId;
use crate::sized_lru::SizedLru;
use crate::slice_file::Layout;

/// Once memory is full, a slice earns it by this many reads since the one that it would displace was last read. A
/// sweep through more than fits then displaces almost nothing.
const READS_TO_EARN: usize = 4;

struct Seen {
    layout: Arc<Layout>,
    /// When it was last read, on the count of all reads, the latest first. 0 is never.
    reads: [AtomicUsize; READS_TO_EARN],
}

struct Held {
    layout: Arc<Layout>,
    body: Bytes,
    read: AtomicUsize,
}

/// What is known of a slice that is about to be read.
pub(crate) enum Known {
    Body(Arc<Layout>, Bytes),
    Layout(Arc<Layout>),
    /// Nothing, or it has earned memory and must be read whole.
    TooLittle,
}

pub(crate) struct MemoryTier {
    seen: SizedLru<SliceId, Seen>,
    held: SizedLru<SliceId, Held>,
    budget: usize,
    /// The bytes of all bodies, with those that were displaced while slow readers still had them.
    alive: Arc<AtomicUsize>,
    reads: usize,
}

impl MemoryTier {
    /// Keeps `bodies` bytes of slices, and `layouts` bytes of what is known of their files.
    pub fn new(bodies: usize, layouts: usize) -> Self {
        let (seen, held) = (SizedLru::new(layouts), SizedLru::new(bodies));
        Self { seen, held, budget: bodies, alive: Arc::default(), reads: 0 }
    }

    /// Counts a read of the slice.
    pub fn read(&mut self, id: SliceId) -> Known {
        self.reads = self.reads.wrapping_add(1);
        if let Some(held) = self.held.get(&id) {
            held.read.store(self.reads, Relaxed);
            return Known::Body(held.layout.clone(), held.body.clone());
        }
        let Some(seen) = self.seen.get(&id) else { return Known::TooLittle };
        seen.reads.iter().fold(self.reads, |later, read| read.swap(later, Relaxed));
        let layout = seen.layout.clone();
        if self.has_earned_memory(id) { Known::TooLittle } else { Known::Layout(layout) }
    }

    /// Notes the layout of a file that has just been opened, and returns the one to use with it.
    pub fn opened(&mut self, layout: Layout) -> Arc<Layout> {
        if let Some(seen) = self.seen.get(&layout.id).filter(|seen| seen.layout.is_like(&layout)) {
            return seen.layout.clone();
        }
        let layout = Arc::new(layout.with_checksums());
        let seen = Seen { layout: layout.clone(), reads: Default::default() };
        self.seen.put(layout.id, seen, layout.size());
        layout
    }

    /// Whether the caller should read the slice whole and [`Self::hold`] it. Only one is told so.
    pub fn claim(&mut self, id: SliceId) -> bool {
        let earned = self.has_earned_memory(id);
        if let Some(seen) = self.seen.get(&id).filter(|_| earned) {
            seen.reads.iter().for_each(|read| read.store(0, Relaxed));
        }
        earned
    }

    /// Keeps a verified `body`, and returns it.
    pub fn hold(&mut self, layout: Arc<Layout>, body: Bytes) -> Bytes {
        self.alive.fetch_add(body.len(), Relaxed);
        let body = Bytes::from_owner(Counted { body, alive: self.alive.clone() });
        let held = Held { layout: layout.clone(), body: body.clone(), read: self.reads.into() };
        self.held.put(layout.id, held, body.len() + layout.size());
        body
    }

    pub fn forget(&mut self, id: SliceId) {
        self.seen.remove(&id);
        self.held.remove(&id);
    }

    fn has_earned_memory(&mut self, id: SliceId) -> bool {
        let Some(Seen { layout, reads }) = self.seen.get(&id) else { return false };
        let size = layout.hashes.slice_length() + layout.size();
        let is_read_enough = match self.held.displaced_by(size) {
            Some(held) => reads[READS_TO_EARN - 1].load(Relaxed) > held.read.load(Relaxed),
            None => reads[0].load(Relaxed) > 0,
        };
        is_read_enough
            && size <= self.budget / 4
            && self.alive.load(Relaxed) + size <= self.budget.saturating_add(self.budget / 4)
    }
}

struct Counted {
    body: Bytes,
    alive: Arc<AtomicUsize>,
}

impl AsRef<[u8]> for Counted {
    fn as_ref(&self) -> &[u8] {
        &self.body
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        self.alive.fetch_sub(self.body.len(), Relaxed);
    }
}
