//! The index: records, which slice id stands at each place, and when each file was last used.
//!
//! | Key | Value |
//! |---|---|
//! | `o`, the key's hash | the key and its record, in CBOR |
//! | `o`, the key's hash, slice number | version, slice id |
//! | `f`, slice id | last use, size on disk, start in the title and whether it is held for others, in CBOR |

mod cache;
mod pages;

use std::collections::BTreeMap;
use std::io;
use std::path::Path;

use cache::IndexCache;
use pages::Pages;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::{Record, SliceId, SliceName, decode, encode};

const OBJECT_KEY_BYTES: usize = 1 + 24;

type Pair = (Vec<u8>, Vec<u8>);

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(crate) struct FileEntry {
    pub used: u64,
    pub size: u32,
    pub start_ms: Option<u64>,
    /// Whether it is held for others, and so belongs to no object.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub placed: bool,
}

/// All that the index holds on one object.
#[derive(Debug, Default)]
pub(crate) struct ObjectEntries {
    pub prefix: Vec<u8>,
    pub record: Option<(String, Record)>,
    pub links: Vec<(Vec<u8>, SliceId)>,
}

#[allow(clippy::large_enum_variant, reason = "a store has only one")]
pub(crate) enum Index {
    Disk(Pages, Mutex<IndexCache>),
    /// Stands in while there is no disk, so that hashes and freshness are still known.
    Memory {
        entries: Mutex<BTreeMap<Vec<u8>, Vec<u8>>>,
        most: usize,
    },
}

impl Index {
    pub fn in_memory(most: usize) -> Self {
        Self::Memory { entries: Mutex::default(), most }
    }

    pub fn on_disk(path: &Path, cache_bytes: u64) -> io::Result<Self> {
        Ok(Self::Disk(Pages::open(path, cache_bytes)?, IndexCache::new(cache_bytes).into()))
    }

    pub fn flush(&self) -> io::Result<()> {
        match self {
            Self::Disk(db, _) => db.flush(),
            Self::Memory { .. } => Ok(()),
        }
    }

    pub fn record(&self, key: &str) -> io::Result<Option<Record>> {
        let entry =
            self.get(&object_key(key))?.and_then(|bytes| decode::<(String, Record)>(&bytes));
        Ok(entry.filter(|(stored, _)| stored == key).map(|(_, record)| record))
    }

    pub fn put_record(&self, key: &str, record: &Record) -> io::Result<()> {
        self.put(object_key(key).into(), encode(&(key, record))?).map(drop)
    }

    pub fn link(&self, name: SliceName) -> io::Result<Option<(u64, SliceId)>> {
        Ok(self.get(&link_key(name))?.and_then(|bytes| read_link(&bytes)))
    }

    /// Returns the id that stood there before.
    pub fn put_link(
        &self,
        name: SliceName,
        version: u64,
        id: SliceId,
    ) -> io::Result<Option<SliceId>> {
        let old = self.put(link_key(name).into(), [&version.to_be_bytes()[..], &id.0].concat())?;
        Ok(old.and_then(|bytes| read_link(&bytes)).map(|(_, id)| id))
    }

