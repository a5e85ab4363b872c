//! The store: slices within a capacity, which carries on without its disk.

mod placed;
mod reading;

use std::io;
use std::os::unix::fs::MetadataExt;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use foldhash::HashSet;
use hearth_policy::eviction::{EvictionIndex, Worth};
use hearth_policy::preload::Placed;
use hearth_policy::units::Size;
use parking_lot::Mutex;
pub use placed::PlacedUsage;

use crate::config::StoreConfig;
use crate::disk::{Folder, distrust_index, is_formatted, size_on_disk};
use crate::hot::MemoryTier;
use crate::index::{FileEntry, Index, ObjectEntries};
use crate::slice_file::{Description, Layout};
use crate::{GroupHashes, OpenError, Record, SliceId, SliceName};

/// Uses waiting to be saved; past this the order of use is kept in memory only.
const MAX_UNSAVED_USES: usize = 16_384;

/// While hits keep coming, their order is saved only this often: each costs a write to the index.
const SAVE_USES_EVERY: Duration = Duration::from_secs(60);

/// Objects that one round of upkeep examines, beyond two for each write since the last.
const SWEEP_OBJECTS: u64 = 256;

/// How often a failed disk is tried again.
const RETRY_INTERVAL: Duration = Duration::from_secs(10);

/// A change in what the store holds.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Change {
    /// It holds this slice.
    Added(SliceId),
    /// It no longer does.
    Removed(SliceId),
    /// The disk went or came back: list the slices again.
    Reset,
}

/// Whether the store is caching.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Health {
    /// It is.
    Ok,
    /// Its capacity is 0.
    Off,
    /// The disk failed, for this reason.
    Failed(String),
}

/// How full the store is.
#[derive(Debug, Clone)]
pub struct Usage {
    /// Bytes on disk.
    pub bytes: u64,
    /// Slices held.
    pub slices: usize,
    /// The configured capacity, or less if the disk is smaller.
    pub capacity: u64,
    /// Files found damaged and discarded.
    pub damaged: u64,
    /// Whether it is caching.
    pub health: Health,
}

struct Backing {
    index: Index,
    folder: Option<Folder>,
}

struct State {
    backing: Arc<Backing>,
    eviction: EvictionIndex<SliceId>,
    placed: Placed<SliceId>,
    played: placed::Played,
    unsaved_uses: HashSet<SliceId>,
    uses_saved: Instant,
    used_since_upkeep: bool,
    health: Health,
    last_attempt: Instant,
    /// Whether the present outage has been logged. It ends when a slice is stored again.
    reported: bool,
    /// The device that the folder was on.
    device: Option<u64>,
    sweep_cursor: Vec<u8>,
}

/// Verified slices and the records of their objects.
pub struct Store {
    config: StoreConfig,
    state: Mutex<State>,
    /// Orders changes to the files and the index. Never taken by the calls that do not block.
    writing: Mutex<()>,
    hot: OnceLock<Mutex<MemoryTier>>,
    watcher: OnceLock<Box<dyn Fn(Change) + Send + Sync>>,
    uses: AtomicU64,
    unflushed: AtomicU64,
    damaged: AtomicU64,
}

impl Store {
    /// Opens the folder. A failing disk is no error: the store then caches nothing, and keeps trying.
    pub fn open(config: StoreConfig) -> Result<Self, OpenError> {
        let state = State {
            backing: diskless(&config),
            eviction: EvictionIndex::new(0),
            placed: Placed::default(),
            played: Default::default(),
            unsaved_uses: HashSet::default(),
            uses_saved: Instant::now(),
            used_since_upkeep: false,
            health: Health::Off,
            last_attempt: Instant::now(),
            reported: false,
            device: None,
            sweep_cursor: Vec::new(),
        };
        let (writing, hot, watcher, uses, unflushed, damaged) = Default::default();
        let store = Self {
            config,
            state: Mutex::new(state),
            writing,
            hot,
            watcher,
            uses,
            unflushed,
            damaged,
        };
        if store.config.capacity > 0 {
            match store.attach() {
                Err(OpenError::Io(error)) => store.detach(&error),
                other => other?,
            }
        }
        Ok(store)
    }

    /// Sets the one function that is told of changes. It must not block, nor call the store.
    pub fn watch(&self, watcher: impl Fn(Change) + Send + Sync + 'static) {
        let _ = self.watcher.set(Box::new(watcher));
    }

    /// Whether the slice is held. Does not block.
    pub fn contains(&self, id: SliceId) -> bool {
        let state = self.state.lock();
        state.eviction.contains(&id) || state.placed.index.contains(&id)
    }

    /// Looks at what is held, but for what is placed. Does not block.
    pub fn with_eviction_index<T>(&self, look: impl FnOnce(&EvictionIndex<SliceId>) -> T) -> T {
        look(&self.state.lock().eviction)
    }

