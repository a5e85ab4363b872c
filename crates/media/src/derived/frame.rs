//! What the readers of both containers yield.

use super::h264::Unit;

/// One picture. Times are in the clip's ticks.
#[derive(Clone, Debug)]
pub(super) struct Frame {
    pub decoded: i64,
    pub shown: i64,
    pub units: Vec<Unit>,
}

/// What the first bytes of a segment tell.
#[derive(Default)]
pub(super) struct Opening {
    pub decoded: Option<i64>,
    pub frames: Option<usize>,
    /// The parameter sets that are there in full.
    pub sets: Vec<Unit>,
    /// The continuity counter of the first video packet.
    pub counter: Option<u8>,
}
