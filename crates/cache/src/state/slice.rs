//! A slice's life in memory: open while it is written, then complete, then stored.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use hearth_http::Failure;
use hearth_policy::tier::Tier;
use hearth_policy::{GROUP_BYTES, Moment, SLICE_BYTES};
use hearth_store::{GroupHashes, READ_BYTES, SliceId};

pub const GROUPS: usize = SLICE_BYTES / GROUP_BYTES;

/// A slice that could not be stored, and that nobody has read for this long, may be emptied.
pub const NEGLECTED: Duration = Duration::from_secs(2);

/// Where a slice's memory comes from.
pub trait Buffers {
    /// `length` bytes of any content.
    fn take(&self, length: usize) -> Vec<u8>;
    /// The bytes of a buffer that is complete.
    fn freeze(&self, buffer: Vec<u8>) -> Bytes;
}

enum Phase {
    Open(Vec<u8>),
    /// Every byte is there. It is `settled` once storing it has been tried.
    Complete {
        bytes: Bytes,
        settled: bool,
    },
    /// On disk. The memory is free again, however slow the readers are.
    Stored(SliceId),
}

/// What a reader gets.
#[derive(Debug, PartialEq, Eq)]
pub enum Read {
    Bytes(Bytes),
    /// The slice ends before that offset.
    End,
    /// Read it from disk.
    Stored(SliceId),
    /// Nobody is writing it any more.
    Unfed(Option<Failure>),
}

/// What is to be done when the writer has gone.
#[derive(Debug, PartialEq, Eq)]
pub enum Outcome {
    /// Hash and store these bytes, and then `settle`.
    Store(Bytes),
    /// Revoke the version: upstream has sent bytes of another.
    Revoke,
    /// Nothing. A later writer carries on.
    Incomplete,
}

/// One slice.
pub struct Slice {
    phase: Phase,
    length: Option<usize>,
    /// The bytes present at the start of each group.
    filled: [u16; GROUPS],
    hashes: Option<Arc<GroupHashes>>,
    has_writer: bool,
    failure: Option<Failure>,
    last_read: Moment,
}

impl Slice {
    pub fn new(length: Option<usize>, now: Moment) -> Self {
        let (phase, filled) = (Phase::Open(Vec::new()), [0; GROUPS]);
        Self {
            phase,
            length,
            filled,
            hashes: None,
            has_writer: false,
            failure: None,
            last_read: now,
        }
    }

    pub fn length(&self) -> Option<usize> {
        self.length
    }

    /// Whether it can still take bytes.
    pub fn is_open(&self) -> bool {
        matches!(self.phase, Phase::Open(_))
    }

    /// Whether it is complete or being written, so that a reader has only to wait.
    pub fn is_supplied(&self) -> bool {
        self.is_open() && self.has_writer || matches!(self.phase, Phase::Complete { .. })
    }

    /// Whether it is complete, and storing it has yet to be tried.
    pub fn awaits_the_disk(&self) -> bool {
        matches!(self.phase, Phase::Complete { settled: false, .. })
    }

    pub fn has_failed(&self) -> bool {
        self.failure.is_some()
    }

    /// The groups that are complete, one bit each.
    pub fn present(&self) -> u128 {
        (0..GROUPS).filter(|&group| self.has_group(group)).fold(0, |set, group| set | 1 << group)
    }

    pub fn hashes(&self) -> Option<Arc<GroupHashes>> {
        self.hashes.clone()
    }

    /// Whether group hashes that it lacks may still come.
    pub fn awaits_hashes(&self) -> bool {
        self.hashes.is_none() && (self.awaits_the_disk() || self.is_open() && self.has_writer)
    }

    /// The hashes that every group of a complete slice has passed, if they were known in time.
    pub fn verified_by(&self) -> Option<Arc<GroupHashes>> {
        self.hashes.clone().filter(|hashes| Some(hashes.slice_length()) == self.length)
    }

    /// At least `least` bytes at the start of `wanted`, or all that there will be; `None` to wait.
    pub fn read(&mut self, wanted: Range<usize>, least: usize, now: Moment) -> Option<Read> {
        self.last_read = now;
        let end = wanted.end.min(self.length.unwrap_or(SLICE_BYTES)).min(wanted.start + READ_BYTES);
        let present = self.present_through(wanted.start).min(end);
        let copy = |bytes: &[u8]| Some(Read::Bytes(Bytes::copy_from_slice(bytes)));
        match &self.phase {
            _ if wanted.start >= end => Some(Read::End),
            Phase::Stored(id) => Some(Read::Stored(*id)),
            Phase::Complete { bytes, .. } => copy(&bytes[wanted.start..end]),
            Phase::Open(buffer) if present >= end.min(wanted.start + least) => {
                copy(&buffer[wanted.start..present])
            }
            Phase::Open(_) => (!self.has_writer).then(|| Read::Unfed(self.failure.clone())),
        }
    }

    pub fn attach_writer(&mut self) {
        (self.has_writer, self.failure) = (true, None);
    }

