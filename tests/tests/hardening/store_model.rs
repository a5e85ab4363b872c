//! The store on a real folder, against a list of slices in order of use.

use hearth_store::*;
use proptest::prelude::*;

use super::{Path, files_under, random_body};

/// Every slice takes the same room on disk, and this holds [`ROOM`] of them.
const BODY: usize = 40_000;
const CAPACITY: u64 = 190_000;
const ROOM: usize = 4;

const KEYS: [&str; 3] = ["x/a", "x/b", "y/a"];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
struct Slice {
    key: &'static str,
    index: u32,
    version: u64,
}

impl Slice {
    fn name(self) -> SliceName<'static> {
        SliceName { key: self.key, index: self.index }
    }

    fn body(self) -> bytes::Bytes {
        random_body(self.version * 2 + u64::from(self.index), BODY)
    }

    fn id(self) -> SliceId {
        GroupHashes::of(&self.body()).id(self.name())
    }
}

#[derive(Debug, Clone, Copy)]
enum Step {
    Put(Slice),
    Use(Slice),
    Damage(Slice),
    Remove(&'static str),
    PurgeFolder,
    Tidy,
    Restart,
}

fn step() -> impl Strategy<Value = Step> {
    let key = proptest::sample::select(&KEYS[..]);
    let slice = (key.clone(), 0..2u32, 0..2u64).prop_map(|(key, index, version)| Slice {
        key,
        index,
        version,
    });
    prop_oneof![
        12 => slice.clone().prop_map(Step::Put),
        6 => slice.clone().prop_map(Step::Use),
        2 => slice.prop_map(Step::Damage),
        1 => key.prop_map(Step::Remove),
        1 => Just(Step::PurgeFolder),
        1 => Just(Step::Tidy),
        1 => Just(Step::Restart),
    ]
}

fn open(root: &Path) -> Store {
    Store::open(StoreConfig { root: root.into(), capacity: CAPACITY, index_cache: 1 << 20 })
        .unwrap()
}

/// Closes it, and waits out sled's threads and children being forked, which hold its locks a moment longer.
fn close(store: Store, root: &Path) {
    store.save();
    drop(store);
    for name in ["lock", "index/db"] {
        let file = std::fs::File::open(root.join(name)).unwrap();
        file.lock().and_then(|()| file.unlock()).unwrap();
    }
}

fn read(store: &Store, slice: Slice) -> Option<bytes::Bytes> {
    let id = store.slice_id(slice.name(), slice.version)?;
    store.read(&store.open_slice(id)?, 0..3)
}

fn file_of(root: &Path, slice: Slice) -> Option<std::path::PathBuf> {
    files_under(&root.join("slices"))
        .into_iter()
        .find(|file| file.ends_with(slice.id().to_string()))
}

fn put(store: &Store, held: &mut Vec<Slice>, slice: Slice) {
    let head = Head { version: slice.version, ..Head::default() };
    let (record, body) = (Record { head, born_ms: 1 }, slice.body());
    assert!(store.put(slice.name(), &record, &GroupHashes::of(&body), &body));
    assert_eq!(store.record(slice.key), Some(record));
    if !held.contains(&slice) {
        held.retain(|other| (other.key, other.index) != (slice.key, slice.index));
        held.push(slice);
        held.drain(..held.len().saturating_sub(ROOM));
    }
}

proptest! {
    #![proptest_config(ProptestConfig { failure_persistence: None, ..ProptestConfig::with_cases(32) })]

    #[test]
    fn it_holds_what_a_list_in_order_of_use_would(steps in proptest::collection::vec(step(), 1..50)) {
        let folder = tempfile::tempdir().unwrap();
        let root = folder.path();
        let (mut store, mut held) = (open(root), Vec::new());
        for step in steps {
            match step {
                Step::Put(slice) => put(&store, &mut held, slice),
                Step::Use(slice) => {
                    store.touch(slice.id());
                    // The order of uses between two saves is not kept.
                    store.save();
                    held.sort_by_key(|other| *other == slice);
                }
                Step::Damage(slice) => {
                    if let Some(file) = file_of(root, slice) {
                        std::fs::write(file, "damaged").unwrap();
                    }
                    assert_eq!(read(&store, slice), None);
                    held.retain(|other| *other != slice);
                }
                Step::Remove(key) => {
                    store.remove(key);
                    held.retain(|slice| slice.key != key);
                }
                Step::PurgeFolder => {
                    store.purge(|key, _| key.starts_with("x/")).unwrap();
                    held.retain(|slice| !slice.key.starts_with("x/"));
                }
                Step::Tidy => store.tidy(|_| false),
                Step::Restart => {
                    close(store, root);
                    store = open(root);
                }
            }
            let order: Vec<_> = store.with_eviction_index(|index| index.in_eviction_order().map(|item| item.0).collect());
            assert_eq!(order, held.iter().map(|slice| slice.id()).collect::<Vec<_>>(), "{step:?}");
            assert!(held.iter().all(|slice| read(&store, *slice) == Some(slice.body())), "{step:?}");
            assert_eq!(files_under(&root.join("slices")).len(), held.len(), "{step:?}");
            assert!(store.usage().bytes <= CAPACITY);
        }
    }
}
