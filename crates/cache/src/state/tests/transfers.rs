use std::ops::Range;

use super::ms;
use crate::state::transfers::Step::{Fill, Pause, Stop};
use crate::state::transfers::{Cursor, GRACE, Id, Offer, Step, Transfers};

const HOUR_MS: u64 = 3_600_000;

fn ranged(slices: Range<u32>) -> Offer {
    Offer { slices, resumable: true, sized: true }
}

/// A reader of the slices `0..=last`, and a run that is wanted for the first.
fn started(offer: Offer, last: u32) -> (Transfers, Id, Id) {
    let mut transfers = Transfers::default();
    let reader = transfers.add_reader(Cursor { at: 0, last });
    let run = transfers.add_run(offer, 0);
    (transfers, reader, run)
}

fn step(transfers: &mut Transfers, run: Id, now_ms: u64) -> Step {
    transfers.poll(run, ms(now_ms)).0
}

fn fill(transfers: &mut Transfers, run: Id) {
    transfers.begin_slice(run);
    transfers.end_slice(run);
}

#[test]
fn a_run_goes_as_far_as_it_is_wanted_and_waits_out_any_pause() {
    let (mut transfers, _, run) = started(ranged(0..9), 8);
    assert!(transfers.is_about_to_claim(0) && !transfers.is_about_to_claim(1));
    transfers.begin_slice(run);
    assert_eq!(transfers.poll(run, ms(0)), (Fill(0), None));
    transfers.end_slice(run);
    assert_eq!(transfers.poll(run, ms(HOUR_MS)), (Pause, None));
    assert!(transfers.will_reach(2) && !transfers.will_reach(3));
    assert_eq!([1, 1, 5].map(|index| transfers.want(index)), [Some(true), Some(false), None]);
    assert_eq!(step(&mut transfers, run, HOUR_MS), Fill(1));
    transfers.remove_run(run);
    assert!(!transfers.has_runs() && transfers.has_readers());
    assert_eq!(step(&mut transfers, run, HOUR_MS), Stop);
}

#[test]
fn a_run_outlives_its_last_reader_by_the_grace_alone() {
    let (mut transfers, first, run) = started(ranged(0..9), 8);
    let second = transfers.add_reader(Cursor { at: 0, last: 8 });
    transfers.remove_reader(first, false);
    assert_eq!(transfers.poll(run, ms(0)), (Fill(0), None));
    transfers.remove_reader(second, false);
    assert_eq!(transfers.poll(run, ms(10)), (Fill(0), Some(ms(10) + GRACE)));
    assert_eq!(transfers.poll(run, ms(10) + GRACE), (Stop, None));
    assert!(!transfers.has_runs() && !transfers.has_readers());
}

#[test]
fn a_reader_that_comes_back_within_the_grace_keeps_the_run() {
    let (mut transfers, reader, run) = started(ranged(0..9), 8);
    transfers.remove_reader(reader, false);
    transfers.poll(run, ms(0));
    transfers.add_reader(Cursor { at: 0, last: 8 });
    assert_eq!(transfers.poll(run, ms(HOUR_MS)), (Fill(0), None));
}

#[test]
fn a_stream_without_a_length_ends_with_its_reader() {
    for finished in [false, true] {
        let endless = Offer { slices: 0..u32::MAX, resumable: false, sized: false };
        let (mut transfers, reader, run) = started(endless, u32::MAX);
        transfers.remove_reader(reader, finished);
        assert_eq!(step(&mut transfers, run, 0), Stop);
    }
}

#[test]
fn the_slice_of_a_reader_that_finished_is_completed_and_no_more() {
    let (mut transfers, reader, run) = started(ranged(0..9), 0);
    transfers.begin_slice(run);
    transfers.remove_reader(reader, true);
    assert_eq!(transfers.poll(run, ms(HOUR_MS)), (Fill(0), None));
    transfers.end_slice(run);
    assert_eq!(transfers.poll(run, ms(HOUR_MS)), (Pause, Some(ms(HOUR_MS) + GRACE)));
}

