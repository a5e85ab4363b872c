//! An object's life: which version is current, and what may be read from the disk and written to it.
//!
//! The disk may be slow or hung, so nothing waits for it to forget. What it must forget is known
//! here until it has, and the driver asks again when a write's turn has come.

use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use hearth_http::rules::freshness::same_version;
use hearth_policy::shard::without_variant;
use hearth_store::{Purge, Record, Scope};

/// Bytes of keys that may wait for a hung disk. Past this, all that it holds is given up.
const MOST_DUE_BYTES: usize = 1 << 20;

/// Batches of purges that one fetch keeps track of. After more, its reply is not stored.
const MOST_PURGES_A_FETCH: usize = 16;

/// Names a version, a fetch, a load or a sweep. Later ones are greater.
pub type Id = u64;

/// Where a version stands.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Standing {
    /// New requests get it.
    Current,
    /// It has been replaced or withdrawn. Its slices stay on the disk until its readers have finished.
    Draining,
    /// They have. A late reader gets its bytes from upstream.
    Drained,
    /// It was purged, or its bytes proved wrong. Its readers finish the slices in hand.
    Revoked,
}

/// What a version's readers go by.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct View {
    pub record: Arc<Record>,
    pub standing: Standing,
    /// Whether the slices that the store has under its key and version number are its own.
    pub reads_disk: bool,
}

/// What the driver is to do. `H` is its handle on a version.
#[derive(Debug, PartialEq, Eq)]
pub enum Action<H> {
    /// Show the version's readers this. A draining one without any is answered with `drained`.
    Update(H, View),
    /// In the disk's next turn for writing, remove what `due_removals` gives.
    Remove,
}

/// Where the current version of a key is.
#[derive(Debug, PartialEq, Eq)]
pub enum Lookup<H> {
    InUse(Id, H),
    /// On the disk, if anywhere.
    OnDisk,
    Absent,
}

/// What a version may do in its turn for writing.
#[derive(Debug, PartialEq, Eq)]
pub enum Write {
    Skip,
    Put(Arc<Record>),
    /// Remove all that is under its key, and then put.
    Replace(Arc<Record>),
}

/// What the disk has under a key.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
enum OnDisk {
    #[default]
    Valid,
    /// A replaced record. Its slices have another version number, and so do no harm.
    OldRecord,
    /// Slices that must go, and could pass for a successor's.
    OldSlices,
}

struct Version<H> {
    id: Id,
    handle: H,
    view: View,
    /// The fetch that last vouched for it.
    fetch: Id,
}

struct Entry<H> {
    versions: Vec<Version<H>>,
    disk: OnDisk,
}

impl<H> Default for Entry<H> {
    fn default() -> Self {
        Self { versions: Vec::with_capacity(1), disk: OnDisk::Valid }
    }
}

impl<H> Entry<H> {
    fn with(&mut self, standing: Standing) -> Option<&mut Version<H>> {
        self.versions.iter_mut().find(|version| version.view.standing == standing)
    }

    fn version(&mut self, id: Id) -> Option<&mut Version<H>> {
        self.versions.iter_mut().find(|version| version.id == id)
    }

    fn is_due_for_removal(&mut self) -> bool {
        let overwritten_soon =
            self.disk == OnDisk::OldRecord && self.with(Standing::Current).is_some();
        self.disk != OnDisk::Valid && !overwritten_soon && self.with(Standing::Draining).is_none()
    }
}

impl<H: Clone> Version<H> {
    fn update(&mut self, actions: &mut Vec<Action<H>>, change: impl FnOnce(&mut View)) {
        change(&mut self.view);
        self.view.reads_disk &=
            matches!(self.view.standing, Standing::Current | Standing::Draining);
        actions.push(Action::Update(self.handle.clone(), self.view.clone()));
    }
}

/// A question to upstream that is under way, and what has happened since it was asked.
struct Fetch {
    key: String,
    purges: Vec<Arc<[Purge]>>,
    invalidated: bool,
}

