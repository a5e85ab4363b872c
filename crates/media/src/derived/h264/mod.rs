//! The parts of H.264 (ITU-T H.264, clause 7.3) that lie outside the coded macroblocks.

mod bits;
mod parameters;
mod slice;

pub(super) use parameters::ParameterSets;
pub(super) use slice::rewrite_headers;

pub(super) const SLICE: u8 = 1;
pub(super) const IDR: u8 = 5;
const SEI: u8 = 6;
pub(super) const SPS: u8 = 7;
pub(super) const PPS: u8 = 8;

/// An access unit delimiter that allows any slice type.
pub(super) const DELIMITER: [u8; 2] = [9, 0xf0];

/// A NAL unit, with its header byte and its escapes.
pub(super) type Unit = Vec<u8>;

pub(super) fn kind(unit: &[u8]) -> u8 {
    unit.first().map_or(0, |header| header & 0x1f)
}

/// Whether it is the first slice of a picture: `first_mb_in_slice` is 0.
pub(super) fn begins_picture(unit: &[u8]) -> bool {
    matches!(kind(unit), SLICE | IDR) && unit.get(1).is_some_and(|byte| byte & 0x80 != 0)
}

/// The units of an Annex B byte stream.
pub(super) fn units(stream: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut rest = start_code(stream).map(|at| &stream[at + 3..]);
    let pieces = std::iter::from_fn(move || {
        let all = rest?;
        let next = start_code(all);
        rest = next.map(|at| &all[at + 3..]);
        let unit = &all[..next.unwrap_or(all.len())];
        Some(&unit[..unit.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1)])
    });
    pieces.filter(|unit| !unit.is_empty())
}

fn start_code(bytes: &[u8]) -> Option<usize> {
    let mut at = 0;
    loop {
        at += match *bytes.get(at + 2)? {
            0 => 1,
            1 if bytes[at] == 0 && bytes[at + 1] == 0 => return Some(at),
            _ => 3,
        };
    }
}

/// Adds `units` to an Annex B byte stream.
pub(super) fn append<'a>(stream: &mut Vec<u8>, units: impl IntoIterator<Item = &'a Unit>) {
    for unit in units {
        stream.extend_from_slice(&[0, 0, 0, 1]);
        stream.extend_from_slice(unit);
    }
}

/// What of an SEI unit is not about the coding of its picture: captions, and how to show it.
pub(super) fn lasting_messages(unit: &[u8]) -> Option<Unit> {
    /// Registered user data, frame packing, orientation, and three on light levels.
    const KEPT: [usize; 6] = [4, 45, 47, 137, 144, 147];
    let payload = (kind(unit) == SEI).then(|| bits::unescaped(&unit[1..]))?;
    let (mut rest, mut kept) = (&payload[..], Vec::new());
    while rest.len() > 1 {
        let message = rest;
        let mut number = || {
            let full = rest.iter().position(|&byte| byte != 0xff)?;
            let value = 255 * full + usize::from(rest[full]);
            rest = &rest[full + 1..];
            Some(value)
        };
        let (message_kind, size) = (number()?, number()?);
        rest = rest.get(size..)?;
        if KEPT.contains(&message_kind) {
            kept.extend_from_slice(&message[..message.len() - rest.len()]);
        }
    }
    (!kept.is_empty()).then(|| bits::escaped(SEI, &[&kept[..], &[0x80]].concat()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stream_is_split_at_start_codes_of_either_length() {
        let stream = [0, 0, 0, 1, 9, 0xf0, 0, 0, 1, 0x65, 0, 0, 3, 1, 0, 0, 0, 1, 0x41, 1];
        let found: Vec<_> = units(&stream).collect();
        assert_eq!(found, [&[9, 0xf0][..], &[0x65, 0, 0, 3, 1], &[0x41, 1]]);
    }

    #[test]
    fn captions_are_kept_and_picture_timing_is_not() {
        let both = [SEI, 1, 1, 0x32, 4, 3, 0, 0, 3, 1, 0x80];
        assert_eq!(lasting_messages(&both).unwrap(), [SEI, 4, 3, 0, 0, 3, 1, 0x80]);
        assert_eq!(lasting_messages(&[SEI, 1, 1, 0x32, 0x80]), None);
    }
}
