//! Why a segment that might have been derived was not.

use hearth_media::derived::Unfit;

macro_rules! reasons {
    ($($(#[$doc:meta])* $reason:ident = $name:literal,)+) => {
        /// The same in status, metrics and logs.
        #[derive(Debug, Clone, Copy, PartialEq, Eq)]
        pub(super) enum Reason {
            $($(#[$doc])* $reason,)+
        }

        /// The name of each, in their order.
        pub(super) const NAMES: &[&str] = &[$($name),+];
    };
}

reasons! {
    Encrypted = "encrypted",
    NoTransform = "no_transform",
    ByteRange = "byte_range",
    Unaligned = "unaligned",
    OtherCodec = "other_codec",
    OtherAudio = "other_audio",
    /// The rung shows something other than the top rung made smaller.
    OtherPicture = "other_picture",
    Unmatched = "unmatched",
    Unreadable = "unreadable",
    OverBandwidth = "over_bandwidth",
    LowQuality = "low_quality",
    /// A file that it takes is too large, not for caching, or not to be had.
    NoSource = "no_source",
    /// The origin would not let this viewer, or a cache, have the segment.
    OriginRefused = "origin_refused",
    /// The origin answered a request for the first bytes with all of them.
    NoRanges = "no_ranges",
    /// The origin's segment is needed to learn the rung from.
    Unstudied = "unstudied",
    Dearer = "dearer",
    OverBudget = "over_budget",
    Deadline = "deadline",
    FfmpegFailed = "ffmpeg_failed",
}

impl Reason {
    pub fn name(self) -> &'static str {
        NAMES[self as usize]
    }

    /// Whether it says something of the rung, and not only of the moment.
    pub fn is_lasting(self) -> bool {
        (self as usize) < Self::NoSource as usize
    }
}

impl From<Unfit> for Reason {
    fn from(unfit: Unfit) -> Self {
        tracing::debug!(%unfit, "no derived segment");
        match unfit {
            Unfit::Encrypted => Self::Encrypted,
            Unfit::OtherCodec => Self::OtherCodec,
            Unfit::Unaligned => Self::Unaligned,
            Unfit::OtherAudio => Self::OtherAudio,
            Unfit::Unmatched(_) => Self::Unmatched,
            Unfit::Unreadable => Self::Unreadable,
            Unfit::OverBandwidth => Self::OverBandwidth,
            Unfit::BadOutput => Self::FfmpegFailed,
        }
    }
}
