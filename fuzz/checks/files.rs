//! What a daemon finds on its disk: state files, its key and slices.

use std::fs;
use std::path::{Path, PathBuf};

use hearth_overlay::message::Settings;
use hearth_policy::GROUP_BYTES;
use hearth_policy::quota::Usage;
use hearth_store::*;

use super::scratch_file;

pub fn stored(bytes: &[u8]) {
    let path = scratch_file("state", bytes);
    let _ = hearth_overlay::identity::load(&path);
    let _ = state_file::load::<Settings>(&path);
    let _ = state_file::load::<Vec<Purge>>(&path);
    let _ = state_file::load::<Record>(&path);
    if let Ok(Some(mut usage)) = state_file::load::<Usage>(&path) {
        usage.spend(1, Some(1));
        usage.roll_to(1_709_251_200);
    }
    thread_local!(static SLICE: Slice = Slice::new());
    SLICE.with(|slice| slice.read_with(bytes));
}

/// A store with one slice.
struct Slice {
    store: Store,
    body: Vec<u8>,
    hashes: GroupHashes,
    folder: tempfile::TempDir,
}

impl Slice {
    const NAME: SliceName<'static> = SliceName { key: "demo/a.ts", index: 0 };

    fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let config =
            StoreConfig { root: folder.path().into(), capacity: 1 << 20, index_cache: 1 << 20 };
        let body: Vec<u8> = (0..=250).cycle().take(GROUP_BYTES + 100).collect();
        Self { store: Store::open(config).unwrap(), hashes: GroupHashes::of(&body), body, folder }
    }

    /// Damages its file, and reads it. `edits` are an offset of two bytes and a value, repeated.
    fn read_with(&self, edits: &[u8]) {
        let (store, id) = (&self.store, self.hashes.id(Self::NAME));
        let head = Head { length: Some(self.body.len() as u64), ..Head::default() };
        assert!(store.put(Self::NAME, &Record { head, born_ms: 1 }, &self.hashes, &self.body));
        let path = only_file(&self.folder.path().join("slices")).unwrap();
        let whole = fs::read(&path).unwrap();
        fs::write(&path, edited(whole.clone(), edits)).unwrap();
        if let Some(read) = store.open_slice(id).and_then(|file| store.read(&file, 0..2)) {
            assert!(read == self.body, "the store returned wrong bytes");
            store.remove(Self::NAME.key);
        }
        assert!(!store.contains(id), "a damaged file was kept");
    }
}

/// Applies the edits, cuts the file if a byte is left over, and mends the description's hash if
/// two are, since no fuzzer would get past that hash.
fn edited(mut file: Vec<u8>, edits: &[u8]) -> Vec<u8> {
    let (edits, rest) = edits.as_chunks();
    for &[high, low, value] in edits {
        let at = usize::from(u16::from_be_bytes([high, low])) % file.len();
        file[at] = value;
    }
    let described = u32::from_be_bytes(file[6..10].try_into().unwrap()) as usize;
    match (rest, file[46..].get(..described).map(blake3::hash)) {
        ([kept], _) => file.truncate(usize::from(*kept).pow(2)),
        ([_, _], Some(hash)) => file[14..46].copy_from_slice(hash.as_bytes()),
        _ => {}
    }
    file
}

fn only_file(folder: &Path) -> Option<PathBuf> {
    let mut paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    paths.find_map(|path| if path.is_dir() { only_file(&path) } else { Some(path) })
}
