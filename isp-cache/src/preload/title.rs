//! Finds the files of an ordered title, and brings them into the cache.

use std::collections::HashSet;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use hearth_http::tasks::blocking;
use hearth_media::{Manifest, Rendition, Track};
use hearth_origin::Target;
use hearth_policy::units::Rate;
use url::Url;

use super::cache::{Object, Wanted, not_allowed};
use super::orders::{Audience, FURTHER_TRACK, Order};
use super::site::Site;
use crate::sighting::Sighting;

const MOST_REDIRECTS: usize = 6;

/// Ten renditions of six hours, in segments of two seconds.
const MOST_FILES: usize = 1 << 17;

/// After this many files in a row have failed, so would the rest.
const MOST_FAILURES: usize = 8;

/// The slices that could be fetched, and what kept the rest away.
#[derive(Default)]
pub(super) struct Fetched {
    pub slices: Vec<(Sighting, Audience)>,
    pub problem: Option<String>,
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
    async fn open(&self, mut target: Target, is_probe: bool) -> Result<(Target, Object), String> {
        for _ in 0..=MOST_REDIRECTS {
            let is_own_origin = target.origin.spec.name == self.top.origin.spec.name;
            let headers = if is_own_origin { self.order.headers.clone() } else { Vec::new() };
            let wanted = Wanted { path: target.local_path(), headers, is_probe };
            match self.site.fetch(&self.order.title, wanted).await? {
                Object::Moved(location) => {
                    let url = target.urls().next().and_then(|url| url.join(&location).ok());
                    target = self.target_of(&url.ok_or("a redirect leads nowhere")?)?;
                }
                object => return Ok((target, object)),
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
        let (target, Object::Manifest(text)) = self.open(target, true).await? else {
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
    pub async fn list(&self) -> Result<Vec<(Target, Audience)>, String> {
        let Some(top) = self.manifest(self.top.clone(), None).await? else {
            return Ok(vec![(self.top.clone(), Audience::Share(1.0))]);
        };
        let (mut files, mut keys, mut refusal) = (Vec::new(), HashSet::new(), None);
        let mut first_sound = None;
        for listed in top.renditions.iter().filter(|it| it.track != Track::Text) {
            let audience = match (listed.track, listed.bandwidth) {
                (Track::Video, Some(bits)) => Audience::Rung(Rate::from_bits_per_second(bits)),
                (Track::Audio, _) if *first_sound.get_or_insert(&listed.id) != &listed.id => {
                    Audience::Share(FURTHER_TRACK)
                }
                _ => Audience::Share(1.0),
            };
            let playlist = match listed.playlist.as_ref().map(|url| self.target_of(url)) {
                Some(Ok(target)) => self.manifest(target, Some(listed.clone())).await?,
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
            false => Ok(files),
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

    /// Fetches what the cache lacks. Adds to the title's bytes so far, and to those from the origin.
    pub async fn fetch(&self, [all, from_origin]: [&AtomicU64; 2]) -> Fetched {
        let files = match self.list().await {
            Ok(files) => files,
            Err(problem) => return Fetched { problem: Some(problem), ..Fetched::default() },
        };
        let (mut fetched, mut done, mut in_a_row) = (Fetched::default(), 0, 0);
        for (target, audience) in &files {
            let problem = match self.open(target.clone(), false).await {
                Ok((_, Object::Video(slices, new_bytes))) => {
                    all.fetch_add(slices.iter().map(|it| u64::from(it.slice.bytes)).sum(), Relaxed);
                    from_origin.fetch_add(new_bytes, Relaxed);
                    fetched.slices.extend(slices.into_iter().map(|slice| (slice, *audience)));
                    (done, in_a_row) = (done + 1, 0);
                    continue;
                }
                Ok(_) => "a segment is a manifest".to_owned(),
                Err(problem) => problem,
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
