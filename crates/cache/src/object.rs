//! One version of an object while it is in use, and the slices of it that are under way.

mod whole;

use std::borrow::Cow;
use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;
use foldhash::HashMap;
use hearth_policy::GROUP_BYTES;
use hearth_store::{GroupHashes, Record, SliceId, SliceName, Store};
use parking_lot::Mutex;

use super::progress::Progress;
use super::run::RunState;
use super::{Cache, Feed, Fill, noted_in, slice_start, table_key};
use hearth_http::rules::freshness::{age_ms, has_validator, same_version};
use hearth_http::rules::headers::{variant_key, varies_on};
use hearth_http::tasks::blocking;

/// Slices that could not be stored are kept in memory for this many, since runs go ahead of readers.
const KEPT_UNSTORED: usize = 2;

/// Manifests that go stale sooner than this stay in memory, and spare the disk.
const FLEETING: Duration = Duration::from_secs(10);

/// A segment that is sent while it is being encoded is complete within this.
const LONGEST_SEGMENT: Duration = Duration::from_secs(12);

#[derive(Default)]
pub(super) struct Slices {
    fills: HashMap<u32, Weak<Fill>>,
    kept: VecDeque<Arc<Fill>>,
    /// The latest ids, which a reader may have missed in the store by a moment.
    recent_ids: VecDeque<(u32, SliceId)>,
    /// The offset and hash of the last group of the latest slice. It stands in for a validator.
    pub sample: Option<(u64, GroupHashes)>,
    pub runs: Vec<Arc<RunState>>,
}

/// One version of one object.
pub struct Object {
    /// Its cache key, with its variant.
    pub key: String,
    pub(super) cache: Arc<Cache>,
    record: Mutex<Arc<Record>>,
    pub(super) slices: Mutex<Slices>,
    /// Ticks when a run claims a slice or ends, and when the length becomes known.
    pub(super) progress: Progress,
    retired: AtomicBool,
    /// Whether bytes of it have come from upstream while it has been in use.
    committed: AtomicBool,
}

impl Object {
    /// Its head and age.
    pub fn record(&self) -> Arc<Record> {
        self.record.lock().clone()
    }

    pub(super) fn name(&self, index: u32) -> SliceName<'_> {
        SliceName { key: &self.key, index }
    }

    /// Whether it has been replaced or purged. Its readers finish the slices in hand, and no more is stored.
    pub fn is_retired(&self) -> bool {
        self.retired.load(Relaxed)
    }

    pub(super) fn retire(&self) {
        self.retired.store(true, Relaxed);
        self.progress.tick();
    }

    /// Retires it and removes it from the store, unless another has taken its place.
    pub async fn discard(&self) {
        self.retire();
        if !self.is_listed(&self.cache.objects.lock()) {
            return;
        }
        let (key, version) = (self.key.clone(), self.record().head.version);
        let remove = move |store: &Store| {
            if store.record(&key).is_some_and(|stored| stored.head.version == version) {
                store.remove(&key);
            }
        };
        self.cache.disk.write(remove).await;
    }

    fn is_listed(&self, objects: &HashMap<String, Weak<Object>>) -> bool {
        objects.get(&self.key).is_some_and(|entry| std::ptr::eq(entry.as_ptr(), self))
    }

    /// Reads a body that states no length to its end; `None` if it fails, or has no room here.
    pub async fn length(&self) -> Option<u64> {
        let (mut progress, room) = (self.progress.subscribe(), self.cache.room_for_unasked());
        loop {
            let coming = self.slices.lock().runs.iter().any(|run| run.go_on_to(room));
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
        record.head.length.is_none() && !has_validator(&record.head) && age() > LONGEST_SEGMENT
    }

    pub(super) fn set_length(&self, length: u64) {
        Arc::make_mut(&mut self.record.lock()).head.length = Some(length);
        self.progress.tick();
    }

    /// Writes to the store in the background, unless it is retired by then.
    fn write_behind(self: &Arc<Self>, work: impl FnOnce(&Self, &Store) + Send + 'static) {
        let (cache, object) = (self.cache.clone(), self.clone());
        let unless_retired = move |store: &Store| {
            if !object.is_retired() {
                work(&object, store);
            }
        };
        tokio::spawn(async move { cache.disk.write(unless_retired).await });
    }

    pub(super) fn save_record(self: &Arc<Self>) {
        if self.lifetime_in_memory().is_none() {
            self.write_behind(|object, store| store.put_record(&object.key, &object.record()));
        }
    }

    /// The slice in memory, if it is complete or being written.
    pub(super) fn supplied(&self, index: u32) -> Option<Arc<Fill>> {
        let fill = self.slices.lock().fills.get(&index).and_then(Weak::upgrade);
        fill.filter(|fill| fill.is_supplied())
    }

    /// The id of a slice, if this daemon has seen its bytes or been told.
    pub(super) async fn slice_id(&self, index: u32) -> Option<SliceId> {
        let recent =
            || self.slices.lock().recent_ids.iter().find(|(at, _)| *at == index).map(|(_, id)| *id);
        match recent() {
            None => self.cache.disk.slice_id(self.name(index), self.record().head.version).await,
            id => id,
        }
    }

    /// Whether the slice is on disk or under way.
    pub(super) async fn has_slice(&self, index: u32) -> bool {
        self.supplied(index).is_some()
            || self.slice_id(index).await.is_some_and(|id| self.cache.store.contains(id))
    }

    /// Says that the slice held as `id` stands at `index` of this version.
    pub(super) fn link(self: &Arc<Self>, index: u32, id: SliceId) {
        self.note_id(index, id);
        self.write_behind(move |object, store| {
            store.link(object.name(index), &object.record(), id)
        });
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
        if earlier.as_ref().is_some_and(|fill| fill.is_supplied())
            || slices.recent_ids.iter().any(|&(at, id)| at == index && is_stored(id))
        {
            return None;
        }
        let length = self.record().head.slice_length(index);
        let fill = earlier.filter(|fill| fill.is_open());
        let fill =
            fill.unwrap_or_else(|| Arc::new(Fill::new(self.cache.clone(), index, length, ahead)));
        slices.fills.retain(|_, fill| fill.strong_count() > 0);
        slices.fills.insert(index, Arc::downgrade(&fill));
        Some(Feed::new(self.clone(), fill))
    }

    /// Hashes and stores a complete slice, in the background.
    pub(super) fn commit(self: &Arc<Self>, fill: Arc<Fill>, bytes: Bytes) {
        let Ok(runtime) = tokio::runtime::Handle::try_current() else { return };
        if !has_validator(&self.record().head)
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
        let hashes = match fill.verified_by() {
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
            self.discard().await;
        }
        if self.is_retired() {
            return None;
        }
        self.cache.tables.lock().unplayed.put(id, fill.provenance.clone());
        self.note_id(index, id);
        fill.set_hashed(hashes.clone());
        let object = self.clone();
        let put = move |store: &Store| {
            !object.is_retired() && store.put(object.name(index), &object.record(), &hashes, &bytes)
        };
        self.cache.disk.write(put).await?.then_some(())?;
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
        (head.manifest && lifetime < FLEETING && head.stale_if_error_ms == 0).then_some(lifetime)
    }
}

