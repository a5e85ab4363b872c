//! Recognises a manifest by its content, since origins label them every which way.

use crate::bom::{UTF8_BOM, Utf16};

/// How far to look: room for a licence comment ahead of an MPD's root.
const WINDOW: usize = 4096;

/// A manifest's language.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    /// An HLS playlist, master or media.
    Hls,
    /// A DASH MPD.
    Dash,
}

/// What the first bytes of a body show.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sniff {
    /// A manifest.
    Manifest(Format),
    /// Anything else.
    Other,
    /// Too few bytes to tell. At the end of a body this means [`Sniff::Other`].
    NeedMore,
}

/// Tells a manifest from other content, which must already be gunzipped. 4 KiB always suffice.
pub fn sniff(first_bytes: &[u8]) -> Sniff {
    let window = &first_bytes[..first_bytes.len().min(WINDOW)];
    let verdict = match Utf16::detect(window) {
        Some(order) => {
            let narrow = order.units(window).skip(1).map(|unit| u8::try_from(unit).unwrap_or(b'?'));
            classify(&narrow.collect::<Vec<_>>())
        }
        None if matches!(window, [0xfe | 0xff]) || UTF8_BOM.starts_with(window) => Sniff::NeedMore,
        None => classify(window),
    };
    if verdict == Sniff::NeedMore && window.len() == WINDOW { Sniff::Other } else { verdict }
}

/// As [`sniff`], for UTF-8 and without a bound on the prolog.
pub(crate) fn classify(text: &[u8]) -> Sniff {
    let mut rest = text.strip_prefix(UTF8_BOM).unwrap_or(text).trim_ascii_start();
    if rest.starts_with(b"#EXTM3U") {
        return Sniff::Manifest(Format::Hls);
    }
    if b"#EXTM3U".starts_with(rest) {
        return Sniff::NeedMore;
    }
    let length = rest.len();
    loop {
        let close: &[u8] = match rest {
            [] => return Sniff::NeedMore,
            [b'<', b'?', ..] => b"?>",
            [b'<', b'!', b'-', b'-', ..] => b"-->",
            // A document type, or a declaration inside one.
            [b'<', b'!', ..] => match rest.iter().find(|byte| matches!(byte, b'[' | b'>')) {
                Some(b'[') => b"[",
                _ => b">",
            },
            [b']', ..] if rest.len() < length => b">",
            [b'<', tag @ ..] => return classify_root(tag),
            _ => return Sniff::Other,
        };
        let Some(at) = rest.windows(close.len()).position(|window| window == close) else {
            return Sniff::NeedMore;
        };
        rest = rest[at + close.len()..].trim_ascii_start();
    }
}

fn classify_root(tag: &[u8]) -> Sniff {
    let in_name = |byte: &u8| byte.is_ascii_alphanumeric() || b":_-.".contains(byte);
    match tag.iter().position(|byte| !in_name(byte)).map(|end| &tag[..end]) {
        None => Sniff::NeedMore,
        Some(name) if name == b"MPD" || name.ends_with(b":MPD") => Sniff::Manifest(Format::Dash),
        Some(_) => Sniff::Other,
    }
}
