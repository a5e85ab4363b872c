//! sled, held to its memory budget.
//!
//! sled 0.34 evicts from each of its 256 shards only after 64 reads there, and so keeps up to 16,384
//! pages, about 40 MiB, whatever its `cache_capacity`. Reading a key again brings that count on
//! without bringing in another page.

use std::io;
use std::path::Path;

use super::Pair;

/// A budget from here on has room for what sled keeps anyway.
const AMPLE: u64 = 32 << 20;

/// With these a shard gathers about four pages between evictions. A page holds a dozen keys.
const REREADS: usize = 15;
const REREADS_IN_A_SCAN: usize = 1;

pub(crate) struct Pages {
    db: sled::Db,
    tight: bool,
}

impl Pages {
    pub fn open(path: &Path, cache_bytes: u64) -> io::Result<Self> {
        // sled's own flusher would sync on every tick, also when idle.
        let config =
            sled::Config::new().path(path).cache_capacity(cache_bytes).flush_every_ms(None);
        Ok(Self { db: config.segment_size(64 << 10).open()?, tight: cache_bytes < AMPLE })
    }

    pub fn flush(&self) -> io::Result<()> {
        Ok(self.db.flush().map(drop)?)
    }

    pub fn get(&self, key: &[u8]) -> io::Result<Option<Vec<u8>>> {
        self.reread(key, REREADS)?;
        Ok(self.db.get(key)?.map(|value| value.to_vec()))
    }

    /// Returns what was there.
    pub fn insert(&self, key: &[u8], value: Vec<u8>) -> io::Result<Option<Vec<u8>>> {
        self.reread(key, REREADS)?;
        Ok(self.db.insert(key, value)?.map(|old| old.to_vec()))
    }

    pub fn remove(&self, key: &[u8]) -> io::Result<()> {
        self.reread(key, REREADS)?;
        Ok(self.db.remove(key).map(drop)?)
    }

    pub fn starting_at(&self, start: Vec<u8>) -> impl Iterator<Item = io::Result<Pair>> + '_ {
        self.db.range(start..).map(|pair| {
            let (key, value) = pair?;
            self.reread(&key, REREADS_IN_A_SCAN)?;
            Ok((key.to_vec(), value.to_vec()))
        })
    }

    fn reread(&self, key: &[u8], times: usize) -> sled::Result<()> {
        let times = if self.tight { times } else { 0 };
        (0..times).try_for_each(|_| self.db.contains_key(key).map(drop))
    }
}
