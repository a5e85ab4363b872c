//! Finds the files of an ordered title, and brings them into the cache.

use std::collections::HashSet;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use hearth_http::tasks::blocking;
use hearth_media::{Manifest, Rendition, Track};
use hearth_origin::Target;
use hearth_policy::SLICE_BYTES;
use hearth_policy::units::Rate;
use url::Url;

use super::cache::{Object, Video, Wanted, not_allowed};
use super::orders::{Audience, FURTHER_TRACK, Order};
use super::site::Site;
use crate::sighting::Sighting;

const MOST_REDIRECTS: usize = 6;

/// Playlists whose keys are kept: more than any ladder has, with its sound.
const MOST_MANIFESTS: usize = 128;

/// Ten renditions of six hours, in segments of two seconds.
const MOST_FILES: usize = 1 << 17;
const MOST_SLICES: usize = 2 * MOST_FILES;

/// After this many files in a row have failed, so would the rest.
const MOST_FAILURES: usize = 8;

/// The slices that could be fetched, and what kept the rest away.
#[derive(Default)]
pub(super) struct Fetched {
    pub slices: Vec<(Sighting, Audience)>,
    pub problem: Option<String>,
    /// Whether a file of several slices cannot be revalidated. Its slices' ids then go with its lifetime.
    pub lacks_validators: bool,
}

/// What a title consists of.
#[derive(Default)]
pub(super) struct Listed {
    pub manifests: Vec<String>,
    pub files: Vec<(Target, Audience)>,
}

/// Reads one order's title. Errors name the cause, and quote no URL.
pub(super) struct TitleReader {
    site: Site,
    order: Order,
    top: Target,
}

impl TitleReader {
    pub fn new(site: Site, order: Order) -> Result<Self, String> {
        let top = site.delivery.cache().origins.route(None, &order.path);
        Ok(Self { top: top.map_err(|error| error.to_string())?, site, order })
    }

    /// Where a link leads, if that may be placed. It gets the title's token, as players carry that along.
    fn target_of(&self, url: &Url) -> Result<Target, String> {
        let target = self.site.delivery.cache().origins.target_of(url);
        let target = target.ok_or("the video lies outside the configured origins")?;
        let spec = &target.origin.spec;
        if spec.preload {
            Ok(target.with_token_of(&self.top))
        } else {
            Err(not_allowed(&spec.name))
        }
    }

    /// The object at `target`, with where its redirects led.
    async fn open(&self, mut target: Target, index: u32) -> Result<(Target, Object), String> {
        for _ in 0..=MOST_REDIRECTS {
            let is_own_origin = target.origin.spec.name == self.top.origin.spec.name;
            let headers = if is_own_origin { self.order.headers.clone() } else { Vec::new() };
            let wanted = Wanted { path: target.local_path(), headers, index };
            match self.site.fetch(&self.order.title, wanted).await? {
                Object::Moved(location) => {
                    let url = target.urls().next().and_then(|url| url.join(&location).ok());
                    target = self.target_of(&url.ok_or("a redirect leads nowhere")?)?;
                }
                object => {
                    if let Object::Video(Video { sighting, is_new: true, .. }) = &object {
                        self.site.origin_bytes.fetch_add(sighting.slice.bytes.into(), Relaxed);
                        self.site.pacer.take(sighting.slice.bytes as usize).await;
                    }
                    return Ok((target, object));
                }
            }
        }
        Err("there are too many redirects".into())
    }

    /// The manifest at `target`; `None` if that is video itself.
    async fn manifest(
        &self,
        target: Target,
        parent: Option<Rendition>,
    ) -> Result<Option<Manifest>, String> {
        let (target, Object::Manifest(text)) = self.open(target, 0).await? else {
            return Ok(None);
        };
        let url = target.urls().next().ok_or("a manifest has no address")?;
        let parsed = blocking(move || match parent {
            Some(parent) => parent.parse_playlist(&text, &url),
            None => hearth_media::parse(&text, &url),
        });
        match parsed.await.ok_or("the node is stopping")? {
            Ok(manifest) if manifest.live => {
                Err("it is live, so there is nothing to place yet".into())
            }
            Ok(manifest) => Ok(Some(manifest)),
            Err(error) => Err(format!("a manifest cannot be read: {error}")),
        }
    }

