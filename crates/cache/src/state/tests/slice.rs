use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use hearth_http::Failure;
use hearth_policy::GROUP_BYTES;
use hearth_policy::tier::Tier;
use hearth_store::{GroupHashes, READ_BYTES, SliceId, SliceName};

use super::ms;
use crate::state::slice::{Buffers, NEGLECTED, Outcome, Read, Slice};

const LENGTH: usize = 2 * GROUP_BYTES + 100;

/// Gives out dirty memory, as the pool does.
struct Heap;

impl Buffers for Heap {
    fn take(&self, length: usize) -> Vec<u8> {
        vec![0xee; length]
    }

    fn freeze(&self, buffer: Vec<u8>) -> Bytes {
        buffer.into()
    }
}

fn body(length: usize) -> Bytes {
    (0..length).map(|at| (at % 251) as u8).collect()
}

fn hashes(body: &[u8]) -> Arc<GroupHashes> {
    Arc::new(GroupHashes::of(body))
}

fn id() -> SliceId {
    hashes(b"a").id(SliceName { key: "a", index: 0 })
}

fn open(length: Option<usize>) -> Slice {
    let mut slice = Slice::new(length, ms(0));
    slice.attach_writer();
    slice
}

fn put(slice: &mut Slice, offset: usize, bytes: &[u8]) -> Result<(), Failure> {
    slice.write((offset, bytes), Tier::Origin, &Heap, |_, _| {})
}

fn write(slice: &mut Slice, part: Range<usize>) {
    put(slice, part.start, &body(part.end)[part]).unwrap();
}

fn read(slice: &mut Slice, from: usize) -> Option<Read> {
    slice.read(from..LENGTH + 1, 1, ms(0))
}

fn bytes(part: Range<usize>) -> Option<Read> {
    Some(Read::Bytes(body(part.end).slice(part)))
}

#[test]
fn a_slice_is_open_then_complete_then_stored() {
    let mut slice = open(Some(LENGTH));
    assert!(slice.is_open() && slice.is_supplied() && slice.awaits_hashes());
    assert_eq!(read(&mut slice, 0), None);
    write(&mut slice, 0..10);
    assert_eq!((read(&mut slice, 0), read(&mut slice, 10)), (bytes(0..10), None));
    assert_eq!(slice.read(0..LENGTH, GROUP_BYTES, ms(0)), None);
    write(&mut slice, 10..LENGTH);
    assert!(!slice.is_open() && slice.awaits_the_disk());
    assert_eq!(slice.detach_writer(), Outcome::Store(body(LENGTH)));
    assert_eq!(
        (read(&mut slice, 5), read(&mut slice, LENGTH)),
        (bytes(5..LENGTH), Some(Read::End))
    );
    slice.hashed(hashes(&body(LENGTH)));
    assert!(!slice.awaits_hashes());
    slice.settle(Some(id()));
    assert_eq!(read(&mut slice, 0), Some(Read::Stored(id())));
    assert!(!slice.is_supplied() && !slice.awaits_the_disk());
}

#[test]
fn a_slice_that_the_disk_refuses_is_still_read_from_memory() {
    let mut slice = open(Some(LENGTH));
    write(&mut slice, 0..LENGTH);
    slice.detach_writer();
    slice.settle(None);
    assert!(slice.is_supplied() && !slice.awaits_the_disk() && !slice.awaits_hashes());
    assert_eq!(read(&mut slice, 0), bytes(0..LENGTH));
}

#[test]
fn a_second_writer_carries_on_where_the_first_failed() {
    let mut slice = open(Some(LENGTH));
    write(&mut slice, 0..10);
    slice.fail(Failure::Truncated);
    assert_eq!(slice.detach_writer(), Outcome::Incomplete);
    assert!(slice.has_failed() && !slice.is_supplied() && !slice.awaits_hashes());
    assert_eq!(read(&mut slice, 0), bytes(0..10));
    assert_eq!(read(&mut slice, 10), Some(Read::Unfed(Some(Failure::Truncated))));
    slice.attach_writer();
    let mut added = 0;
    slice.write((0, &body(LENGTH)), Tier::Isp, &Heap, |_, bytes| added += bytes).unwrap();
    assert_eq!((added, slice.has_failed()), (LENGTH - 10, false));
    assert_eq!(slice.detach_writer(), Outcome::Store(body(LENGTH)));
}

