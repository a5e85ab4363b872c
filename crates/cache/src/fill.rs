//! A slice being assembled in memory, which readers follow as it grows.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use bytes::Bytes;
use hearth_policy::{GROUP_BYTES, SLICE_BYTES};
use hearth_store::{GroupHashes, READ_BYTES, SliceId};
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, watch};

use super::buffer_pool::BufferPool;
use super::{Cache, Object, Playback, Swarm};
use hearth_http::Failure;
use hearth_policy::tier::Tier;

const GROUPS: usize = SLICE_BYTES / GROUP_BYTES;

/// How long a player's download waits for memory before it is refused.
const BUFFER_TIMEOUT: Duration = Duration::from_secs(10);

/// A slice that could not be stored, and that nobody has read for this long, may be emptied.
pub(super) const NEGLECTED: Duration = Duration::from_secs(2);

/// A slice that was begun for a reader has it within this.
const FIRST_READER: Duration = Duration::from_millis(200);

/// Where each group of a slice came from, until it has been delivered once.
#[derive(Debug)]
pub(super) struct Provenance {
    pub tiers: Mutex<[Option<Tier>; GROUPS]>,
    /// Whether it was begun before any player asked.
    pub ahead: bool,
    pub begun: Instant,
}

/// A player that waits for part of a slice.
#[derive(Debug, Clone)]
pub struct Waiting {
    /// The groups that it wants.
    pub groups: Range<u32>,
    /// When it came to this slice.
    pub since: Instant,
    /// The player.
    pub playback: Playback,
}

enum Data {
    Open(Vec<u8>),
    Complete(Bytes),
    /// On disk. The memory is free again, however slow the readers are.
    Stored(SliceId),
}

struct State {
    data: Data,
    length: Option<usize>,
    /// The bytes present at the start of each group.
    filled: [u16; GROUPS],
    hashes: Option<Arc<GroupHashes>>,
    fed: bool,
    failure: Option<Failure>,
    /// Whether storing it has been tried.
    settled: bool,
    memory: Option<OwnedSemaphorePermit>,
    swarm: Option<Arc<dyn Swarm>>,
}

impl State {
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

    fn seal_if_complete(&mut self, pool: &Arc<BufferPool>) {
        if (0..GROUPS).all(|group| self.has_group(group))
            && let Data::Open(buffer) = &mut self.data
        {
            buffer.shrink_to_fit();
            self.length = Some(buffer.len());
            if let Some(memory) = &mut self.memory {
                drop(
                    memory.split(memory.num_permits().saturating_sub(buffer.len().div_ceil(1024))),
                );
            }
            self.data = Data::Complete(pool.lend(std::mem::take(buffer)));
        }
    }
}

/// What a reader gets.
pub(super) enum Read {
    Bytes(Bytes),
    /// The slice ends before that offset.
    End,
    /// Read it from disk.
    Stored(SliceId),
    /// Nobody is writing it any more.
    Unfed(Option<Failure>),
}

/// One slice in memory.
pub struct Fill {
    pub(super) index: u32,
    pub(super) provenance: Arc<Provenance>,
    /// The id that the ISP has given for it.
    pub(super) expected: OnceLock<SliceId>,
    cache: Arc<Cache>,
    state: Mutex<State>,
    changed: watch::Sender<()>,
    waiting: watch::Sender<Vec<Arc<Waiting>>>,
    last_read: Mutex<Instant>,
}

impl Fill {
    pub(super) fn new(cache: Arc<Cache>, index: u32, length: Option<usize>, ahead: bool) -> Self {
        let state = State {
            data: Data::Open(Vec::new()),
            length,
            filled: [0; GROUPS],
            hashes: None,
            fed: false,
            failure: None,
            settled: false,
            memory: None,
            swarm: None,
        };
        let provenance = Arc::new(Provenance {
            tiers: Mutex::new([None; GROUPS]),
            ahead,
            begun: Instant::now(),
        });
        let (expected, changed, waiting) = Default::default();
        let (state, last_read) = (Mutex::new(state), Mutex::new(Instant::now()));
        Self { index, provenance, expected, cache, state, changed, waiting, last_read }
    }

