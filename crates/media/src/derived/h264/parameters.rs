//! Sequence and picture parameter sets.

use super::bits::Reader;
use super::{PPS, SPS, Unit, kind};
use crate::derived::{Unfit, require};

/// 8192 pixels, in macroblocks.
const LONGEST_SIDE: u32 = 512;

/// How pictures are numbered for display.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(in crate::derived) enum Order {
    /// By a field of this many bits in each slice.
    Stated(u32),
    /// By a cycle of offsets.
    Cyclic,
    /// As they are decoded.
    #[default]
    Decoded,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(in crate::derived) struct Sequence {
    pub profile: u8,
    pub level: u8,
    /// Progressive 8-bit 4:2:0.
    pub ordinary: bool,
    /// No scaling matrices and no lossless mode.
    pub flat: bool,
    pub frame_number_bits: u32,
    pub order: Order,
    pub references: u32,
    pub macroblocks: (u32, u32),
    pub direct_8x8: bool,
    /// Left, right, top and bottom, in pairs of pixels.
    pub crop: [u32; 4],
    pub full_range: bool,
    /// Primaries, transfer and matrix; 2 is unspecified.
    pub colour: [u8; 3],
    /// The pictures that a decoder holds back to reorder them.
    pub reordered: Option<u32>,
}

/// The choices of a picture parameter set on which the coded macroblocks depend.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(in crate::derived) struct Tools {
    pub cabac: bool,
    pub transform_8x8: bool,
    pub constrained_intra: bool,
    pub chroma_offsets: [i32; 2],
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(in crate::derived) struct PictureSet {
    pub id: u32,
    pub tools: Tools,
    pub has_bottom_order: bool,
    pub default_references: [u32; 2],
    pub weighted: bool,
    /// 0 for none, 1 for explicit and 2 for implicit.
    pub bi_weighting: u32,
    pub quantiser: i32,
    pub has_deblocking_control: bool,
    pub has_redundant_count: bool,
    /// No scaling matrices.
    pub flat: bool,
}

/// A stream's parameter sets: the first of each kind read, and all as they came.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(in crate::derived) struct ParameterSets {
    pub sequence: Sequence,
    pub picture: PictureSet,
    pub units: Vec<Unit>,
}

impl ParameterSets {
    pub fn among<'a>(units: impl IntoIterator<Item = &'a [u8]>) -> Result<Self, Unfit> {
        let units = units.into_iter().filter(|unit| matches!(kind(unit), SPS | PPS));
        let units: Vec<Unit> = units.map(<[u8]>::to_vec).collect();
        let first = |wanted| {
            let unit = units.iter().find(|unit| kind(unit) == wanted);
            unit.map(|unit| Reader::of(unit)).ok_or(Unfit::Unreadable)
        };
        let (id, sequence) = read_sequence(&mut first(SPS)?).ok_or(Unfit::Unreadable)?;
        require(sequence.ordinary, Unfit::Unmatched("video other than progressive 8-bit 4:2:0"))?;
        let picture = read_picture(&mut first(PPS)?, id);
        Ok(Self { sequence, picture: picture.ok_or(Unfit::Unmatched("a parameter set"))?, units })
    }
}

impl Sequence {
    /// The width and height that are shown.
    pub fn size(&self) -> (u32, u32) {
        let ([left, right, top, bottom], (across, down)) = (self.crop, self.macroblocks);
        let shown = |blocks: u32, cropped: u32| (16 * blocks).saturating_sub(2 * cropped);
        (shown(across, left + right), shown(down, top + bottom))
    }
}

