//! Follows the household's players: their buffers, their read-ahead, and what came from where.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::net::IpAddr;
use std::num::NonZeroUsize;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::future::{BoxFuture, FutureExt};
use hearth_cache::{Cache, Request};
use hearth_gateway::Viewings;
use hearth_media::Track;
use hearth_origin::Target;
use hearth_origin::catalog::Place;
use hearth_overlay::message::ToTracker;
use hearth_policy::playhead::Playhead;
use hearth_policy::tier::{ByTier, Tally};
use hearth_policy::units::Rate;
use hearth_policy::{Policy, Theta};
use lru::LruCache;
use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::time::timeout;
use tokio_util::task::AbortOnDropHandle;

use crate::isp::DownlinkMeter;
use crate::settings::SharedSettings;

/// Bounds on the read-ahead that players can order.
const NAMED_AT_ONCE: NonZeroUsize = NonZeroUsize::new(6).unwrap();
const LARGEST_NAMED: u64 = 16 << 20;

/// Tracks followed at once, and titles listed in the status.
const REMEMBERED: NonZeroUsize = NonZeroUsize::new(24).unwrap();

/// A player, and its track or else the extension of the track's files.
type PlayerTrack = (IpAddr, Option<Track>, String);

/// One player on one track of one title.
#[derive(Default)]
struct Viewing {
    playhead: Playhead,
    /// Its last request, if the stream is live.
    last_live: Option<Arc<Request>>,
    /// By rendition and position. Dropping one stops it.
    reading_ahead: BTreeMap<(u64, u64), AbortOnDropHandle<()>>,
}

pub(crate) struct Household {
    cache: Arc<Cache>,
    settings: SharedSettings,
    downlink: DownlinkMeter,
    started: Instant,
    /// Read-ahead of what players have named.
    named: Mutex<LruCache<PlayerTrack, AbortOnDropHandle<()>>>,
    viewings: Mutex<LruCache<(IpAddr, String, Track), Viewing>>,
    titles: Mutex<LruCache<String, Arc<Tally>>>,
    told: Mutex<ByTier>,
}