#[test]
fn a_cancelled_writer_leaves_no_failure() {
    let mut slice = open(Some(LENGTH));
    assert_eq!(slice.detach_writer(), Outcome::Incomplete);
    assert_eq!(read(&mut slice, 0), Some(Read::Unfed(None)));
}

#[test]
fn bytes_that_disagree_or_do_not_fit_are_refused() {
    let mut slice = open(Some(LENGTH));
    write(&mut slice, 0..10);
    assert_eq!(put(&mut slice, 0, b"other"), Err(Failure::Changed));
    assert_eq!(put(&mut slice, LENGTH, b"more"), Err(Failure::Changed));
    assert_eq!(put(&mut slice, 11, b"gap"), Err(Failure::Truncated));
    assert_eq!(read(&mut slice, 0), bytes(0..10));
}

#[test]
fn another_versions_bytes_revoke_it_even_when_it_is_complete() {
    for length in [10, LENGTH] {
        let mut slice = open(Some(LENGTH));
        write(&mut slice, 0..length);
        slice.fail(Failure::Changed);
        assert_eq!(slice.detach_writer(), Outcome::Revoke);
        assert!(!slice.awaits_the_disk());
    }
}

#[test]
fn hashes_check_the_groups_that_came_before_and_after_them() {
    let mut slice = open(Some(LENGTH));
    write(&mut slice, GROUP_BYTES..2 * GROUP_BYTES);
    assert_eq!(slice.set_hashes(&hashes(&[0; LENGTH])), Err(Failure::Changed));
    slice.set_hashes(&hashes(&body(LENGTH))).unwrap();
    assert_eq!(put(&mut slice, 0, &[0; GROUP_BYTES]), Err(Failure::Changed));
    assert_eq!((slice.present() & 0b111, read(&mut slice, 0)), (0b010, None));
    write(&mut slice, 0..LENGTH);
    assert!(slice.verified_by().is_some());
}

#[test]
fn a_slice_of_unknown_length_is_hashed_anew_when_it_ends() {
    let mut slice = open(None);
    slice.set_hashes(&hashes(&body(LENGTH))).unwrap();
    write(&mut slice, 0..LENGTH);
    assert_eq!(slice.end_at(LENGTH - 1, &Heap), Err(Failure::Changed));
    slice.end_at(LENGTH, &Heap).unwrap();
    assert!(slice.length() == Some(LENGTH) && slice.verified_by().is_none());
    assert_eq!(slice.detach_writer(), Outcome::Store(body(LENGTH)));
}

#[test]
fn only_a_large_unstored_slice_that_nobody_reads_is_emptied() {
    for length in [READ_BYTES, READ_BYTES + 1] {
        let (mut slice, late) = (open(Some(length)), ms(1) + NEGLECTED);
        write(&mut slice, 0..length);
        slice.detach_writer();
        assert!(!slice.empty_if_neglected(late), "the disk may yet take it");
        slice.settle(None);
        slice.read(0..1, 1, ms(1));
        assert!(!slice.empty_if_neglected(late));
        assert_eq!(slice.empty_if_neglected(late + ms(1)), length > READ_BYTES);
        assert_eq!(read(&mut slice, 0) == Some(Read::Unfed(None)), length > READ_BYTES);
    }
}

#[test]
fn in_any_order_of_writes_and_cancellations_readers_get_only_the_right_bytes() {
    let all = body(4 * GROUP_BYTES);
    for seed in 0..300 {
        let mut random = fastrand::Rng::with_seed(seed);
        let body = all.slice(..random.usize(1..=all.len()));
        let (mut slice, mut added) = (open(Some(body.len())), 0);
        while slice.is_open() {
            let start = random.usize(..body.len().div_ceil(GROUP_BYTES)) * GROUP_BYTES;
            let end = random.usize(start..start + 2 * GROUP_BYTES).min(body.len());
            let count = |_, bytes| added += bytes;
            slice.write((start, &body[start..end]), Tier::Isp, &Heap, count).unwrap();
            let cancelled = random.bool() && slice.detach_writer() == Outcome::Incomplete;
            let from = random.usize(..body.len());
            match slice.read(from..body.len(), 1, ms(0)) {
                Some(Read::Bytes(got)) => {
                    assert!(!got.is_empty() && body[from..].starts_with(&got))
                }
                other => assert_eq!(other, cancelled.then_some(Read::Unfed(None)), "seed {seed}"),
            }
            slice.attach_writer();
        }
        assert_eq!(added, body.len(), "seed {seed}");
        assert_eq!(slice.detach_writer(), Outcome::Store(body), "seed {seed}");
    }
}
