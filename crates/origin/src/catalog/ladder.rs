//! The other video renditions of a title, to which a player might climb.

use std::sync::Arc;

use hearth_media::{Rendition, Track};
use hearth_policy::units::Rate;
use url::Url;

use super::{Catalog, Entry, Place, manifest_key};
use crate::origins::{Origins, Target};

/// One video rendition.
pub struct Rung {
    pub bitrate: Rate,
    /// The manifest that declares it, and where.
    top: Arc<Entry>,
    at: usize,
}

impl Rung {
    /// Its media playlist, in HLS.
    pub fn playlist(&self) -> Option<&Url> {
        self.top.manifest.renditions[self.at].playlist.as_ref()
    }
}

impl Place {
    pub fn is_video_segment(&self) -> bool {
        self.step.is_some() && self.track() == Track::Video
    }

    /// The master playlist if it is known, or else the manifest that lists it.
    pub(super) fn top_manifest(&self) -> Arc<Entry> {
        let master = self.entry.parent.as_ref().and_then(|parent| parent.master.upgrade());
        master.unwrap_or_else(|| self.entry.clone())
    }

    /// The video renditions that are on offer at this point of the title, the lowest first.
    pub fn rungs(&self) -> Vec<Rung> {
        let top = self.top_manifest();
        let on_offer = |rendition: &Rendition| {
            rendition.track == Track::Video
                && (rendition.playlist.is_some() || self.next_in(rendition).is_some())
        };
        let renditions = top.manifest.renditions.iter().enumerate();
        let rungs = renditions.filter(|(_, rendition)| on_offer(rendition)).filter_map(
            |(at, rendition)| {
                Some(Rung {
                    bitrate: Rate::from_bits_per_second(rendition.bandwidth?),
                    top: top.clone(),
                    at,
                })
            },
        );
        let mut rungs: Vec<_> = rungs.collect();
        rungs.sort_by_key(|rung| rung.bitrate);
        rungs
    }

    /// The position in `other` that follows this one, or that matches it at the end of the stream.
    fn next_in(&self, other: &Rendition) -> Option<u64> {
        let step = self.step?;
        let (start, _) = other.describe(step.position)?;
        // The periods of an MPD number their segments alike, but at other times.
        let elsewhen = self.entry.parent.is_none() && start.abs_diff(step.start) > step.duration;
        let next = step.position.saturating_add(1);
        let listed = !self.is_live() && other.positions().contains(&next);
        (!elsewhen).then_some(if listed { next } else { step.position })
    }
}

impl Catalog {
    pub(super) fn entry_at(&self, manifest: &Target) -> Option<Arc<Entry>> {
        let (key, mut known) = (manifest_key(manifest), self.known.lock());
        known.folders.get(manifest.folder())?.iter().find(|entry| entry.key == key).cloned()
    }

    /// The segment of `rung` that a player at `place` would climb to, if a known manifest lists it.
    pub fn counterpart(&self, origins: &Origins, place: &Place, rung: &Rung) -> Option<Url> {
        let (entry, at) = match rung.playlist() {
            None => (rung.top.clone(), rung.at),
            Some(url) => (self.entry_at(&origins.target_of(url)?)?, 0),
        };
        let rendition = entry.manifest.renditions.get(at)?;
        let usable = |url: &Url| origins.target_of(url).is_some();
        Some(rendition.segment_where(place.next_in(rendition)?, usable)?.url)
    }
}