impl Drop for Object {
    fn drop(&mut self) {
        let mut objects = self.cache.objects.lock();
        if self.is_listed(&objects) {
            objects.remove(&self.key);
        }
    }
}

impl Cache {
    /// The key of the variant that `request` selects, as far as its `Vary` is known.
    pub(super) fn key_for<'a>(&self, request: &'a super::Request) -> Cow<'a, str> {
        let key = &request.target.key;
        match noted_in(&mut self.tables.lock().variants, key) {
            Some(varies) => variant_key(key, varies, &request.headers).into(),
            None => key.into(),
        }
    }

    /// The version of `key` that is in use or on disk, fresh or not.
    pub(super) async fn current(self: &Arc<Self>, key: &str) -> Option<Arc<Object>> {
        let in_use = self.objects.lock().get(key).cloned();
        let in_use = in_use.and_then(|object| object.upgrade());
        if let Some(object) = in_use.as_ref().filter(|object| !object.is_retired()) {
            // One whose origin broke off without ever giving a length is of no further use.
            let running = !object.slices.lock().runs.is_empty();
            return (running || object.record().head.length.is_some()).then(|| object.clone());
        }
        let record = self.disk.record(key).await?;
        let withdrawn =
            in_use.is_some_and(|retired| retired.record().head.version == record.head.version);
        (record.head.length.is_some() && !withdrawn).then(|| self.install(key, record, false))
    }

    /// Makes `record`, which has just come from upstream, the current version for `request`.
    pub(super) async fn adopt(
        self: &Arc<Self>,
        request: &super::Request,
        record: Record,
    ) -> Arc<Object> {
        let (varies, plain) = (varies_on(&record.head), table_key(&request.target.key));
        let key = variant_key(&request.target.key, &varies, &request.headers);
        if varies.is_empty() {
            self.tables.lock().variants.pop(&plain);
        } else {
            self.tables.lock().variants.put(plain, varies);
        }
        match self.current(&key).await {
            Some(object) if same_version(&object.record().head, &record.head) => {
                let length = record.head.length.or(object.record().head.length);
                *object.record.lock() = Arc::new(Record {
                    head: hearth_store::Head { length, ..record.head },
                    ..record
                });
                object.save_record();
                object
            }
            earlier => {
                // Under one version number, old slices would pass for new ones.
                if let Some(earlier) =
                    earlier.filter(|earlier| earlier.record().head.version == record.head.version)
                {
                    earlier.discard().await;
                }
                self.install(&key, record.into(), true)
            }
        }
    }

    fn install(self: &Arc<Self>, key: &str, record: Arc<Record>, replace: bool) -> Arc<Object> {
        // Declared before the lock is taken, since dropping an object takes that lock too.
        let earlier;
        let mut objects = self.objects.lock();
        earlier = objects.get(key).and_then(Weak::upgrade);
        match &earlier {
            Some(earlier)
                if !earlier.is_retired()
                    && (!replace
                        || same_version(&earlier.record().head, &record.head)
                            && record.head.length.is_some()) =>
            {
                return earlier.clone();
            }
            Some(earlier) => earlier.retire(),
            None => {}
        }
        let (slices, progress, retired, committed) = Default::default();
        let record = Mutex::new(record);
        let object = Arc::new(Object {
            key: key.to_owned(),
            cache: self.clone(),
            record,
            slices,
            progress,
            retired,
            committed,
        });
        objects.insert(key.to_owned(), Arc::downgrade(&object));
        object
    }
}
