//! A request for a segment of a lower rung, and the files that it could be derived from.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use hearth_cache::{Cache, Object, Request};
use hearth_http::tasks::blocking;
use hearth_media::Codec;
use hearth_media::derived::{Clip, Init};
use hearth_origin::catalog::{Files, NoSource, Place, Standing};
use hearth_origin::{Target, forbids_transform};
use hearth_store::Head;

use super::reason::Reason;
use super::settings::Settings;

/// Ten seconds at 25 Mbit/s.
const LARGEST_SEGMENT: u64 = 32 << 20;
const LARGEST_INIT: u64 = 1 << 20;
const LARGEST_PLAYLIST: u64 = 8 << 20;

#[derive(Clone)]
pub(super) struct RungRequest {
    pub cache: Arc<Cache>,
    pub settings: Arc<Settings>,
    pub request: Request,
    pub place: Place,
    pub standing: Standing,
}

/// The top rung's segment, read, with the lower rung's init segment.
pub(super) struct Source {
    pub object: Arc<Object>,
    pub top: Clip,
    pub init: Option<Init>,
    /// Changes with either init segment, and with the top rung's parameter sets.
    pub fingerprint: blake3::Hash,
}

pub(super) fn check_transformable(head: &Head) -> Result<(), Reason> {
    let values = head.headers.iter().filter(|(name, _)| name == "cache-control");
    let forbidden = forbids_transform(values.map(|(_, value)| value.as_slice()));
    if forbidden { Err(Reason::NoTransform) } else { Ok(()) }
}

impl RungRequest {
    pub fn position(&self) -> u64 {
        self.place.step.map_or(0, |step| step.position)
    }

    pub fn duration(&self) -> Duration {
        self.place.step.map_or(Duration::ZERO, |step| step.duration)
    }

    /// Tells its rung from all others.
    pub fn rung(&self) -> u64 {
        self.place.step.map_or(0, |step| step.rendition)
    }

    /// The most bytes that the rung's bandwidth allows it.
    pub fn limit(&self) -> u64 {
        let bytes = self.standing.bitrate.bytes_per_second() * self.duration().as_secs_f64();
        (bytes as u64).min(LARGEST_SEGMENT)
    }

    /// The node's own request for `target`, on this viewer's behalf.
    pub fn own(&self, target: &Target) -> Request {
        let target = target.clone().with_token_of(&self.request.target);
        let place = self.cache.catalog.place(&target, 0);
        self.request.own(target, place)
    }

    /// Whether `request` may go to the origin: a playlist may hold the token of another viewer.
    pub fn may_send(&self, request: &Request) -> bool {
        !request.target.has_token_beyond(&self.request.target)
    }

    /// Its own files and the top rung's, unless the request or the manifests rule a derived segment
    /// out.
    pub async fn files(&self) -> Result<[Files; 2], Reason> {
        if self.request.forbids_transform() {
            return Err(Reason::NoTransform);
        }
        if self.standing.picture.codec == Codec::Other {
            return Err(Reason::OtherCodec);
        }
        let mut found = self.files_at(self.position());
        if let Err(NoSource::Playlist(playlist)) = &found {
            let _ = self.read(playlist, LARGEST_PLAYLIST, true).await;
            found = self.files_at(self.position());
        }
        let [own, top] = found.map_err(|none| match none {
            NoSource::Playlist(_) => Reason::NoSource,
            NoSource::Encrypted => Reason::Encrypted,
            NoSource::ByteRange => Reason::ByteRange,
            NoSource::Unaligned => Reason::Unaligned,
        })?;
        Ok([Files { segment: self.request.target.clone(), ..own }, top])
    }

    pub fn files_at(&self, position: u64) -> Result<[Files; 2], NoSource> {
        self.cache.catalog.source(&self.cache.origins, (&self.place, &self.standing), position)
    }

    /// Whether the cache has all the bytes of `target`, fresh or not.
    pub async fn holds(&self, target: &Target) -> bool {
        match self.cache.version_for(&self.request.own(target.clone(), None)).await {
            Some(object) => object.is_whole().await,
            None => false,
        }
    }

    async fn read(
        &self,
        target: &Target,
        most: u64,
        may_fetch: bool,
    ) -> Result<(Arc<Object>, Bytes), Reason> {
        let request = self.own(target);
        let may_fetch = may_fetch && self.may_send(&request);
        self.cache.read_whole(request, most, may_fetch).await.ok().flatten().ok_or(Reason::NoSource)
    }

    async fn read_init(&self, files: &Files) -> Result<Option<Bytes>, Reason> {
        match &files.init {
            Some(init) => Ok(Some(self.read(init, LARGEST_INIT, true).await?.1)),
            None => Ok(None),
        }
    }

    /// The origin's bytes of a segment. Nothing is ever derived from what was itself derived.
    pub async fn read_segment(
        &self,
        target: &Target,
        may_fetch: bool,
    ) -> Result<(Arc<Object>, Bytes), Reason> {
        let (object, bytes) = self.read(target, LARGEST_SEGMENT, may_fetch).await?;
        let head = &object.record().head;
        check_transformable(head)?;
        head.derived.is_none().then_some((object, bytes)).ok_or(Reason::NoSource)
    }

    pub async fn source(&self, [own, top]: &[Files; 2], may_fetch: bool) -> Result<Source, Reason> {
        let ((object, bytes), top_init, own_init) = tokio::try_join!(
            self.read_segment(&top.segment, may_fetch),
            self.read_init(top),
            self.read_init(own)
        )?;
        let read = move || {
            let parsed = |init: &Option<Bytes>| init.as_deref().map(Init::read).transpose();
            let top = Clip::read(&bytes, parsed(&top_init)?.as_ref())?;
            let init = parsed(&own_init)?;
            let mut hasher = blake3::Hasher::new();
            for part in [top_init, own_init, Some(top.parameter_sets().into())].iter().flatten() {
                hasher.update(part);
            }
            Ok(Source { object, top, init, fingerprint: hasher.finalize() })
        };
        blocking(read).await.ok_or(Reason::Deadline)?
    }
}
