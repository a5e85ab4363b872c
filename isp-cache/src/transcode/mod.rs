//! Stores or transcodes, whichever is cheaper.
//!
//! The [`Transcoder`] is the cache's upstream. It answers a request for a lower rung with a derived
//! segment made from the top one, or passes it on. The cache stores, hashes and shares a derived
//! segment like any object. Once a slot, the strategy tells the store what is worth keeping.

mod answer;
mod costs;
mod derive;
mod ffmpeg;
mod job;
mod ledger;
mod plan;
mod pool;
mod reason;
mod rungs;
mod settings;
mod status;
mod wanted;

use std::num::NonZeroUsize;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock, Weak};
use std::time::{Duration, Instant};

use async_trait::async_trait;
use hearth_cache::{Cache, Request, Upstream};
use hearth_http::tasks::blocking;
use hearth_origin::catalog::Standing;
use hearth_origin::{Outbound, Reply};
use hearth_policy::eviction::Worth;
use hearth_store::SliceId;
use http::{Method, StatusCode};
use http_body_util::BodyExt;
use lru::LruCache;
use parking_lot::{Mutex, RwLock};

use self::derive::Outcome;
use self::ledger::{Action, Demand, Ledger};
use self::pool::Pool;
use self::rungs::Rungs;
pub(crate) use self::settings::{Keys, Settings};
pub(crate) use self::status::Status;
use self::wanted::RungRequest;

/// How long the version of a dropped segment is remembered, for a player that resumes it.
const RESUMABLE_FOR: Duration = Duration::from_secs(300);
const MOST_RESUMABLE: NonZeroUsize = NonZeroUsize::new(100_000).unwrap();

/// Running totals, for the segments of ladders at origins that are transcoded.
#[derive(Default)]
struct Counts {
    transcoded: AtomicU64,
    rescued: AtomicU64,
    misses: AtomicU64,
    fetched_bytes: Arc<AtomicU64>,
    refused: [AtomicU64; reason::NAMES.len()],
}

/// The parts of the node that are made after the transcoder.
struct NodeHandles {
    cache: Weak<Cache>,
    is_on_routers: Box<dyn Fn(SliceId) -> bool + Send + Sync>,
}

pub(crate) struct Transcoder {
    inner: Arc<dyn Upstream>,
    node: OnceLock<NodeHandles>,
    settings: RwLock<Arc<Settings>>,
    pool: Pool,
    rungs: Rungs,
    ledger: Mutex<Ledger>,
    dropped: Mutex<LruCache<SliceId, Instant>>,
    counts: Counts,
}

impl Transcoder {
    /// Passes everything on to `inner` until it is configured and started.
    pub fn new(inner: Arc<dyn Upstream>) -> Arc<Self> {
        let (node, settings, ledger, counts) = Default::default();
        let (pool, rungs) = (Pool::new(), Rungs::new());
        let dropped = Mutex::new(LruCache::sparse(MOST_RESUMABLE));
        Arc::new(Self { inner, node, settings, pool, rungs, ledger, dropped, counts })
    }

    pub fn configure(&self, settings: &Settings) {
        self.pool.resize(settings.keys.workers());
        *self.settings.write() = Arc::new(settings.clone());
        self.ledger.lock().retain_covered(settings);
    }

    /// Sets it to work for `cache`, whose upstream it is.
    pub fn start(
        self: &Arc<Self>,
        cache: &Arc<Cache>,
        is_on_routers: impl Fn(SliceId) -> bool + Send + Sync + 'static,
    ) {
        let is_on_routers = Box::new(is_on_routers);
        let _ = self.node.set(NodeHandles { cache: Arc::downgrade(cache), is_on_routers });
        self.ledger.lock().set_capacity(cache.store.usage().capacity);
        tokio::spawn(self.clone().plan_each_slot(cache.clone()));
    }

    /// Whether the slice was dropped so lately that a player may still come for the rest of it.
    pub fn has_just_dropped(&self, id: SliceId) -> bool {
        self.dropped.lock().peek(&id).is_some_and(|when| when.elapsed() < RESUMABLE_FOR)
    }

    /// Whether its strategy decides what becomes of the object at `key`.
    pub fn covers_key(&self, key: &str) -> bool {
        self.settings.read().covers_key(key)
    }

    fn settings(&self) -> Arc<Settings> {
        self.settings.read().clone()
    }

    fn is_on_routers(&self, id: SliceId) -> bool {
        self.node.get().is_some_and(|node| (node.is_on_routers)(id))
    }

