//! How slices are named and verified.
//!
//! Each 16 KiB group has a BLAKE3 hash, and the slice's id is the hash of that list with the slice's
//! place. Whoever trusts the id can take the list from anyone, and then check groups in any order.

use std::fmt;

use hearth_policy::{GROUP_BYTES, SLICE_BYTES};
use serde::{Deserialize, Serialize};

/// Names the exact bytes of one slice of one object.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct SliceId(#[serde(with = "serde_bytes")] pub [u8; 32]);

impl SliceId {
    pub(crate) fn from_hex(text: &str) -> Option<Self> {
        blake3::Hash::from_hex(text).ok().map(|hash| Self(hash.into()))
    }
}

impl fmt::Display for SliceId {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        blake3::Hash::from(self.0).fmt(f)
    }
}

impl fmt::Debug for SliceId {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// A slice's place: which object, and where in it.
#[derive(Debug, Clone, Copy)]
pub struct SliceName<'a> {
    /// The object's cache key.
    pub key: &'a str,
    /// The slice's number, from 0.
    pub index: u32,
}

/// The hash of each group of a slice.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct GroupHashes {
    length: usize,
    hashes: Vec<u8>,
}

impl GroupHashes {
    /// Hashes a whole slice.
    pub fn of(body: &[u8]) -> Self {
        let hashes = body.chunks(GROUP_BYTES).flat_map(|group| *blake3::hash(group).as_bytes());
        Self { length: body.len(), hashes: hashes.collect() }
    }

    /// Takes a list for a slice of `length` bytes. It proves nothing until its [`Self::id`] matches.
    pub fn from_bytes(length: usize, hashes: Vec<u8>) -> Option<Self> {
        (length <= SLICE_BYTES && hashes.len() == Self::list_bytes(length))
            .then_some(Self { length, hashes })
    }

    /// The size of the list for a slice of `length` bytes.
    pub fn list_bytes(length: usize) -> usize {
        length.div_ceil(GROUP_BYTES) * blake3::OUT_LEN
    }

    /// The list as it is stored and sent.
    pub fn as_bytes(&self) -> &[u8] {
        &self.hashes
    }

    /// The slice's length in bytes.
    pub fn slice_length(&self) -> usize {
        self.length
    }

    /// The number of groups.
    pub fn groups(&self) -> u32 {
        self.length.div_ceil(GROUP_BYTES) as u32
    }

    /// The length of `group`; 0 past the end.
    pub fn group_length(&self, group: u32) -> usize {
        self.length.saturating_sub((group as usize).saturating_mul(GROUP_BYTES)).min(GROUP_BYTES)
    }

    /// The id of these bytes at this place.
    pub fn id(&self, name: SliceName) -> SliceId {
        let mut hasher = blake3::Hasher::new_derive_key("hearth slice id v1");
        hasher.update(blake3::hash(name.key.as_bytes()).as_bytes());
        hasher.update(&name.index.to_be_bytes()).update(&(self.length as u32).to_be_bytes());
        SliceId(hasher.update(&self.hashes).finalize().into())
    }

    /// Whether `bytes` are exactly the groups from `first` on.
    pub fn verify(&self, first: u32, bytes: &[u8]) -> bool {
        let mut expected = self.hashes.chunks(blake3::OUT_LEN).skip(first as usize);
        bytes
            .chunks(GROUP_BYTES)
            .all(|group| expected.next().is_some_and(|hash| blake3::hash(group) == *hash))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_group_verifies_only_whole_and_in_its_place() {
        let body: Vec<u8> = (0..40_000u32).map(|at| (at / 7) as u8).collect();
        let hashes = GroupHashes::of(&body);
        assert!(hashes.verify(1, &body[GROUP_BYTES..]));
        assert!(!hashes.verify(0, &body[GROUP_BYTES..2 * GROUP_BYTES]));
        assert!(!hashes.verify(2, &body[2 * GROUP_BYTES..39_999]));
        assert!(!hashes.verify(3, &body[..1]));
    }

    #[test]
    fn the_id_binds_the_object_and_the_place() {
        let id = |key, index| GroupHashes::of(b"same bytes").id(SliceName { key, index });
        assert_eq!(id("demo/a", 0), id("demo/a", 0));
        assert_ne!(id("demo/a", 0), id("demo/b", 0));
        assert_ne!(id("demo/a", 0), id("demo/a", 1));
    }
}
