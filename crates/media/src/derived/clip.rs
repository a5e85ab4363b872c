//! A media segment taken apart.

use super::frame::Frame;
use super::h264::{self, ParameterSets};
use super::{Init, Unfit, fmp4, require, ts};

/// This much of a segment nearly always holds its first timestamp and parameter sets.
pub const OPENING_BYTES: usize = 8 * ts::PACKET;

/// A minute at 60 a second.
const MOST_FRAMES: usize = 3600;

/// All of a segment but its pictures.
pub(super) enum Container {
    Ts(ts::Container),
    Mp4(fmp4::Container),
}

/// A segment of H.264 that begins with a keyframe.
pub struct Clip {
    /// In decoding order.
    pub(super) frames: Vec<Frame>,
    pub(super) sets: ParameterSets,
    /// Whether the parameter sets come with the keyframe.
    pub(super) in_band: bool,
    /// Ticks in a second.
    pub(super) timescale: u32,
    pub(super) container: Container,
}

impl Clip {
    /// Reads fragmented MP4 if there is an `init` segment, and else MPEG-TS.
    pub fn read(segment: &[u8], init: Option<&Init>) -> Result<Self, Unfit> {
        let (frames, container, timescale) = match init {
            None => ts::read(segment).map(|(frames, ts)| (frames, Container::Ts(ts), 90_000))?,
            Some(init) => fmp4::read(segment, init)
                .map(|(frames, mp4)| (frames, Container::Mp4(mp4), init.video().timescale))?,
        };
        let keyframe = &frames.first().ok_or(Unfit::Unreadable)?.units;
        require(keyframe.iter().any(|unit| h264::kind(unit) == h264::IDR), Unfit::Unaligned)?;
        let in_band = keyframe.iter().any(|unit| h264::kind(unit) == h264::SPS);
        let sets = init.filter(|_| !in_band).map_or(keyframe, |init| &init.sets);
        let sets = ParameterSets::among(sets.iter().map(Vec::as_slice))?;
        let pictures =
            |frame: &Frame| frame.units.iter().filter(|unit| h264::begins_picture(unit)).count();
        let one_each = frames.iter().all(|frame| pictures(frame) == 1);
        require(one_each, Unfit::Unmatched("a picture without a timestamp of its own"))?;
        require(frames.len() <= MOST_FRAMES, Unfit::Unmatched("a segment this long"))?;
        require(frames.is_sorted_by(|a, b| a.decoded < b.decoded), Unfit::Unreadable)?;
        Ok(Self { frames, sets, in_band, timescale, container })
    }

    /// The number of its pictures.
    pub fn frame_count(&self) -> usize {
        self.frames.len()
    }

    /// Its width and height.
    pub fn size(&self) -> (u32, u32) {
        self.sets.sequence.size()
    }

    /// Its parameter sets, as an Annex B byte stream.
    pub fn parameter_sets(&self) -> Vec<u8> {
        let mut stream = Vec::new();
        h264::append(&mut stream, &self.sets.units);
        stream
    }

    /// Its video alone, as an Annex B byte stream.
    pub fn video(&self) -> Vec<u8> {
        let mut stream = self.parameter_sets();
        h264::append(&mut stream, self.frames.iter().flat_map(|frame| &frame.units));
        stream
    }

    pub(super) fn in_display_order(&self) -> Vec<&Frame> {
        let mut frames: Vec<_> = self.frames.iter().collect();
        frames.sort_by_key(|frame| frame.shown);
        frames
    }

    /// Frames in a second, to the nearest.
    pub(super) fn frame_rate(&self) -> u32 {
        let span = self.frames[self.frames.len() - 1].decoded - self.frames[0].decoded;
        let rate = (self.frames.len() - 1) as f64 * f64::from(self.timescale) / span.max(1) as f64;
        (rate.round() as u32).clamp(1, 240)
    }

    pub(super) fn init(&self) -> Option<&Init> {
        match &self.container {
            Container::Ts(_) => None,
            Container::Mp4(mp4) => Some(&mp4.init),
        }
    }

    /// About how many bytes it takes besides its slices.
    pub(super) fn overhead(&self) -> usize {
        match &self.container {
            Container::Ts(ts) => ts.overhead(),
            Container::Mp4(mp4) => mp4.overhead(),
        }
    }

    /// Checks that all but the video is the same in `other`.
    pub(super) fn check_same_sound(&self, other: &Self) -> Result<(), Unfit> {
        match (&self.container, &other.container) {
            (Container::Ts(ours), Container::Ts(theirs)) => ours.check_same_sound(theirs),
            (Container::Mp4(ours), Container::Mp4(theirs)) => ours.check_same_sound(theirs),
            _ => Err(Unfit::Unmatched("another container")),
        }
    }
}
