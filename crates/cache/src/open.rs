//! Finding an object's current version: freshness, tokens, and one fetch for all who ask at once.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hearth_policy::shard;
use http::header::{AUTHORIZATION, IF_MODIFIED_SINCE, IF_NONE_MATCH};
use http::{HeaderName, HeaderValue, Method, StatusCode};
use tokio::sync::watch;

use super::{Cache, Fetched, Located, Object, Request, noted_in, run, slice_of, table_key};
use hearth_http::Failure;
use hearth_origin::Answerer;
use hearth_origin::Target;
use hearth_origin::catalog::Place;
use hearth_policy::tier::Tier;

/// How long a key that proved uncacheable is passed straight through.
const UNCACHEABLE_FOR: Duration = Duration::from_secs(5);

/// Why an object may be served.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Basis {
    /// It was here and fresh.
    Fresh,
    /// Upstream has just confirmed it.
    Revalidated,
    /// It is being fetched for this request.
    Fetched,
    /// It is being fetched for another.
    Collapsed,
    /// Upstream failed, and the origin allows stale content then.
    Stale,
}

/// How a request is to be answered.
pub enum Opened {
    /// From the cache. `located` is the tracker's word on the first slice wanted.
    Object { object: Arc<Object>, basis: Basis, located: Option<Located> },
    /// With this reply, which is not for storing. `ranged` if it answers a range of the cache's choosing.
    Reply { fetched: Box<Fetched>, ranged: bool },
    /// By passing the request through.
    Bypass,
    /// With a 504, since it said `only-if-cached`.
    NotCached,
}

/// How a fetch ended for those who waited: an object, or `None` if each must ask for itself.
pub(super) type Flight = watch::Receiver<Option<Result<Option<Arc<Object>>, Failure>>>;

/// Ends a flight. If its leader is cancelled, a waiter takes over.
struct Leading<'a> {
    cache: &'a Cache,
    key: &'a str,
}

impl Drop for Leading<'_> {
    fn drop(&mut self) {
        let flight = self.cache.flights.lock().remove(self.key);
        drop(flight);
    }
}

impl Cache {
    /// Whether a request must go to the origin untouched by any cache.
    pub fn must_bypass(&self, request: &Request) -> bool {
        let target = &request.target;
        let noted = noted_in(&mut self.tables.lock().uncacheable, &target.key).copied();
        request.directives.no_store
            || request.headers.contains_key(AUTHORIZATION)
            || noted.is_some_and(|when| when.elapsed() < UNCACHEABLE_FOR)
            || target.has_extension("key")
            || target.is_private()
            || self.catalog.is_secret(target)
    }

    pub fn note_uncacheable(&self, target: &Target) {
        self.tables.lock().uncacheable.put(table_key(&target.key), Instant::now());
    }

    /// Forgets the object at `target`, which an unsafe request may have changed.
    pub async fn invalidate(self: &Arc<Self>, target: &Target) {
        if self.tables.lock().variants.contains(&table_key(&target.key)) {
            let scope = hearth_store::Scope::Key(target.key.clone());
            self.purge(vec![hearth_store::Purge { scope, at_ms: i64::MAX }]).await;
        } else if let Some(object) = self.current(&target.key).await {
            object.discard().await;
        }
    }

    /// Whether this cache has a version of the object, even a stale one.
    pub async fn holds(self: &Arc<Self>, request: &Request) -> bool {
        self.current(&self.key_for(request)).await.is_some()
    }

    /// The version at hand, if `request` may have it without asking upstream.
    pub(super) async fn fresh(self: &Arc<Self>, request: &Request) -> Option<Arc<Object>> {
        self.current(&self.key_for(request)).await.filter(|object| {
            let record = object.record();
            let personal = record.head.manifest && request.target.has_token();
            let continued = request.continues() == Some(record.head.version);
            !personal && (continued || request.directives.accept(&record, self.clock.now_ms()))
        })
    }

    /// Decides how to answer `request`, which wants `bytes` first; with `None` nothing is fetched.
    pub async fn open(
        self: &Arc<Self>,
        request: &Arc<Request>,
        bytes: Option<Range<u64>>,
    ) -> Result<Opened, Failure> {
        // A look-up opens one byte, and is no demand.
        let from_start = bytes.as_ref().is_some_and(|bytes| bytes.start == 0 && bytes.end > 1);
        let opened = self.find(request, bytes).await?;
        if let Opened::Object { object, .. } = &opened {
            let head = &object.record().head;
            if head.derived.is_some() && request.forbids_transform() {
                return Ok(Opened::Bypass);
            }
            if from_start {
                self.upstream.opened(request, head.length);
            }
        }
        Ok(opened)
    }