    /// The slices of `key` that have an id: number, version and id.
    pub fn links(&self, key: &str) -> impl Iterator<Item = (u32, u64, SliceId)> + '_ {
        let prefix = object_key(key);
        let entries = self.from(prefix.into()).map_while(Result::ok);
        entries.take_while(move |(key, _)| key.starts_with(&prefix)).filter_map(|(key, value)| {
            let (version, id) = read_link(&value)?;
            Some((u32::from_be_bytes(key.get(OBJECT_KEY_BYTES..)?.try_into().ok()?), version, id))
        })
    }

    pub fn file(&self, id: SliceId) -> io::Result<Option<FileEntry>> {
        Ok(self.get(&file_key(id))?.and_then(|bytes| decode(&bytes)))
    }

    pub fn put_file(&self, id: SliceId, entry: FileEntry) -> io::Result<()> {
        self.put(file_key(id), encode(&entry)?).map(drop)
    }

    pub fn remove_file(&self, id: SliceId) -> io::Result<()> {
        self.remove(&file_key(id))
    }

    pub fn for_each_file(
        &self,
        mut visit: impl FnMut(SliceId, FileEntry) -> io::Result<()>,
    ) -> io::Result<()> {
        for pair in self.from(b"f".to_vec()) {
            let (key, value) = pair?;
            let Some(id) = key.strip_prefix(b"f") else { break };
            if let (Ok(id), Some(entry)) = (id.try_into(), decode(&value)) {
                visit(SliceId(id), entry)?;
            }
        }
        Ok(())
    }

    pub fn object(&self, key: &str) -> io::Result<Option<ObjectEntries>> {
        let prefix = object_key(key);
        Ok(self.object_from(prefix.into())?.filter(|object| object.prefix == prefix))
    }

    /// The object after the one with the prefix `cursor`; with an empty one, the first.
    pub fn object_after(&self, cursor: &[u8]) -> io::Result<Option<ObjectEntries>> {
        self.object_from(if cursor.is_empty() {
            b"o".to_vec()
        } else {
            [cursor, &[0xff; 5]].concat()
        })
    }

    fn object_from(&self, start: Vec<u8>) -> io::Result<Option<ObjectEntries>> {
        let mut found: Option<ObjectEntries> = None;
        for pair in self.from(start) {
            let (key, value) = pair?;
            let Some(prefix) = key.get(..OBJECT_KEY_BYTES) else { continue };
            let object = found.get_or_insert_with(|| ObjectEntries {
                prefix: prefix.to_vec(),
                ..Default::default()
            });
            if object.prefix != prefix {
                break;
            } else if key.len() == OBJECT_KEY_BYTES {
                object.record = decode(&value);
            } else if let Some((_, id)) = read_link(&value) {
                object.links.push((key, id));
            }
        }
        Ok(found)
    }

    pub fn remove(&self, key: &[u8]) -> io::Result<()> {
        match self {
            Self::Disk(db, cache) => {
                db.remove(key)?;
                cache.lock().changed(key);
            }
            Self::Memory { entries, .. } => drop(entries.lock().remove(key)),
        }
        Ok(())
    }

    fn get(&self, key: &[u8]) -> io::Result<Option<Vec<u8>>> {
        Ok(match self {
            Self::Disk(db, _) => db.get(key)?,
            Self::Memory { entries, .. } => entries.lock().get(key).cloned(),
        })
    }

    fn put(&self, key: Vec<u8>, value: Vec<u8>) -> io::Result<Option<Vec<u8>>> {
        Ok(match self {
            Self::Disk(db, cache) => {
                let old = db.insert(&key, value)?;
                cache.lock().changed(&key);
                old
            }
            Self::Memory { entries, most } => {
                let mut entries = entries.lock();
                if entries.len() >= *most && !entries.contains_key(&key) {
                    // Keys are hashes, so the one before is as good as one at random.
                    let victim = entries.range(..key[..OBJECT_KEY_BYTES].to_vec()).next_back();
                    if let Some(victim) =
                        victim.or(entries.last_key_value()).map(|(key, _)| key.clone())
                    {
                        entries.remove(&victim);
                    }
                }
                entries.insert(key, value)
            }
        })
    }

    fn from(&self, start: Vec<u8>) -> Box<dyn Iterator<Item = io::Result<Pair>> + '_> {
        match self {
            Self::Disk(db, _) => Box::new(db.starting_at(start)),
            Self::Memory { entries, .. } => {
                let next = |start: Vec<u8>| {
                    entries.lock().range(start..).next().map(|(k, v)| (k.clone(), v.clone()))
                };
                let pairs = std::iter::successors(next(start), move |(key, _)| {
                    next([key, &[0][..]].concat())
                });
                Box::new(pairs.map(Ok))
            }
        }
    }
}

fn object_key(key: &str) -> [u8; OBJECT_KEY_BYTES] {
    let mut place = [b'o'; OBJECT_KEY_BYTES];
    place[1..].copy_from_slice(&blake3::hash(key.as_bytes()).as_bytes()[..OBJECT_KEY_BYTES - 1]);
    place
}

fn link_key(name: SliceName) -> [u8; OBJECT_KEY_BYTES + 4] {
    let mut place = [0; OBJECT_KEY_BYTES + 4];
    place[..OBJECT_KEY_BYTES].copy_from_slice(&object_key(name.key));
    place[OBJECT_KEY_BYTES..].copy_from_slice(&name.index.to_be_bytes());
    place
}

fn file_key(id: SliceId) -> Vec<u8> {
    [&b"f"[..], &id.0].concat()
}

fn read_link(bytes: &[u8]) -> Option<(u64, SliceId)> {
    let (version, id) = bytes.split_first_chunk()?;
    Some((u64::from_be_bytes(*version), SliceId(id.try_into().ok()?)))
}