    /// Writes `bytes` at `offset`, which is in or at the end of what its group already has.
    /// `added` is told each group that grows, and by how much.
    pub fn write(
        &mut self,
        (mut offset, mut bytes): (usize, &[u8]),
        tier: Tier,
        buffers: &impl Buffers,
        mut added: impl FnMut(usize, usize),
    ) -> Result<(), Failure> {
        while !bytes.is_empty() {
            let (group, within) = (offset / GROUP_BYTES, offset % GROUP_BYTES);
            let room = self.group_length(group).saturating_sub(within);
            let filled = self.filled.get(group).filter(|_| room > 0).ok_or(Failure::Changed)?;
            let (piece, rest) = bytes.split_at(room.min(bytes.len()));
            let known = usize::from(*filled).checked_sub(within).ok_or(Failure::Truncated)?;
            let known = known.min(piece.len());
            let Phase::Open(buffer) = &mut self.phase else { return Ok(()) };
            if buffer.is_empty() {
                *buffer = buffers.take(self.length.unwrap_or(0));
            }
            let end = offset + piece.len();
            buffer.resize(buffer.len().max(end), 0);
            if buffer[offset..offset + known] != piece[..known] {
                return Err(Failure::Changed);
            }
            buffer[offset..end].copy_from_slice(piece);
            if known < piece.len() {
                let unchecked = tier != Tier::Peer && piece.len() == room;
                let hashes = self.hashes.as_ref().filter(|_| unchecked);
                if hashes.is_some_and(|it| !it.verify(group as u32, &buffer[offset - within..end]))
                {
                    return Err(Failure::Changed);
                }
                self.filled[group] = (within + piece.len()) as u16;
                added(group, piece.len() - known);
            }
            (offset, bytes) = (end, rest);
        }
        self.seal_if_complete(buffers);
        Ok(())
    }

    /// Takes the verified group hashes, and checks the groups that came before them.
    pub fn set_hashes(&mut self, hashes: &Arc<GroupHashes>) -> Result<(), Failure> {
        let (None, Phase::Open(buffer)) = (&self.hashes, &self.phase) else { return Ok(()) };
        let mut present = buffer.chunks(GROUP_BYTES).enumerate().filter(|it| self.has_group(it.0));
        if !present.all(|(group, bytes)| hashes.verify(group as u32, bytes)) {
            return Err(Failure::Changed);
        }
        self.hashes = Some(hashes.clone());
        Ok(())
    }

    /// Ends a slice whose length was not known.
    pub fn end_at(&mut self, length: usize, buffers: &impl Buffers) -> Result<(), Failure> {
        if self.present_through(0) != length {
            return Err(Failure::Changed);
        }
        if self.length.replace(length).is_none() {
            // A short last group could not be told from an unfinished one, and was not checked.
            self.hashes = None;
        }
        self.seal_if_complete(buffers);
        Ok(())
    }

    /// The writer is giving up, for this reason.
    pub fn fail(&mut self, failure: Failure) {
        self.failure = Some(failure);
    }

    pub fn detach_writer(&mut self) -> Outcome {
        self.has_writer = false;
        match &mut self.phase {
            phase if self.failure == Some(Failure::Changed) => {
                if let Phase::Complete { settled, .. } = phase {
                    *settled = true;
                }
                Outcome::Revoke
            }
            Phase::Complete { bytes, .. } => Outcome::Store(bytes.clone()),
            _ => Outcome::Incomplete,
        }
    }

    /// A complete slice has been hashed.
    pub fn hashed(&mut self, hashes: Arc<GroupHashes>) {
        self.hashes = Some(hashes);
    }

    /// Storing a complete slice has been tried, and has worked if there is an id.
    pub fn settle(&mut self, stored: Option<SliceId>) {
        match (stored, &mut self.phase) {
            (Some(id), phase) => *phase = Phase::Stored(id),
            (None, Phase::Complete { settled, .. }) => *settled = true,
            (None, _) => {}
        }
    }

    /// Memory is short. Tells whether a large slice that only stalled readers hold has been emptied.
    pub fn empty_if_neglected(&mut self, now: Moment) -> bool {
        let large = matches!(&self.phase, Phase::Complete { bytes, settled: true } if bytes.len() > READ_BYTES);
        let neglected = large && !self.has_writer && now > self.last_read + NEGLECTED;
        if neglected {
            (self.phase, self.filled) = (Phase::Open(Vec::new()), [0; GROUPS]);
        }
        neglected
    }

    fn group_length(&self, group: usize) -> usize {
        self.length.unwrap_or(SLICE_BYTES).saturating_sub(group * GROUP_BYTES).min(GROUP_BYTES)
    }

    fn has_group(&self, group: usize) -> bool {
        usize::from(self.filled[group]) == self.group_length(group)
    }

    /// Where the bytes present from `offset` on end.
    fn present_through(&self, offset: usize) -> usize {
        let gap = (offset / GROUP_BYTES..GROUPS)
            .find(|&group| usize::from(self.filled[group]) < GROUP_BYTES);
        gap.map_or(SLICE_BYTES, |group| group * GROUP_BYTES + usize::from(self.filled[group]))
    }

    fn seal_if_complete(&mut self, buffers: &impl Buffers) {
        if (0..GROUPS).all(|group| self.has_group(group))
            && let Phase::Open(buffer) = &mut self.phase
        {
            buffer.shrink_to_fit();
            self.length = Some(buffer.len());
            let bytes = buffers.freeze(std::mem::take(buffer));
            self.phase = Phase::Complete { bytes, settled: false };
        }
    }
}