fn read_sequence(bits: &mut Reader) -> Option<(u32, Sequence)> {
    let [_, profile, _, level] = bits.bits(24)?.to_be_bytes();
    let id = bits.unsigned()?;
    let (ordinary, flat, colour) = (true, true, [2; 3]);
    let mut set = Sequence { profile, level, ordinary, flat, colour, ..Sequence::default() };
    if ![66, 77, 88].contains(&profile) {
        if [bits.unsigned()?, bits.unsigned()?, bits.unsigned()?] != [1, 0, 0] {
            return Some((id, Sequence::default()));
        }
        let (lossless, has_matrices) = (bits.flag()?, bits.flag()?);
        set.flat = !lossless && !has_matrices;
        if has_matrices {
            skip_matrices(bits, 8)?;
        }
    }
    set.frame_number_bits = bits.at_most(12)? + 4;
    set.order = match bits.at_most(2)? {
        0 => Order::Stated(bits.at_most(12)? + 4),
        1 => {
            let _ = (bits.flag()?, bits.signed()?, bits.signed()?);
            (0..bits.at_most(255)?).try_for_each(|_| bits.signed().map(drop))?;
            Order::Cyclic
        }
        _ => Order::Decoded,
    };
    set.references = bits.at_most(16)?;
    let _gaps_allowed = bits.flag()?;
    set.macroblocks = (bits.at_most(LONGEST_SIDE - 1)? + 1, bits.at_most(LONGEST_SIDE - 1)? + 1);
    set.ordinary = bits.flag()?;
    set.direct_8x8 = bits.flag()?;
    if set.ordinary && bits.flag()? {
        for side in &mut set.crop {
            *side = bits.at_most(8 * LONGEST_SIDE)?;
        }
    }
    if set.ordinary && bits.flag()? {
        // Some encoders cut it short, and decoders then take what there is.
        let _ = read_usability(bits, &mut set);
    }
    Some((id, set))
}

fn skip_matrices(bits: &mut Reader, count: usize) -> Option<()> {
    for matrix in 0..count {
        let (mut scale, entries) = (8_i32, if matrix < 6 { 16 } else { 64 });
        for _ in 0..if bits.flag()? { entries } else { 0 } {
            scale = scale.wrapping_add(bits.signed()?) & 0xff;
            if scale == 0 {
                break;
            }
        }
    }
    Some(())
}

/// Annex E.1.
fn read_usability(bits: &mut Reader, set: &mut Sequence) -> Option<()> {
    if bits.flag()? && bits.bits(8)? == 255 {
        let _aspect_ratio = bits.bits(32)?;
    }
    if bits.flag()? {
        let _overscan = bits.flag()?;
    }
    if bits.flag()? {
        set.full_range = bits.bits(4)? & 1 == 1;
        if bits.flag()? {
            let [_, colour @ ..] = bits.bits(24)?.to_be_bytes();
            set.colour = colour;
        }
    }
    if bits.flag()? {
        let _chroma_location = (bits.unsigned()?, bits.unsigned()?);
    }
    if bits.flag()? {
        let _timing = (bits.bits(32)?, bits.bits(32)?, bits.flag()?);
    }
    if skip_buffer_model(bits)? | skip_buffer_model(bits)? {
        let _low_delay = bits.flag()?;
    }
    let _picture_structure = bits.flag()?;
    if bits.flag()? {
        bits.flag()?;
        (0..4).try_for_each(|_| bits.unsigned().map(drop))?;
        set.reordered = bits.unsigned();
    }
    Some(())
}

/// Tells whether there was one.
fn skip_buffer_model(bits: &mut Reader) -> Option<bool> {
    let present = bits.flag()?;
    if present {
        let (buffers, _scales) = (bits.at_most(31)?, bits.bits(8)?);
        for _ in 0..=buffers {
            let _ = (bits.unsigned()?, bits.unsigned()?, bits.flag()?);
        }
        bits.bits(20)?;
    }
    Some(present)
}

fn read_picture(bits: &mut Reader, sequence_id: u32) -> Option<PictureSet> {
    let mut set = PictureSet { id: bits.at_most(255)?, flat: true, ..PictureSet::default() };
    bits.unsigned().filter(|id| *id == sequence_id)?;
    (set.tools.cabac, set.has_bottom_order) = (bits.flag()?, bits.flag()?);
    let _more_slice_groups = bits.at_most(0)?;
    set.default_references = [bits.at_most(31)? + 1, bits.at_most(31)? + 1];
    (set.weighted, set.bi_weighting) = (bits.flag()?, bits.bits(2)?);
    set.quantiser = bits.signed().filter(|offset| (-26..=25).contains(offset))? + 26;
    let _switching_quantiser = bits.signed()?;
    set.tools.chroma_offsets = [bits.signed()?; 2];
    set.has_deblocking_control = bits.flag()?;
    (set.tools.constrained_intra, set.has_redundant_count) = (bits.flag()?, bits.flag()?);
    if bits.remaining() > 0 {
        (set.tools.transform_8x8, set.flat) = (bits.flag()?, !bits.flag()?);
        if !set.flat {
            skip_matrices(bits, if set.tools.transform_8x8 { 8 } else { 6 })?;
        }
        set.tools.chroma_offsets[1] = bits.signed()?;
    }
    Some(set)
}