    /// Sets what a slice is worth keeping. Does not block.
    pub fn rate(&self, id: SliceId, worth: Worth) {
        self.state.lock().eviction.rate(&id, worth);
    }

    /// Records that a slice was used. Does not block.
    pub fn touch(&self, id: SliceId) {
        let mut state = self.state.lock();
        state.used_since_upkeep = true;
        if state.eviction.touch(&id) && state.unsaved_uses.len() < MAX_UNSAVED_USES {
            state.unsaved_uses.insert(id);
        }
    }

    /// How full the store is. Does not block.
    pub fn usage(&self) -> Usage {
        let State { eviction, placed, health, .. } = &*self.state.lock();
        let (damaged, health) = (self.damaged.load(Relaxed), health.clone());
        Usage {
            bytes: eviction.used() + placed.index.used(),
            slices: eviction.len() + placed.index.len(),
            capacity: eviction.capacity(),
            damaged,
            health,
        }
    }

    /// The latest record of an object.
    pub fn record(&self, key: &str) -> Option<Record> {
        self.shared_record(key).map(Arc::unwrap_or_clone)
    }

    /// The id of a slice of `version`. It outlives the slice's file until [`Self::tidy`] drops it.
    pub fn slice_id(&self, name: SliceName, version: u64) -> Option<SliceId> {
        let (linked, id) = self.attempt(|backing| backing.index.recent_link(name))??;
        (linked == version).then_some(id)
    }

    /// The number and id of some slice of `version` that is held.
    pub fn any_slice(&self, key: &str, version: u64) -> Option<(u32, SliceId)> {
        let backing = self.state.lock().backing.clone();
        let mut links = backing.index.links(key);
        links.find(|link| link.1 == version && self.contains(link.2)).map(|link| (link.0, link.2))
    }

    /// Where a held slice begins in its title.
    pub fn start_in_title(&self, id: SliceId) -> Option<Duration> {
        self.attempt(|backing| backing.index.file(id))??.start_ms.map(Duration::from_millis)
    }

    /// Replaces an object's record.
    pub fn put_record(&self, key: &str, record: &Record) {
        self.change(|backing| backing.index.put_record(key, record));
    }

    /// Says which slice stands at a place in `record`'s version, without storing it.
    pub fn link(&self, name: SliceName, record: &Record, id: SliceId) {
        self.change(|backing| self.link_in(backing, name, record, id));
    }

    /// Stores and links a slice, evicting others for it. Tells whether it is now held.
    pub fn put(&self, name: SliceName, record: &Record, hashes: &GroupHashes, body: &[u8]) -> bool {
        let id = hashes.id(name);
        let description = Description {
            key: name.key.to_owned(),
            index: name.index,
            record: record.clone(),
            placed: false,
        };
        let stored = self.change(|backing| {
            self.link_in(backing, name, record, id)?;
            let preamble = description.preamble(hashes)?;
            let size = size_on_disk((preamble.len() + body.len()) as u64);
            let fits = u64::from(size) <= self.state.lock().eviction.capacity();
            let Some(folder) = backing.folder.as_ref().filter(|_| fits && !self.contains(id))
            else {
                return Ok(self.contains(id));
            };
            let evicted = {
                let State { eviction, placed, .. } = &mut *self.state.lock();
                placed.make_room_for_household(eviction, size.into())
            };
            evicted.into_iter().try_for_each(|evicted| self.delete(backing, evicted))?;
            let used = self.uses.fetch_add(1, Relaxed);
            folder.write(id, &preamble, body)?;
            backing.index.put_file(
                id,
                FileEntry { used, size, start_ms: description.start_ms(), placed: false },
            )?;
            let mut state = self.state.lock();
            state.eviction.insert(id, size.into());
            if std::mem::take(&mut state.reported) {
                tracing::info!("caching again");
            }
            drop(state);
            self.tell(Change::Added(id));
            Ok(true)
        });
        stored == Some(true)
    }

    /// Removes an object: its record, ids and slices.
    pub fn remove(&self, key: &str) {
        self.change(|backing| match backing.index.object(key)? {
            Some(object) => self.remove_object(backing, object),
            None => Ok(()),
        });
    }

    /// Deletes a slice's file, as eviction does. Its id stays for as long as [`Self::tidy`] keeps it.
    pub fn evict(&self, id: SliceId) {
        self.change(|backing| self.delete(backing, id));
    }