    async fn find(
        self: &Arc<Self>,
        request: &Arc<Request>,
        bytes: Option<Range<u64>>,
    ) -> Result<Opened, Failure> {
        if self.must_bypass(request) {
            return Ok(Opened::Bypass);
        }
        match self.hit(request).await {
            Some(opened) => opened,
            None => Box::pin(self.find_upstream(request, bytes)).await,
        }
    }

    async fn hit(self: &Arc<Self>, request: &Request) -> Option<Result<Opened, Failure>> {
        let object = self.fresh(request).await?;
        if object.is_endless() && request.continues().is_none() {
            return Some(Ok(Opened::Bypass));
        }
        Some(self.admit(request, object, Basis::Fresh).await)
    }

    /// Leads the fetch of the current version, or waits for it.
    async fn find_upstream(
        self: &Arc<Self>,
        request: &Arc<Request>,
        bytes: Option<Range<u64>>,
    ) -> Result<Opened, Failure> {
        let (mut first, mut waited) = (true, false);
        loop {
            if !std::mem::take(&mut first)
                && let Some(opened) = self.hit(request).await
            {
                return opened;
            }
            if request.directives.only_if_cached {
                return Ok(Opened::NotCached);
            }
            let Some(bytes) = bytes.clone() else { return Ok(Opened::Bypass) };
            let key = self.key_for(request);
            let (outcome, own_flight) = watch::channel(None);
            let mut flight =
                self.flights.lock().entry(key.to_string()).or_insert(own_flight.clone()).clone();
            if flight.same_channel(&own_flight) {
                let _leading = Leading { cache: self, key: &key };
                // The last flight may have landed between the look and the lock.
                if let Some(object) = self.fresh(request).await {
                    drop(_leading);
                    drop(outcome);
                    return self.admit(request, object, Basis::Collapsed).await;
                }
                let opened = self.refresh(request, bytes).await;
                outcome.send_replace(Some(match &opened {
                    Ok(Opened::Object { object, .. }) => Ok(Some(object.clone())),
                    Ok(_) => Ok(None),
                    Err(failure) => Err(failure.clone()),
                }));
                return opened;
            }
            let Ok(outcome) = flight.wait_for(Option::is_some).await.map(|outcome| outcome.clone())
            else {
                continue;
            };
            let Some(object) = outcome.transpose()?.flatten() else {
                return self.refresh(request, bytes).await;
            };
            let head = &object.record().head;
            if object.key != *self.key_for(request) || head.manifest && request.target.has_token() {
                return self.refresh(request, bytes).await;
            }
            // What must be revalidated for each request is good only if its fetch began after ours.
            if std::mem::replace(&mut waited, true)
                || head.lifetime_ms > 0 && !request.directives.no_cache
            {
                return self.admit(request, object, Basis::Collapsed).await;
            }
        }
    }

    /// Serves `object` if the origin accepts the viewer's token. If not, the origin gives its own answer.
    async fn admit(
        &self,
        request: &Request,
        object: Arc<Object>,
        basis: Basis,
    ) -> Result<Opened, Failure> {
        let accepted = self.token_is_accepted(request).await?;
        Ok(if accepted { Opened::Object { object, basis, located: None } } else { Opened::Bypass })
    }

    /// Whether the origin lets this viewer have the object, by a recent verdict or a new one.
    pub async fn token_is_accepted(&self, request: &Request) -> Result<bool, Failure> {
        let target = &request.target;
        if !target.is_guarded() {
            return Ok(true);
        }
        let kept_for = Duration::from_millis(target.origin.spec.token_ttl_ms);
        if self
            .tables
            .lock()
            .verdicts
            .get(&target.verdict_key())
            .is_some_and(|when| when.elapsed() < kept_for)
        {
            return Ok(true);
        }
        Box::pin(self.ask_about_token(request)).await
    }

    async fn ask_about_token(&self, request: &Request) -> Result<bool, Failure> {
        let mut status =
            self.upstream.send(request.outbound(Method::HEAD, 0..u64::MAX)).await?.status;
        // Some origins have no HEAD, and some signatures cover the method.
        if matches!(status.as_u16(), 403 | 405 | 501) {
            status = self.upstream.send(request.outbound(Method::GET, 0..1)).await?.status;
        }
        if status.is_success() {
            self.note_accepted(&request.target);
        }
        Ok(status.is_success())
    }

    fn note_accepted(&self, target: &Target) {
        if target.is_guarded() {
            self.tables.lock().verdicts.put(target.verdict_key(), Instant::now());
        }
    }