/// The objects in use, and what the disk has yet to forget.
pub struct Directory<H> {
    entries: HashMap<String, Entry<H>>,
    fetches: HashMap<Id, Fetch>,
    /// Records being read from the disk. One that is dropped from here is no longer to be trusted.
    loads: Vec<(Id, String)>,
    /// Purges that the disk has yet to carry out.
    sweeps: Vec<(Id, Arc<[Purge]>)>,
    due: HashSet<String>,
    due_bytes: usize,
    removal_ordered: bool,
    last_id: Id,
    actions: Vec<Action<H>>,
}

impl<H> Default for Directory<H> {
    fn default() -> Self {
        let (entries, fetches, loads, sweeps, due, actions) = Default::default();
        let (due_bytes, removal_ordered, last_id) = (0, false, 0);
        Self { entries, fetches, loads, sweeps, due, due_bytes, removal_ordered, last_id, actions }
    }
}

impl<H: Clone> Directory<H> {
    /// The actions that the events so far call for.
    pub fn take_actions(&mut self) -> Vec<Action<H>> {
        std::mem::take(&mut self.actions)
    }

    pub fn lookup(&mut self, key: &str) -> Lookup<H> {
        let Some(entry) = self.entries.get_mut(key) else { return Lookup::OnDisk };
        match (entry.disk, entry.with(Standing::Current)) {
            (_, Some(version)) => Lookup::InUse(version.id, version.handle.clone()),
            (OnDisk::Valid, None) => Lookup::OnDisk,
            _ => Lookup::Absent,
        }
    }

    /// The disk is being asked for the record of `key`.
    pub fn begin_load(&mut self, key: &str) -> Id {
        let id = self.next_id();
        self.loads.push((id, key.to_owned()));
        id
    }

    /// It has answered, or the asker has gone. Tells whether the answer still holds.
    pub fn end_load(&mut self, load: Id) -> bool {
        let at = self.loads.iter().position(|(id, _)| *id == load);
        at.map(|at| self.loads.swap_remove(at)).is_some()
    }

    /// Takes the disk's `record` of a key that is not in use, unless it is being purged.
    pub fn load(
        &mut self,
        key: &str,
        record: Arc<Record>,
        handle: impl FnOnce(Id, View) -> H,
    ) -> Option<H> {
        let purged = self.sweeping().any(|purge| purge.covers(key, &record));
        (!purged && record.head.length.is_some()).then(|| self.install(key, record, 0, handle))
    }

    /// Upstream is being asked about the object at `key`, which has no variant.
    pub fn begin_fetch(&mut self, key: &str) -> Id {
        let id = self.next_id();
        self.fetches
            .insert(id, Fetch { key: key.to_owned(), purges: Vec::new(), invalidated: false });
        id
    }

    /// It has been answered, has failed or was cancelled.
    pub fn end_fetch(&mut self, fetch: Id) {
        self.fetches.remove(&fetch);
    }

    /// Whether the answer to `fetch` may be from before a purge or an invalidation of it.
    pub fn is_outdated(&self, fetch: Id, key: &str, record: &Record) -> bool {
        self.fetches.get(&fetch).is_none_or(|fetch| {
            let mut purges = fetch.purges.iter().flat_map(|batch| batch.iter());
            fetch.invalidated || purges.any(|purge| purge.names(key, record))
        })
    }

    /// Makes the answer to `fetch` current, as a new version or by renewing the one in use.
    /// `None` if it must not be stored.
    pub fn land(
        &mut self,
        fetch: Id,
        key: &str,
        mut record: Record,
        handle: impl FnOnce(Id, View) -> H,
    ) -> Option<H> {
        if self.is_outdated(fetch, key, &record) {
            return None;
        }
        let current = self.entries.get_mut(key).and_then(|entry| entry.with(Standing::Current));
        if let Some(current) = current {
            let held = &current.view.record.head;
            let same = same_version(held, &record.head);
            if current.fetch > fetch {
                return same.then(|| current.handle.clone());
            } else if same {
                record.head.length = record.head.length.or(held.length);
                record.head.fingerprint = record.head.fingerprint.or(held.fingerprint);
                current.fetch = fetch;
                current.update(&mut self.actions, |view| view.record = Arc::new(record));
                return Some(current.handle.clone());
            }
            let same_number = held.version == record.head.version;
            current.update(&mut self.actions, |view| view.standing = Standing::Draining);
            self.outdate(key, if same_number { OnDisk::OldSlices } else { OnDisk::OldRecord });
        }
        // Its record would hide the old slices from the sweep.
        if self.sweeping().any(|purge| purge.names(key, &record)) {
            self.outdate(key, OnDisk::OldSlices);
        }
        Some(self.install(key, Arc::new(record), fetch, handle))
    }

