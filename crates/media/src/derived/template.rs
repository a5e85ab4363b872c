//! What the segments of a rung have in common, and the muxing of new ones.

use super::clip::Container;
use super::frame::Frame;
use super::h264::{self, ParameterSets};
use super::{Clip, Init, Unfit, require, ts};
use crate::{Codec, Picture};

/// What a rung's video must conform to.
pub(super) enum Video {
    /// Its own parameter sets.
    Known(Box<ParameterSets>),
    /// What its manifest declares. The encoder's parameter sets then go in band.
    Declared { size: (u32, u32), profile: u8, level: u8 },
}

/// How a rung differs from the top one.
pub struct RenditionTemplate {
    pub(super) video: Video,
    in_band: bool,
    init: Option<Init>,
    /// What it adds to the top rung's times, which depend on how far each reorders its pictures.
    decoded_later: i64,
    shown_later: i64,
}

/// What the first bytes of the origin's segment tell about the derived segment for it.
#[derive(Clone, Copy, Debug, Default)]
pub struct Fit {
    last_counter: Option<u8>,
}

impl RenditionTemplate {
    /// From one of the rung's segments, and the top rung's for the same time.
    pub fn from_sample(top: &Clip, sample: &Clip) -> Result<Self, Unfit> {
        let extent = |clip: &Clip| (clip.frames.len(), clip.timescale);
        require(extent(top) == extent(sample), Unfit::Unaligned)?;
        let (ours, theirs) = (sample.in_display_order(), top.in_display_order());
        let template = Self {
            video: known(top, sample.sets.clone())?,
            in_band: sample.in_band,
            init: sample.init().cloned(),
            decoded_later: sample.frames[0].decoded - top.frames[0].decoded,
            shown_later: ours[0].shown - theirs[0].shown,
        };
        // Muxers round each time by itself.
        let near = |ours: i64, theirs: i64, later: i64| (ours - theirs - later).abs() <= 1;
        let mut decoded = sample.frames.iter().zip(&top.frames);
        let aligned = template.shown_later.abs() <= i64::from(top.timescale) / 4
            && decoded.all(|(a, b)| near(a.decoded, b.decoded, template.decoded_later))
            && ours.iter().zip(theirs).all(|(a, b)| near(a.shown, b.shown, template.shown_later));
        require(aligned, Unfit::Unaligned)?;
        top.check_same_sound(sample).map(|()| template)
    }

    /// From the rung's init segment alone.
    pub fn from_init(top: &Clip, init: &Init) -> Result<Self, Unfit> {
        let top_init = top.init().ok_or(Unfit::Unmatched("another container"))?;
        top_init.check_same_tracks(init)?;
        require(top_init.describes_same_sound(init), Unfit::OtherAudio)?;
        let shown_later = init.video().lead - top_init.video().lead;
        Ok(Self {
            video: known(top, ParameterSets::among(init.sets.iter().map(Vec::as_slice))?)?,
            in_band: init.wants_sets_in_band(),
            init: Some(init.clone()),
            decoded_later: 0,
            shown_later,
        })
    }

    /// For MPEG-TS, from what the manifest declares alone.
    pub fn from_manifest(top: &Clip, picture: Picture) -> Result<Self, Unfit> {
        require(top.init().is_none(), Unfit::Unmatched("another container"))?;
        let (width, height) = picture.size.ok_or(Unfit::Unmatched("a rung of unknown size"))?;
        let (profile, level) = match picture.codec {
            Codec::H264(Some([profile, _, level])) => (profile, level),
            Codec::Other => return Err(Unfit::OtherCodec),
            _ => (top.sets.sequence.profile, top.sets.sequence.level),
        };
        let size = (width.into(), height.into());
        check_size(top, size)?;
        require([66, 77, 100].contains(&profile), Unfit::Unmatched("the profile"))?;
        let first = &top.frames[0];
        Ok(Self {
            video: Video::Declared { size, profile, level },
            in_band: true,
            init: None,
            // Baseline video is shown as it is decoded.
            decoded_later: if profile == 66 { first.shown - first.decoded } else { 0 },
            shown_later: 0,
        })
    }

    /// Checks the first bytes of the origin's segment, of `length` in all, against the derived segment
    /// that `top` would give.
    pub fn fit(&self, top: &Clip, first_bytes: &[u8], length: u64) -> Result<Fit, Unfit> {
        let (opening, wrap) = match (&top.container, &self.init) {
            (Container::Ts(ts), _) => (ts.opening(first_bytes)?, ts::WRAP),
            (Container::Mp4(mp4), Some(init)) => (mp4.opening(first_bytes, init), i64::MAX),
            (Container::Mp4(_), None) => return Err(Unfit::Unmatched("another container")),
        };
        let start = top.frames[0].decoded + self.decoded_later;
        let on_time = opening.decoded.is_none_or(|time| (time - start + 1).rem_euclid(wrap) <= 2);
        let frames = opening.frames.unwrap_or(top.frames.len());
        require(on_time && frames == top.frames.len(), Unfit::Unaligned)?;
        if let Video::Known(sets) = &self.video {
            let same = opening.sets.iter().all(|set| sets.units.contains(set));
            require(same, Unfit::Unmatched("a change of parameter sets"))?;
        }
        let last_counter = match &top.container {
            Container::Ts(ts) => opening.counter.map(|first| ts.last_counter_of(first, length)),
            Container::Mp4(_) => None,
        };
        Ok(Fit { last_counter })
    }

