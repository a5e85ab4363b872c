//! The init segment.

use crate::derived::h264::Unit;
use crate::derived::{Unfit, require};
use crate::mp4::{Fields, atoms, child, children};

/// The fixed fields of a visual sample entry.
const VISUAL_ENTRY: usize = 78;

const MOST_TRACKS: usize = 16;

#[derive(Clone, Debug)]
pub(in crate::derived) struct Track {
    pub id: u32,
    pub timescale: u32,
    /// What its edit list takes off each sample's time.
    pub lead: i64,
    /// The duration, size and flags of a sample that states none.
    pub(super) defaults: [u32; 3],
    handler: Vec<u8>,
    entry_kind: [u8; 4],
    entry: Vec<u8>,
}

/// An init segment with one track of H.264.
#[derive(Clone, Debug)]
pub struct Init {
    pub(super) tracks: Vec<Track>,
    pub(super) video_at: usize,
    /// The bytes that give each unit's length.
    pub(super) length_size: usize,
    pub(in crate::derived) sets: Vec<Unit>,
}

impl Init {
    /// Reads one.
    pub fn read(bytes: &[u8]) -> Result<Self, Unfit> {
        let moov = child(bytes, b"moov").ok_or(Unfit::Unreadable)?;
        let tracks = children(moov, b"trak").take(MOST_TRACKS).map(|trak| track(moov, trak));
        let tracks: Vec<_> = tracks.collect::<Option<_>>().ok_or(Unfit::Unreadable)?;
        require(
            tracks.iter().all(|track| !track.entry_kind.starts_with(b"enc")),
            Unfit::Encrypted,
        )?;
        let is_h264 = |track: &Track| matches!(&track.entry_kind, b"avc1" | b"avc3");
        let video_at = tracks.iter().position(is_h264).ok_or(Unfit::OtherCodec)?;
        let (length_size, sets) = configuration(&tracks[video_at]).ok_or(Unfit::Unreadable)?;
        Ok(Self { tracks, video_at, length_size, sets })
    }

    pub(in crate::derived) fn video(&self) -> &Track {
        &self.tracks[self.video_at]
    }

    /// Whether players expect parameter sets with each keyframe.
    pub(in crate::derived) fn wants_sets_in_band(&self) -> bool {
        self.video().entry_kind == *b"avc3"
    }

    /// Checks that `other` has the same tracks on the same clocks, whatever their ids.
    pub(in crate::derived) fn check_same_tracks(&self, other: &Self) -> Result<(), Unfit> {
        require(self.video().timescale == other.video().timescale, Unfit::Unaligned)?;
        let same = |(ours, theirs): (&Track, &Track)| {
            (&ours.handler, ours.timescale) == (&theirs.handler, theirs.timescale)
        };
        let layout = |init: &Self| (init.tracks.len(), init.video_at);
        let same = layout(self) == layout(other) && self.tracks.iter().zip(&other.tracks).all(same);
        require(same, Unfit::OtherAudio)
    }

    /// Whether `other` describes each track but the video in the same words, bitrate included.
    pub(in crate::derived) fn describes_same_sound(&self, other: &Self) -> bool {
        let mut pairs = self.tracks.iter().zip(&other.tracks).enumerate();
        pairs.all(|(at, (ours, theirs))| at == self.video_at || ours.entry == theirs.entry)
    }
}

fn track(moov: &[u8], trak: &[u8]) -> Option<Track> {
    let after_dates = |header| {
        let mut fields = Fields::of(header)?;
        fields.skip_wide(2)?;
        Some(fields.narrow()? as u32)
    };
    let (id, media) = (after_dates(child(trak, b"tkhd")?)?, child(trak, b"mdia")?);
    let descriptions = child(child(child(media, b"minf")?, b"stbl")?, b"stsd")?;
    let entry = atoms(descriptions.get(8..)?).next()?;
    let defaults = children(child(moov, b"mvex")?, b"trex").find_map(|trex| {
        let mut fields = Fields::of(trex)?;
        let mut next = || fields.narrow().map(|field| field as u32);
        let (track, _description) = (next()?, next()?);
        Some([next()?, next()?, next()?]).filter(|_| track == id)
    });
    let edits = child(trak, b"edts").and_then(|edts| child(edts, b"elst"));
    Some(Track {
        id,
        timescale: after_dates(child(media, b"mdhd")?).filter(|ticks| *ticks > 0)?,
        lead: edits.and_then(lead).unwrap_or(0),
        defaults: defaults?,
        handler: child(media, b"hdlr")?.get(8..12)?.to_vec(),
        entry_kind: *entry.kind,
        entry: entry.contents.to_vec(),
    })
}

/// The media time of the first edit that is not empty.
fn lead(list: &[u8]) -> Option<i64> {
    let mut fields = Fields::of(list)?;
    fields.narrow()?;
    loop {
        let (_duration, time, _rate) = (fields.wide()?, fields.wide()?, fields.narrow()?);
        if let Ok(time) = i32::try_from(time) {
            return Some(time.into());
        }
    }
}

/// The length size and parameter sets in `avcC`.
fn configuration(video: &Track) -> Option<(usize, Vec<Unit>)> {
    let record = child(video.entry.get(VISUAL_ENTRY..)?, b"avcC")?;
    let (header, mut rest) = record.split_at_checked(5)?;
    let mut sets = Vec::new();
    for mask in [0x1f, 0xff] {
        for _ in 0..rest.split_off_first()? & mask {
            let (length, after) = rest.split_first_chunk()?;
            rest = after;
            sets.push(rest.split_off(..usize::from(u16::from_be_bytes(*length)))?.to_vec());
        }
    }
    Some((usize::from(header[4] & 3) + 1, sets))
}
