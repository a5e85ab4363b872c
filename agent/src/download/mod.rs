//! Downloading from neighbours, with the ISP node topping up.

mod job;
mod lookup;
mod schedule;

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use async_trait::async_trait;
use hearth_cache::{Feed, Located, Request, Swarm};
use hearth_overlay::message::{Found, Lookup};
use hearth_policy::Policy;
use tokio::sync::Notify;

use self::job::Sources;
pub(crate) use self::lookup::Lookups;
use self::schedule::SharedScheduler;
use crate::isp::IspUpstream;
use crate::neighbours::Neighbours;
use crate::settings::SharedSettings;

pub(crate) struct Downloads {
    /// Woken when the cache is about to grow, and so perhaps to evict.
    pub cache_growing: Arc<Notify>,
    sources: Sources,
}

impl Downloads {
    pub fn new(
        settings: SharedSettings,
        lookups: Lookups,
        neighbours: Arc<Neighbours>,
        isp: Arc<IspUpstream>,
    ) -> Self {
        let (scheduler, corrupt) = (SharedScheduler::new(), AtomicU64::new(0));
        let sources = Sources { settings, lookups, neighbours, isp, scheduler, corrupt };
        Self { cache_growing: Arc::default(), sources }
    }

    /// Times that a peer sent bytes which failed verification.
    pub fn corrupt_transfers(&self) -> u64 {
        self.sources.corrupt.load(Relaxed)
    }
}

/// The cache's way to the neighbours.
pub(crate) struct Locator(pub Weak<Downloads>);

#[async_trait]
impl hearth_cache::Neighbours for Locator {
    async fn locate(&self, request: &Arc<Request>, index: u32, ahead: bool) -> Option<Located> {
        let downloads = self.0.upgrade()?;
        let Sources { settings, lookups, scheduler, .. } = &downloads.sources;
        if ahead && settings.get()?.policy != Policy::Topup {
            return None;
        }
        downloads.cache_growing.notify_one();
        let found =
            lookups.find(scheduler, request, Lookup { index, ahead, ..Lookup::default() }).await?;
        let record = lookups.cache.aged(found.head.clone(), found.age_ms);
        let (id, unshared) = (found.id, found.unshared);
        Some(Located {
            record,
            id,
            unshared,
            swarm: Box::new(SliceSwarm { downloads, request: request.clone(), index, found }),
        })
    }
}

/// The tracker's answer on one slice.
struct SliceSwarm {
    downloads: Arc<Downloads>,
    request: Arc<Request>,
    index: u32,
    found: Box<Found>,
}

#[async_trait]
impl Swarm for SliceSwarm {
    fn has_holders(&self) -> bool {
        !self.found.holders.is_empty()
    }

    async fn download(&self, feed: &Feed) {
        job::run(&self.downloads.sources, &self.request, self.index, &self.found, feed).await;
    }
}

impl Drop for SliceSwarm {
    fn drop(&mut self) {
        if let Some(id) = self.found.id {
            self.downloads.sources.lookups.settle(id);
        }
    }
}
