//! Slows the hits that would lure a player into slow misses, as [`hearth_policy::pacing`] decides.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use hearth_cache::{Cache, Opened, Reader, Request};
use hearth_http::body::{self, Body, next_chunk};
use hearth_http::rules::headers::{CACHE_STATUS, text};
use hearth_origin::Answerer;
use hearth_origin::catalog::{Place, Rung};
use hearth_policy::pacing::limit;
use hearth_policy::tier::Tier;
use hearth_policy::units::Rate;
use http::header::CACHE_CONTROL;
use http::{HeaderValue, Method};
use tokio::time::{Instant, sleep_until, timeout_at};
use url::Url;

use super::Exchange;

/// In the `Cache-Status` of a refused `only-if-cached`: a revalidation would do.
pub(super) const HELD_STALE: &str = "detail=stale";

/// How long a hit waits to learn whether the higher renditions are cached.
const PROBE_TIMEOUT: Duration = Duration::from_millis(250);

/// Pieces a second. Players time a body from its first byte, and a large piece stands in the line's queue.
const PIECES: f64 = 200.0;

impl Exchange {
    /// The most that this hit may be delivered at.
    pub(super) async fn pace(&self) -> Option<Rate> {
        let place = self.request.place.as_ref().filter(|place| place.is_video_segment())?;
        let (speed, current) = (self.request.target.origin.speed()?, place.bitrate(None)?);
        let duration = place.step?.duration;
        let mut deadline = None;
        for rung in place.rungs() {
            let Some(rate) = limit(speed, current, rung.bitrate, duration) else { continue };
            let deadline = *deadline.get_or_insert_with(|| Instant::now() + PROBE_TIMEOUT);
            if Box::pin(timeout_at(deadline, self.is_cached(place, &rung))).await != Ok(Some(true))
            {
                return Some(rate);
            }
        }
        None
    }

    /// Whether this cache or the ISP's has the segment that a climb to `rung` would begin with.
    async fn is_cached(&self, place: &Place, rung: &Rung) -> Option<bool> {
        let cache = &self.gateway.cache;
        let request = |url: &Url| {
            let target = cache.origins.target_of(url)?;
            let mut request = self.request.for_upcoming(target.with_token_of(&self.request.target));
            request.place = None;
            Some(request)
        };
        let counterpart = || cache.catalog.counterpart(&cache.origins, place, rung);
        if counterpart().is_none() {
            let playlist = request(rung.playlist()?)?;
            // Spawned, so that a slow one is there for the next hit.
            tokio::spawn(learn(cache.clone(), Arc::new(playlist))).await.ok()?;
        }
        let segment = request(&counterpart()?)?;
        let held = cache.holds(&segment).await;
        if held || cache.profile.own_tier != Tier::Local {
            return Some(held);
        }
        let mut probe = segment.outbound(Method::HEAD, 0..u64::MAX);
        probe.headers.insert(CACHE_CONTROL, HeaderValue::from_static("only-if-cached"));
        let reply = cache.fetch(probe).await.ok()?.reply;
        let stale =
            text(&reply.headers, CACHE_STATUS).is_some_and(|text| text.ends_with(HELD_STALE));
        Some(stale || matches!(reply.from, Answerer::Isp(Some(_))))
    }
}

/// Has the catalog take in a playlist.
async fn learn(cache: Arc<Cache>, request: Arc<Request>) -> Option<()> {
    // One that cannot be stored is taken in as it is fetched.
    let Opened::Cached(cached) = cache.open(&request, Some(0..u64::MAX)).await.ok()? else {
        return None;
    };
    cached.lease.object.record().head.manifest.then_some(())?;
    let mut reader = Reader::new(cached.lease, request.clone(), 0..u64::MAX, 0, None).uncounted();
    cache.read_manifest(&request.target, reader.read_to_end().await.ok()?).await.map(drop)
}

/// `body`, no faster than `rate`.
pub(super) fn paced(body: Body, rate: Rate) -> Body {
    let (began, most) = (Instant::now(), ((rate.bytes_per_second() / PIECES) as usize).max(1));
    let next = move |(mut body, mut chunk, sent): (Body, Bytes, u64)| async move {
        if chunk.is_empty() {
            let Some(next) = next_chunk(&mut body).await? else { return Ok(None) };
            chunk = next;
        }
        let piece = chunk.split_to(most.min(chunk.len()));
        let sent = sent + piece.len() as u64;
        sleep_until(began + rate.time_for(sent)).await;
        Ok(Some((piece, (body, chunk, sent))))
    };
    body::streamed(futures::stream::try_unfold((body, Bytes::new(), 0), next))
}
