//! Reads the samples of a media segment.

use super::{Container, DURATION, FLAGS, Init, OFFSET, SIZE, Sample};
use crate::derived::frame::{Frame, Opening};
use crate::derived::h264::Unit;
use crate::derived::{Unfit, require};
use crate::mp4::{Fields, atoms, child, children};

const MOST_SAMPLES: usize = 1 << 16;

/// Far beyond any real timestamp, and far enough below overflow to add to.
const LATEST: u64 = 1 << 61;

struct Reader<'a> {
    segment: &'a [u8],
    container: Container,
    /// Samples and bytes still allowed. Runs may overlap, so the segment's size is no bound by itself.
    allowance: (usize, usize),
}

pub(in crate::derived) fn read(
    segment: &[u8],
    init: &Init,
) -> Result<(Vec<Frame>, Container), Unfit> {
    let sequence_number = || Fields::of(child(child(segment, b"moof")?, b"mfhd")?)?.narrow();
    let container = Container {
        init: init.clone(),
        sequence_number: sequence_number().ok_or(Unfit::Unreadable)? as u32,
        chunked: children(segment, b"moof").nth(1).is_some(),
        events: children(segment, b"emsg").map(<[u8]>::to_vec).collect(),
        tracks: vec![Vec::new(); init.tracks.len()],
    };
    let mut reader = Reader { segment, container, allowance: (MOST_SAMPLES, segment.len()) };
    for moof in atoms(segment).filter(|atom| atom.kind == b"moof") {
        let mut end = moof.offset;
        for traf in children(moof.contents, b"traf") {
            require(child(traf, b"senc").or(child(traf, b"saiz")).is_none(), Unfit::Encrypted)?;
            end = reader.fragment(traf, moof.offset, end).ok_or(Unfit::Unreadable)?;
        }
    }
    let mut container = reader.container;
    let frames = container.tracks[init.video_at].iter_mut().map(|sample| {
        let units = units(&std::mem::take(&mut sample.data), init.length_size)?;
        Some(Frame { decoded: sample.decoded, shown: sample.decoded + sample.offset, units })
    });
    Ok((frames.collect::<Option<_>>().ok_or(Unfit::Unreadable)?, container))
}

fn units(mut data: &[u8], length_size: usize) -> Option<Vec<Unit>> {
    let mut units = Vec::new();
    while !data.is_empty() {
        let length = data.split_off(..length_size)?;
        let length = length.iter().fold(0, |sum, &byte| sum << 8 | usize::from(byte));
        units.push(data.split_off(..length)?.to_vec());
    }
    Some(units)
}

/// The next field if `flag` says that it is there, and else `default`.
fn optional(fields: &mut Fields, flag: u32, default: u32) -> Option<u32> {
    if fields.flags & flag == 0 { Some(default) } else { fields.narrow().map(|field| field as u32) }
}

fn decode_time(traf: &[u8]) -> Option<i64> {
    Some(Fields::of(child(traf, b"tfdt")?)?.wide().filter(|time| *time < LATEST)? as i64)
}

impl Reader<'_> {
    /// Reads one `traf` whose predecessor's data end at `end`, and tells where its own do.
    fn fragment(&mut self, traf: &[u8], moof: usize, end: usize) -> Option<usize> {
        // An absolute offset has no meaning in a segment that stands alone.
        let mut header = Fields::of(child(traf, b"tfhd")?).filter(|tfhd| tfhd.flags & 1 == 0)?;
        let id = header.narrow()? as u32;
        let track = self.container.init.tracks.iter().position(|track| track.id == id)?;
        optional(&mut header, 2, 1).filter(|description| *description == 1)?;
        let mut defaults = self.container.init.tracks[track].defaults;
        for (default, flag) in defaults.iter_mut().zip([0x8, 0x10, 0x20]) {
            *default = optional(&mut header, flag, *default)?;
        }
        let base = if header.flags & 0x2_0000 == 0 { end } else { moof };
        let (mut position, mut decoded) = (base, decode_time(traf)?);
        for trun in children(traf, b"trun") {
            let mut run = Fields::of(trun)?;
            let count = run.narrow()? as usize;
            self.allowance.0 = self.allowance.0.checked_sub(count)?;
            if run.flags & 1 != 0 {
                position = base.checked_add_signed(run.narrow()? as i32 as isize)?;
            }
            let mut usual_flags = optional(&mut run, 4, defaults[2])?;
            for _ in 0..count {
                let duration = optional(&mut run, DURATION, defaults[0])?;
                let size = optional(&mut run, SIZE, defaults[1])? as usize;
                let flags = optional(&mut run, FLAGS, usual_flags)?;
                let offset = i64::from(optional(&mut run, OFFSET, 0)? as i32);
                self.allowance.1 = self.allowance.1.checked_sub(size)?;
                let data = self.segment.get(position..)?.get(..size)?.to_vec();
                self.container.tracks[track].push(Sample {
                    decoded,
                    offset,
                    duration,
                    flags,
                    data,
                });
                position += size;
                decoded += i64::from(duration);
                usual_flags = defaults[2];
            }
        }
        Some(position)
    }
}

impl Container {
    /// Reads the first bytes of the same segment in the rung that has `init`.
    pub fn opening(&self, bytes: &[u8], init: &Init) -> Opening {
        let is_video = |traf: &&[u8]| {
            let id = child(traf, b"tfhd").and_then(|header| Fields::of(header)?.narrow());
            id == Some(init.video().id.into())
        };
        let traf = child(bytes, b"moof").and_then(|moof| children(moof, b"traf").find(is_video));
        let count = |trun| Some(Fields::of(trun)?.narrow()? as usize);
        // More runs may follow unless the boxes after the `moof` have been reached.
        let whole = traf.filter(|_| !self.chunked && child(bytes, b"mdat").is_some());
        Opening {
            decoded: traf.and_then(decode_time),
            frames: whole.and_then(|traf| children(traf, b"trun").map(count).sum()),
            ..Opening::default()
        }
    }
}