    /// Whether it is complete or being written, so that a reader has only to wait.
    pub(super) fn is_supplied(&self) -> bool {
        let state = self.state.lock();
        match state.data {
            Data::Open(_) => state.fed,
            Data::Complete(_) => true,
            Data::Stored(_) => false,
        }
    }

    /// Whether it can still take bytes.
    pub(super) fn is_open(&self) -> bool {
        matches!(self.state.lock().data, Data::Open(_))
    }

    /// Waits for at least `least` bytes at the start of `wanted`, or all that there will be.
    pub(super) async fn read(&self, wanted: Range<usize>, least: usize) -> Read {
        *self.last_read.lock() = Instant::now();
        self.until(|state| {
            let end =
                wanted.end.min(state.length.unwrap_or(SLICE_BYTES)).min(wanted.start + READ_BYTES);
            let present = state.present_through(wanted.start).min(end);
            match &state.data {
                _ if wanted.start >= end => Some(Read::End),
                Data::Stored(id) => Some(Read::Stored(*id)),
                Data::Complete(bytes) => {
                    Some(Read::Bytes(Bytes::copy_from_slice(&bytes[wanted.start..end])))
                }
                Data::Open(buffer) if present >= end.min(wanted.start + least) => {
                    Some(Read::Bytes(Bytes::copy_from_slice(&buffer[wanted.start..present])))
                }
                Data::Open(_) => (!state.fed).then(|| Read::Unfed(state.failure.clone())),
            }
        })
        .await
    }

    /// Waits for the group hashes; `None` if they will not come.
    pub(super) async fn hashes(&self) -> Option<Arc<GroupHashes>> {
        self.until(|state| {
            let abandoned = state.settled || !state.fed && matches!(state.data, Data::Open(_));
            (state.hashes.is_some() || abandoned).then(|| state.hashes.clone())
        })
        .await
    }

    /// The hashes that every group of a complete slice has passed, if they were known in time.
    pub(super) fn verified_by(&self) -> Option<Arc<GroupHashes>> {
        let state = self.state.lock();
        state.hashes.clone().filter(|hashes| Some(hashes.slice_length()) == state.length)
    }

    /// Waits until a complete slice has been written to disk, or found not to fit.
    pub(super) async fn settled(&self) {
        self.until(|state| (state.settled || matches!(state.data, Data::Open(_))).then_some(()))
            .await;
    }

    pub(super) fn set_hashed(&self, hashes: Arc<GroupHashes>) {
        self.update(|state| state.hashes = Some(hashes));
    }

    pub(super) fn settle(&self, stored: Option<SliceId>) {
        let swarm = self.update(|state| {
            if let Some(id) = stored {
                (state.data, state.memory) = (Data::Stored(id), None);
            }
            state.settled = true;
            state.swarm.take()
        });
        self.stop_sharing();
        if stored.is_some() {
            self.cache.unstored.lock().retain(|other| !std::ptr::eq(other.as_ptr(), self));
        }
        drop(swarm);
    }

    /// Gives up the memory of a large slice that only stalled readers hold. They will fetch it again.
    pub(super) fn empty_if_neglected(&self) {
        let neglected = self.last_read.lock().elapsed() > NEGLECTED;
        self.update(|state| {
            let large = matches!(&state.data, Data::Complete(bytes) if bytes.len() > READ_BYTES);
            if neglected && large && state.settled && !state.fed {
                (state.data, state.filled) = (Data::Open(Vec::new()), [0; GROUPS]);
                (state.memory, state.settled) = (None, false);
            }
        });
    }

    /// Counts a player as waiting until the guard is dropped.
    pub(super) fn wait(self: &Arc<Self>, waiting: Waiting) -> WaitGuard {
        let waiting = Arc::new(waiting);
        self.waiting.send_modify(|all| all.push(waiting.clone()));
        WaitGuard { fill: self.clone(), waiting }
    }

    fn stop_sharing(&self) {
        if let Some(id) = self.expected.get() {
            let mut filling = self.cache.filling.lock();
            if filling.get(id).is_some_and(|fill| std::ptr::eq(fill.as_ptr(), self)) {
                filling.remove(id);
            }
        }
    }

