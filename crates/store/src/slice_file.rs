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
use std::io::{self, IoSliceMut, Read, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use bytes::Bytes;
use hearth_policy::{GROUP_BYTES, SLICE_BYTES};
use rustix::io::{ReadWriteFlags, preadv2};
use serde::{Deserialize, Serialize};

use crate::buffers::{Buffer, READ_BYTES};
use crate::{FORMAT_VERSION, GroupHashes, Record, SliceId, SliceName};

const MAGIC: &[u8] = b"HRTH";

/// Several times what a key and the headers of a cacheable response can come to.
const MAX_DESCRIPTION: usize = 128 << 10;

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Description {
    pub key: String,
    pub index: u32,
    pub record: Record,
    /// Whether it was stored for others. Its record then names its title, and nothing else.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub placed: bool,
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

/// Where a slice lies in its file, and hashes that match its id.
#[derive(Debug)]
pub(crate) struct Layout {
    pub id: SliceId,
    pub hashes: GroupHashes,
    body_offset: u64,
    /// The CRC-32 of each group that has passed its hash, or 0. It shows later damage at a tenth
    /// of the hash's cost. Empty if the layout is not kept for long enough to gain by it.
    checksums: Box<[AtomicU32]>,
}

impl Layout {
    pub fn open(path: &Path, id: SliceId) -> io::Result<(File, Self, Description)> {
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
        Ok((file, Self { id, hashes, body_offset, checksums: Box::default() }, description))
    }

    pub fn with_checksums(self) -> Self {
        Self { checksums: (0..self.hashes.groups()).map(|_| AtomicU32::new(0)).collect(), ..self }
    }

    /// Whether both describe the same file. A slice that is stored again may have other headers.
    pub fn is_like(&self, other: &Self) -> bool {
        (self.id, self.body_offset) == (other.id, other.body_offset)
    }

    /// The memory that it takes.
    pub fn size(&self) -> usize {
        size_of::<Self>() + self.hashes.as_bytes().len() + size_of_val(&*self.checksums) + 64
    }

    pub fn file_length(&self) -> u64 {
        self.body_offset + self.hashes.slice_length() as u64
    }

    fn bytes_of(&self, groups: &Range<u32>) -> Range<usize> {
        let offset = |group: u32| {
            (group as usize).saturating_mul(GROUP_BYTES).min(self.hashes.slice_length())
        };
        offset(groups.start)..offset(groups.end.max(groups.start))
    }

    fn verify(&self, first: u32, bytes: &[u8]) -> bool {
        bytes.chunks(GROUP_BYTES).zip(first..).all(|(bytes, group)| {
            let Some(known) = self.checksums.get(group as usize) else {
                return self.hashes.verify(group, bytes);
            };
            let checksum = crc32fast::hash(bytes);
            if checksum != 0 && known.load(Relaxed) == checksum {
                return true;
            }
            self.hashes.verify(group, bytes).then(|| known.store(checksum, Relaxed)).is_some()
        })
    }
}

#[derive(Debug)]
enum Source {
    File(File),
    /// Verified as it was read.
    Memory(Bytes),
}

/// An open slice whose hashes match its id.
#[derive(Debug)]
pub struct SliceFile {
    layout: Arc<Layout>,
    source: Source,
}

impl SliceFile {
    pub(crate) fn on_disk(layout: Arc<Layout>, file: File) -> Self {
        Self { layout, source: Source::File(file) }
    }

    pub(crate) fn in_memory(layout: Arc<Layout>, body: Bytes) -> Self {
        Self { layout, source: Source::Memory(body) }
    }

    /// The slice's id.
    pub fn id(&self) -> SliceId {
        self.layout.id
    }

    /// The slice's group hashes.
    pub fn hashes(&self) -> &GroupHashes {
        &self.layout.hashes
    }

    /// The most that is worth reading in one call.
    pub fn best_read(&self) -> usize {
        match self.source {
            Source::File(_) => READ_BYTES,
            Source::Memory(_) => SLICE_BYTES,
        }
    }

    pub(crate) fn read(&self, groups: Range<u32>) -> io::Result<Bytes> {
        self.read_with(groups, File::read_exact_at)
    }

    pub(crate) fn read_at_once(&self, groups: Range<u32>) -> Option<Bytes> {
        let from_kernels_cache = |file: &File, room: &mut [u8], offset| {
            let wanted = room.len();
            let read = preadv2(file, &mut [IoSliceMut::new(room)], offset, ReadWriteFlags::NOWAIT)?;
            (read == wanted).then_some(()).ok_or(io::ErrorKind::WouldBlock.into())
        };
        self.read_with(groups, from_kernels_cache).ok()
    }

    fn read_with(
        &self,
        groups: Range<u32>,
        read: impl FnOnce(&File, &mut [u8], u64) -> io::Result<()>,
    ) -> io::Result<Bytes> {
        let bytes = self.layout.bytes_of(&groups);
        let file = match &self.source {
            Source::File(file) => file,
            Source::Memory(body) => return Ok(body.slice(bytes)),
        };
        let mut buffer = Buffer::new(bytes.len());
        read(file, buffer.room(), self.layout.body_offset + bytes.start as u64)?;
        self.layout
            .verify(groups.start, buffer.as_ref())
            .then(|| buffer.freeze())
            .ok_or_else(damaged)
    }
}

fn damaged() -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, "the file fails verification")
}
