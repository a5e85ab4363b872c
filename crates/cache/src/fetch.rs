//! A reply from upstream: what it is, and whether it may be stored.

use std::io::Read;
use std::sync::Arc;

use bytes::Bytes;
use hearth_media::{Sniff, sniff};
use hearth_policy::units::Rate;
use hearth_store::{Head, Label, Record};
use http::header::{CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE, LOCATION};
use http::{HeaderMap, HeaderValue, Method, StatusCode};

use super::{Cache, Request};
use hearth_http::Failure;
use hearth_http::body::{prepended, read_until};
use hearth_http::rules::freshness::{Defaults, judge, version_of};
use hearth_http::rules::headers::{self, text};
use hearth_http::rules::range::Extent;
use hearth_http::tasks::blocking;
use hearth_origin::Target;
use hearth_origin::catalog::Catalog;
use hearth_origin::{Answerer, Outbound, Reply};

/// An AES-128 key. Nothing of this size is stored, in case its playlist has been forgotten.
const KEY_BYTES: u64 = 16;

/// Extensions that are media, whatever `Content-Type` comes with them.
const MEDIA_EXTENSIONS: [&str; 14] = [
    "aac", "ac3", "cmfa", "cmfv", "m4a", "m4s", "m4v", "mkv", "mov", "mp3", "mp4", "ts", "vtt",
    "webm",
];

/// A manifest read whole.
pub struct ManifestBody {
    /// Its text, no longer compressed.
    pub text: Bytes,
    /// Whether it is live; `None` if it could not be read.
    pub live: Option<bool>,
}

/// A reply whose beginning has been looked at. Its body is still whole.
pub struct Fetched {
    pub reply: Reply,
    pub extent: Option<Extent>,
    pub manifest: Option<ManifestBody>,
    /// Whether it is a manifest, even if too large to read.
    pub is_manifest: bool,
    /// The bitrate that a progressive file's header implies.
    file_bitrate: Option<Rate>,
}

fn is_gzip(bytes: &[u8]) -> bool {
    bytes.starts_with(&[0x1f, 0x8b])
}

/// Unpacks up to `limit` bytes, and tells whether that was all of them.
fn gunzip(bytes: &[u8], limit: usize) -> (Vec<u8>, bool) {
    let mut plain = Vec::new();
    let outcome =
        flate2::read::MultiGzDecoder::new(bytes).take(limit as u64 + 1).read_to_end(&mut plain);
    let whole = outcome.is_ok() && plain.len() <= limit;
    (plain, whole)
}

fn recognise(start: &[u8]) -> Sniff {
    match start {
        [0x1f] => Sniff::NeedMore,
        _ if is_gzip(start) && start.len() < 16 << 10 => sniff(&gunzip(start, 8 << 10).0),
        _ if is_gzip(start) => match sniff(&gunzip(start, 8 << 10).0) {
            Sniff::NeedMore => Sniff::Other,
            decided => decided,
        },
        _ => sniff(start),
    }
}

