//! Reads a reference through its escapes, and changes as few of its bytes as will do.

use std::borrow::Cow;
use std::ops::Range;

use percent_encoding::percent_encode_byte;

use crate::{Limit, ManifestError};

/// A notation in which some bytes stand for others: XML entities or HLS variables.
pub(crate) trait Escapes {
    /// The byte with which every escape starts.
    const OPENER: u8;

    /// The length and meaning of the escape at the start of `raw`, if there is one.
    fn read(&self, raw: &[u8]) -> Option<(usize, Cow<'_, str>)>;
}

/// The first character or escape of `raw`: its length and its meaning.
fn first_unit<'a, E: Escapes>(raw: &'a [u8], escapes: &'a E) -> Option<(usize, Cow<'a, str>)> {
    let first = *raw.first()?;
    if first == E::OPENER
        && let Some(escape) = escapes.read(raw)
    {
        return Some(escape);
    }
    let character = (1..=raw.len().min(4)).find_map(|len| str::from_utf8(&raw[..len]).ok());
    Some(character.map_or((1, percent_encode_byte(first).into()), |text| (text.len(), text.into())))
}

/// What `raw` means. Bytes that are not UTF-8 come out percent-encoded.
pub(crate) fn unescape<'a, E: Escapes>(
    mut raw: &'a [u8],
    escapes: &E,
) -> Result<Cow<'a, str>, ManifestError> {
    Limit::UrlBytes.check(raw.len())?;
    if !raw.contains(&E::OPENER)
        && let Ok(text) = str::from_utf8(raw)
    {
        return Ok(text.into());
    }
    let mut text = String::with_capacity(raw.len());
    while let Some((len, meaning)) = first_unit(raw, escapes) {
        text.push_str(&meaning);
        Limit::UrlBytes.check(text.len())?;
        raw = &raw[len..];
    }
    Ok(text.into())
}

/// Replacing the first `replaced` bytes of a reference with `head`.
pub(crate) struct Edit<'a> {
    pub replaced: usize,
    pub head: &'a str,
}

/// The shortest edit after which `raw` means `wanted`; `None` if it already does.
pub(crate) fn edit<'a>(
    raw: &[u8],
    escapes: &impl Escapes,
    wanted: &'a str,
) -> Result<Option<Edit<'a>>, ManifestError> {
    let meant = unescape(raw, escapes)?;
    if meant == wanted {
        return Ok(None);
    }
    let shared = meant.bytes().rev().zip(wanted.bytes().rev()).take_while(|(a, b)| a == b).count();
    let (mut replaced, mut kept) = (0, meant.len());
    while kept > shared
        && let Some((len, meaning)) = first_unit(&raw[replaced..], escapes)
    {
        replaced += len;
        kept -= meaning.len();
    }
    Ok(Some(Edit { replaced, head: &wanted[..wanted.len() - kept] }))
}

/// A copy of a manifest with replacements, begun only when the first is made.
pub(crate) struct Splicer<'a> {
    source: &'a [u8],
    copied: usize,
    output: Option<Vec<u8>>,
}

impl<'a> Splicer<'a> {
    pub(crate) fn new(source: &'a [u8]) -> Self {
        Self { source, copied: 0, output: None }
    }

    /// Spans must come in ascending order.
    pub(crate) fn replace(&mut self, span: Range<usize>, with: &str) -> Result<(), ManifestError> {
        let output = self.output.get_or_insert_with(|| Vec::with_capacity(self.source.len()));
        output.extend_from_slice(&self.source[self.copied..span.start]);
        output.extend_from_slice(with.as_bytes());
        self.copied = span.end;
        Limit::RewrittenBytes.check(output.len() + self.source.len() - span.end)
    }

    /// The new manifest, or `None` if nothing was replaced.
    pub(crate) fn finish(self) -> Option<Vec<u8>> {
        let mut output = self.output?;
        output.extend_from_slice(&self.source[self.copied..]);
        Some(output)
    }
}
