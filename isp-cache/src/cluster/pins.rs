//! Keeps what the plan names, by having the store evict everything else first.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use hearth_policy::shard::{of_rendition, stable_hash, without_variant};
use hearth_policy::shelf::Worth;
use hearth_store::{Change, Record};
use hearth_web::daemon::blocking;
use tokio::sync::{mpsc, watch};

use crate::node::Node;

/// New slices waiting to be rated. Past this the whole store is gone through instead.
const QUEUE: usize = 4096;

/// Below a new slice's worth, which is also a pinned one's.
const UNPINNED: Worth = Worth(1);

/// With none, the cache is plain LRU.
#[derive(Debug, Default, PartialEq)]
pub(super) struct Pins {
    pub renditions: HashSet<u64>,
    /// Hashes of keys.
    pub objects: HashSet<u64>,
}

impl Pins {
    pub fn len(&self) -> usize {
        self.renditions.len() + self.objects.len()
    }

    fn worth(&self, key: &str, record: &Record) -> Worth {
        let kept = self.len() == 0
            || record.head.manifest
            || self.renditions.contains(&of_rendition(key))
            || self.objects.contains(&stable_hash(without_variant(key).as_bytes()));
        if kept { Worth::UNRATED } else { UNPINNED }
    }
}

/// Rates each new slice, and all of them whenever the pins change.
pub(super) async fn keep_pinning(node: Arc<Node>, mut wanted: watch::Receiver<Arc<Pins>>) {
    let store = &node.cache().store;
    let ((arrivals, mut arrived), missed) =
        (mpsc::channel(QUEUE), Arc::new(AtomicBool::new(false)));
    let overflow = missed.clone();
    store.watch(move |change| match change {
        Change::Added(id) if arrivals.try_send(id).is_ok() => {}
        Change::Removed(_) => {}
        Change::Added(_) | Change::Reset => overflow.store(true, Relaxed),
    });
    loop {
        let mut new = Vec::new();
        let changed = tokio::select! {
            _ = wanted.changed() => true,
            _ = arrived.recv_many(&mut new, QUEUE) => false,
        };
        let (pins, store, config) = (wanted.borrow().clone(), store.clone(), node.config());
        let all = changed | missed.swap(false, Relaxed);
        if !changed && pins.len() == 0 {
            continue;
        }
        let rate = move || {
            let worth = |key: &str, record: &Record| {
                // What a transcoding origin keeps is its strategy's to say.
                (!config.transcodes(key)).then(|| pins.worth(key, record))
            };
            if all {
                return store.survey(|key, record, ids| {
                    let Some(worth) = worth(key, record) else { return };
                    ids.iter().for_each(|id| store.rate(*id, worth));
                });
            }
            for id in new {
                let worth = store.object_of(id).and_then(|(key, record)| worth(&key, &record));
                worth.into_iter().for_each(|worth| store.rate(id, worth));
            }
        };
        blocking(rate).await;
    }
}
