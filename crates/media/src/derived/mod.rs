//! Derived segments: H.264 segments made from a title's top rung that pass for those of a lower one.
//!
//! An encoder only turns pictures into slices. All else happens here, where it can be checked. A
//! [`Clip`] is a segment taken apart. A [`RenditionTemplate`] is what a rung's segments have in
//! common. It tells the encoder which coding tools to use, rewrites each slice header for the
//! rung's own parameter sets, and packs the slices with the top rung's timestamps, captions and
//! audio.

mod clip;
mod fmp4;
mod frame;
mod h264;
mod recipe;
mod similarity;
mod template;
mod ts;

pub use clip::{Clip, OPENING_BYTES};
pub use fmp4::Init;
pub use recipe::Recipe;
pub use similarity::ssim;
pub use template::{Fit, RenditionTemplate};

/// Why no safe derived segment can be made.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unfit {
    /// The samples are encrypted.
    #[error("it is encrypted")]
    Encrypted,
    /// The video is not H.264.
    #[error("it is not H.264")]
    OtherCodec,
    /// The rungs differ in their frames or times, or a segment does not begin with a keyframe.
    #[error("the rungs are not aligned")]
    Unaligned,
    /// The rungs differ in their audio or other streams.
    #[error("the rungs differ in their audio")]
    OtherAudio,
    /// The rung uses a feature that the encoder or the packer cannot match.
    #[error("{0} cannot be matched")]
    Unmatched(&'static str),
    /// It is neither MPEG-TS nor fragmented MP4, or it is damaged.
    #[error("it cannot be read as MPEG-TS or fragmented MP4")]
    Unreadable,
    /// The result is too large.
    #[error("it does not fit the rung's bandwidth")]
    OverBandwidth,
    /// The encoder did not deliver what it was asked for.
    #[error("the encoder's output is not what was asked for")]
    BadOutput,
}

fn require(holds: bool, otherwise: Unfit) -> Result<(), Unfit> {
    if holds { Ok(()) } else { Err(otherwise) }
}
