//! What a manifest declares about a rendition's video.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

/// A video codec, as far as Hearth tells them apart.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Codec {
    /// The manifest names none.
    #[default]
    Unstated,
    /// H.264, with the profile, constraint and level bytes if they are given.
    H264(Option<[u8; 3]>),
    /// Any other.
    Other,
}

/// A rendition's video.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Picture {
    /// Its width and height.
    pub size: Option<(u16, u16)>,
    /// Its codec.
    pub codec: Codec,
    /// Tells the other codecs in its list from any others; `None` if there are none.
    pub companions: Option<u32>,
    /// The number of its period, in DASH.
    pub period: u16,
    /// That of its adaptation set.
    pub group: u16,
}

impl Picture {
    /// From a width, a height and an RFC 6381 list of codecs.
    pub(crate) fn declared(size: Option<(&str, &str)>, codecs: Option<&str>) -> Self {
        let number = |text: &str| text.trim().parse().ok();
        let h264 = |codec: &str| {
            let (family, detail) = codec.trim().split_once('.').unwrap_or((codec.trim(), ""));
            let bytes = u32::from_str_radix(detail, 16).ok().filter(|_| detail.len() == 6);
            let bytes = bytes.map(u32::to_be_bytes).map(|[_, bytes @ ..]| bytes);
            matches!(family, "avc1" | "avc3").then_some(Codec::H264(bytes))
        };
        let codec = |list: &str| list.split(',').find_map(h264).unwrap_or(Codec::Other);
        let others = codecs.into_iter().flat_map(|list| list.split(','));
        let others = others.filter(|codec| h264(codec).is_none()).map(|codec| {
            BuildHasherDefault::<DefaultHasher>::default().hash_one(codec.trim()) as u32
        });
        Self {
            companions: others.reduce(u32::wrapping_add),
            size: size.and_then(|(width, height)| number(width).zip(number(height))),
            codec: codecs.filter(|list| !list.trim().is_empty()).map_or(Codec::Unstated, codec),
            ..Self::default()
        }
    }
}
