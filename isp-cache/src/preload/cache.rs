//! What preloading asks of a cache: to fetch a manifest or a slice, or to read a slice by its id.

use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use hearth_cache::{
    Basis, Cache, Cached, Lease, Opened, Passed, Reader, Request, slice_of, slice_start,
};
use hearth_http::rules::Reason;
use hearth_http::rules::freshness::has_validator;
use hearth_http::rules::headers::{from_pairs, text, varies_on};
use hearth_http::tasks::blocking;
use hearth_policy::token_bucket::TokenBucket;
use hearth_policy::units::Rate;
use hearth_policy::{GROUP_BYTES, SLICE_BYTES};
use hearth_store::{GroupHashes, SliceId, SliceName};
use http::header::{LOCATION, USER_AGENT};
use http::{HeaderName, HeaderValue};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use crate::advice::Cause;
use crate::sighting::Sighting;

const AGENT: HeaderValue = HeaderValue::from_static("hearth-preload/1");

/// Holds all that preloading sends and fetches to one rate.
pub(super) struct Pacer {
    started: Instant,
    /// In KiB.
    bucket: Mutex<(Rate, TokenBucket)>,
}

impl Pacer {
    pub fn new() -> Self {
        Self { started: Instant::now(), bucket: Mutex::new((Rate::ZERO, TokenBucket::new(1, 0))) }
    }

    pub fn set_rate(&self, rate: Rate) {
        let mut bucket = self.bucket.lock();
        if bucket.0 != rate {
            // A few timer ticks' worth, so that a late wake-up costs no rate.
            let per_second = (rate.bytes_per_second() / 1024.0) as u32;
            *bucket = (rate, TokenBucket::new(per_second, per_second / 100));
        }
    }

    /// Group by group, so that a whole slice does not hold up the fills beside it.
    pub async fn take(&self, bytes: usize) {
        for start in (0..bytes).step_by(GROUP_BYTES) {
            let kib = (bytes - start).min(GROUP_BYTES).div_ceil(1024) as u32;
            let debt = self.bucket.lock().1.charge(kib, self.started.elapsed());
            if !debt.is_zero() {
                tokio::time::sleep(debt).await;
            }
        }
    }
}

/// A manifest, or one slice of a file, to bring into the cache.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Wanted {
    pub path: String,
    pub headers: Vec<(String, String)>,
    pub index: u32,
}

/// What it turned out to be.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Object {
    Manifest(ByteBuf),
    Video(Video),
    Moved(String),
}

/// One slice, and what it tells of its file.
#[derive(Serialize, Deserialize)]
pub(super) struct Video {
    pub sighting: Sighting,
    pub version: u64,
    pub length: u64,
    pub has_validator: bool,
    /// Whether the origin had to send it.
    pub is_new: bool,
}

/// The error names the cause, and quotes no URL.
pub(super) async fn fetch(cache: &Arc<Cache>, wanted: Wanted) -> Result<Object, String> {
    let target = cache.origins.route(None, &wanted.path).map_err(|error| error.to_string())?;
    if !target.origin.spec.preload {
        return Err(not_allowed(&target.origin.spec.name));
    }
    let mut headers = from_pairs(&wanted.headers);
    headers.entry(USER_AGENT).or_insert(AGENT);
    let place = cache.catalog.place(&target, 0);
    let request = Arc::new(Request::new(target.clone(), headers, None).own(target, place));
    let bytes = slice_start(wanted.index)..slice_start(wanted.index) + SLICE_BYTES as u64;
    let opened = cache.open(&request, Some(bytes.clone())).await;
    match opened.map_err(|failure| failure.to_string())? {
        Opened::Cached(Cached { lease, .. }) if lease.object.record().head.manifest => {
            let mut reader = Reader::new(lease, request.clone(), 0..u64::MAX, 1, None).uncounted();
            let body = reader.read_to_end().await.map_err(|failure| failure.to_string())?;
            manifest(cache.read_manifest(&request.target, body).await)
        }
        Opened::Cached(cached) => {
            // Only the operator can know what players send.
            let is_given =
                |name: &HeaderName| wanted.headers.iter().any(|(given, _)| name == given.as_str());
            match varies_on(&cached.lease.object.record().head).iter().all(is_given) {
                true => video(request, cached, bytes).await.map(Object::Video),
                false => Err(not_shared(Reason::Vary)),
            }
        }
        Opened::Reply(passed) => {
            let Passed { fetched, reason, .. } = *passed;
            let status = fetched.reply.status;
            match text(&fetched.reply.headers, LOCATION).filter(|_| status.is_redirection()) {
                Some(location) => Ok(Object::Moved(location.to_owned())),
                None if !status.is_success() => Err(format!("the origin answers {status}")),
                None if fetched.is_manifest => manifest(fetched.manifest),
                None => Err(not_shared(reason)),
            }
        }
        Opened::Bypass(reason) => Err(not_shared(reason)),
        Opened::NotCached => Err(not_shared(Reason::NoStore)),
    }
}

pub(super) fn not_allowed(origin: &str) -> String {
    format!("the origin {origin} does not allow it; set `preload = true` under [origins.{origin}]")
}

fn not_shared(reason: Reason) -> String {
    format!("it cannot be shared ({}). {}", reason.name(), Cause::Rule(reason).advice())
}

fn manifest(body: Option<hearth_cache::ManifestBody>) -> Result<Object, String> {
    let text = body.ok_or("a manifest is too large")?.text;
    Ok(Object::Manifest(Vec::from(text).into()))
}

async fn video(request: Arc<Request>, cached: Cached, bytes: Range<u64>) -> Result<Video, String> {
    let (object, index) = (cached.lease.object.clone(), slice_of(bytes.start));
    let is_new = cached.basis == Basis::Fetched || !object.has_slice(index).await;
    let mut reader = Reader::new(cached.lease, request.clone(), bytes, 2, None).uncounted();
    // A reply that states no length is read on only while someone wants its end.
    let to_the_end =
        object.record().head.length.is_none().then(|| Lease::new(object.clone(), &(0..u64::MAX)));
    let length =
        object.length().await.ok_or("a file states no length, and is cut short or too long")?;
    drop(to_the_end);
    let body = reader.read_to_end().await.map_err(|failure| failure.to_string())?;
    let hashes = blocking(move || GroupHashes::of(&body)).await.ok_or("the node is stopping")?;
    let (id, head) = (hashes.id(SliceName { key: &object.key, index }), &object.record().head);
    let sighting =
        Sighting::of(&request, &object.key, head, index, id).filter(|it| it.slice.bytes > 0);
    let sighting = sighting.ok_or("a file is empty, live, or transcoded by this node")?;
    Ok(Video {
        sighting,
        version: head.version,
        length,
        has_validator: has_validator(head),
        is_new,
    })
}

/// A slice's verified bytes.
pub(super) async fn read(cache: &Arc<Cache>, id: SliceId) -> Option<Vec<u8>> {
    let mut slice = cache.share(id).await?;
    let hashes = slice.hashes().await?;
    let mut body = Vec::with_capacity(hashes.slice_length());
    while body.len() < hashes.slice_length() {
        let first = body.len() / GROUP_BYTES;
        body.extend_from_slice(&slice.read(first as u32..hashes.groups()).await?);
    }
    Some(body)
}