    /// More has been learnt of a version, such as its length.
    pub fn amend(&mut self, key: &str, id: Id, change: impl FnOnce(&mut Record)) {
        if let Some(version) = self.entries.get_mut(key).and_then(|entry| entry.version(id)) {
            version.update(&mut self.actions, |view| change(Arc::make_mut(&mut view.record)));
        }
    }

    /// A version is not to be served any more. Its readers finish.
    pub fn withdraw(&mut self, key: &str, id: Id) {
        self.retire(key, id, &[Standing::Current], Standing::Draining);
    }

    /// A version's bytes have proved wrong, or the rest of them is gone.
    pub fn revoke(&mut self, key: &str, id: Id) {
        let any = [Standing::Current, Standing::Draining, Standing::Drained];
        self.retire(key, id, &any, Standing::Revoked);
    }

    /// A draining version has no reader left.
    pub fn drained(&mut self, key: &str, id: Id) {
        self.retire(key, id, &[Standing::Draining], Standing::Drained);
    }

    /// Nothing refers to a version any more.
    pub fn release(&mut self, key: &str, id: Id) {
        if let Some(entry) = self.entries.get_mut(key) {
            entry.versions.retain(|version| version.id != id);
            self.settle(key);
        }
    }

    /// An unsafe request may have changed the object at `key`.
    pub fn invalidate(&mut self, key: &str) {
        let fetches = self.fetches.values_mut();
        fetches
            .filter(|fetch| fetch.key == without_variant(key))
            .for_each(|it| it.invalidated = true);
        if let Lookup::InUse(id, _) = self.lookup(key) {
            self.withdraw(key, id);
        }
        self.outdate(key, OnDisk::OldSlices);
        self.settle(key);
    }

    /// Purges take effect. The driver sweeps the disk, after any write that has begun.
    pub fn begin_sweep(&mut self, purges: Arc<[Purge]>) -> Id {
        for (key, entry) in &mut self.entries {
            for version in &mut entry.versions {
                if purges.iter().any(|purge| purge.covers(key, &version.view.record)) {
                    version.update(&mut self.actions, |view| view.standing = Standing::Revoked);
                }
            }
        }
        let outdated = self.entries.iter().filter(|(_, entry)| entry.disk != OnDisk::Valid);
        let outdated: Vec<_> = outdated.map(|(key, _)| key.clone()).collect();
        outdated.iter().for_each(|key| self.settle(key));
        for fetch in self.fetches.values_mut() {
            fetch.invalidated |= fetch.purges.len() == MOST_PURGES_A_FETCH;
            fetch.purges.extend((!fetch.invalidated).then(|| purges.clone()));
        }
        let id = self.next_id();
        self.sweeps.push((id, purges));
        id
    }

    pub fn end_sweep(&mut self, sweep: Id) {
        self.sweeps.retain(|(id, _)| *id != sweep);
        self.loads.clear();
    }

    /// If too many removals wait for the disk, one sweep of everything takes their place.
    pub fn merge_removals(&mut self, now_ms: i64) -> Option<(Id, Arc<[Purge]>)> {
        if self.due_bytes <= MOST_DUE_BYTES {
            return None;
        }
        for key in self.take_due() {
            self.removed(&key);
        }
        let everything: Arc<[Purge]> = [Purge { scope: Scope::default(), at_ms: now_ms }].into();
        Some((self.begin_sweep(everything.clone()), everything))
    }

