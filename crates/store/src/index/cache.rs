//! The records and links read lately, decoded, so that a hit need not wait for sled.

use std::io;
use std::sync::Arc;

use super::{Index, OBJECT_KEY_BYTES, link_key, object_key};
use crate::sized_lru::SizedLru;
use crate::{Record, SliceId, SliceName};

type Link = Option<(u64, SliceId)>;

/// Also what was not there: a look-up asks after slices that nobody has fetched.
pub(crate) struct IndexCache {
    records: SizedLru<[u8; OBJECT_KEY_BYTES], Option<Arc<Record>>>,
    links: SizedLru<[u8; OBJECT_KEY_BYTES + 4], Link>,
    /// What was read while this moved may be outdated already, and is not kept.
    changes: u64,
}

impl IndexCache {
    pub fn new(bytes: u64) -> Self {
        let bytes = usize::try_from(bytes).unwrap_or(usize::MAX);
        Self { records: SizedLru::new(bytes), links: SizedLru::new(bytes / 4), changes: 0 }
    }

    /// To be called after each write to sled.
    pub fn changed(&mut self, key: &[u8]) {
        if let Ok(key) = key.try_into() {
            self.records.remove(key);
        } else if let Ok(key) = key.try_into() {
            self.links.remove(key);
        } else {
            return;
        }
        self.changes += 1;
    }
}

fn heap_size(record: &Record) -> usize {
    // Small allocations take 32 bytes at least.
    let text = |length: usize| (length + 8).next_multiple_of(16).max(32);
    let headers = &record.head.headers;
    let texts = headers.iter().map(|(name, value)| text(name.len()) + text(value.len()));
    text(16 + size_of::<Record>())
        + text(size_of_val(&headers[..]))
        + text(record.head.label.title.len())
        + texts.sum::<usize>()
}

impl Index {
    pub fn record_at_once(&self, key: &str) -> Option<Option<Arc<Record>>> {
        let Self::Disk(_, cache) = self else { return self.shared_record(key).ok() };
        let place = object_key(key);
        cache.lock().records.get(&place).cloned()
    }

    pub fn link_at_once(&self, name: SliceName) -> Option<Link> {
        let Self::Disk(_, cache) = self else { return self.link(name).ok() };
        let place = link_key(name);
        cache.lock().links.get(&place).copied()
    }

    pub fn shared_record(&self, key: &str) -> io::Result<Option<Arc<Record>>> {
        let Self::Disk(_, cache) = self else { return Ok(self.record(key)?.map(Arc::new)) };
        let changes = cache.lock().changes;
        let record = self.record(key)?.map(Arc::new);
        if record.is_some() {
            // It lies beside the record, and is usually wanted next.
            self.recent_link(SliceName { key, index: 0 })?;
        }
        let mut cache = cache.lock();
        if cache.changes == changes {
            cache.records.put(
                object_key(key),
                record.clone(),
                record.as_deref().map_or(0, heap_size),
            );
        }
        Ok(record)
    }

    /// Reads a link, and keeps it at hand.
    pub fn recent_link(&self, name: SliceName) -> io::Result<Link> {
        let Self::Disk(_, cache) = self else { return self.link(name) };
        let changes = cache.lock().changes;
        let link = self.link(name)?;
        let mut cache = cache.lock();
        if cache.changes == changes {
            cache.links.put(link_key(name), link, 0);
        }
        Ok(link)
    }
}
