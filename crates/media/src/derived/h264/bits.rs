//! Bit fields, Exp-Golomb codes and emulation prevention.

/// The payload of a unit, less the bytes that keep it from looking like a start code.
pub(super) fn unescaped(bytes: &[u8]) -> Vec<u8> {
    let (mut plain, mut zeros) = (Vec::with_capacity(bytes.len()), 0);
    for &byte in bytes {
        if zeros < 2 || byte != 3 {
            plain.push(byte);
        }
        zeros = if byte == 0 { zeros + 1 } else { 0 };
    }
    plain
}

/// The unit with this header and payload.
pub(super) fn escaped(header: u8, payload: &[u8]) -> Vec<u8> {
    let (mut unit, mut zeros) = (Vec::with_capacity(payload.len() + 16), 0);
    unit.push(header);
    for &byte in payload {
        if zeros == 2 && byte <= 3 {
            unit.push(3);
            zeros = 0;
        }
        unit.push(byte);
        zeros = if byte == 0 { zeros + 1 } else { 0 };
    }
    unit
}

pub(super) struct Reader {
    payload: Vec<u8>,
    position: usize,
}

impl Reader {
    pub fn of(unit: &[u8]) -> Self {
        Self { payload: unescaped(unit.get(1..).unwrap_or_default()), position: 0 }
    }

    pub fn flag(&mut self) -> Option<bool> {
        let byte = self.payload.get(self.position / 8)?;
        let bit = byte << (self.position % 8) & 0x80;
        self.position += 1;
        Some(bit != 0)
    }

    /// A field of up to 32 bits.
    pub fn bits(&mut self, count: u32) -> Option<u32> {
        (0..count).try_fold(0, |value, _| Some(value << 1 | u32::from(self.flag()?)))
    }

    pub fn unsigned(&mut self) -> Option<u32> {
        let mut zeros = 0;
        while !self.flag()? {
            zeros = Some(zeros + 1).filter(|zeros| *zeros < 32)?;
        }
        Some((1 << zeros) - 1 + self.bits(zeros)?)
    }

    pub fn at_most(&mut self, most: u32) -> Option<u32> {
        self.unsigned().filter(|value| *value <= most)
    }

    pub fn signed(&mut self) -> Option<i32> {
        let code = self.unsigned()?;
        let size = code.div_ceil(2) as i32;
        Some(if code % 2 == 1 { size } else { -size })
    }

    /// The bits before the one that ends the payload.
    pub fn remaining(&self) -> usize {
        let last = self.payload.iter().rposition(|&byte| byte != 0);
        let stop = last.map_or(0, |at| 8 * at + 7 - self.payload[at].trailing_zeros() as usize);
        stop.saturating_sub(self.position)
    }

    /// The bytes from the next boundary on.
    pub fn aligned_rest(&self) -> &[u8] {
        &self.payload[self.position.div_ceil(8)..]
    }
}

#[derive(Default)]
pub(super) struct Writer {
    payload: Vec<u8>,
    /// The bits of the last byte that are not yet written.
    free: u32,
}

impl Writer {
    pub fn flag(&mut self, set: bool) {
        if self.free == 0 {
            self.payload.push(0);
            self.free = 8;
        }
        self.free -= 1;
        if let Some(last) = self.payload.last_mut() {
            *last |= u8::from(set) << self.free;
        }
    }

    /// The lowest `count` bits of `value`.
    pub fn bits(&mut self, count: u32, value: u32) {
        (0..count).rev().for_each(|bit| self.flag(value >> bit & 1 == 1));
    }

    pub fn unsigned(&mut self, value: u32) {
        let code = value.saturating_add(1);
        self.bits(code.ilog2(), 0);
        self.bits(code.ilog2() + 1, code);
    }

    pub fn signed(&mut self, value: i32) {
        self.unsigned(value.unsigned_abs().saturating_mul(2) - u32::from(value > 0));
    }

    /// Ends with what `reader` has left, from the next byte boundary on, as CABAC has it.
    pub fn finish_aligned(mut self, header: u8, reader: &Reader) -> Vec<u8> {
        self.bits(self.free, u32::MAX);
        self.payload.extend_from_slice(reader.aligned_rest());
        escaped(header, &self.payload)
    }

    /// Ends with what `reader` has left, bit for bit, as CAVLC has it.
    pub fn finish_packed(mut self, header: u8, mut reader: Reader) -> Vec<u8> {
        for _ in 0..=reader.remaining() {
            self.flag(reader.flag() == Some(true));
        }
        escaped(header, &self.payload)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    proptest::proptest! {
        #[test]
        fn what_is_written_is_read_back(small in 0..1_u32 << 31, any in -70_000..70_000, zeros in 0..32_u32) {
            let mut writer = Writer::default();
            writer.bits(zeros, 0);
            writer.unsigned(small);
            writer.signed(any);
            let unit = writer.finish_packed(1, Reader::of(&[1, 0b1011_0000]));
            assert!(!unit.windows(3).any(|bytes| matches!(bytes, [0, 0, 0..=2])));
            let mut reader = Reader::of(&unit);
            assert_eq!((reader.bits(zeros), reader.unsigned(), reader.signed()), (Some(0), Some(small), Some(any)));
            assert_eq!((reader.remaining(), reader.bits(3)), (3, Some(0b101)));
        }
    }
}