    /// What a request for a rung of `standing` weighs. `length` is the segment's, if known.
    fn demand<'a>(
        &self,
        request: &'a Request,
        standing: &Standing,
        length: Option<u64>,
    ) -> Demand<'a> {
        let step = request.place.as_ref().and_then(|place| place.step);
        let seconds = step.map_or(0.0, |step| step.duration.as_secs_f64());
        let size = length.map_or(standing.bitrate.bytes_per_second() * seconds, |it| it as f64);
        let scale = size / standing.bitrate.bytes_per_second();
        let rung =
            step.filter(|_| !standing.is_top()).and_then(|it| self.rungs.known(it.rendition));
        Demand {
            key: &request.target.key,
            asked: request.playback.asked,
            is_live: request.place.as_ref().is_some_and(|place| place.is_live()),
            facts: plan::Facts {
                segment: standing.segment,
                is_top: standing.is_top(),
                rungs: standing.rungs,
                size,
                top_size: standing.top_bitrate.bytes_per_second() * scale,
                ladder_size: standing.ladder_bitrate.bytes_per_second() * scale,
                work: match rung {
                    Some(Ok(rung)) => plan::Work::Measured(rung.effort().cpu.as_secs_f64()),
                    Some(Err(reason)) if reason.is_lasting() => plan::Work::Impossible,
                    _ => plan::Work::Unknown,
                },
            },
        }
    }

    /// Asks the origin for a segment of a ladder, and counts what it sends.
    async fn fetch(&self, outbound: Outbound) -> Outcome {
        let for_a_player = !outbound.is_own() && outbound.method == Method::GET;
        let reply = self.inner.send(outbound).await?;
        let from_start = reply.status == StatusCode::OK
            || reply
                .headers
                .get("content-range")
                .is_some_and(|it| it.as_bytes().starts_with(b"bytes 0-"));
        self.counts.misses.fetch_add(u64::from(for_a_player && from_start), Relaxed);
        let fetched = self.counts.fetched_bytes.clone();
        let body = reply.body.inspect_frame(move |frame| {
            fetched.fetch_add(frame.data_ref().map_or(0, |data| data.len() as u64), Relaxed);
        });
        Ok(Reply { body: body.boxed_unsync(), ..reply })
    }

    async fn plan_each_slot(self: Arc<Self>, cache: Arc<Cache>) {
        let mut began = Instant::now();
        loop {
            tokio::time::sleep(self.settings().keys.slot.0).await;
            let elapsed = std::mem::replace(&mut began, Instant::now()).elapsed();
            let (transcoder, cache_now) = (self.clone(), cache.clone());
            let plan = move || {
                let settings = transcoder.settings();
                let delivered = hearth_daemon::page::total(cache_now.counters.delivered.read());
                let (ledger, usage) = (&transcoder.ledger, cache_now.store.usage());
                let slot = ledger.lock().close_slot(&settings.keys, elapsed, delivered, &usage);
                let plan = slot.plan(&settings.keys);
                ledger.lock().follow(&settings.keys, plan, transcoder.pool.jobs().cpu_seconds)
            };
            for (key, action) in blocking(plan).await.unwrap_or_default() {
                self.carry_out(&cache, &key, action).await;
            }
        }
    }

    async fn carry_out(&self, cache: &Arc<Cache>, key: &str, action: Action) {
        let Some(object) = cache.version_at(key).await else { return };
        for id in object.slice_ids().await {
            let store = cache.store.clone();
            match action {
                Action::Keep => store.rate(id, Worth::UNRATED),
                Action::Demote => store.rate(id, Worth::SURPLUS),
                Action::Drop => {
                    self.dropped.lock().put(id, Instant::now());
                    blocking(move || store.evict(id)).await;
                }
            }
        }
    }
}

#[async_trait]
impl Upstream for Transcoder {
    async fn send(&self, outbound: Outbound) -> Outcome {
        let settings = self.settings();
        let covered =
            self.node.get().filter(|_| settings.covers(&outbound.target.origin.spec.name));
        let placed = covered.and_then(|node| {
            let cache = node.cache.upgrade()?;
            let place = cache.catalog.place(&outbound.target, 0)?;
            Some((place.standing()?, place, cache))
        });
        let Some((standing, place, cache)) = placed else { return self.inner.send(outbound).await };
        let behind = cache.request_behind(&outbound, &place);
        if let Some((request, _)) = &behind {
            let demand = self.demand(request, &standing, None);
            self.ledger.lock().enter(&settings.keys, &demand);
        }
        match behind.filter(|_| !standing.is_top() && !outbound.is_own()) {
            Some((request, start)) => {
                let wanted = RungRequest { cache, settings, request, place, standing };
                self.answer(&wanted, outbound, start).await
            }
            None => self.fetch(outbound).await,
        }
    }

    fn opened(&self, request: &Request, length: Option<u64>) {
        self.inner.opened(request, length);
        let settings = self.settings.read();
        if settings.covers(&request.target.origin.spec.name)
            && !request.is_own()
            && let Some(standing) = request.place.as_ref().and_then(|place| place.standing())
        {
            let demand = self.demand(request, &standing, length);
            self.ledger.lock().count(&settings.keys, &demand);
        }
    }

    fn worth(&self, key: &str) -> Option<Worth> {
        if !self.covers_key(key) {
            return self.inner.worth(key);
        }
        self.ledger.lock().stored(key).then_some(Worth::SURPLUS)
    }
}
