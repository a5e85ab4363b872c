//! Writes a media segment of one fragment.

use super::{Container, DURATION, FLAGS, Init, OFFSET, SIZE, Sample};
use crate::derived::frame::Frame;

/// The flags of a sample that depends on no other, and of one that does.
const KEYFRAME: u32 = 0x0200_0000;
const DEPENDENT: u32 = 0x0101_0000;

fn atom(kind: &[u8; 4], contents: &[u8]) -> Vec<u8> {
    [&(contents.len() as u32 + 8).to_be_bytes(), kind, contents].concat()
}

fn atom_of_fields(kind: &[u8; 4], fields: impl IntoIterator<Item = u32>) -> Vec<u8> {
    atom(kind, &fields.into_iter().flat_map(u32::to_be_bytes).collect::<Vec<_>>())
}

impl Container {
    /// The segment with `frames` for its video, for a player that has `init`.
    pub fn write(&self, frames: &[Frame], init: &Init) -> Vec<u8> {
        let mut tracks = self.tracks.clone();
        for (at, (sample, frame)) in tracks[self.init.video_at].iter_mut().zip(frames).enumerate() {
            (sample.decoded, sample.offset) = (frame.decoded, frame.shown - frame.decoded);
            sample.flags = if at == 0 { KEYFRAME } else { DEPENDENT };
            for unit in &frame.units {
                sample.data.extend(&(unit.len() as u32).to_be_bytes()[4 - init.length_size..]);
                sample.data.extend(unit);
            }
        }
        let moof = |mut data_offset: usize| {
            let mut contents = atom_of_fields(b"mfhd", [0, self.sequence_number]);
            for (samples, track) in tracks.iter().zip(&init.tracks) {
                contents.extend(traf(track.id, samples, data_offset).unwrap_or_default());
                data_offset += samples.iter().map(|sample| sample.data.len()).sum::<usize>();
            }
            atom(b"moof", &contents)
        };
        let data: Vec<_> = tracks.iter().flatten().map(|sample| &sample.data[..]).collect();
        let mut segment = atom(b"styp", b"msdh\0\0\0\0msdh");
        segment.extend(self.events.iter().flat_map(|event| atom(b"emsg", event)));
        segment.extend(moof(moof(0).len() + 8));
        segment.extend(atom(b"mdat", &data.concat()));
        segment
    }
}

/// `None` for a track that has no samples here.
fn traf(id: u32, samples: &[Sample], data_offset: usize) -> Option<Vec<u8>> {
    let start = samples.first()?.decoded;
    let version = u32::from(samples.iter().any(|sample| sample.offset < 0));
    let flags = version << 24 | 1 | DURATION | SIZE | FLAGS | OFFSET;
    let each = samples.iter().flat_map(|sample| {
        [sample.duration, sample.data.len() as u32, sample.flags, sample.offset as u32]
    });
    let run = [flags, samples.len() as u32, data_offset as u32].into_iter().chain(each);
    let boxes = [
        // Offsets count from the `moof`.
        atom_of_fields(b"tfhd", [0x2_0000, id]),
        atom_of_fields(b"tfdt", [1 << 24, (start >> 32) as u32, start as u32]),
        atom_of_fields(b"trun", run),
    ];
    Some(atom(b"traf", &boxes.concat()))
}