    fn update<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let outcome = change(&mut self.state.lock());
        self.changed.send_replace(());
        outcome
    }

    async fn until<T>(&self, ready: impl Fn(&State) -> Option<T>) -> T {
        let mut changed = self.changed.subscribe();
        loop {
            if let Some(outcome) = ready(&self.state.lock()) {
                return outcome;
            }
            let _ = changed.changed().await;
        }
    }
}

impl Drop for Fill {
    fn drop(&mut self) {
        self.stop_sharing();
    }
}

pub(super) struct WaitGuard {
    pub fill: Arc<Fill>,
    waiting: Arc<Waiting>,
}

impl Drop for WaitGuard {
    fn drop(&mut self) {
        self.fill.waiting.send_modify(|all| all.retain(|other| !Arc::ptr_eq(other, &self.waiting)));
    }
}

/// The sole right to write a fill. Dropping it stores the slice if complete, and else wakes the readers.
pub struct Feed {
    pub(super) object: Arc<Object>,
    pub(super) fill: Arc<Fill>,
}

impl Feed {
    pub(super) fn new(object: Arc<Object>, fill: Arc<Fill>) -> Self {
        fill.update(|state| (state.fed, state.failure) = (true, None));
        Self { object, fill }
    }

    /// The object that the slice belongs to.
    pub fn object(&self) -> &Object {
        &self.object
    }

    /// The groups that are complete, one bit each.
    pub fn present(&self) -> u128 {
        let state = self.fill.state.lock();
        (0..GROUPS).filter(|&group| state.has_group(group)).fold(0, |set, group| set | 1 << group)
    }

    /// Whether every byte is there.
    pub fn is_complete(&self) -> bool {
        !self.fill.is_open()
    }

    /// The group hashes, once known.
    pub fn hashes(&self) -> Option<Arc<GroupHashes>> {
        self.fill.state.lock().hashes.clone()
    }

    /// The players that wait, the first to come first.
    pub fn waiting(&self) -> watch::Receiver<Vec<Arc<Waiting>>> {
        self.fill.waiting.subscribe()
    }

    /// Takes the verified group hashes, and checks the groups that came before them.
    pub fn set_hashes(&self, hashes: &Arc<GroupHashes>) -> Result<(), Failure> {
        self.fill.update(|state| {
            let (None, Data::Open(buffer)) = (&state.hashes, &state.data) else { return Ok(()) };
            let mut present =
                buffer.chunks(GROUP_BYTES).enumerate().filter(|(group, _)| state.has_group(*group));
            if !present.all(|(group, bytes)| hashes.verify(group as u32, bytes)) {
                return Err(Failure::Changed);
            }
            state.hashes = Some(hashes.clone());
            Ok(())
        })
    }

    /// Writes `bytes` at `offset`, which is in or at the end of what its group already has.
    ///
    /// Bytes from peers must have been verified. Others must agree with what is already there and
    /// with the hashes, or they are of another version.
    pub fn write(&self, mut offset: usize, mut bytes: &[u8], tier: Tier) -> Result<(), Failure> {
        self.fill.update(|state| {
            while !bytes.is_empty() {
                let (group, within) = (offset / GROUP_BYTES, offset % GROUP_BYTES);
                let room = state.group_length(group).saturating_sub(within);
                let filled = usize::from(
                    *state.filled.get(group).filter(|_| room > 0).ok_or(Failure::Changed)?,
                );
                let (piece, rest) = bytes.split_at(room.min(bytes.len()));
                let known = filled.checked_sub(within).ok_or(Failure::Truncated)?.min(piece.len());
                let Data::Open(buffer) = &mut state.data else { return Ok(()) };
                if buffer.is_empty() {
                    *buffer = self.fill.cache.pool.take(state.length.unwrap_or(0));
                }
                let end = offset + piece.len();
                buffer.resize(buffer.len().max(end), 0);
                if buffer[offset..offset + known] != piece[..known] {
                    return Err(Failure::Changed);
                }
                buffer[offset..end].copy_from_slice(piece);
                if known < piece.len() {
                    let unchecked =
                        state.hashes.as_ref().filter(|_| tier != Tier::Peer && piece.len() == room);
                    if unchecked.is_some_and(|hashes| {
                        !hashes.verify(group as u32, &buffer[offset - within..end])
                    }) {
                        return Err(Failure::Changed);
                    }
                    state.filled[group] = (within + piece.len()) as u16;
                    self.note_source(group, tier, piece.len() - known);
                }
                (offset, bytes) = (end, rest);
            }
            state.seal_if_complete(&self.fill.cache.pool);
            Ok(())
        })
    }