impl Household {
    pub fn new(cache: Arc<Cache>, settings: SharedSettings, downlink: DownlinkMeter) -> Self {
        let (viewings, titles) =
            (Mutex::new(LruCache::new(REMEMBERED)), Mutex::new(LruCache::new(REMEMBERED)));
        let named = Mutex::new(LruCache::new(NAMED_AT_ONCE));
        Self {
            cache,
            settings,
            downlink,
            named,
            started: Instant::now(),
            viewings,
            titles,
            told: Mutex::default(),
        }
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

    /// The object of the same origin that the player says it will ask for next.
    fn named_next(&self, request: &Request) -> Option<(Target, Range<u64>)> {
        let (address, bytes) = request.cmcd().next?;
        let target =
            self.cache.origins.target_of(&request.target.urls().next()?.join(&address).ok()?)?;
        let bytes = bytes.start..bytes.end.min(bytes.start.saturating_add(LARGEST_NAMED));
        Arc::ptr_eq(&target.origin, &request.target.origin)
            .then(|| (target.with_token_of(&request.target), bytes))
    }

    /// Reads ahead what the player names, if its manifest does not lead there: it is about to
    /// switch or seek, or has none. That takes the place of what it named before on this track.
    fn read_named(&self, player: IpAddr, request: &Request) {
        let Some((target, bytes)) = self.named_next(request) else { return };
        let listed =
            request.place.as_ref().map(|it| it.upcoming(&self.cache.origins, &request.target, 1));
        let track = (player, request.place.as_ref().map(Place::track), request.target.extension());
        let mut named = self.named.lock();
        if listed.into_iter().flatten().any(|next| next.target.key == target.key) {
            named.pop(&track);
        } else {
            // The last one is what is being played now, and its reader carries that on.
            named.put(track, self.read_ahead(request, target, bytes));
        }
    }

    fn read_ahead(
        &self,
        after: &Request,
        target: Target,
        bytes: Range<u64>,
    ) -> AbortOnDropHandle<()> {
        let (cache, request) = (self.cache.clone(), after.for_upcoming(target));
        AbortOnDropHandle::new(tokio::spawn(async move { cache.read_ahead(request, bytes).await }))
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
        let said = request.cmcd().buffer;
        request.playback.buffer = said;
        let Some((place, step)) =
            request.place.as_ref().and_then(|place| Some((place, place.step?)))
        else {
            return;
        };
        let tops_up = self.settings.get().is_some_and(|settings| settings.policy == Policy::Topup);
        let bitrate = place.bitrate(None).filter(|_| tops_up && place.is_video_segment());
        let ladder = bitrate.map(|_| place.rungs()).unwrap_or_default();
        let line = self.downlink.read().presumed_rate();
        let (buffer, speed_to_climb) = self.with_viewing(player, place, |viewing| {
            let buffer = viewing.playhead.request(step, self.started.elapsed());
            // After a seek or a switch, what was being read ahead would only hold the player up.
            let near = step.position
                ..=step.position.saturating_add(viewing.playhead.segments_ahead().into());
            viewing.reading_ahead.retain(|(rendition, position), _| {
                *rendition == step.rendition && near.contains(position)
            });
            let ladder = ladder.iter().map(|rung| rung.bitrate);
            (buffer, bitrate.and_then(|it| viewing.playhead.speed_to_climb(it, ladder, line)))
        });
        (request.playback.buffer, request.playback.speed_to_climb) =
            (said.or(Some(buffer)), speed_to_climb);
    }

    fn responding(&self, player: IpAddr, request: &Arc<Request>) {
        self.read_named(player, request);
        let Some((place, step)) =
            request.place.as_ref().and_then(|place| Some((place, place.step?)))
        else {
            return;
        };
        self.with_viewing(player, place, |viewing| {
            viewing.last_live = place.is_live().then(|| request.clone());
            // One that has finished is tried again: it may have found no holder, and costs little if it is held.
            viewing.reading_ahead.retain(|_, task| !task.is_finished());
            for next in place.upcoming(
                &self.cache.origins,
                &request.target,
                viewing.playhead.segments_ahead(),
            ) {
                viewing
                    .reading_ahead
                    .entry((step.rendition, next.position))
                    .or_insert_with(|| self.read_ahead(request, next.target, next.bytes));
            }
        });
    }

    /// Gives the neighbours a head start on a live segment that the player is about to learn of.
    fn before_manifest(
        &self,
        player: IpAddr,
        manifest: &Request,
    ) -> Option<BoxFuture<'static, ()>> {
        (!self.downlink.read().is_near() && !manifest.target.is_blocking_reload()).then_some(())?;
        let mut viewings = self.viewings.lock();
        let (viewing, last) = viewings.iter_mut().find_map(|((address, ..), viewing)| {
            let last = viewing.last_live.clone().filter(|_| *address == player)?;
            (last.place.as_ref()?.manifest() == manifest.target.key).then_some((viewing, last))
        })?;
        // Its place in this manifest, which lists more than the one that it was played from.
        let place = self.cache.catalog.place(&last.target, 0).filter(|it| !it.may_grow())?;
        let [next] =
            <[_; 1]>::try_from(place.upcoming(&self.cache.origins, &last.target, 2)).ok()?;
        let Entry::Vacant(entry) =
            viewing.reading_ahead.entry((place.step?.rendition, next.position))
        else {
            return None;
        };
        let (running, ended) = oneshot::channel::<()>();
        let (cache, request) = (self.cache.clone(), last.for_upcoming(next.target));
        entry.insert(AbortOnDropHandle::new(tokio::spawn(async move {
            cache.read_ahead(request, next.bytes).await;
            drop(running);
        })));
        // With no holder it ends at once.
        let left = |said: Duration| {
            (said + place.step?.duration).checked_sub(last.playback.asked.elapsed())
        };
        let said =
            manifest.cmcd().buffer.or_else(|| Some(left(last.cmcd().buffer?).unwrap_or_default()));
        let wait = timeout(viewing.playhead.head_start(said, self.started.elapsed()), ended);
        Some(wait.map(drop).boxed())
    }

    fn assured_rate(&self, request: &Request) -> Option<Rate> {
        let floor = || Some(Theta::default().for_bitrate(request.place.as_ref()?.bitrate(None)?));
        self.downlink.read().rate.or_else(floor)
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
