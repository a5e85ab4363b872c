//! One version of an object while it is in use, and the slices of it that are under way.

use std::collections::VecDeque;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;
use foldhash::HashMap;
use hearth_http::rules::freshness::{age_ms, has_validator};
use hearth_http::tasks::blocking;
use hearth_policy::GROUP_BYTES;
use hearth_store::{GroupHashes, Record, SliceId, SliceName, Store};
use parking_lot::Mutex;

use crate::progress::Progress;
use crate::state::directory::{Id, Standing, View, Write};
use crate::state::slice::Slice;
use crate::state::transfers::Transfers;
use crate::{Cache, Feed, Fill, slice_start};

/// Slices that could not be stored are kept in memory for this many, since runs go ahead of readers.
const KEPT_UNSTORED: usize = 2;

/// Manifests that go stale sooner than this stay in memory, and spare the disk.
const FLEETING: Duration = Duration::from_secs(10);

/// A segment that is sent while it is being encoded is complete within this.
const LONGEST_SEGMENT: Duration = Duration::from_secs(12);

/// Viewers who come to a live stream within this share its connection, and are no further behind.
const JOINABLE: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(super) struct Slices {
    fills: HashMap<u32, Weak<Fill>>,
    kept: VecDeque<Arc<Fill>>,
    /// The latest ids, which a reader may have missed in the store by a moment.
    recent_ids: VecDeque<(u32, SliceId)>,
    /// The offset and hash of the last group of the latest slice, to compare a later reply with.
    pub sample: Option<(u64, GroupHashes)>,
    /// The version numbers under which mirrors have proved to send the same bytes.
    pub aliases: Vec<u64>,
    pub transfers: Transfers,
}

/// One version of one object.
pub struct Object {
    /// Its cache key, with its variant.
    pub key: String,
    pub(super) id: Id,
    pub(super) cache: Arc<Cache>,
    /// Only the directory changes it.
    pub(super) view: Mutex<View>,
    pub(super) slices: Mutex<Slices>,
    /// Ticks when its view or its transfers change.
    pub(super) progress: Progress,
    /// Whether bytes of it have come from upstream while it has been in use.
    pub(super) committed: AtomicBool,
}

impl Object {
    pub(super) fn new(cache: Arc<Cache>, key: &str, id: Id, view: View) -> Arc<Self> {
        let (slices, progress, committed) = Default::default();
        let (key, view) = (key.to_owned(), Mutex::new(view));
        Arc::new(Self { key, id, cache, view, slices, progress, committed })
    }

    /// Its head and age.
    pub fn record(&self) -> Arc<Record> {
        self.view.lock().record.clone()
    }