#[test]
fn a_file_that_cannot_be_resumed_is_read_on_for_the_next_range() {
    let (mut transfers, reader, run) = started(Offer { resumable: false, ..ranged(0..9) }, 0);
    assert_eq!(transfers.want(7), Some(true));
    transfers.remove_reader(reader, true);
    for index in 0..8 {
        assert_eq!(transfers.poll(run, ms(0)), (Fill(index), None));
        fill(&mut transfers, run);
    }
    assert_eq!(transfers.poll(run, ms(0)), (Pause, Some(GRACE)));
}

#[test]
fn a_reader_that_seeks_away_gives_up_its_run() {
    let (mut transfers, reader, run) = started(ranged(0..9), 8);
    transfers.move_reader(reader, Cursor { at: 6, last: 8 });
    assert_eq!(transfers.poll(run, ms(0)).1, Some(GRACE));
}

#[test]
fn waiting_for_a_length_lets_runs_go_up_to_a_bound() {
    let (mut transfers, _, run) =
        started(Offer { slices: 0..99, resumable: false, sized: false }, 98);
    for index in 0..=2 {
        assert!(transfers.want_through(2));
        assert_eq!(step(&mut transfers, run, 0), Fill(index));
        fill(&mut transfers, run);
    }
    assert!(!transfers.want_through(2));
    assert_eq!(step(&mut transfers, run, 0), Pause);
}

#[test]
fn in_any_order_a_waiting_reader_keeps_its_run_and_none_outlives_a_cancellation() {
    for seed in 0..2000 {
        let (mut random, mut transfers) = (fastrand::Rng::with_seed(seed), Transfers::default());
        let (mut readers, mut runs) = (Vec::<(Id, Cursor)>::new(), Vec::<(Id, u32)>::new());
        let mut now = ms(0);
        for _ in 0..60 {
            now += ms(random.u64(..200));
            let at = random.u32(..8);
            let cursor = Cursor { at, last: random.u32(at..8) };
            match (random.u8(..5), random.choice(0..readers.len())) {
                (0, _) => readers.push((transfers.add_reader(cursor), cursor)),
                (1, Some(it)) => transfers.remove_reader(readers.swap_remove(it).0, false),
                (2, Some(it)) => {
                    readers[it].1 = cursor;
                    transfers.move_reader(readers[it].0, cursor);
                }
                (3, Some(it)) if transfers.want(readers[it].1.at).is_none() => {
                    let (at, resumable) = (readers[it].1.at, random.bool());
                    runs.push((transfers.add_run(Offer { resumable, ..ranged(at..8) }, at), at));
                }
                _ => {}
            }
            runs.retain_mut(|(run, next)| {
                let step = transfers.poll(*run, now).0;
                let awaited = readers.iter().any(|(_, reader)| reader.at == *next);
                assert!(step != Stop || !awaited, "seed {seed}");
                if step == Fill(*next) && *next < 7 && random.bool() {
                    fill(&mut transfers, *run);
                    *next += 1;
                }
                step != Stop
            });
        }
        readers.iter().for_each(|(reader, _)| transfers.remove_reader(*reader, false));
        for (run, _) in runs {
            transfers.poll(run, now);
            assert_eq!(transfers.poll(run, now + GRACE).0, Stop, "seed {seed}");
        }
        assert!(!transfers.has_runs() && !transfers.has_readers(), "seed {seed}");
    }
}

#[test]
fn a_slice_is_no_longer_completed_once_its_player_has_jumped_elsewhere() {
    let (mut transfers, reader, run) = started(ranged(0..1), 0);
    transfers.begin_slice(run);
    transfers.remove_reader(reader, true);
    assert_eq!(transfers.poll(run, ms(1000)), (Fill(0), None));
    transfers.add_run(ranged(4..5), 4);
    assert_eq!(transfers.poll(run, ms(1000)), (Fill(0), Some(ms(1000) + GRACE)));
}
