//! The file that holds one slice.
//!
//! | Bytes | Holds |
//! |---|---|
//! | 4, 2 | `HRTH`, the format version |
//! | 4, 4 | the length of the description, and of the body |
//! | 32 | the BLAKE3 hash of the description |
//! | n | the description: key, slice number and record, in CBOR |
//! | 32 a group | the group hashes |
//! | the rest | the body |

use std::fs::File;
use std::io::{self, Read, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;

use bytes::Bytes;
use hearth_policy::{GROUP_BYTES, SLICE_BYTES};
use serde::{Deserialize, Serialize};

use crate::{FORMAT_VERSION, GroupHashes, Record, SliceId, SliceName};

const MAGIC: &[u8] = b"HRTH";

/// Several times what a key and the headers of a cacheable response can come to.
const MAX_DESCRIPTION: usize = 128 << 10;

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Description {
    pub key: String,
    pub index: u32,
    pub record: Record,
}

impl Description {
    pub fn name(&self) -> SliceName<'_> {
        SliceName { key: &self.key, index: self.index }
    }

    /// Where the slice begins in its title.
    pub fn start_ms(&self) -> Option<u64> {
        let label = &self.record.head.label;
        let bits_before = u64::from(self.index) * SLICE_BYTES as u64 * 8;
        let offset = bits_before.saturating_mul(1000) / label.bitrate.unwrap_or(1).max(1);
        Some(label.start_ms?.saturating_add(offset))
    }

    /// All that stands before the body.
    pub fn preamble(&self, hashes: &GroupHashes) -> io::Result<Vec<u8>> {
        let description = crate::encode(self)?;
        let parts: [&[u8]; 7] = [
            MAGIC,
            &FORMAT_VERSION.to_be_bytes(),
            &(description.len() as u32).to_be_bytes(),
            &(hashes.slice_length() as u32).to_be_bytes(),
            &<[u8; 32]>::from(blake3::hash(&description)),
            &description,
            hashes.as_bytes(),
        ];
        Ok(parts.concat())
    }
}

pub(crate) fn write(path: &Path, preamble: &[u8], body: &[u8]) -> io::Result<()> {
    let mut file = File::create(path)?;
    file.write_all(preamble)?;
    file.write_all(body)
}

/// An open slice whose hashes match its id.
#[derive(Debug)]
pub struct SliceFile {
    id: SliceId,
    file: File,
    hashes: GroupHashes,
    body_offset: u64,
}

impl SliceFile {
    pub(crate) fn open(path: &Path, id: SliceId) -> io::Result<(Self, Description)> {
        let mut file = File::open(path)?;
        let mut fixed = [0; 46];
        file.read_exact(&mut fixed)?;
        let number = |at: usize| {
            u32::from_be_bytes([fixed[at], fixed[at + 1], fixed[at + 2], fixed[at + 3]]) as usize
        };
        let (described, length) = (number(6), number(10));
        let ours = fixed.starts_with(MAGIC) && fixed[4..6] == FORMAT_VERSION.to_be_bytes();
        if !ours || described > MAX_DESCRIPTION || length > SLICE_BYTES {
            return Err(damaged());
        }
        let mut description = vec![0; described + GroupHashes::list_bytes(length)];
        file.read_exact(&mut description)?;
        let body_offset = (fixed.len() + description.len()) as u64;
        let hashes = GroupHashes::from_bytes(length, description.split_off(described))
            .ok_or_else(damaged)?;
        let description = Some(description)
            .filter(|bytes| blake3::hash(bytes) == fixed[14..])
            .and_then(|bytes| crate::decode::<Description>(&bytes))
            .filter(|description| hashes.id(description.name()) == id)
            .ok_or_else(damaged)?;
        Ok((Self { id, file, hashes, body_offset }, description))
    }

    /// The slice's id.
    pub fn id(&self) -> SliceId {
        self.id
    }

    /// The slice's group hashes.
    pub fn hashes(&self) -> &GroupHashes {
        &self.hashes
    }

    pub(crate) fn file_length(&self) -> u64 {
        self.body_offset + self.hashes.slice_length() as u64
    }

    pub(crate) fn read(&self, groups: Range<u32>) -> io::Result<Bytes> {
        let offset = |group: u32| {
            (group as usize).saturating_mul(GROUP_BYTES).min(self.hashes.slice_length())
        };
        let mut bytes = vec![0; offset(groups.end).saturating_sub(offset(groups.start))];
        self.file.read_exact_at(&mut bytes, self.body_offset + offset(groups.start) as u64)?;
        if self.hashes.verify(groups.start, &bytes) { Ok(bytes.into()) } else { Err(damaged()) }
    }
}

fn damaged() -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, "the file fails verification")
}