    fn note_source(&self, group: usize, tier: Tier, bytes: usize) {
        self.fill.provenance.tiers.lock()[group] = Some(tier);
        if self.fill.provenance.ahead {
            self.fill.cache.counters.read_ahead.fetch_add(bytes as u64, Relaxed);
        }
    }

    /// Ends a slice whose length was not known.
    pub(super) fn end_at(&self, length: usize) -> Result<(), Failure> {
        self.fill.update(|state| {
            if state.present_through(0) != length {
                return Err(Failure::Changed);
            }
            if state.length.replace(length).is_none() {
                // A short last group could not be told from an unfinished one, and was not checked.
                state.hashes = None;
            }
            state.seal_if_complete(&self.fill.cache.pool);
            Ok(())
        })
    }

    /// Lets neighbours read the slice under `id` as it fills, for as long as `swarm` is kept.
    pub(super) fn share(&self, id: SliceId, swarm: Arc<dyn Swarm>) {
        let id = *self.fill.expected.get_or_init(|| id);
        self.fill.cache.filling.lock().insert(id, Arc::downgrade(&self.fill));
        let earlier = self.fill.state.lock().swarm.replace(swarm);
        drop(earlier);
    }

    /// Takes the slice's memory from the budget. Read-ahead leaves half of that to players, and never waits.
    pub(super) async fn reserve(&self) -> Result<(), Failure> {
        let kib = match &*self.fill.state.lock() {
            State { memory: Some(_), .. } => return Ok(()),
            state => state.length.unwrap_or(SLICE_BYTES).div_ceil(1024) as u32,
        };
        let cache = &self.fill.cache;
        if self.fill.provenance.ahead && self.should_give_way() {
            return Err(Failure::Overloaded);
        }
        let memory = tokio::time::timeout(BUFFER_TIMEOUT, cache.reserve(kib)).await;
        self.fill.state.lock().memory = Some(memory.ok().flatten().ok_or(Failure::Overloaded)?);
        Ok(())
    }

    /// Whether its memory is better spent on a slice that somebody waits for.
    pub fn should_give_way(&self) -> bool {
        let provenance = &self.fill.provenance;
        let reader_is_due = !provenance.ahead && provenance.begun.elapsed() < FIRST_READER;
        self.fill.cache.is_short_of_memory()
            && !reader_is_due
            && self.fill.waiting.borrow().is_empty()
    }

    pub(super) fn has_failed(&self) -> bool {
        self.fill.state.lock().failure.is_some()
    }

    /// Gives up, and tells the readers why.
    pub fn fail(&self, failure: Failure) {
        self.fill.state.lock().failure = Some(failure);
    }
}

impl Drop for Feed {
    fn drop(&mut self) {
        let (complete, changed) = {
            let state = self.fill.state.lock();
            let complete =
                if let Data::Complete(bytes) = &state.data { Some(bytes.clone()) } else { None };
            (complete, state.failure == Some(Failure::Changed))
        };
        match complete {
            Some(bytes) if !changed => {
                let mut unstored = self.fill.cache.unstored.lock();
                unstored.retain(|other| other.strong_count() > 0);
                unstored.push(Arc::downgrade(&self.fill));
                drop(unstored);
                self.object.commit(self.fill.clone(), bytes);
            }
            Some(_) => self.fill.settle(None),
            None => {}
        }
        if changed {
            self.object.retire();
        }
        self.fill.update(|state| state.fed = false);
    }
}
