//! Segments named one by one: unresolved references in one arena, with an index for finding them.

use std::cmp::Reverse;
use std::ops::Range;

use url::Url;

use crate::address::{Reference, dots};
use crate::compare::{decoded, leads_to, parameters};
use crate::{Limit, ManifestError};

/// Entries tried for one key. Only overlapping byte ranges or a hash flood come near it.
const MAX_CANDIDATES: usize = 64;
/// Query parameters indexed for one entry, which bounds the index.
const MAX_PARAMETERS: usize = 16;
const HASH_SEED: u32 = 0x811c_9dc5;

/// FNV-1a from the last byte back, so that one pass over a path hashes all its tails.
fn hash_backwards(hash: u32, bytes: &[u8]) -> u32 {
    bytes.iter().rfold(hash, |hash, &byte| (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193))
}

#[derive(Clone, Debug, Default)]
pub(crate) struct List {
    arena: String,
    /// Where each reference lies in the arena. Neighbours that are equal share their bytes.
    spans: Vec<Range<u32>>,
    /// Empty ranges, and those missing at the end, stand for whole files.
    ranges: Vec<Range<u64>>,
    /// Keys and entries, sorted. A key hashes the part of the path that no base can alter, alone
    /// and with each query parameter, since which parameters count is known only at look-up.
    index: Vec<(u32, u32)>,
}

impl List {
    pub(crate) fn len(&self) -> usize {
        self.spans.len()
    }

    pub(crate) fn push(
        &mut self,
        reference: &str,
        range: Option<Range<u64>>,
    ) -> Result<(), ManifestError> {
        Limit::Segments.check(self.len() + 1)?;
        if let Some(range) = range {
            self.ranges.resize(self.len(), 0..0);
            self.ranges.push(range);
        }
        if self.len().checked_sub(1).and_then(|last| self.reference(last)) != Some(reference) {
            Limit::Memory.check(self.arena.len() + reference.len())?;
            self.arena.push_str(reference);
        }
        self.spans.push((self.arena.len() - reference.len()) as u32..self.arena.len() as u32);
        Ok(())
    }

    /// Builds the index, once every entry is in.
    pub(crate) fn indexed(mut self) -> Result<Self, ManifestError> {
        let mut index = Vec::with_capacity(self.len());
        for entry in 0..self.len() {
            let reference = Reference::new(self.reference(entry).unwrap_or_default());
            let tail = reference.path.trim_start_matches('/').rsplit(['/', '\\']);
            let key = tail.take_while(|segment| dots(segment) == 0).fold(HASH_SEED, hash_segment);
            let query = reference.suffix.split('#').next().and_then(|q| q.strip_prefix('?'));
            let with_parameters = parameters(query, &[]).take(MAX_PARAMETERS);
            index.extend(with_parameters.map(|pair| (hash_backwards(key, &pair), entry as u32)));
            index.push((key, entry as u32));
            Limit::Memory.check(index.len() * size_of::<(u32, u32)>())?;
        }
        index.sort_unstable_by_key(|&(key, entry)| (key, self.first_byte(entry), Reverse(entry)));
        index.shrink_to_fit();
        self.index = index;
        self.arena.shrink_to_fit();
        self.spans.shrink_to_fit();
        self.ranges.shrink_to_fit();
        Ok(self)
    }

    pub(crate) fn reference(&self, entry: usize) -> Option<&str> {
        let span = self.spans.get(entry)?;
        self.arena.get(span.start as usize..span.end as usize)
    }

    pub(crate) fn range(&self, entry: usize) -> Option<Range<u64>> {
        self.ranges.get(entry).filter(|range| !range.is_empty()).cloned()
    }

    fn first_byte(&self, entry: u32) -> u64 {
        self.range(entry as usize).map_or(0, |range| range.start)
    }

    fn bucket(&self, key: u32) -> &[(u32, u32)] {
        let rest = &self.index[self.index.partition_point(|&(other, _)| other < key)..];
        &rest[..rest.partition_point(|&(other, _)| other == key)]
    }

    /// The first entry that, resolved against one of `bases`, is `url` and holds byte `offset`.
    pub(crate) fn find(
        &self,
        bases: &[Url],
        url: &Url,
        offset: u64,
        ignore: &[String],
    ) -> Option<usize> {
        self.index.first()?;
        let is_match = |&entry: &usize| {
            let reference = self.reference(entry).unwrap_or_default();
            self.range(entry).is_none_or(|range| range.contains(&offset))
                && bases.iter().any(|base| leads_to(base, reference, url, ignore))
        };
        let tails = url.path().rsplit('/').scan(HASH_SEED, |key, segment| {
            *key = hash_segment(*key, segment);
            Some(*key)
        });
        let find_under = |key| {
            let by_path = Some(self.bucket(key)).filter(|bucket| !bucket.is_empty())?;
            let narrowest = parameters(url.query(), ignore)
                .map(|pair| self.bucket(hash_backwards(key, &pair)))
                .filter(|bucket| !bucket.is_empty())
                .min_by_key(|bucket| bucket.len())
                .unwrap_or(by_path);
            let begun = narrowest.partition_point(|&(_, entry)| self.first_byte(entry) <= offset);
            let nearest = narrowest[..begun].iter().rev().take(MAX_CANDIDATES);
            nearest.map(|&(_, entry)| entry as usize).find(is_match)
        };
        tails.chain([HASH_SEED]).filter_map(find_under).min()
    }

    pub(crate) fn heap_size(&self) -> usize {
        self.arena.capacity()
            + size_of_val(&*self.spans)
            + size_of_val(&*self.ranges)
            + size_of_val(&*self.index)
    }
}

/// Empty segments add nothing, so a reference without a path has the seed as its key.
fn hash_segment(hash: u32, segment: &str) -> u32 {
    if segment.is_empty() {
        return hash;
    }
    hash_backwards(hash_backwards(hash, &decoded(segment)), b"/")
}