impl Cache {
    /// Sends `outbound`, and reads as far as it takes to tell a manifest from media.
    pub async fn fetch(self: &Arc<Self>, outbound: Outbound) -> Result<Fetched, Failure> {
        let (target, has_body) = (outbound.target.clone(), outbound.method == Method::GET);
        let mut reply = self.upstream.send(outbound).await?;
        if matches!(reply.from, Answerer::Isp(_)) {
            target.origin.hear_speed(&mut reply.headers);
        }
        let extent = Extent::of(reply.status, &reply.headers);
        let mut fetched =
            Fetched { reply, extent, manifest: None, is_manifest: false, file_bitrate: None };
        let Some(extent) = fetched.extent.as_mut().filter(|extent| has_body && extent.start == 0)
        else {
            return Ok(fetched);
        };
        let (reply, mut start) = (&mut fetched.reply, Vec::new());
        let decided = |start: &[u8]| !start.is_empty() && recognise(start) != Sniff::NeedMore;
        // The length of a body that states none decides whether it is a key.
        let past_key = |start: &[u8]| extent.length.is_some() || start.len() as u64 > KEY_BYTES;
        let mut ended =
            read_until(&mut reply.body, &mut start, |start| decided(start) && past_key(start))
                .await?;
        fetched.is_manifest = matches!(recognise(&start), Sniff::Manifest(_));
        if fetched.is_manifest && extent.is_whole() && !ended {
            ended = read_until(&mut reply.body, &mut start, |all| {
                all.len() > self.profile.manifest_bytes
            })
            .await?;
        }
        if ended && extent.length.is_none() {
            (extent.end, extent.length) = (Some(start.len() as u64), Some(start.len() as u64));
            reply.headers.insert(CONTENT_LENGTH, start.len().into());
        }
        let start = Bytes::from(start);
        if let Answerer::Origin { moved_to: Some(moved_to) } = &reply.from
            && fetched.is_manifest
            && !moved_to.is_at_same_address(&target)
        {
            return Ok(Fetched::redirect_to(moved_to));
        }
        if fetched.is_manifest && ended && extent.is_whole() {
            fetched.manifest = self.read_manifest(&target, start.clone()).await;
        }
        let duration = hearth_media::mp4::duration(&start).filter(|duration| !duration.is_zero());
        fetched.file_bitrate =
            extent.length.zip(duration).map(|(bytes, duration)| Rate::of(bytes, duration));
        reply.body = prepended(start, std::mem::take(&mut reply.body));
        Ok(fetched)
    }

    /// Unpacks a manifest and adds it to the catalog; `None` if it cannot be unpacked.
    pub async fn read_manifest(
        self: &Arc<Self>,
        target: &Target,
        bytes: Bytes,
    ) -> Option<ManifestBody> {
        let (cache, target) = (self.clone(), target.clone());
        let read = move || {
            let text = if is_gzip(&bytes) {
                let (plain, whole) = gunzip(&bytes, cache.profile.manifest_bytes);
                whole.then(|| Bytes::from(plain))?
            } else {
                bytes
            };
            Some(ManifestBody {
                live: cache.catalog.learn(&cache.origins, &target, &text).ok(),
                text,
            })
        };
        blocking(read).await?
    }

    /// The record under which to store a reply to `request`; `None` if it is only passed on.
    pub(super) fn storable(&self, request: &Request, fetched: &Fetched) -> Option<Record> {
        let (reply, extent, target) = (&fetched.reply, fetched.extent?, &request.target);
        // A manifest may have the viewer's token written into every line.
        let personal = fetched.is_manifest && target.has_token();
        if personal
            || extent.length == Some(KEY_BYTES)
            || fetched.is_manifest && fetched.manifest.is_none()
        {
            return None;
        }
        let mut head = Head {
            headers: shareable(&reply.headers, target),
            length: extent.length,
            ..Head::default()
        };
        let age_ms = match &reply.from {
            Answerer::Isp(description) => {
                let description = description.as_ref()?;
                head =
                    Head { headers: head.headers, length: head.length, ..description.head.clone() };
                description.age_ms
            }
            Answerer::Origin { .. } => {
                let live = fetched.manifest.as_ref().map(|manifest| manifest.live != Some(false));
                let defaults = defaults(&self.catalog, request, &reply.headers, live);
                let freshness =
                    judge(&request.headers, &reply.headers, defaults, self.clock.trusted_ms())?;
                // With no validator, nothing says that two replies are the same version.
                head.version = version_of(&reply.headers).or_else(|| getrandom::u64().ok())?;
                (head.lifetime_ms, head.stale_if_error_ms) =
                    (freshness.lifetime_ms, freshness.stale_if_error_ms);
                (head.manifest, head.label) = (fetched.is_manifest, self.label(request, fetched));
                freshness.age_ms
            }
        };
        Some(self.aged(head, age_ms))
    }