    pub(super) fn name(&self, index: u32) -> SliceName<'_> {
        SliceName { key: &self.key, index }
    }

    pub(super) fn standing(&self) -> Standing {
        self.view.lock().standing
    }

    /// Whether it has been replaced or purged. No more of it is stored.
    pub fn is_retired(&self) -> bool {
        self.standing() != Standing::Current
    }

    /// Keeps it from new requests, and has it removed once its readers have finished.
    pub(super) fn withdraw(&self) {
        self.cache.tell(|directory| directory.withdraw(&self.key, self.id));
    }

    /// Removes it, and cuts its readers short.
    pub(super) fn revoke(&self) {
        self.cache.tell(|directory| directory.revoke(&self.key, self.id));
    }

    /// Lets the disk go, if it is draining and has no reader left.
    pub(super) fn finish_draining(&self) {
        if self.standing() == Standing::Draining && !self.slices.lock().transfers.has_readers() {
            self.cache.tell(|directory| directory.drained(&self.key, self.id));
        }
    }

    pub(super) fn amend(&self, change: impl FnOnce(&mut Record)) {
        self.cache.tell(|directory| directory.amend(&self.key, self.id, change));
    }

    /// Tells its transfers of an event, and has its runs think again.
    pub(super) fn transfer<T>(&self, event: impl FnOnce(&mut Transfers) -> T) -> T {
        let outcome = event(&mut self.slices.lock().transfers);
        self.progress.tick();
        outcome
    }

    /// Reads a body that states no length to its end; `None` if it fails, or has no room here.
    pub async fn length(&self) -> Option<u64> {
        let room = self.cache.room_for_unasked();
        self.transfer(|transfers| transfers.want_through(room));
        let mut progress = self.progress.subscribe();
        loop {
            let coming = self.slices.lock().transfers.want_through(room);
            let length = self.record().head.length;
            if length.is_some() || !coming {
                return length;
            }
            progress.changed().await.ok()?;
        }
    }

    /// Whether it has been arriving for so long without a length that it must be an endless
    /// stream, which a new viewer wants from now and not from its start.
    pub(super) fn is_endless(&self) -> bool {
        let record = self.record();
        let age = || Duration::from_millis(age_ms(&record, self.cache.clock.now_ms()));
        match record.head.file_within_ms {
            Some(_) => age() > JOINABLE,
            None => {
                record.head.length.is_none()
                    && !has_validator(&record.head)
                    && age() > LONGEST_SEGMENT
            }
        }
    }

    /// Writes to the store in its turn, if the directory then still lets it.
    async fn write<T: Send + 'static>(
        self: Arc<Self>,
        put: impl FnOnce(&Self, &Store, &Record) -> T + Send + 'static,
    ) -> Option<T> {
        let cache = self.cache.clone();
        let in_turn = move |store: &Store| {
            let record = match self.cache.tell(|it| it.begin_write(&self.key, self.id)) {
                Write::Skip => return None,
                Write::Put(record) => record,
                Write::Replace(record) => {
                    store.remove(&self.key);
                    record
                }
            };
            let outcome = put(&self, store, &record);
            self.cache.tell(|directory| directory.end_write(&self.key, self.id));
            Some(outcome)
        };
        cache.disk.write(in_turn).await?
    }

    pub(super) fn save_record(self: &Arc<Self>) {
        if self.lifetime_in_memory().is_none() {
            let put =
                |object: &Self, store: &Store, record: &_| store.put_record(&object.key, record);
            tokio::spawn(self.clone().write(put));
        }
    }

    /// The slice in memory, if it is complete or being written.
    pub(super) fn supplied(&self, index: u32) -> Option<Arc<Fill>> {
        let fill = self.slices.lock().fills.get(&index).and_then(Weak::upgrade);
        fill.filter(|fill| fill.with(Slice::is_supplied))
    }

    /// Whether the slice is in memory, or a run is about to bring it.
    pub(super) fn is_coming(&self, index: u32) -> bool {
        let by_a_run = self.slices.lock().transfers.will_reach(index);
        by_a_run || self.supplied(index).is_some()
    }

    /// The id of a slice, if this daemon has seen its bytes or been told.
    pub(super) async fn slice_id(&self, index: u32) -> Option<SliceId> {
        let recent = self.slices.lock().recent_ids.iter().find(|(at, _)| *at == index).copied();
        if let Some((_, id)) = recent {
            return Some(id);
        }
        let version = self.version_on_disk()?;
        // Again afterwards: by then the store may have a successor's slice under the same number.
        let id = self.cache.disk.slice_id(self.name(index), version).await;
        self.version_on_disk().and(id)
    }

    /// The number under which the store has its slices, unless those may be another version's.
    pub(super) fn version_on_disk(&self) -> Option<u64> {
        let view = self.view.lock();
        view.reads_disk.then_some(view.record.head.version)
    }

    /// Whether the slice is on disk or under way.
    pub async fn has_slice(&self, index: u32) -> bool {
        self.supplied(index).is_some()
            || self.slice_id(index).await.is_some_and(|id| self.cache.store.contains(id))
    }

    /// Says that the slice held as `id` stands at `index` of this version.
    pub(super) fn link(self: &Arc<Self>, index: u32, id: SliceId) {
        self.note_id(index, id);
        let link =
            move |it: &Self, store: &Store, record: &_| store.link(it.name(index), record, id);
        tokio::spawn(self.clone().write(link));
    }

    fn note_id(&self, index: u32, id: SliceId) {
        let ids = &mut self.slices.lock().recent_ids;
        ids.truncate(15);
        ids.push_front((index, id));
    }

    /// The right to write a slice; `None` if it is supplied already. A part-filled one is carried on.
    pub(super) fn claim(self: &Arc<Self>, index: u32, ahead: bool) -> Option<Feed> {
        self.claim_unless(index, ahead, |id| self.cache.store.contains(id))
    }

    /// The same for a slice that the store holds but cannot read at present.
    pub(super) fn claim_unreadable(self: &Arc<Self>, index: u32) -> Option<Feed> {
        self.claim_unless(index, false, |_| false)
    }

    fn claim_unless(
        self: &Arc<Self>,
        index: u32,
        ahead: bool,
        is_stored: impl Fn(SliceId) -> bool,
    ) -> Option<Feed> {
        let mut slices = self.slices.lock();
        let earlier = slices.fills.get(&index).and_then(Weak::upgrade);
        // In this order: a slice gets its id before it stops counting as supplied.
        if earlier.as_ref().is_some_and(|fill| fill.with(Slice::is_supplied))
            || slices.recent_ids.iter().any(|&(at, id)| at == index && is_stored(id))
        {
            return None;
        }
        let length = self.record().head.slice_length(index);
        let fill = earlier.filter(|fill| fill.with(Slice::is_open));
        let fill =
            fill.unwrap_or_else(|| Arc::new(Fill::new(self.cache.clone(), index, length, ahead)));
        slices.fills.retain(|_, fill| fill.strong_count() > 0);
        slices.fills.insert(index, Arc::downgrade(&fill));
        Some(Feed::new(self.clone(), fill))
    }

    /// Hashes and stores a complete slice, in the background.
    pub(super) fn commit(self: &Arc<Self>, fill: Arc<Fill>, bytes: Bytes) {
        let Ok(runtime) = tokio::runtime::Handle::try_current() else { return };
        let head = &self.record().head;
        if (head.slice_length(1) != Some(0) || !has_validator(head))
            && let Some(group) = bytes.chunks(GROUP_BYTES).last()
        {
            let offset = slice_start(fill.index) + (bytes.len() - group.len()) as u64;
            self.slices.lock().sample = Some((offset, GroupHashes::of(group)));
        }
        let object = self.clone();
        if let Some(lifetime) = self.lifetime_in_memory() {
            self.keep(&fill);
            fill.settle(None);
            runtime.spawn(async move {
                tokio::time::sleep(lifetime.max(Duration::from_millis(100))).await;
                drop(object);
            });
            return;
        }
        runtime.spawn(async move {
            let stored = object.hash_and_store(&fill, bytes).await;
            if stored.is_none() {
                object.keep(&fill);
            }
            fill.settle(stored);
        });
    }

    async fn hash_and_store(self: &Arc<Self>, fill: &Arc<Fill>, bytes: Bytes) -> Option<SliceId> {
        let (index, body) = (fill.index, bytes.clone());
        let hashes = match fill.with(Slice::verified_by) {
            Some(hashes) => hashes,
            None => Arc::new(blocking(move || GroupHashes::of(&body)).await?),
        };
        let id = hashes.id(self.name(index));
        let promised = match fill.expected.get() {
            None => self.slice_id(index).await,
            expected => expected.copied(),
        };
        if promised.is_some_and(|promised| promised != id) {
            // The origin changed the bytes under the same validators, so no other slice can be trusted.
            self.revoke();
        }
        if self.is_retired() {
            return None;
        }
        self.cache.tables.lock().unplayed.put(id, fill.provenance.clone());
        self.note_id(index, id);
        fill.set_hashed(hashes.clone());
        let put = move |object: &Self, store: &Store, record: &_| {
            store.put(object.name(index), record, &hashes, &bytes)
        };
        self.clone().write(put).await?.then_some(())?;
        if let Some(worth) = self.cache.upstream.worth(&self.key) {
            self.cache.store.rate(id, worth);
        }
        Some(id)
    }

    /// Frees the unstored slice that a reader has finished.
    pub(super) fn release(&self, index: u32) {
        if !self.record().head.manifest {
            self.slices.lock().kept.retain(|fill| fill.index != index);
        }
    }

    fn keep(&self, fill: &Arc<Fill>) {
        let most = if self.record().head.manifest { usize::MAX } else { KEPT_UNSTORED };
        let mut slices = self.slices.lock();
        slices.kept.push_back(fill.clone());
        if slices.kept.len() > most {
            slices.kept.pop_front();
        }
    }

    fn lifetime_in_memory(&self) -> Option<Duration> {
        let head = &self.record().head;
        let lifetime = Duration::from_millis(head.lifetime_ms);
        let usable = lifetime + Duration::from_millis(head.stale_while_revalidate_ms);
        (head.manifest && usable < FLEETING && head.stale_if_error_ms == 0).then_some(usable)
    }
}

impl Drop for Object {
    fn drop(&mut self) {
        self.cache.tell(|directory| directory.release(&self.key, self.id));
    }
}