    /// The title's files, each once. Adverts at origins that allow no preloading are left out.
    pub async fn list(&self) -> Result<Listed, String> {
        let Some(top) = self.manifest(self.top.clone(), None).await? else {
            return Ok(Listed {
                files: vec![(self.top.clone(), Audience::Share(1.0))],
                ..Listed::default()
            });
        };
        let (mut files, mut keys, mut refusal) = (Vec::new(), HashSet::new(), None);
        let (mut first_sound, mut manifests) = (None, Vec::new());
        for listed in top.renditions.iter().filter(|it| it.track != Track::Text) {
            let audience = match (listed.track, listed.bandwidth) {
                (Track::Video, Some(bits)) => Audience::Rung(Rate::from_bits_per_second(bits)),
                (Track::Audio, _) if *first_sound.get_or_insert(&listed.id) != &listed.id => {
                    Audience::Share(FURTHER_TRACK)
                }
                _ => Audience::Share(1.0),
            };
            let playlist = match listed.playlist.as_ref().map(|url| self.target_of(url)) {
                Some(Ok(target)) => {
                    manifests
                        .extend((manifests.len() < MOST_MANIFESTS).then(|| target.key.clone()));
                    self.manifest(target, Some(listed.clone())).await?
                }
                Some(Err(reason)) => {
                    refusal = Some(reason);
                    continue;
                }
                None => None,
            };
            let rendition =
                playlist.as_ref().and_then(|it| it.renditions.first()).unwrap_or(listed);
            for (count, url) in self.urls_of(rendition).enumerate() {
                match self.target_of(&url) {
                    _ if count.max(files.len()) >= MOST_FILES => {
                        return Err(format!("it has over {MOST_FILES} segments"));
                    }
                    Ok(target) if keys.insert(target.key.clone()) => files.push((target, audience)),
                    Ok(_) => {}
                    Err(reason) => refusal = Some(reason),
                }
                tokio::task::consume_budget().await;
            }
        }
        match files.is_empty() {
            true => Err(refusal.unwrap_or("its manifest lists no segments".into())),
            false => Ok(Listed { manifests, files }),
        }
    }

    fn urls_of(&self, rendition: &Rendition) -> impl Iterator<Item = Url> + Send {
        let usable = move |url: &Url| self.target_of(url).is_ok();
        let mut last_init = None;
        let at = move |position| {
            let init = rendition.init(position, usable);
            let is_new = std::mem::replace(&mut last_init, init.clone()) != init;
            let segment =
                rendition.segment_where(position, usable).or_else(|| rendition.segment(position));
            init.filter(|_| is_new).into_iter().chain(segment.map(|segment| segment.url))
        };
        rendition.positions().take(MOST_FILES + 1).flat_map(at).chain(rendition.file(usable))
    }

    /// Adds a file's slices to `fetched` one at a time, so that the origin is held to the rate too.
    async fn fetch_file(
        &self,
        (target, audience): &(Target, Audience),
        fetched: &mut Fetched,
        bytes: &AtomicU64,
    ) -> Result<(), String> {
        let (mut target, mut first_version) = (target.clone(), None);
        for index in 0.. {
            let (found_at, Object::Video(video)) = self.open(target, index).await? else {
                return Err("a segment is a manifest".into());
            };
            if *first_version.get_or_insert(video.version) != video.version {
                return Err("a file has changed, or expired, while it was being fetched".into());
            } else if fetched.slices.len() >= MOST_SLICES {
                return Err(format!("it has over {MOST_SLICES} slices"));
            }
            bytes.fetch_add(video.sighting.slice.bytes.into(), Relaxed);
            fetched.slices.push((video.sighting, *audience));
            fetched.lacks_validators |= index > 0 && !video.has_validator;
            if u64::from(index + 1) * SLICE_BYTES as u64 >= video.length {
                break;
            }
            target = found_at;
        }
        Ok(())
    }

    /// Fetches what the cache lacks, and counts the title's `bytes` as it goes.
    pub async fn fetch(&self, bytes: &AtomicU64) -> Fetched {
        let files = match self.list().await {
            Ok(listed) => listed.files,
            Err(problem) => return Fetched { problem: Some(problem), ..Fetched::default() },
        };
        let (mut fetched, mut done, mut in_a_row) = (Fetched::default(), 0, 0);
        for file in &files {
            let Err(problem) = self.fetch_file(file, &mut fetched, bytes).await else {
                (done, in_a_row) = (done + 1, 0);
                continue;
            };
            (fetched.problem, in_a_row) = (fetched.problem.or(Some(problem)), in_a_row + 1);
            if in_a_row == MOST_FAILURES {
                break;
            }
        }
        let (missing, count) = (files.len() - done, files.len());
        let problem =
            fetched.problem.map(|it| format!("{missing} of its {count} files are missing: {it}"));
        Fetched { problem, ..fetched }
    }
}
