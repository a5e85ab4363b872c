//! Keeps what the plan names, by having the store evict everything else first.

use std::collections::HashSet;
use std::sync::Arc;

use hearth_http::tasks::blocking;
use hearth_policy::eviction::Worth;
use hearth_policy::shard::{of_rendition, stable_hash, without_variant};
use hearth_store::{Change, Store};
use tokio::sync::{Notify, watch};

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

    pub fn worth(&self, key: &str, is_manifest: bool) -> Worth {
        let kept = self.len() == 0
            || is_manifest
            || self.renditions.contains(&of_rendition(key))
            || self.objects.contains(&stable_hash(without_variant(key).as_bytes()));
        if kept { Worth::UNRATED } else { UNPINNED }
    }
}

/// Rates all that is stored, but for what is `exempt`, whenever the pins change or the disk returns.
/// A new slice gets its worth from the cache's upstream.
pub(super) async fn keep_pinning(
    store: Arc<Store>,
    mut wanted: watch::Receiver<Arc<Pins>>,
    exempt: impl Fn(&str) -> bool + Clone + Send + 'static,
) {
    let reset = Arc::new(Notify::new());
    let wake = reset.clone();
    store.watch(move |change| {
        if change == Change::Reset {
            wake.notify_one();
        }
    });
    loop {
        tokio::select! {
            changed = wanted.changed() => if changed.is_err() { return },
            () = reset.notified() => if wanted.borrow().len() == 0 { continue },
        }
        let (pins, store, exempt) = (wanted.borrow().clone(), store.clone(), exempt.clone());
        let rate = move || {
            store.survey(|key, record, ids| {
                if !exempt(key) {
                    let worth = pins.worth(key, record.head.manifest);
                    ids.iter().for_each(|id| store.rate(*id, worth));
                }
            })
        };
        blocking(rate).await;
    }
}