    /// Removes the objects that `matches` accepts, and returns how many; `None` if the disk failed.
    pub fn purge(&self, matches: impl Fn(&str, &Record) -> bool) -> Option<usize> {
        let (mut cursor, mut removed) = (Vec::new(), 0);
        while let Some(object) = self.attempt(|backing| backing.index.object_after(&cursor))? {
            cursor.clone_from(&object.prefix);
            if object.record.as_ref().is_none_or(|(key, record)| matches(key, record)) {
                self.change(|backing| self.remove_object(backing, object))?;
                removed += 1;
            }
        }
        self.retain_placed(|id| self.object_of(id).is_some_and(|(key, it)| !matches(&key, &it)))?;
        self.attempt(|backing| backing.index.flush())?;
        Some(removed)
    }

    /// Shows `visit` each object that is known, with the ids of its slices. It takes as long as a purge.
    pub fn survey(&self, mut visit: impl FnMut(&str, &Record, &[SliceId])) {
        let mut cursor = Vec::new();
        while let Some(Some(object)) = self.attempt(|backing| backing.index.object_after(&cursor)) {
            let ids: Vec<_> = object.links.iter().map(|(_, id)| *id).collect();
            object.record.iter().for_each(|(key, record)| visit(key, record, &ids));
            cursor = object.prefix;
        }
    }

    /// The key and record under which a held slice was stored.
    pub fn object_of(&self, id: SliceId) -> Option<(String, Record)> {
        let backing = self.state.lock().backing.clone();
        let (.., description) = Layout::open(&backing.folder.as_ref()?.path_of(id), id).ok()?;
        Some((description.key, description.record))
    }

    /// Periodic upkeep: saves the index, drops the ids of evicted slices unless `remember` wants
    /// them, and tries a failed disk again. It writes nothing while nothing has changed.
    pub fn tidy(&self, remember: impl Fn(SliceId) -> bool) {
        self.retry_disk();
        self.regain_room();
        self.trim_placed();
        let writes = self.unflushed.load(Relaxed);
        if writes > 0 {
            self.sweep(SWEEP_OBJECTS + 2 * writes, remember);
        }
        let mut state = self.state.lock();
        let busy = std::mem::take(&mut state.used_since_upkeep)
            && state.uses_saved.elapsed() < SAVE_USES_EVERY;
        drop(state);
        if busy { self.flush() } else { self.save() }
    }

    /// Saves the order of use and the index.
    pub fn save(&self) {
        let used = {
            let mut state = self.state.lock();
            state.uses_saved = Instant::now();
            std::mem::take(&mut state.unsaved_uses)
        };
        for id in used {
            self.change(|backing| match backing.index.file(id)? {
                Some(entry) => backing
                    .index
                    .put_file(id, FileEntry { used: self.uses.fetch_add(1, Relaxed), ..entry }),
                None => Ok(()),
            });
        }
        self.flush();
    }

    fn flush(&self) {
        if self.unflushed.swap(0, Relaxed) > 0 {
            self.attempt(|backing| backing.index.flush());
        }
    }

    fn sweep(&self, objects: u64, remember: impl Fn(SliceId) -> bool) {
        let mut cursor = std::mem::take(&mut self.state.lock().sweep_cursor);
        for _ in 0..objects {
            let _writing = self.writing.lock();
            let swept = self.attempt(|backing| {
                let Some(object) = backing.index.object_after(&cursor)? else {
                    return Ok(Vec::new());
                };
                let unwanted =
                    object.links.iter().filter(|(_, id)| !self.contains(*id) && !remember(*id));
                let removed: Vec<()> =
                    unwanted.map(|(key, _)| backing.index.remove(key)).collect::<Result<_, _>>()?;
                if removed.len() == object.links.len() {
                    backing.index.remove(&object.prefix)?;
                }
                Ok(object.prefix)
            });
            cursor = swept.unwrap_or_default();
            if cursor.is_empty() {
                break;
            }
        }
        self.state.lock().sweep_cursor = cursor;
    }

    fn link_in(
        &self,
        backing: &Backing,
        name: SliceName,
        record: &Record,
        id: SliceId,
    ) -> io::Result<()> {
        backing.index.put_record(name.key, record)?;
        self.take_over(backing, id)?;
        match backing.index.put_link(name, record.head.version, id)? {
            Some(old) if old != id => self.delete(backing, old),
            _ => Ok(()),
        }
    }

    fn remove_object(&self, backing: &Backing, object: ObjectEntries) -> io::Result<()> {
        for (key, id) in object.links {
            self.delete(backing, id)?;
            backing.index.remove(&key)?;
        }
        backing.index.remove(&object.prefix)
    }

