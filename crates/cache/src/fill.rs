//! A slice being assembled in memory, which readers follow as it grows.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use hearth_http::Failure;
use hearth_policy::SLICE_BYTES;
use hearth_policy::tier::Tier;
use hearth_store::{GroupHashes, SliceId, SliceName};
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, watch};

use crate::state::slice::{GROUPS, Outcome, Read, Slice};
use crate::{Cache, Object, Playback, Swarm};

/// How long a player's download waits for memory before it is refused.
const BUFFER_TIMEOUT: Duration = Duration::from_secs(10);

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

struct State {
    slice: Slice,
    memory: Option<OwnedSemaphorePermit>,
    swarm: Option<Arc<dyn Swarm>>,
}

impl State {
    /// Gives back what a complete slice has reserved beyond its length.
    fn trim_memory(&mut self) {
        let length = self.slice.length().filter(|_| !self.slice.is_open());
        if let Some((memory, length)) = self.memory.as_mut().zip(length) {
            drop(memory.split(memory.num_permits().saturating_sub(length.div_ceil(1024))));
        }
    }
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
}

impl Fill {
    pub(super) fn new(cache: Arc<Cache>, index: u32, length: Option<usize>, ahead: bool) -> Self {
        let slice = Slice::new(length, cache.now());
        let state = Mutex::new(State { slice, memory: None, swarm: None });
        let provenance = Arc::new(Provenance {
            tiers: Mutex::new([None; GROUPS]),
            ahead,
            begun: Instant::now(),
        });
        let (expected, changed, waiting) = Default::default();
        Self { index, provenance, expected, cache, state, changed, waiting }
    }

    /// Looks at its state.
    pub(super) fn with<T>(&self, look: impl FnOnce(&Slice) -> T) -> T {
        look(&self.state.lock().slice)
    }

    /// Waits for at least `least` bytes at the start of `wanted`, or all that there will be.
    pub(super) async fn read(&self, wanted: Range<usize>, least: usize) -> Read {
        self.until(|slice| slice.read(wanted.clone(), least, self.cache.now())).await
    }

    /// Waits for the group hashes; `None` if they will not come.
    pub(super) async fn hashes(&self) -> Option<Arc<GroupHashes>> {
        self.until(|slice| (!slice.awaits_hashes()).then(|| slice.hashes())).await
    }

    /// Waits until a complete slice has been written to disk, or found not to fit.
    pub(super) async fn settled(&self) {
        self.until(|slice| (!slice.awaits_the_disk()).then_some(())).await;
    }

    pub(super) fn set_hashed(&self, hashes: Arc<GroupHashes>) {
        self.update(|state| state.slice.hashed(hashes));
    }

    pub(super) fn settle(&self, stored: Option<SliceId>) {
        let swarm = self.update(|state| {
            state.slice.settle(stored);
            state.memory.take_if(|_| stored.is_some());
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
        self.update(|state| {
            if state.slice.empty_if_neglected(self.cache.now()) {
                state.memory = None;
            }
        });
    }

    /// Counts a player as waiting until the guard is dropped.
    pub(super) fn wait(self: &Arc<Self>, waiting: Waiting) -> WaitGuard {
        let waiting = Arc::new(waiting);
        self.waiting.send_modify(|all| all.push(waiting.clone()));
        WaitGuard { fill: self.clone(), waiting }
    }

    /// Lets neighbours read the slice under `id` as it fills, for as long as `swarm` is kept.
    pub(super) fn share(self: &Arc<Self>, name: SliceName, id: SliceId, swarm: Arc<dyn Swarm>) {
        let id = *self.expected.get_or_init(|| id);
        let list = swarm.hashes().zip(self.with(Slice::length));
        let hashes = list.and_then(|(list, length)| GroupHashes::from_bytes(length, list.to_vec()));
        // Bytes that differ are of another version, which is revoked when the slice is stored.
        if let Some(hashes) = hashes.filter(|hashes| hashes.id(name) == id)
            && self.update(|state| state.slice.set_hashes(&Arc::new(hashes))).is_err()
        {
            return;
        }
        self.cache.filling.lock().insert(id, Arc::downgrade(self));
        let earlier = self.state.lock().swarm.replace(swarm);
        drop(earlier);
        // It may have been stored while the tracker was answering.
        if self.with(|slice| !slice.is_open() && !slice.awaits_the_disk()) {
            self.stop_sharing();
            let swarm = self.state.lock().swarm.take();
            drop(swarm);
        }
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

    async fn until<T>(&self, ready: impl Fn(&mut Slice) -> Option<T>) -> T {
        let mut changed = self.changed.subscribe();
        loop {
            if let Some(outcome) = ready(&mut self.state.lock().slice) {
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
        fill.update(|state| state.slice.attach_writer());
        Self { object, fill }
    }

    /// The object that the slice belongs to.
    pub fn object(&self) -> &Object {
        &self.object
    }

    /// The groups that are complete, one bit each.
    pub fn present(&self) -> u128 {
        self.fill.with(Slice::present)
    }

    /// Whether every byte is there.
    pub fn is_complete(&self) -> bool {
        !self.fill.with(Slice::is_open)
    }

    /// The group hashes, once known.
    pub fn hashes(&self) -> Option<Arc<GroupHashes>> {
        self.fill.with(Slice::hashes)
    }

    /// The players that wait, the first to come first.
    pub fn waiting(&self) -> watch::Receiver<Vec<Arc<Waiting>>> {
        self.fill.waiting.subscribe()
    }

    /// Takes the verified group hashes, and checks the groups that came before them.
    pub fn set_hashes(&self, hashes: &Arc<GroupHashes>) -> Result<(), Failure> {
        self.fill.update(|state| state.slice.set_hashes(hashes))
    }

    /// Writes `bytes` at `offset`, which is in or at the end of what its group already has.
    ///
    /// Bytes from peers must have been verified. Others must agree with what is already there and
    /// with the hashes, or they are of another version.
    pub fn write(&self, offset: usize, bytes: &[u8], tier: Tier) -> Result<(), Failure> {
        let added = |group, bytes| self.note_source(group, tier, bytes);
        self.fill.update(|state| {
            let written = state.slice.write((offset, bytes), tier, &self.fill.cache.pool, added);
            written.map(|()| state.trim_memory())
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
        let pool = &self.fill.cache.pool;
        self.fill.update(|state| state.slice.end_at(length, pool).map(|()| state.trim_memory()))
    }

    /// Takes the slice's memory from the budget. Read-ahead leaves half of that to players, and never waits.
    pub(super) async fn reserve(&self) -> Result<(), Failure> {
        let kib = match &*self.fill.state.lock() {
            State { memory: Some(_), .. } => return Ok(()),
            state => state.slice.length().unwrap_or(SLICE_BYTES).div_ceil(1024) as u32,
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
        self.fill.with(Slice::has_failed)
    }

    /// Gives up, and tells the readers why.
    pub fn fail(&self, failure: Failure) {
        self.fill.state.lock().slice.fail(failure);
    }
}

impl Drop for Feed {
    fn drop(&mut self) {
        let outcome = self.fill.state.lock().slice.detach_writer();
        match outcome {
            Outcome::Store(bytes) => {
                let mut unstored = self.fill.cache.unstored.lock();
                unstored.retain(|other| other.strong_count() > 0);
                unstored.push(Arc::downgrade(&self.fill));
                drop(unstored);
                self.object.commit(self.fill.clone(), bytes);
            }
            Outcome::Revoke => {
                self.object.revoke();
                self.fill.settle(None);
            }
            Outcome::Incomplete => {}
        }
        self.fill.changed.send_replace(());
    }
}
