//! Fragmented MP4 (ISO/IEC 14496-12), with H.264 in it as part 15 has it.

mod init;
mod read;
mod write;

pub use init::Init;
pub(super) use read::read;

use super::{Unfit, require};

/// The flags of `trun` for the fields that each sample may have.
const DURATION: u32 = 0x100;
const SIZE: u32 = 0x200;
const FLAGS: u32 = 0x400;
const OFFSET: u32 = 0x800;

#[derive(Clone, Debug, PartialEq, Eq)]
struct Sample {
    decoded: i64,
    /// From when it is decoded to when it is shown.
    offset: i64,
    duration: u32,
    flags: u32,
    data: Vec<u8>,
}

/// A segment less its video.
pub(super) struct Container {
    pub init: Init,
    sequence_number: u32,
    /// Whether it has several fragments, as a low-latency segment does.
    chunked: bool,
    /// The contents of its `emsg` boxes.
    events: Vec<Vec<u8>>,
    /// The samples of each of the init segment's tracks. Those of the video have no data.
    tracks: Vec<Vec<Sample>>,
}

impl Container {
    pub fn overhead(&self) -> usize {
        let samples = self.tracks.iter().flatten().map(|sample| sample.data.len() + 20);
        200 + samples.chain(self.events.iter().map(Vec::len)).sum::<usize>()
    }

    pub fn check_same_sound(&self, other: &Self) -> Result<(), Unfit> {
        self.init.check_same_tracks(&other.init)?;
        let mut pairs = self.tracks.iter().zip(&other.tracks).enumerate();
        let same = pairs.all(|(at, (ours, theirs))| at == self.init.video_at || ours == theirs);
        require(same, Unfit::OtherAudio)
    }
}