    /// Asks the tracker, and failing that upstream, for the current version.
    async fn refresh(
        self: &Arc<Self>,
        request: &Arc<Request>,
        bytes: Range<u64>,
    ) -> Result<Opened, Failure> {
        let earlier = self.current(&self.key_for(request)).await;
        let is_manifest = match &earlier {
            Some(object) => object.record().head.manifest,
            None => shard::is_manifest(&request.target.key),
        };
        if !is_manifest
            && let Some(located) = self.locate(request, slice_of(bytes.start), false).await
        {
            self.note_accepted(&request.target);
            let object = self.adopt_located(request, slice_of(bytes.start), &located).await;
            let same = earlier.is_some_and(|earlier| Arc::ptr_eq(&earlier, &object));
            let basis = if same { Basis::Revalidated } else { Basis::Fetched };
            return Ok(Opened::Object { object, basis, located: Some(located) });
        }

        let earlier = earlier.filter(|_| !(is_manifest && request.target.has_token()));
        let asked = if is_manifest { 0..u64::MAX } else { run::bytes_to_ask(&bytes) };
        let condition = earlier.as_deref().and_then(condition_on);
        let conditional = condition.is_some();
        let fetch = || {
            let mut outbound = request.outbound(Method::GET, asked.clone());
            outbound.headers.extend(condition.clone());
            self.fetch(outbound)
        };
        let began = Instant::now();
        let fetched = match fetch().await {
            // Readers resume a body that breaks off later, but this one has no reader yet.
            Err(Failure::Truncated) => fetch().await,
            fetched => fetched,
        };
        let failed = fetched
            .as_ref()
            .map_or(true, |fetched| matches!(fetched.reply.status.as_u16(), 429 | 500 | 502..=504));
        if let Some(object) = earlier.as_ref().filter(|_| failed)
            && request.directives.accept_on_error(&object.record(), self.clock.now_ms())
            && self.token_is_accepted(request).await == Ok(true)
        {
            return Ok(Opened::Object {
                object: object.clone(),
                basis: Basis::Stale,
                located: None,
            });
        }
        let fetched = fetched?;
        let status = fetched.reply.status;
        if let Some(object) =
            earlier.as_ref().filter(|_| conditional && status == StatusCode::NOT_MODIFIED)
        {
            let Some(record) = self.renewed(request, &object.record(), &fetched.reply) else {
                object.discard().await;
                return Ok(Opened::Bypass);
            };
            self.note_accepted(&request.target);
            return Ok(Opened::Object {
                object: self.adopt(request, record).await,
                basis: Basis::Revalidated,
                located: None,
            });
        }

        let fits = fetched.extent.filter(|extent| run::can_fill_from(extent, asked.start));
        let record = fits.and_then(|_| self.storable(request, &fetched));
        let from_origin = matches!(fetched.reply.from, Answerer::Origin { .. });
        let gone = matches!(status, StatusCode::NOT_FOUND | StatusCode::GONE)
            && !request.target.is_guarded();
        if let Some(object) = earlier {
            let head = &object.record().head;
            // A segment can change within the second that a date names. A large file is left to
            // its validators, or an origin that ignores conditions would cut its viewers off.
            let dated = head.header("etag").is_none_or(|tag| tag.starts_with(b"W/"))
                && head.slice_length(1) == Some(0);
            let reused = record.as_ref().is_some_and(|record| record.head.version == head.version);
            if gone || reused && conditional && from_origin && dated {
                object.discard().await;
            }
        }
        let (Some(record), Some(extent)) = (record, fits) else {
            return Ok(Opened::Reply {
                fetched: Box::new(fetched),
                ranged: asked != (0..u64::MAX),
            });
        };
        self.note_accepted(&request.target);
        let object = self.adopt(request, record).await;
        object.commit_to_version();
        let mut reply = fetched.reply;
        // Without a length it may be coming at the encoder's pace, which says nothing of the origin.
        let is_video = request.place.as_ref().is_some_and(Place::is_video_segment);
        if let Some(end) = extent.end.filter(|_| is_video && reply.tier() == Tier::Origin) {
            reply.body = request.target.origin.timed(reply.body, end - extent.start, began);
        }
        run::start(&object, reply, extent, asked.start, None);
        Ok(Opened::Object { object, basis: Basis::Fetched, located: None })
    }

    /// Adopts the tracker's record. A held slice with another id shows that all held ones are outdated.
    pub(super) async fn adopt_located(
        self: &Arc<Self>,
        request: &Request,
        index: u32,
        located: &Located,
    ) -> Arc<Object> {
        let object = self.adopt(request, located.record.clone()).await;
        if located.id.is_none()
            || object.slice_id(index).await.is_none_or(|held| Some(held) == located.id)
        {
            return object;
        }
        object.discard().await;
        self.adopt(request, located.record.clone()).await
    }
}

/// The header that makes a request conditional on the version held, if that has a validator.
fn condition_on(object: &Object) -> Option<(HeaderName, HeaderValue)> {
    let record = object.record();
    let validator = |name| HeaderValue::from_bytes(record.head.header(name)?).ok();
    let condition = validator("etag").map(|tag| (IF_NONE_MATCH, tag));
    condition.or_else(|| validator("last-modified").map(|date| (IF_MODIFIED_SINCE, date)))
}