    /// `record` as a 304 renews it; `None` if it may no longer be stored.
    pub(super) fn renewed(
        &self,
        request: &Request,
        record: &Record,
        reply: &Reply,
    ) -> Option<Record> {
        let mut merged = headers::from_pairs(&record.head.headers);
        let mut news = reply.headers.clone();
        // These describe the stored body, which a 304 does not change.
        for name in [CONTENT_ENCODING, CONTENT_TYPE] {
            news.remove(name);
        }
        merged.extend(news);
        let mut head = Head { headers: shareable(&merged, &request.target), ..record.head.clone() };
        let (age_ms, lifetime_ms, stale_if_error_ms) = match &reply.from {
            Answerer::Isp(description) => {
                let description = description.as_ref()?;
                (
                    description.age_ms,
                    description.head.lifetime_ms,
                    description.head.stale_if_error_ms,
                )
            }
            Answerer::Origin { .. } => {
                let stale_if_error_ms = request.target.origin.spec.stale_if_error_ms;
                let defaults = Defaults { lifetime_ms: head.lifetime_ms, stale_if_error_ms };
                let freshness =
                    judge(&request.headers, &merged, defaults, self.clock.trusted_ms())?;
                (freshness.age_ms, freshness.lifetime_ms, freshness.stale_if_error_ms)
            }
        };
        (head.lifetime_ms, head.stale_if_error_ms) = (lifetime_ms, stale_if_error_ms);
        Some(self.aged(head, age_ms))
    }

    /// The record of a head that is `age_ms` old now.
    pub fn aged(&self, head: Head, age_ms: u64) -> Record {
        Record { head, born_ms: self.clock.now_ms().saturating_sub_unsigned(age_ms) }
    }

    fn label(&self, request: &Request, fetched: &Fetched) -> Label {
        let (target, length) = (&request.target, fetched.extent.and_then(|extent| extent.length));
        let progressive =
            matches!(target.extension().as_str(), "mp4" | "m4v" | "mkv" | "mov" | "webm");
        let (title, bitrate, start) = match &request.place {
            _ if fetched.is_manifest => (self.catalog.title_of_manifest(target), None, None),
            Some(place) => {
                (place.title().to_owned(), place.bitrate(length), place.step.map(|step| step.start))
            }
            None if progressive || fetched.file_bitrate.is_some() => {
                (target.key.clone(), fetched.file_bitrate, Some(std::time::Duration::ZERO))
            }
            None => (target.folder().to_owned(), None, None),
        };
        let start_ms = start.map(|start| start.as_millis() as u64);
        Label { title, bitrate: bitrate.map(Rate::bits_per_second), start_ms }
    }
}

/// The headers to store. Those that echo this viewer's token would hand it to the next.
fn shareable<V: From<Vec<u8>> + AsRef<[u8]>>(
    reply: &HeaderMap,
    target: &Target,
) -> Vec<(String, V)> {
    let mut stored = headers::stored::<V>(reply);
    stored.retain(|(_, value)| !target.token_is_in(value.as_ref()));
    stored
}

/// What applies where the origin states nothing. `live_manifest` is `None` for all but manifests.
fn defaults(
    catalog: &Catalog,
    request: &Request,
    reply: &HeaderMap,
    live_manifest: Option<bool>,
) -> Defaults {
    let spec = &request.target.origin.spec;
    let content_type = text(reply, CONTENT_TYPE).unwrap_or_default();
    let document = ["html", "json", "xml"].iter().any(|kind| content_type.contains(kind));
    let lifetime_ms = match (live_manifest, &request.place) {
        (Some(true), _) => spec.live_manifest_ttl_ms,
        (Some(false), _) => spec.manifest_ttl_ms,
        (None, Some(place)) if place.is_live() => spec.live_segment_ttl_ms,
        (None, None)
            if document && !MEDIA_EXTENSIONS.contains(&request.target.extension().as_str()) =>
        {
            0
        }
        // Just off either end of the playlist.
        (None, None) if catalog.is_beside_live(&request.target) => spec.live_segment_ttl_ms,
        (None, _) => spec.segment_ttl_ms,
    };
    Defaults { lifetime_ms, stale_if_error_ms: spec.stale_if_error_ms }
}

impl Fetched {
    /// Sends the player to a manifest's final address, against which its references resolve.
    fn redirect_to(target: &Target) -> Self {
        let location =
            target.urls().next().and_then(|url| HeaderValue::try_from(url.as_str()).ok());
        let headers = location.map(|location| (LOCATION, location)).into_iter().collect();
        let from = Answerer::Origin { moved_to: None };
        let reply = Reply { status: StatusCode::FOUND, headers, body: Default::default(), from };
        Self { reply, extent: None, manifest: None, is_manifest: false, file_bitrate: None }
    }
}
