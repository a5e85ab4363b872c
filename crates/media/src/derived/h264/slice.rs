//! Moves slices from under one pair of parameter sets to under another.
//!
//! Coded macroblocks depend on only a few of the sets' fields. The rest shape the slice header, or
//! are defaults that it can override. So with the header written anew, what one encoder made
//! decodes under the parameter sets of another.

use super::bits::{Reader, Writer};
use super::parameters::Order;
use super::{IDR, ParameterSets, SLICE, Unit, kind};
use crate::derived::{Unfit, require};

/// A picture of one slice.
pub(in crate::derived) struct Coded {
    pub unit: Unit,
    /// Its place in display order.
    pub shown: usize,
}

/// The fields that do not follow from a picture's place.
struct Header {
    slice_type: u32,
    spatial_direct: bool,
    references: [u32; 2],
    cabac_table: u32,
    quantiser: i32,
    /// Whether the filter is off, and its two offsets.
    deblocking: (u32, i32, i32),
}

impl Header {
    /// The reference lists that it uses: none if intra, one if P and two if B.
    fn lists(&self) -> usize {
        [1, 2, 0, 0, 0][self.slice_type as usize % 5]
    }
}

fn is_reference(unit: &[u8]) -> bool {
    unit[0] & 0x60 != 0
}

/// The pictures among `units`, which were coded under `from`, as they must be under `to`.
///
/// They must be one keyframe, then P pictures, with B pictures that nothing refers to between.
pub(in crate::derived) fn rewrite_headers(
    units: &[&[u8]],
    from: &ParameterSets,
    to: &ParameterSets,
) -> Result<Vec<Coded>, Unfit> {
    let shape = |sets: &ParameterSets| {
        let ParameterSets { sequence, picture, .. } = sets;
        (sequence.macroblocks, sequence.crop, picture.tools, sequence.flat && picture.flat)
    };
    require(shape(from) == shape(to), Unfit::Unmatched("a coding tool"))?;
    require(from.sequence.references <= to.sequence.references, Unfit::BadOutput)?;
    let slices: Vec<_> = units.iter().filter(|unit| matches!(kind(unit), SLICE | IDR)).collect();
    let mut frame_number = 0;
    let rewrite = |(at, unit): (usize, &&&[u8])| {
        let mut bits = Reader::of(unit);
        let header = read(&mut bits, unit, from)?;
        let is_b = header.lists() == 2;
        let same_blend = from.picture.bi_weighting == to.picture.bi_weighting;
        let usual = (kind(unit) == IDR) == (at == 0) && is_reference(unit) != is_b;
        (usual && (!is_b || same_blend && to.takes_b_pictures())).then_some(())?;
        // A reference is shown after the B pictures that follow it.
        let following = slices[at + 1..].iter().take_while(|next| !is_reference(next)).count();
        let shown = if is_b { at.checked_sub(1)? } else { at + following };
        let writer = write(&header, unit, (frame_number, shown as u32), to)?;
        frame_number += u32::from(!is_b);
        let unit = match to.picture.tools.cabac {
            true => writer.finish_aligned(unit[0], &bits),
            false => writer.finish_packed(unit[0], bits),
        };
        Some(Coded { unit, shown })
    };
    slices.iter().enumerate().map(rewrite).collect::<Option<_>>().ok_or(Unfit::BadOutput)
}

impl ParameterSets {
    /// Whether slices can be moved under these sets at all.
    pub(in crate::derived) fn check_as_target(&self) -> Result<(), Unfit> {
        let Self { sequence, picture, .. } = self;
        let [blue, red] = picture.tools.chroma_offsets;
        require(sequence.flat && picture.flat, Unfit::Unmatched("a scaling matrix"))?;
        require(blue == red, Unfit::Unmatched("a second chroma offset"))?;
        require(sequence.order != Order::Cyclic, Unfit::Unmatched("a cyclic picture order"))?;
        require(sequence.references > 0, Unfit::Unmatched("intra-only video"))
    }