    /// Whether the times leave room to decode a picture one place before it is shown.
    pub(super) fn has_time_to_reorder(&self, top: &Clip) -> bool {
        let slack = self.shown_later - self.decoded_later;
        let mut pairs = top.in_display_order().into_iter().zip(&top.frames[1..]);
        may_show_early(top) || pairs.all(|(shown, next)| shown.shown + slack >= next.decoded)
    }

    /// The derived segment for `top` whose video is `encoded`, an Annex B byte stream made by its
    /// recipe.
    pub fn mux(&self, top: &Clip, encoded: &[u8], fit: Fit) -> Result<Vec<u8>, Unfit> {
        let units: Vec<_> = h264::units(encoded).collect();
        let own = ParameterSets::among(units.iter().copied()).map_err(|_| Unfit::BadOutput)?;
        let sets = match &self.video {
            Video::Known(sets) => sets,
            Video::Declared { size, profile, .. } => {
                let declared = (own.sequence.size(), own.sequence.profile) == (*size, *profile);
                require(declared, Unfit::BadOutput).map(|()| &own)?
            }
        };
        let pictures = h264::rewrite_headers(&units, &own, sets)?;
        require(pictures.len() == top.frames.len(), Unfit::BadOutput)?;
        let sources = top.in_display_order();
        let mut frames = Vec::new();
        for (picture, in_turn) in pictures.into_iter().zip(&top.frames) {
            let source = sources.get(picture.shown).ok_or(Unfit::BadOutput)?;
            let in_band = self.in_band && frames.is_empty();
            let mut units = if in_band { sets.units.clone() } else { Vec::new() };
            units.extend(source.units.iter().filter_map(|unit| h264::lasting_messages(unit)));
            units.push(picture.unit);
            let decoded = in_turn.decoded + self.decoded_later;
            frames.push(Frame { decoded, shown: source.shown + self.shown_later, units });
        }
        let in_time = may_show_early(top) || frames.iter().all(|it| it.shown >= it.decoded);
        require(in_time, Unfit::Unaligned)?;
        let segment = match (&top.container, &self.init) {
            (Container::Ts(ts), None) => ts.write(&frames, fit.last_counter),
            (Container::Mp4(mp4), Some(init)) => mp4.write(&frames, init),
            _ => return Err(Unfit::Unmatched("another container")),
        };
        self.verify(top, &segment, sets).map(|()| segment)
    }

    /// Reads a derived segment back, and holds it to what a segment from the origin was held to.
    fn verify(&self, top: &Clip, segment: &[u8], sets: &ParameterSets) -> Result<(), Unfit> {
        let clip = Clip::read(segment, self.init.as_ref()).map_err(|_| Unfit::BadOutput)?;
        let found = Self::from_sample(top, &clip)?;
        let times = |template: &Self| (template.decoded_later, template.shown_later);
        require(clip.sets == *sets && times(&found) == times(self), Unfit::BadOutput)
    }

    /// The init segment of its rung, in fragmented MP4.
    pub fn init(&self) -> Option<&Init> {
        self.init.as_ref()
    }
}

/// Whether it has negative composition offsets, as CMAF allows.
fn may_show_early(top: &Clip) -> bool {
    top.init().is_some() && top.frames.iter().any(|frame| frame.shown < frame.decoded)
}

fn known(top: &Clip, sets: ParameterSets) -> Result<Video, Unfit> {
    sets.check_as_target()?;
    let (ours, theirs) = (&sets.sequence, &top.sets.sequence);
    check_size(top, ours.size())?;
    let alike = |(a, b): (&u8, u8)| *a == b || *a == 2 || b == 2;
    let same_colours =
        ours.full_range == theirs.full_range && ours.colour.iter().zip(theirs.colour).all(alike);
    require(same_colours, Unfit::Unmatched("another colour space"))?;
    Ok(Video::Known(Box::new(sets)))
}

fn check_size(top: &Clip, (width, height): (u32, u32)) -> Result<(), Unfit> {
    let fits = |side: u32, most: u32| side.is_multiple_of(2) && (16..=most).contains(&side);
    require(fits(width, top.size().0) && fits(height, top.size().1), Unfit::Unmatched("the size"))
}
