//! Reading slices. The calls that end in `at_once` never wait for the disk: they give `None`, and
//! the caller then makes the blocking call off the runtime.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;

use super::Store;
use crate::hot::{Known, MemoryTier};
use crate::slice_file::Layout;
use crate::{Record, SliceFile, SliceId, SliceName};

impl Store {
    /// Keeps up to `bytes` of the most read slices in memory, and lets others be read at once from
    /// the kernel's cache. Only the first call counts.
    pub fn keep_in_memory(&self, bytes: u64) {
        let size = |bytes: u64| usize::try_from(bytes).unwrap_or(usize::MAX);
        let _ =
            self.hot.set(Mutex::new(MemoryTier::new(size(bytes), size(self.config.index_cache))));
    }

    /// [`Self::record`] without the copy.
    pub fn shared_record(&self, key: &str) -> Option<Arc<Record>> {
        self.attempt(|backing| backing.index.shared_record(key))?
    }

    /// What [`Self::shared_record`] would return.
    pub fn record_at_once(&self, key: &str) -> Option<Option<Arc<Record>>> {
        let backing = self.state.lock().backing.clone();
        backing.index.record_at_once(key)
    }

    /// What [`Self::slice_id`] would return.
    pub fn slice_id_at_once(&self, name: SliceName, version: u64) -> Option<Option<SliceId>> {
        let backing = self.state.lock().backing.clone();
        let link = backing.index.link_at_once(name)?;
        Some(link.filter(|(linked, _)| *linked == version).map(|(_, id)| id))
    }

    /// Opens a held slice. One that is damaged or has vanished is discarded.
    pub fn open_slice(&self, id: SliceId) -> Option<SliceFile> {
        let backing = self.state.lock().backing.clone();
        let path = backing.folder.as_ref().filter(|_| self.contains(id))?.path_of(id);
        let (file, layout, _) =
            Layout::open(&path, id).inspect_err(|error| self.discard(id, error)).ok()?;
        let Some(hot) = self.hot.get() else {
            return Some(SliceFile::on_disk(layout.into(), file));
        };
        let layout = hot.lock().opened(layout);
        let file = SliceFile::on_disk(layout.clone(), file);
        if !hot.lock().claim(id) {
            return Some(file);
        }
        let body = self.read(&file, 0..layout.hashes.groups())?;
        Some(SliceFile::in_memory(layout.clone(), hot.lock().hold(layout, body)))
    }

    /// Opens a held slice that has been opened before.
    pub fn open_slice_at_once(&self, id: SliceId) -> Option<SliceFile> {
        let hot = self.hot.get().filter(|_| self.contains(id))?;
        let known = hot.lock().read(id);
        match known {
            Known::Body(layout, body) => Some(SliceFile::in_memory(layout, body)),
            Known::Layout(layout) => {
                let backing = self.state.lock().backing.clone();
                Some(SliceFile::on_disk(layout, backing.folder.as_ref()?.open_at_once(id)?))
            }
            Known::TooLittle => None,
        }
    }

    /// Reads and verifies `groups` of a slice. One that fails is discarded.
    pub fn read(&self, file: &SliceFile, groups: Range<u32>) -> Option<Bytes> {
        file.read(groups).inspect_err(|error| self.discard(file.id(), error)).ok()
    }

    /// Reads and verifies `groups` of a slice, if they are in memory or the kernel's cache.
    pub fn read_at_once(&self, file: &SliceFile, groups: Range<u32>) -> Option<Bytes> {
        // Not on a router: its one thread would hash them, and might wait for a USB disk's read-ahead.
        self.hot.get().and_then(|_| file.read_at_once(groups))
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use hearth_policy::GROUP_BYTES;

    use super::*;
    use crate::{GroupHashes, StoreConfig};

    const NAME: SliceName = SliceName { key: "demo/a.ts", index: 0 };

    fn store_with_a_slice(memory: u64) -> (tempfile::TempDir, Store, SliceId, Vec<u8>) {
        let root = tempfile::tempdir().unwrap();
        let config =
            StoreConfig { root: root.path().into(), capacity: 1 << 20, index_cache: 1 << 20 };
        let store = Store::open(config).unwrap();
        store.keep_in_memory(memory);
        let body: Vec<u8> = (0..3 * GROUP_BYTES).map(|at| (at / 7) as u8).collect();
        let hashes = GroupHashes::of(&body);
        assert!(store.put(NAME, &Record::default(), &hashes, &body));
        (root, store, hashes.id(NAME), body)
    }

    /// As the daemons read.
    fn read(store: &Store, id: SliceId) -> Option<Vec<u8>> {
        let file = store.open_slice_at_once(id).or_else(|| store.open_slice(id))?;
        store.read_at_once(&file, 0..3).or_else(|| store.read(&file, 0..3)).map(Vec::from)
    }

    fn damage(store: &Store, id: SliceId) {
        let path = store.state.lock().backing.folder.as_ref().unwrap().path_of(id);
        let mut bytes = fs::read(&path).unwrap();
        bytes[2 * GROUP_BYTES] ^= 1;
        fs::write(path, bytes).unwrap();
    }

    #[test]
    fn damage_after_many_good_reads_is_still_found() {
        let (_root, store, id, body) = store_with_a_slice(0);
        (0..10).for_each(|_| assert_eq!(read(&store, id).unwrap(), body));
        damage(&store, id);
        assert_eq!((read(&store, id), store.usage().damaged), (None, 1));
    }

    #[test]
    fn a_much_read_slice_is_served_from_memory_until_it_is_removed() {
        let (_root, store, id, body) = store_with_a_slice(1 << 20);
        (0..10).for_each(|_| assert_eq!(read(&store, id).unwrap(), body));
        damage(&store, id);
        assert_eq!(read(&store, id).unwrap(), body);
        store.remove(NAME.key);
        assert_eq!(read(&store, id), None);
    }

    #[test]
    fn what_is_known_at_once_never_outlives_a_change() {
        let (_root, store, id, _) = store_with_a_slice(0);
        assert_eq!(store.shared_record(NAME.key).unwrap().born_ms, 0);
        assert_eq!(store.slice_id_at_once(NAME, 0), Some(Some(id)));
        assert_eq!(store.slice_id_at_once(NAME, 1), Some(None));
        store.put_record(NAME.key, &Record { born_ms: 7, ..Record::default() });
        assert_eq!(store.record_at_once(NAME.key), None);
        assert_eq!(store.shared_record(NAME.key).unwrap().born_ms, 7);
        store.remove(NAME.key);
        assert_eq!((store.record_at_once(NAME.key), store.slice_id_at_once(NAME, 0)), (None, None));
    }
}
