//! MP4 boxes, and the duration of a progressive file.

use std::time::Duration;

use crate::timeline::Clock;

/// From the first bytes of a file, if its `mvhd`, `mehd` or first `sidx` box is among them.
pub fn duration(first_bytes: &[u8]) -> Option<Duration> {
    let moov = child(first_bytes, b"moov")?;
    let mut header = Fields::of(child(moov, b"mvhd")?)?;
    header.skip_wide(2)?;
    let (timescale, declared) = (header.narrow()?, header.wide()?);
    let Some(extends) = child(moov, b"mvex") else {
        return length(declared, timescale).or_else(|| indexed_duration(first_bytes));
    };
    // In a fragmented file `mvhd` need only cover the samples ahead of the first fragment.
    child(extends, b"mehd")
        .and_then(|mehd| length(Fields::of(mehd)?.wide()?, timescale))
        .or_else(|| indexed_duration(first_bytes))
}

fn indexed_duration(file: &[u8]) -> Option<Duration> {
    let mut index = Fields::of(child(file, b"sidx")?)?;
    let (_track, timescale) = (index.narrow()?, index.narrow()?);
    index.skip_wide(2)?;
    let references = index.narrow()? & 0xffff;
    // An index of one fragment may be one of many, and says nothing about the whole.
    if references < 2 {
        return None;
    }
    let mut total = 0;
    for _ in 0..references {
        let (_size, duration, _access_point) = (index.narrow()?, index.narrow()?, index.narrow()?);
        total += duration;
    }
    length(total, timescale)
}

fn length(ticks: u64, timescale: u64) -> Option<Duration> {
    let unknown = [0, u32::MAX.into(), u64::MAX].contains(&ticks);
    (timescale > 0 && !unknown).then(|| Clock { timescale, ..Clock::default() }.length(ticks))
}

/// One box, or as much of it as is present.
pub(crate) struct Atom<'a> {
    pub kind: &'a [u8; 4],
    /// Where it begins among its siblings.
    pub offset: usize,
    pub contents: &'a [u8],
}

/// The boxes that follow one another in `all`.
pub(crate) fn atoms(all: &[u8]) -> impl Iterator<Item = Atom<'_>> {
    let mut boxes = all;
    std::iter::from_fn(move || {
        let offset = all.len() - boxes.len();
        let (size, rest) = boxes.split_first_chunk()?;
        let (kind, rest) = rest.split_first_chunk()?;
        let (size, rest) = match u32::from_be_bytes(*size) {
            0 => (u64::MAX, rest),
            1 => rest.split_first_chunk().map(|(size, rest)| (u64::from_be_bytes(*size), rest))?,
            size => (size.into(), rest),
        };
        let size = usize::try_from(size).unwrap_or(usize::MAX).min(boxes.len());
        let (contents, following) = rest.split_at(size.checked_sub(boxes.len() - rest.len())?);
        boxes = following;
        Some(Atom { kind, offset, contents })
    })
}

/// The contents of each box of a kind.
pub(crate) fn children<'a>(boxes: &'a [u8], kind: &[u8; 4]) -> impl Iterator<Item = &'a [u8]> {
    atoms(boxes).filter(move |atom| atom.kind == kind).map(|atom| atom.contents)
}

/// As much as is present of the contents of the first box of a kind.
pub(crate) fn child<'a>(boxes: &'a [u8], kind: &[u8; 4]) -> Option<&'a [u8]> {
    children(boxes, kind).next()
}

/// The fields of a versioned box. Wide ones have 64 bits from version 1 on.
pub(crate) struct Fields<'a> {
    pub rest: &'a [u8],
    pub version: u8,
    pub flags: u32,
}

impl<'a> Fields<'a> {
    pub fn of(contents: &'a [u8]) -> Option<Self> {
        let (&[version, a, b, c], rest) = contents.split_first_chunk()?;
        Some(Self { rest, version, flags: u32::from_be_bytes([0, a, b, c]) })
    }

    pub fn narrow(&mut self) -> Option<u64> {
        let (field, rest) = self.rest.split_first_chunk()?;
        self.rest = rest;
        Some(u32::from_be_bytes(*field).into())
    }

    pub fn wide(&mut self) -> Option<u64> {
        let high = if self.version == 0 { 0 } else { self.narrow()? };
        Some(high << 32 | self.narrow()?)
    }

    pub fn skip_wide(&mut self, count: usize) -> Option<()> {
        (0..count).try_for_each(|_| self.wide().map(drop))
    }
}