    /// Whether a decoder that has these sets is ready for B pictures.
    pub(in crate::derived) fn takes_b_pictures(&self) -> bool {
        let Self { sequence, picture, .. } = self;
        matches!(sequence.order, Order::Stated(_))
            && sequence.profile != 66
            && sequence.references >= 2
            && sequence.reordered >= Some(1)
            && sequence.direct_8x8
            && picture.bi_weighting != 1
    }
}

/// `None` for a slice that is not a whole picture, or that reorders, weights or drops references.
fn read(bits: &mut Reader, unit: &[u8], sets: &ParameterSets) -> Option<Header> {
    let ParameterSets { sequence, picture, .. } = sets;
    let unusual = picture.weighted || picture.has_bottom_order || picture.has_redundant_count;
    let _first_macroblock = bits.at_most(0).filter(|_| !unusual)?;
    let mut header = Header {
        slice_type: bits.at_most(9).filter(|kind| kind % 5 < 3)?,
        spatial_direct: false,
        references: picture.default_references,
        cabac_table: 0,
        quantiser: picture.quantiser,
        deblocking: (0, 0, 0),
    };
    let (lists, is_idr) = (header.lists(), kind(unit) == IDR);
    let _numbers = (bits.unsigned()?, bits.bits(sequence.frame_number_bits)?);
    if is_idr {
        let _id = bits.unsigned()?;
    }
    if let Order::Stated(width) = sequence.order {
        bits.bits(width)?;
    }
    header.spatial_direct = lists == 2 && bits.flag()?;
    if lists > 0 && bits.flag()? {
        for count in &mut header.references[..lists] {
            *count = bits.at_most(15)? + 1;
        }
    }
    bits.bits(default_flags(lists, unit)).filter(|flags| *flags == 0)?;
    if picture.tools.cabac && lists > 0 {
        header.cabac_table = bits.at_most(2)?;
    }
    header.quantiser += bits.signed().filter(|change| change.abs() <= 51)?;
    if picture.has_deblocking_control {
        header.deblocking = match bits.at_most(2)? {
            1 => (1, 0, 0),
            mode => (mode, bits.signed()?, bits.signed()?),
        };
    }
    Some(header)
}

/// How many flags say that the reference lists and their upkeep are left at their defaults.
fn default_flags(lists: usize, unit: &[u8]) -> u32 {
    lists as u32 + u32::from(is_reference(unit)) + u32::from(kind(unit) == IDR)
}

fn write(
    header: &Header,
    unit: &[u8],
    (frame_number, shown): (u32, u32),
    sets: &ParameterSets,
) -> Option<Writer> {
    let ParameterSets { sequence, picture, .. } = sets;
    let (mut bits, lists) = (Writer::default(), header.lists());
    [0, header.slice_type, picture.id].into_iter().for_each(|field| bits.unsigned(field));
    bits.bits(sequence.frame_number_bits, frame_number);
    if kind(unit) == IDR {
        bits.unsigned(0);
    }
    if let Order::Stated(width) = sequence.order {
        bits.bits(width, 2 * shown);
        if picture.has_bottom_order {
            bits.signed(0);
        }
    }
    if picture.has_redundant_count {
        bits.unsigned(0);
    }
    if lists == 2 {
        bits.flag(header.spatial_direct);
    }
    if lists > 0 {
        bits.flag(true);
        header.references[..lists].iter().for_each(|count| bits.unsigned(count - 1));
    }
    bits.bits(lists as u32, 0);
    if picture.weighted && lists == 1 {
        // A table that weights nothing: two denominators, and two flags for each reference.
        bits.bits(2, 0b11);
        (0..header.references[0]).for_each(|_| bits.bits(2, 0));
    }
    bits.bits(default_flags(0, unit), 0);
    if picture.tools.cabac && lists > 0 {
        bits.unsigned(header.cabac_table);
    }
    bits.signed(header.quantiser - picture.quantiser);
    let (mode, alpha, beta) = header.deblocking;
    if picture.has_deblocking_control {
        bits.unsigned(mode);
        if mode != 1 {
            [alpha, beta].into_iter().for_each(|offset| bits.signed(offset));
        }
    }
    (picture.has_deblocking_control || header.deblocking == (0, 0, 0)).then_some(bits)
}
