//! The top rung's segment from which that of a lower rung could be derived.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::sync::Arc;
use std::time::Duration;

use hearth_media::{Codec, Picture, Rendition, Track};
use hearth_policy::units::Rate;
use url::Url;

use super::{Catalog, Entry, Place};
use crate::origins::{Origins, Target};

/// Less than a frame: manifests round their times.
const TOLERANCE: Duration = Duration::from_millis(10);

/// Where a segment stands among the renditions that show the same video in the same codec.
#[derive(Clone)]
pub struct Standing {
    /// The same for this stretch of the title in every rung.
    pub segment: u64,
    /// Its rung's declared bitrate.
    pub bitrate: Rate,
    /// The top rung's.
    pub top_bitrate: Rate,
    /// The sum of all rungs'.
    pub ladder_bitrate: Rate,
    /// The number of rungs.
    pub rungs: usize,
    /// Its rung's video.
    pub picture: Picture,
    manifest: Arc<Entry>,
    top: usize,
}

impl Standing {
    /// Whether no rung is higher.
    pub fn is_top(&self) -> bool {
        self.bitrate == self.top_bitrate
    }

    /// Whether the manifest names other audio codecs for its rung than for the top one.
    pub fn declares_other_audio(&self) -> bool {
        let top = self.manifest.manifest.renditions[self.top].picture;
        self.picture.companions.zip(top.companions).is_some_and(|(own, top)| own != top)
    }
}

/// A media segment, and the init segment that goes with it.
#[derive(Clone)]
pub struct Files {
    /// The media segment.
    pub segment: Target,
    /// The init segment, unless it is MPEG-TS.
    pub init: Option<Target>,
}

/// Why the manifests offer nothing to derive a segment from.
pub enum NoSource {
    /// This playlist of the top rung is not known, or does not list the segment yet.
    Playlist(Target),
    /// A playlist names a key.
    Encrypted,
    /// The segment is part of a file.
    ByteRange,
    /// The top rung has no segment for just this time.
    Unaligned,
}

impl Place {
    /// `None` unless it is video, and its title has other rungs.
    pub fn standing(&self) -> Option<Standing> {
        let (own, manifest) = (self.described(), self.top_manifest());
        let is_video = self.step.is_some() || own.is_one_file();
        let bitrate =
            own.bandwidth.filter(|bits| *bits > 0 && own.track == Track::Video && is_video)?;
        let kind = |it: &Rendition| (it.track, it.picture.period, it.picture.codec == Codec::Other);
        let alike = manifest.manifest.renditions.iter().enumerate();
        let alike = alike.filter(|(_, other)| kind(other) == kind(own));
        // Some packagers give each rung an adaptation set of its own.
        let is_grouped = |other: &Rendition| other.picture.group == own.picture.group;
        let alone = alike.clone().filter(|(_, other)| is_grouped(other)).nth(1).is_none();
        let ladder = alike.filter(|(_, other)| alone || is_grouped(other));
        let ladder = ladder.filter_map(|(at, other)| Some((other.bandwidth?, at)));
        let (top_bitrate, top) = ladder.clone().max()?;
        let (rungs, sum) =
            ladder.fold((0, 0), |(n, sum), (bits, _)| (n + 1, bits.saturating_add(sum)));
        let name = (self.title(), top, self.step.map(|step| step.position));
        (rungs > 1).then(|| Standing {
            segment: BuildHasherDefault::<DefaultHasher>::default().hash_one(name),
            bitrate: Rate::from_bits_per_second(bitrate),
            top_bitrate: Rate::from_bits_per_second(top_bitrate),
            ladder_bitrate: Rate::from_bits_per_second(sum),
            rungs,
            picture: own.picture,
            manifest,
            top,
        })
    }
}

impl Catalog {
    /// The files at `position` of the rendition of `place`, then those of the top rung.
    pub fn source(
        &self,
        origins: &Origins,
        (place, standing): (&Place, &Standing),
        position: u64,
    ) -> Result<[Files; 2], NoSource> {
        let own = &place.entry.manifest.renditions[place.rendition];
        if place.range.is_some() || own.is_one_file() {
            return Err(NoSource::ByteRange);
        }
        let has_key = |entry: &Entry| !entry.manifest.secrets.is_empty();
        if has_key(&place.entry) {
            return Err(NoSource::Encrypted);
        }
        let playlist = standing.manifest.manifest.renditions[standing.top].playlist.as_ref();
        let (entry, at) = match playlist.map(|url| origins.target_of(url)) {
            None => (standing.manifest.clone(), standing.top),
            Some(None) => return Err(NoSource::Unaligned),
            Some(Some(playlist)) => {
                let lags = |entry: &Entry| {
                    let listed = entry.manifest.renditions.first().map(Rendition::positions);
                    entry.manifest.live && listed.is_none_or(|listed| listed.end <= position)
                };
                let entry = self.entry_at(&playlist).filter(|entry| !lags(entry));
                (entry.ok_or(NoSource::Playlist(playlist))?, 0)
            }
        };
        if has_key(&entry) {
            return Err(NoSource::Encrypted);
        }
        let top = entry.manifest.renditions.get(at).ok_or(NoSource::Unaligned)?;
        let usable = |url: &Url| origins.target_of(url).is_some();
        let listed = |rendition: &Rendition| {
            let segment = rendition.segment_where(position, usable)?;
            let init = rendition.init(position, usable).and_then(|url| origins.target_of(&url));
            Some((Files { segment: origins.target_of(&segment.url)?, init }, segment))
        };
        let ((own_files, ours), (top_files, theirs)) =
            listed(own).zip(listed(top)).ok_or(NoSource::Unaligned)?;
        // A sliding playlist counts time from wherever it begins.
        let slides = entry.manifest.live && playlist.is_some();
        if theirs.range.is_some() {
            Err(NoSource::ByteRange)
        } else if ours.duration.abs_diff(theirs.duration) > TOLERANCE
            || !slides && ours.start.abs_diff(theirs.start) > TOLERANCE
        {
            Err(NoSource::Unaligned)
        } else {
            Ok([own_files, top_files])
        }
    }
}