    /// A version's turn for writing has come.
    pub fn begin_write(&mut self, key: &str, id: Id) -> Write {
        let Some(entry) = self.entries.get_mut(key) else { return Write::Skip };
        let (disk, draining) = (entry.disk, entry.with(Standing::Draining).is_some());
        match entry.with(Standing::Current).filter(|current| current.id == id && !draining) {
            None => Write::Skip,
            Some(current) if disk == OnDisk::OldSlices => {
                Write::Replace(current.view.record.clone())
            }
            Some(current) => Write::Put(current.view.record.clone()),
        }
    }

    /// It has written as it was told.
    pub fn end_write(&mut self, key: &str, id: Id) {
        let current = self.entries.get_mut(key).and_then(|entry| entry.with(Standing::Current));
        if current.is_some_and(|current| current.id == id) {
            self.removed(key);
        }
    }

    /// The keys to remove in this turn for writing. Each is followed by `removed`.
    pub fn due_removals(&mut self) -> Vec<String> {
        self.removal_ordered = false;
        self.take_due()
    }

    /// The disk has nothing outdated under `key`.
    pub fn removed(&mut self, key: &str) {
        let Some(entry) = self.entries.get_mut(key) else { return };
        entry.disk = OnDisk::Valid;
        if let Some(current) = entry.with(Standing::Current).filter(|it| !it.view.reads_disk) {
            current.update(&mut self.actions, |view| view.reads_disk = true);
        }
        self.settle(key);
    }

    fn take_due(&mut self) -> Vec<String> {
        self.due_bytes = 0;
        let entries = &mut self.entries;
        let is_due = |key: &String| entries.get_mut(key).is_some_and(Entry::is_due_for_removal);
        std::mem::take(&mut self.due).into_iter().filter(is_due).collect()
    }

    fn next_id(&mut self) -> Id {
        self.last_id += 1;
        self.last_id
    }

    fn sweeping(&self) -> impl Iterator<Item = &Purge> {
        self.sweeps.iter().flat_map(|(_, purges)| purges.iter())
    }

    fn install(
        &mut self,
        key: &str,
        record: Arc<Record>,
        fetch: Id,
        handle: impl FnOnce(Id, View) -> H,
    ) -> H {
        let id = self.next_id();
        if fetch > 0 {
            self.loads.retain(|(_, loading)| loading != key);
        }
        let entry = self.entries.entry(key.to_owned()).or_default();
        let reads_disk = entry.disk != OnDisk::OldSlices;
        let view = View { record, standing: Standing::Current, reads_disk };
        let handle = handle(id, view.clone());
        entry.versions.push(Version { id, handle: handle.clone(), view, fetch });
        handle
    }

    fn retire(&mut self, key: &str, id: Id, from: &[Standing], to: Standing) {
        let version = self.entries.get_mut(key).and_then(|entry| entry.version(id));
        let Some(version) = version.filter(|it| from.contains(&it.view.standing)) else { return };
        let was_current = version.view.standing == Standing::Current;
        version.update(&mut self.actions, |view| view.standing = to);
        if was_current {
            self.outdate(key, OnDisk::OldSlices);
        }
        self.settle(key);
    }

    fn outdate(&mut self, key: &str, disk: OnDisk) {
        let entry = self.entries.entry(key.to_owned()).or_default();
        entry.disk = entry.disk.max(disk);
        self.loads.retain(|(_, loading)| loading != key);
    }

    /// Forgets an entry that is done with, or orders the removal that it waits for.
    fn settle(&mut self, key: &str) {
        let Some(entry) = self.entries.get_mut(key) else { return };
        if entry.versions.is_empty() && entry.disk == OnDisk::Valid {
            self.entries.remove(key);
        } else if entry.is_due_for_removal() && self.due.insert(key.to_owned()) {
            self.due_bytes += key.len() + size_of::<Entry<H>>();
            if !std::mem::replace(&mut self.removal_ordered, true) {
                self.actions.push(Action::Remove);
            }
        }
    }

    #[cfg(test)]
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty() && self.fetches.is_empty() && self.sweeps.is_empty()
    }
}
