//! Slices held for others. No object leads to them, so no request finds them: only their ids do.

use std::io;
use std::sync::atomic::Ordering::Relaxed;

use super::{Backing, Change, State, Store};
use crate::disk::size_on_disk;
use crate::index::FileEntry;
use crate::slice_file::Description;
use crate::{GroupHashes, Head, Label, Record, SliceId, SliceName};

/// How much is held for others.
#[derive(Debug, Clone, Copy)]
pub struct PlacedUsage {
    /// Bytes on disk.
    pub bytes: u64,
    /// The most that may be held now.
    pub capacity: u64,
    /// Bytes that viewers have got of it since the start.
    pub played: u64,
}

/// What viewers have got of placed slices.
#[derive(Default)]
pub(super) struct Played {
    bytes: u64,
    /// Those since they were last taken.
    slices: Vec<SliceId>,
}

impl Played {
    /// More than a router serves between two reports. Without a session the rest go untold.
    const MOST: usize = 256;

    fn add(&mut self, id: SliceId, bytes: u64) {
        self.bytes += bytes;
        if self.slices.len() < Self::MOST && !self.slices.contains(&id) {
            self.slices.push(id);
        }
    }
}

impl Store {
    /// Lets placed slices take this much of the capacity. [`Self::tidy`] deletes any more. Does not block.
    pub fn set_placed_percent(&self, percent: u8) {
        self.state.lock().placed.percent = percent;
    }

    /// How much is held for others. Does not block.
    pub fn placed_usage(&self) -> PlacedUsage {
        let State { eviction, placed, played, .. } = &*self.state.lock();
        let (bytes, capacity) = (placed.index.used(), placed.capacity(eviction));
        PlacedUsage { bytes, capacity, played: played.bytes }
    }

    /// Says whether the ISP has more to place than room for it. Does not block.
    pub fn set_placed_wanted(&self, is_wanted: bool) {
        self.state.lock().placed.is_wanted = is_wanted;
    }

    /// Counts `bytes` that a viewer has got of a slice, if that is placed. Does not block.
    pub fn note_played(&self, id: SliceId, bytes: u64) {
        let mut state = self.state.lock();
        if state.placed.index.contains(&id) {
            state.played.add(id, bytes);
        }
    }

    /// The placed slices that have been played since the last call. Does not block.
    pub fn take_played(&self) -> Vec<SliceId> {
        std::mem::take(&mut self.state.lock().played.slices)
    }

    /// Whether the slice is held for others. Does not block.
    pub fn is_placed(&self, id: SliceId) -> bool {
        self.state.lock().placed.index.contains(&id)
    }

    /// The slices that are. Does not block.
    pub fn placed_ids(&self) -> Vec<SliceId> {
        self.state.lock().placed.index.in_eviction_order().map(|(id, _)| id).collect()
    }

    /// Stores a slice of `title` for others, if it fits without any eviction. Tells whether it is now held.
    pub fn place(&self, name: SliceName, title: &str, hashes: &GroupHashes, body: &[u8]) -> bool {
        let label = Label { title: title.to_owned(), ..Label::default() };
        // Stale and guarded, in case a release that knows no placing takes it for the object's.
        let head = Head { label, credentialed: true, ..Head::default() };
        let (id, key, record) = (hashes.id(name), name.key.to_owned(), Record { head, born_ms: 0 });
        let description = Description { key, index: name.index, record, placed: true };
        let stored = self.change(|backing| {
            let preamble = description.preamble(hashes)?;
            let size = size_on_disk((preamble.len() + body.len()) as u64);
            let usage = self.placed_usage();
            let fits = usage.bytes + u64::from(size) <= usage.capacity;
            let Some(folder) = backing.folder.as_ref().filter(|_| fits && !self.contains(id))
            else {
                return Ok(self.contains(id));
            };
            folder.write(id, &preamble, body)?;
            backing
                .index
                .put_file(id, FileEntry { used: 0, size, start_ms: None, placed: true })?;
            self.state.lock().placed.index.insert(id, size.into());
            self.tell(Change::Added(id));
            Ok(true)
        });
        stored == Some(true)
    }

    /// Deletes the placed slices that `keep` does not want; `None` if the disk failed.
    pub fn retain_placed(&self, mut keep: impl FnMut(SliceId) -> bool) -> Option<()> {
        let mut unwanted = self.placed_ids().into_iter().filter(|id| !keep(*id));
        unwanted.try_for_each(|id| self.delete_placed(id))
    }

    pub(super) fn trim_placed(&self) {
        let excess = || {
            let state = self.state.lock();
            state.placed.excess(&state.eviction)
        };
        while excess().and_then(|id| self.delete_placed(id)).is_some() {}
    }

    /// The household may have taken it over meanwhile.
    fn delete_placed(&self, id: SliceId) -> Option<()> {
        self.change(|backing| if self.is_placed(id) { self.delete(backing, id) } else { Ok(()) })
    }

    /// Makes a placed slice the household's own, so that it stays when the node has no more use for it.
    pub(super) fn take_over(&self, backing: &Backing, id: SliceId) -> io::Result<()> {
        let entry = if self.is_placed(id) { backing.index.file(id)? } else { None };
        let Some(entry) = entry else { return Ok(()) };
        let used = self.uses.fetch_add(1, Relaxed);
        backing.index.put_file(id, FileEntry { used, placed: false, ..entry })?;
        let evicted = {
            let mut state = self.state.lock();
            state.placed.index.remove(&id);
            state.played.add(id, entry.size.into());
            state.eviction.insert(id, entry.size.into())
        };
        evicted.into_iter().try_for_each(|evicted| self.delete(backing, evicted))
    }
}
