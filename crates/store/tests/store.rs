//! The store on a real folder: eviction, restarts and damage.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::mpsc;

use hearth_store::*;

const BODY: usize = 40_000;
/// Room for three bodies and not four.
const CAPACITY: u64 = 140_000;

fn open(root: &Path) -> Store {
    Store::open(StoreConfig { root: root.into(), capacity: CAPACITY, index_cache: 1 << 20 })
        .unwrap()
}

fn body(key: &str) -> Vec<u8> {
    key.bytes().cycle().take(BODY).collect()
}

fn put(store: &Store, key: &str) -> SliceId {
    let head = Head { version: 7, length: Some(BODY as u64), ..Head::default() };
    let (name, hashes) = (SliceName { key, index: 0 }, GroupHashes::of(&body(key)));
    store.put(name, &Record { head, born_ms: 1 }, &hashes, &body(key));
    hashes.id(name)
}

fn get(store: &Store, key: &str) -> Option<Vec<u8>> {
    let id = store.slice_id(SliceName { key, index: 0 }, store.record(key)?.head.version)?;
    Some(store.read(&store.open_slice(id)?, 0..3)?.to_vec())
}

fn file_of(root: &Path, id: SliceId) -> PathBuf {
    root.join("slices").join(&id.to_string()[..1]).join(id.to_string())
}

#[test]
fn the_order_of_use_survives_a_restart() {
    let root = tempfile::tempdir().unwrap();
    let store = open(root.path());
    let [a, b, _] = ["a", "b", "c"].map(|key| put(&store, key));
    store.touch(a);
    store.save();
    drop(store);
    // sled's threads may hold its lock a moment longer, and a locked index would be rebuilt.
    fs::File::open(root.path().join("index/db")).unwrap().lock().unwrap();

    let store = open(root.path());
    let (changes, seen) = mpsc::channel();
    store.watch(move |change| changes.send(change).unwrap());
    let d = put(&store, "d");
    assert_eq!(seen.try_iter().collect::<Vec<_>>(), [Change::Removed(b), Change::Added(d)]);
    assert_eq!((get(&store, "a"), get(&store, "b")), (Some(body("a")), None));
    assert!(!file_of(root.path(), b).exists());
}

#[test]
fn an_evicted_slices_id_stays_only_while_it_is_wanted() {
    let root = tempfile::tempdir().unwrap();
    let store = open(root.path());
    let [a, ..] = ["a", "b", "c", "d", "e"].map(|key| put(&store, key));
    store.tidy(|id| id == a);
    assert!(!store.contains(a));
    assert_eq!(store.slice_id(SliceName { key: "a", index: 0 }, 7), Some(a));
    assert_eq!(store.record("b"), None);
}

#[test]
fn a_lost_or_garbled_index_is_rebuilt_from_the_files() {
    let damages: [fn(&Path); 3] = [
        |index| fs::remove_dir_all(index).unwrap(),
        |index| fs::write(index.join("db"), vec![0xa5; 300_000]).unwrap(),
        |index| fs::write(index.join("conf"), "nonsense").unwrap(),
    ];
    for damage in damages {
        let root = tempfile::tempdir().unwrap();
        let store = open(root.path());
        put(&store, "a");
        store.save();
        drop(store);
        damage(&root.path().join("index"));
        assert_eq!(get(&open(root.path()), "a"), Some(body("a")));
    }
}

#[test]
fn purge_removes_what_matches_and_nothing_else() {
    let root = tempfile::tempdir().unwrap();
    let store = open(root.path());
    let ids = ["x/1", "x/2", "y/1"].map(|key| put(&store, key));
    assert_eq!(store.purge(|key, _| key.starts_with("x/")), Some(2));
    assert_eq!(ids.map(|id| file_of(root.path(), id).exists()), [false, false, true]);
}

#[test]
fn without_its_disk_it_still_knows_ids() {
    let root = tempfile::tempdir().unwrap();
    let store = open(&root.path().join("cache"));
    fs::remove_dir_all(root.path().join("cache")).unwrap();
    put(&store, "a");
    let b = put(&store, "b");
    assert!(matches!(store.usage().health, Health::Failed(_)) && !store.contains(b));
    assert_eq!(store.slice_id(SliceName { key: "b", index: 0 }, 7), Some(b));
}

#[test]
fn a_folder_in_use_or_of_a_later_format_is_refused() {
    let root = tempfile::tempdir().unwrap();
    let config = StoreConfig { root: root.path().into(), capacity: CAPACITY, index_cache: 1 << 20 };
    let first = open(root.path());
    assert!(matches!(Store::open(config.clone()), Err(OpenError::InUse)));
    drop(first);
    fs::write(root.path().join("FORMAT"), "2\n").unwrap();
    assert!(matches!(Store::open(config), Err(OpenError::Format(_))));
}

#[test]
fn damage_anywhere_in_a_file_is_found_and_the_file_discarded() {
    let root = tempfile::tempdir().unwrap();
    let store = open(root.path());
    let path = file_of(root.path(), put(&store, "a"));
    let whole = fs::read(&path).unwrap();
    for at in (0..400).chain([BODY / 2, whole.len() - 1]) {
        let mut flipped = whole.clone();
        flipped[at] ^= 0x10;
        for damaged in [&flipped, &whole[..at]] {
            fs::write(&path, damaged).unwrap();
            assert_eq!((get(&store, "a"), path.exists()), (None, false), "byte {at}");
            put(&store, "a");
        }
    }
    assert_eq!(get(&store, "a"), Some(body("a")));
}

#[test]
fn a_placed_slice_takes_only_free_room_and_no_key_leads_to_it() {
    let root = tempfile::tempdir().unwrap();
    let place = |store: &Store, key: &str| {
        let (name, hashes) = (SliceName { key, index: 0 }, GroupHashes::of(&body(key)));
        store.place(name, "title", &hashes, &body(key)).then(|| hashes.id(name))
    };
    let store = open(root.path());
    assert_eq!(place(&store, "p"), None, "without consent");
    store.set_placed_percent(50);
    let placed = place(&store, "p").unwrap();
    assert_eq!(place(&store, "q"), None, "beyond the stated part");
    let [a, b, c] = ["a", "b", "c"].map(|key| put(&store, key));
    assert_eq!([placed, a, b, c].map(|id| store.contains(id)), [true, false, true, true]);
    drop(store);

    fs::remove_dir_all(root.path().join("index")).unwrap();
    let store = open(root.path());
    assert!(store.is_placed(placed) && store.open_slice(placed).is_some());
    assert_eq!((store.record("p"), get(&store, "c")), (None, Some(body("c"))));
    store.purge(|_, record| record.head.label.title == "title").unwrap();
    assert!(!file_of(root.path(), placed).exists() && store.contains(c));
}
