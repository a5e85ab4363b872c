//! What x264 is asked for, so that its slices fit a template.

use super::template::Video;
use super::{Clip, RenditionTemplate, Unfit};

/// One keyframe, plain references, and no tuning for the eye, which would move the chroma offset.
const FIXED: &str =
    "keyint=infinite:scenecut=0:b-pyramid=none:weightp=0:psy=0:aq-mode=2:deblock=0,0";

/// From 6 on x264 may send raw macroblocks, whose alignment in CAVLC a new header would shift.
const NO_RAW_MACROBLOCKS: &str = "subme=4";

/// A quality that nobody could tell from the source. Below it, the buffer sets the size.
const QUALITY: u32 = 14;

/// The buffer, and what flows into it during the segment, as parts of the size to aim for. x264
/// leaves the buffer about half full, so the result comes to about nine tenths of that size.
const BUFFER: f64 = 0.35;
const INFLOW: f64 = 0.8;

/// The settings of one encoding.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Recipe {
    /// The width and height to scale to.
    pub size: (u32, u32),
    /// The frame rate to assume. Only the rate control depends on it.
    pub frame_rate: u32,
    /// The value for `-x264-params`.
    pub x264: String,
}

impl RenditionTemplate {
    /// How to encode the pictures of `top` for a derived segment of about `bytes` in all.
    pub fn recipe(&self, top: &Clip, bytes: u64) -> Result<Recipe, Unfit> {
        let room = bytes.checked_sub(top.overhead() as u64).ok_or(Unfit::OverBandwidth)?;
        let (kilobits, frame_rate) = (room as f64 * 0.008, top.frame_rate());
        let seconds = top.frames.len() as f64 / f64::from(frame_rate);
        let (buffer, inflow) = (BUFFER * kilobits, INFLOW * kilobits / seconds);

        let flag = u8::from;
        let (size, level, cabac, references, reorders, tools) = match &self.video {
            Video::Known(sets) => {
                let (sequence, tools) = (&sets.sequence, sets.picture.tools);
                let own = format!(
                    "8x8dct={}:constrained-intra={}:chroma-qp-offset={}:weightb={}",
                    flag(tools.transform_8x8),
                    flag(tools.constrained_intra),
                    tools.chroma_offsets[0],
                    flag(sets.picture.bi_weighting == 2)
                );
                let (references, reorders) = (sequence.references.min(2), sets.takes_b_pictures());
                (sequence.size(), sequence.level, tools.cabac, references, reorders, own)
            }
            &Video::Declared { size, profile, level } => {
                let (main, high) = (profile > 66, profile == 100);
                (size, level, main, 2, main, format!("8x8dct={}", flag(high)))
            }
        };
        let b_pictures = if reorders && self.has_time_to_reorder(top) { 3 } else { 0 };
        let entropy =
            if cabac { "cabac=1".into() } else { format!("cabac=0:{NO_RAW_MACROBLOCKS}") };
        let x264 = format!(
            "{FIXED}:{tools}:{entropy}:level={level}:ref={references}:bframes={b_pictures}:\
             crf={QUALITY}:vbv-bufsize={:.0}:vbv-maxrate={:.0}",
            buffer.max(1.0),
            inflow.max(1.0)
        );
        Ok(Recipe { size, frame_rate, x264 })
    }
}
