//! Downloading from neighbours, with the ISP node topping up.

mod job;
mod lookup;
mod renditions;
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
use self::renditions::Renditions;
use self::schedule::SharedScheduler;
use crate::isp::IspUpstream;
use crate::neighbours::Neighbours;
use crate::settings::SharedSettings;

pub(crate) struct Downloads {
    /// Woken when the cache is about to grow, and so perhaps to evict.
    pub cache_growing: Arc<Notify>,
    renditions: Renditions,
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
        Self { cache_growing: Arc::default(), renditions: Renditions::default(), sources }
    }

    /// Times that a peer sent bytes which failed verification.
    pub fn corrupt_transfers(&self) -> u64 {
        self.sources.corrupt.load(Relaxed)
    }
}

/// The cache's way to the neighbours.
pub(crate) struct Locator(pub Weak<Downloads>);

impl Locator {
    async fn look_up(&self, request: &Arc<Request>, lookup: Lookup) -> Option<Located> {
        let Lookup { index, ahead, joins, .. } = lookup;
        let downloads = self.0.upgrade()?;
        let Sources { settings, lookups, scheduler, .. } = &downloads.sources;
        if ahead && settings.get()?.policy != Policy::Topup {
            return None;
        }
        downloads.cache_growing.notify_one();
        let place = request.place.as_ref();
        let is_live = request.is_live();
        let with_hashes = lookups.will_share && (is_live || joins);
        let parents = place
            .filter(|_| is_live)
            .map(|it| downloads.renditions.holders(it))
            .unwrap_or_default();
        let lookup = Lookup { with_hashes, parents, ..lookup };
        let found = lookups.find(scheduler, request, lookup).await;
        let holders = found.iter().flat_map(|found| &found.holders).map(|holder| holder.peer);
        // The tracker names no router to itself, and the next segment may be placed here too.
        if !found
            .as_ref()
            .and_then(|found| found.id)
            .is_some_and(|id| lookups.cache.store.contains(id))
        {
            downloads.renditions.note(place, holders.collect(), ahead);
        }
        let found = found?;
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

#[async_trait]
impl hearth_cache::Neighbours for Locator {
    async fn locate(&self, request: &Arc<Request>, index: u32, ahead: bool) -> Option<Located> {
        self.look_up(request, Lookup { index, ahead, ..Lookup::default() }).await
    }

    async fn join(&self, request: &Arc<Request>, index: u32) -> Option<Located> {
        self.look_up(request, Lookup { index, joins: true, ..Lookup::default() }).await
    }

    fn shares(&self) -> bool {
        self.0.upgrade().is_some_and(|downloads| downloads.sources.lookups.will_share)
    }

    fn expects_holders(&self, request: &Request) -> bool {
        let Some((downloads, place)) = self.0.upgrade().zip(request.place.as_ref()) else {
            return true;
        };
        let is_near = downloads.sources.lookups.tracker.downlink.read().is_near();
        is_near || request.is_live() || !downloads.renditions.is_unshared(place)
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

    fn hashes(&self) -> Option<&[u8]> {
        self.found.hashes.as_ref().map(|list| list.as_slice())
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
