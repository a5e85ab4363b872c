//! What preloading asks of a cache: to fetch an object, or to read a slice by its id.

use std::sync::Arc;
use std::time::Instant;

use hearth_cache::{Basis, Cache, Cached, Opened, Passed, Reader, Request};
use hearth_http::rules::Reason;
use hearth_http::rules::headers::{from_pairs, text};
use hearth_http::tasks::blocking;
use hearth_policy::SLICE_BYTES;
use hearth_policy::token_bucket::TokenBucket;
use hearth_policy::units::Rate;
use hearth_store::{GroupHashes, SliceId, SliceName};
use http::HeaderValue;
use http::header::{LOCATION, USER_AGENT};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use crate::advice::Cause;
use crate::sighting::Sighting;

const AGENT: HeaderValue = HeaderValue::from_static("hearth-preload/1");

/// The largest object: its slices' names must fit a message between nodes.
const LARGEST: u64 = 64 << 30;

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

    pub async fn take(&self, bytes: usize) {
        let debt = self.bucket.lock().1.charge(bytes.div_ceil(1024) as u32, self.started.elapsed());
        if !debt.is_zero() {
            tokio::time::sleep(debt).await;
        }
    }
}

/// One object to bring into the cache.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Wanted {
    pub path: String,
    pub headers: Vec<(String, String)>,
    /// Whether it is enough to learn that it is video.
    pub is_probe: bool,
}

/// What it turned out to be.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Object {
    Manifest(ByteBuf),
    /// Its slices, and the bytes that the origin sent for them now.
    Video(Vec<Sighting>, u64),
    Moved(String),
}

/// The error names the cause, and quotes no URL.
pub(super) async fn fetch(
    cache: &Arc<Cache>,
    pacer: &Pacer,
    wanted: Wanted,
) -> Result<Object, String> {
    let target = cache.origins.route(None, &wanted.path).map_err(|error| error.to_string())?;
    if !target.origin.spec.preload {
        return Err(not_allowed(&target.origin.spec.name));
    }
    let mut headers = from_pairs(&wanted.headers);
    headers.entry(USER_AGENT).or_insert(AGENT);
    let place = cache.catalog.place(&target, 0);
    let request = Arc::new(Request::new(target.clone(), headers, None).own(target, place));
    let opened = cache.open(&request, Some(0..u64::MAX)).await;
    match opened.map_err(|failure| failure.to_string())? {
        Opened::Cached(Cached { lease, .. }) if lease.object.record().head.manifest => {
            let mut reader = Reader::new(lease, request.clone(), 0..u64::MAX, 1, None).uncounted();
            let body = reader.read_to_end().await.map_err(|failure| failure.to_string())?;
            manifest(cache.read_manifest(&request.target, body).await)
        }
        Opened::Cached(_) if wanted.is_probe => Ok(Object::Video(Vec::new(), 0)),
        Opened::Cached(cached) => video(pacer, request, cached).await,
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

async fn video(pacer: &Pacer, request: Arc<Request>, cached: Cached) -> Result<Object, String> {
    let object = cached.lease.object.clone();
    let is_new = cached.basis == Basis::Fetched || !object.is_whole().await;
    let mut reader = Reader::new(cached.lease, request.clone(), 0..u64::MAX, 2, None).uncounted();
    let (mut ids, mut body, mut length) = (Vec::new(), Vec::new(), 0);
    loop {
        let chunk = reader.next().await.map_err(|failure| failure.to_string())?;
        // A chunk never crosses a slice's end.
        body.extend_from_slice(chunk.as_deref().unwrap_or_default());
        length += chunk.as_ref().map_or(0, |chunk| chunk.len() as u64);
        if body.len() >= SLICE_BYTES || chunk.is_none() && !body.is_empty() {
            let slice = std::mem::take(&mut body);
            let hashes =
                blocking(move || GroupHashes::of(&slice)).await.ok_or("the node is stopping")?;
            ids.push(hashes.id(SliceName { key: &object.key, index: ids.len() as u32 }));
        }
        match chunk {
            _ if length > LARGEST => return Err("a file is over 64 GiB".into()),
            Some(chunk) if is_new => pacer.take(chunk.len()).await,
            Some(_) => {}
            None => break,
        }
    }
    let head = hearth_store::Head { length: Some(length), ..object.record().head.clone() };
    let slices =
        (0..).zip(ids).map(|(index, id)| Sighting::of(&request, &object.key, &head, index, id));
    let slices = slices.collect::<Option<_>>().ok_or("it is live, or transcoded by this node")?;
    Ok(Object::Video(slices, if is_new { length } else { 0 }))
}

/// A slice's verified bytes.
pub(super) async fn read(cache: &Arc<Cache>, id: SliceId) -> Option<Vec<u8>> {
    let mut slice = cache.share(id).await?;
    let hashes = slice.hashes().await?;
    let mut body = Vec::with_capacity(hashes.slice_length());
    while body.len() < hashes.slice_length() {
        let first = body.len() / hearth_policy::GROUP_BYTES;
        body.extend_from_slice(&slice.read(first as u32..hashes.groups()).await?);
    }
    Some(body)
}
