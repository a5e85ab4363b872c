//! Follows the household's players: their buffers, their read-ahead, and what came from where.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Instant;

use hearth_cache::{Cache, Request};
use hearth_gateway::Viewings;
use hearth_media::Track;
use hearth_origin::catalog::Place;
use hearth_overlay::message::ToTracker;
use hearth_policy::playhead::Playhead;
use hearth_policy::tier::{ByTier, Tally};
use lru::LruCache;
use parking_lot::Mutex;
use tokio_util::task::AbortOnDropHandle;

/// Tracks followed at once, and titles listed in the status.
const REMEMBERED: NonZeroUsize = NonZeroUsize::new(24).unwrap();

/// One player on one track of one title.
#[derive(Default)]
struct Viewing {
    playhead: Playhead,
    /// By rendition and position. Dropping one stops it.
    reading_ahead: BTreeMap<(u64, u64), AbortOnDropHandle<()>>,
}

pub(crate) struct Household {
    cache: Arc<Cache>,
    started: Instant,
    viewings: Mutex<LruCache<(IpAddr, String, Track), Viewing>>,
    titles: Mutex<LruCache<String, Arc<Tally>>>,
    told: Mutex<ByTier>,
}

impl Household {
    pub fn new(cache: Arc<Cache>) -> Self {
        let (viewings, titles) =
            (Mutex::new(LruCache::new(REMEMBERED)), Mutex::new(LruCache::new(REMEMBERED)));
        Self { cache, started: Instant::now(), viewings, titles, told: Mutex::default() }
    }

    /// The titles watched lately, the latest first. They are never written to disk or to the log.
    pub fn watched(&self) -> Vec<(String, ByTier)> {
        let titles = self.titles.lock();
        let tallies = titles.iter().map(|(title, tally)| (title.clone(), tally.read()));
        tallies.filter(|(_, bytes)| *bytes != ByTier::default()).collect()
    }

    /// What the tracker has yet to hear of the bytes that did not come from it.
    pub fn tally_news(&self) -> Option<ToTracker> {
        let now = self.cache.counters.delivered.read();
        let told = std::mem::replace(&mut *self.told.lock(), now);
        let (local, peer) = (now.local - told.local, now.peer - told.peer);
        (local + peer > 0).then_some(ToTracker::Tally { local, peer })
    }

    fn with_viewing<T>(
        &self,
        player: IpAddr,
        place: &Place,
        act: impl FnOnce(&mut Viewing) -> T,
    ) -> T {
        act(self
            .viewings
            .lock()
            .get_or_insert_mut((player, place.title().to_owned(), place.track()), Viewing::default))
    }
}

impl Viewings for Household {
    fn requested(&self, player: IpAddr, request: &mut Request) {
        let title = match &request.place {
            Some(place) => place.title().to_owned(),
            None => self.cache.catalog.title_of_manifest(&request.target),
        };
        request.playback.tally =
            Some(self.titles.lock().get_or_insert(title, Arc::default).clone());
        let Some((place, step)) =
            request.place.as_ref().and_then(|place| Some((place, place.step?)))
        else {
            return;
        };
        let buffer = self.with_viewing(player, place, |viewing| {
            let buffer = viewing.playhead.request(step, self.started.elapsed());
            // After a seek or a switch, what was being read ahead would only hold the player up.
            let near = step.position
                ..=step.position.saturating_add(viewing.playhead.segments_ahead().into());
            viewing.reading_ahead.retain(|(rendition, position), _| {
                *rendition == step.rendition && near.contains(position)
            });
            buffer
        });
        request.playback.buffer = Some(buffer);
    }

    fn responding(&self, player: IpAddr, request: &Arc<Request>) {
        let Some((place, step)) =
            request.place.as_ref().and_then(|place| Some((place, place.step?)))
        else {
            return;
        };
        self.with_viewing(player, place, |viewing| {
            // One that has finished is tried again: it may have found no holder, and costs little if it is held.
            viewing.reading_ahead.retain(|_, task| !task.is_finished());
            for next in place.upcoming(
                &self.cache.origins,
                &request.target,
                viewing.playhead.segments_ahead(),
            ) {
                viewing.reading_ahead.entry((step.rendition, next.position)).or_insert_with(|| {
                    let (cache, request) = (self.cache.clone(), request.for_upcoming(next.target));
                    AbortOnDropHandle::new(tokio::spawn(async move {
                        cache.read_ahead(request, next.bytes).await
                    }))
                });
            }
        });
    }

    fn delivered(&self, player: IpAddr, request: &Request) {
        if let Some((place, step)) =
            request.place.as_ref().and_then(|place| Some((place, place.step?)))
        {
            self.with_viewing(player, place, |viewing| {
                viewing.playhead.delivered(step, self.started.elapsed())
            });
        }
    }
}