    fn delete(&self, backing: &Backing, id: SliceId) -> io::Result<()> {
        let Some(folder) = &backing.folder else { return Ok(()) };
        {
            let mut state = self.state.lock();
            let _ = state.eviction.remove(&id) || state.placed.index.remove(&id);
        }
        self.hot.get().inspect(|hot| hot.lock().forget(id));
        self.tell(Change::Removed(id));
        match std::fs::remove_file(folder.path_of(id)) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error),
            _ => backing.index.remove_file(id),
        }
    }

    fn discard(&self, id: SliceId, error: &io::Error) {
        // Running out of descriptors or memory says nothing about the file.
        let passing =
            [rustix::io::Errno::MFILE, rustix::io::Errno::NFILE, rustix::io::Errno::NOMEM];
        if rustix::io::Errno::from_io_error(error).is_some_and(|errno| passing.contains(&errno))
            || !self.contains(id)
        {
            return;
        }
        if !is_formatted(&self.config.root) {
            return self.detach(&io::Error::new(error.kind(), "the folder is gone"));
        }
        if self.damaged.fetch_add(1, Relaxed).is_multiple_of(100) {
            tracing::warn!(%error, "discarded a damaged cache file; /status.json counts them");
        }
        self.change(|backing| self.delete(backing, id));
    }

    fn change<T>(&self, work: impl FnOnce(&Backing) -> io::Result<T>) -> Option<T> {
        let _writing = self.writing.lock();
        self.unflushed.fetch_add(1, Relaxed);
        self.attempt(work)
    }

    /// Does `work`, and gives up the disk if it fails.
    fn attempt<T>(&self, work: impl FnOnce(&Backing) -> io::Result<T>) -> Option<T> {
        let backing = self.state.lock().backing.clone();
        let outcome = work(&backing);
        if let Err(error) = &outcome
            && Arc::ptr_eq(&backing, &self.state.lock().backing)
        {
            self.detach(error);
        }
        outcome.ok()
    }

    fn attach(&self) -> Result<(), OpenError> {
        let _writing = self.writing.lock();
        let folder = Folder::open(&self.config.root)?;
        let contents = folder.load(&self.config)?;
        let device = self.config.root.metadata()?.dev();
        self.uses.store(contents.last_use + 1, Relaxed);
        let mut state = self.state.lock();
        if contents.eviction.capacity() < self.config.capacity && !state.reported {
            tracing::info!(capacity = %Size(contents.eviction.capacity()), "the disk has less room than cache_size");
        }
        state.backing = Arc::new(Backing { index: contents.index, folder: Some(folder) });
        state.placed.index = contents.placed;
        (state.eviction, state.health, state.device) =
            (contents.eviction, Health::Ok, Some(device));
        drop(state);
        self.tell(Change::Reset);
        Ok(())
    }

    fn detach(&self, error: &io::Error) {
        // Damage that opening did not come across. Opened as it is, the index would fail again.
        if error.kind() == io::ErrorKind::InvalidData {
            distrust_index(&self.config.root);
        }
        let mut state = self.state.lock();
        if !std::mem::replace(&mut state.reported, true) {
            let folder = self.config.root.display();
            tracing::warn!(%folder, %error, "cannot use the disk; playing without caching until it is back");
        }
        let old = std::mem::replace(&mut state.backing, diskless(&self.config));
        (state.eviction, state.health) = (EvictionIndex::new(0), Health::Failed(error.to_string()));
        (state.placed.index, state.last_attempt) = (Placed::default().index, Instant::now());
        // Closing sled waits for the disk, so the lock goes first.
        drop(state);
        drop(old);
        self.tell(Change::Reset);
    }

    /// Raises a capacity that was cut to the disk's room, once others have freed some.
    fn regain_room(&self) {
        let backing = self.state.lock().backing.clone();
        let cut = self.state.lock().eviction.capacity() < self.config.capacity;
        let Some(folder) = backing.folder.as_ref().filter(|_| cut) else { return };
        // No write may fall between counting what is held and what is free.
        let _writing = self.writing.lock();
        let held = self.usage().bytes;
        let room = folder.room(held).unwrap_or(0).min(self.config.capacity);
        let mut state = self.state.lock();
        if Arc::ptr_eq(&backing, &state.backing) {
            state.eviction.grow_to(room);
        }
    }

    fn retry_disk(&self) {
        let device = {
            let mut state = self.state.lock();
            if !matches!(state.health, Health::Failed(_))
                || state.last_attempt.elapsed() < RETRY_INTERVAL
            {
                return;
            }
            state.last_attempt = Instant::now();
            state.device
        };
        // Under an unmounted disk's mount point lies the router's flash, which must not be filled.
        let here = self
            .config
            .root
            .ancestors()
            .find_map(|path| path.metadata().ok())
            .map(|found| found.dev());
        if (device.is_none() || here == device || is_formatted(&self.config.root))
            && let Err(error) = self.attach()
        {
            self.state.lock().health = Health::Failed(error.to_string());
        }
    }

    fn tell(&self, change: Change) {
        if let Some(watcher) = self.watcher.get() {
            watcher(change);
        }
    }
}

fn diskless(config: &StoreConfig) -> Arc<Backing> {
    Arc::new(Backing { index: Index::in_memory((config.index_cache >> 10) as usize), folder: None })
}
