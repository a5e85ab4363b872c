use std::sync::Arc;

use hearth_store::{Head, Purge, Record, Scope};

use crate::state::directory::Standing::{self, Current, Drained, Draining, Revoked};
use crate::state::directory::{Action, Directory, Id, Lookup, Write};

const KEY: &str = "demo/a.ts";

/// A version's handle is its id.
type Versions = Directory<Id>;

pub fn record(version: u64, born_ms: i64) -> Record {
    Record { head: Head { version, length: Some(1), ..Head::default() }, born_ms }
}

pub fn purge(key: &str, at_ms: i64) -> Arc<[Purge]> {
    [Purge { scope: Scope::Key(key.into()), at_ms }].into()
}

fn land(directory: &mut Versions, fetch: Id, record: Record) -> Option<Id> {
    let landed = directory.land(fetch, KEY, record, |id, _| id);
    directory.end_fetch(fetch);
    landed
}

fn fetch(directory: &mut Versions, record: Record) -> Id {
    let fetch = directory.begin_fetch(KEY);
    land(directory, fetch, record).unwrap()
}

/// A directory with version 1 in use, and its id.
fn in_use() -> (Versions, Id) {
    let mut directory = Versions::default();
    let id = fetch(&mut directory, record(1, 0));
    (directory, id)
}

/// What readers are shown, as (id, standing, whether they read the disk), and whether a removal is ordered.
fn actions(directory: &mut Versions) -> (Vec<(Id, Standing, bool)>, bool) {
    let actions = directory.take_actions();
    let shown = actions.iter().filter_map(|action| match action {
        Action::Update(id, view) => Some((*id, view.standing, view.reads_disk)),
        Action::Remove => None,
    });
    (shown.collect(), actions.contains(&Action::Remove))
}

#[test]
fn a_fetched_version_is_in_use_until_released_and_then_on_disk() {
    let (mut directory, id) = in_use();
    assert_eq!(directory.lookup(KEY), Lookup::InUse(id, id));
    assert_eq!(directory.begin_write(KEY, id), Write::Put(record(1, 0).into()));
    directory.end_write(KEY, id);
    directory.release(KEY, id);
    assert_eq!((directory.lookup(KEY), actions(&mut directory)), (Lookup::OnDisk, (vec![], false)));
    assert_eq!(directory.begin_write(KEY, id), Write::Skip);
    assert!(directory.is_empty());
}

#[test]
fn a_stored_record_is_taken_into_use_unless_it_has_no_length() {
    let mut directory = Versions::default();
    let load = directory.begin_load(KEY);
    assert!(directory.end_load(load) && !directory.end_load(load));
    assert_eq!(directory.load(KEY, Record::default().into(), |id, _| id), None);
    let id = directory.load(KEY, record(1, 0).into(), |id, _| id).unwrap();
    assert_eq!(directory.lookup(KEY), Lookup::InUse(id, id));
}

#[test]
fn the_same_version_is_renewed_in_place_and_keeps_its_length() {
    let (mut directory, id) = in_use();
    let mut renewal = record(1, 50);
    renewal.head.length = None;
    assert_eq!(fetch(&mut directory, renewal), id);
    assert_eq!(actions(&mut directory), (vec![(id, Current, true)], false));
    assert_eq!(directory.begin_write(KEY, id), Write::Put(record(1, 50).into()));
}

#[test]
fn an_amendment_reaches_readers_and_the_disk() {
    let (mut directory, id) = in_use();
    directory.amend(KEY, id, |record| record.born_ms = 7);
    assert_eq!(actions(&mut directory), (vec![(id, Current, true)], false));
    assert_eq!(directory.begin_write(KEY, id), Write::Put(record(1, 7).into()));
}

#[test]
fn a_replaced_version_keeps_the_disk_until_its_readers_have_finished() {
    let (mut directory, old) = in_use();
    let new = fetch(&mut directory, record(2, 0));
    assert_eq!(actions(&mut directory), (vec![(old, Draining, true)], false));
    assert_eq!(directory.lookup(KEY), Lookup::InUse(new, new));
    assert_eq!([old, new].map(|id| directory.begin_write(KEY, id)), [Write::Skip, Write::Skip]);
    directory.drained(KEY, old);
    assert_eq!(actions(&mut directory), (vec![(old, Drained, false)], false));
    assert_eq!(directory.begin_write(KEY, new), Write::Put(record(2, 0).into()));
}

#[test]
fn a_replaced_record_is_removed_if_its_successor_is_never_written() {
    let (mut directory, old) = in_use();
    let new = fetch(&mut directory, record(2, 0));
    directory.release(KEY, old);
    directory.release(KEY, new);
    assert!(actions(&mut directory).1);
    assert_eq!(
        (directory.lookup(KEY), directory.due_removals()),
        (Lookup::Absent, vec![KEY.into()])
    );
}

#[test]
fn a_reply_that_was_overtaken_does_not_replace_the_later_one() {
    let mut directory = Versions::default();
    let early = [directory.begin_fetch(KEY), directory.begin_fetch(KEY)];
    let id = fetch(&mut directory, record(2, 9));
    assert_eq!(land(&mut directory, early[0], record(1, 0)), None);
    assert_eq!(land(&mut directory, early[1], record(2, 0)), Some(id));
    assert_eq!(directory.begin_write(KEY, id), Write::Put(record(2, 9).into()));
}

#[test]
fn a_withdrawn_version_drains_and_is_then_removed() {
    let (mut directory, id) = in_use();
    directory.withdraw(KEY, id);
    assert_eq!(actions(&mut directory), (vec![(id, Draining, true)], false));
    assert_eq!(directory.lookup(KEY), Lookup::Absent);
    directory.drained(KEY, id);
    assert_eq!(actions(&mut directory), (vec![(id, Drained, false)], true));
    assert_eq!(directory.due_removals(), [KEY]);
    directory.removed(KEY);
    assert_eq!(directory.lookup(KEY), Lookup::OnDisk);
}

#[test]
fn a_version_is_revoked_from_any_standing_and_for_good() {
    let steps = [Versions::withdraw, Versions::drained];
    for taken in 0..=steps.len() {
        let (mut directory, id) = in_use();
        steps[..taken].iter().for_each(|step| step(&mut directory, KEY, id));
        directory.revoke(KEY, id);
        let (shown, removes) = actions(&mut directory);
        assert_eq!((shown.last(), removes), (Some(&(id, Revoked, false)), true));
        steps.iter().for_each(|step| step(&mut directory, KEY, id));
        assert_eq!(actions(&mut directory), (vec![], false));
    }
}

#[test]
fn an_invalidation_holds_however_long_the_disk_takes() {
    let mut directory = Versions::default();
    directory.invalidate(KEY);
    assert_eq!((directory.lookup(KEY), actions(&mut directory).1), (Lookup::Absent, true));
    // Under the same validators, so that the old slices could pass for its own.
    let mut reads_disk = true;
    let fetch = directory.begin_fetch(KEY);
    let note = |id, view: crate::state::directory::View| {
        reads_disk = view.reads_disk;
        id
    };
    let id = directory.land(fetch, KEY, record(1, 5), note).unwrap();
    assert!(!reads_disk);
    assert_eq!(directory.begin_write(KEY, id), Write::Replace(record(1, 5).into()));
    directory.end_write(KEY, id);
    assert_eq!(actions(&mut directory), (vec![(id, Current, true)], false));
    assert_eq!(directory.due_removals(), [""; 0], "the new slices must stay");
}

#[test]
fn a_reply_that_was_asked_for_before_an_invalidation_or_a_purge_is_not_stored() {
    let events: [fn(&mut Versions, &str); 2] = [
        |directory, key| directory.invalidate(key),
        |directory, key| {
            let sweep = directory.begin_sweep(purge(key, 1));
            directory.end_sweep(sweep);
        },
    ];
    for (event, key) in events.into_iter().flat_map(|event| [(event, KEY), (event, "demo/b.ts")]) {
        let mut directory = Versions::default();
        let fetch = directory.begin_fetch(KEY);
        event(&mut directory, key);
        assert_eq!(land(&mut directory, fetch, record(1, 2)).is_some(), key != KEY);
    }
}

#[test]
fn a_cancelled_fetch_or_one_that_has_seen_too_many_purges_stores_nothing() {
    let mut directory = Versions::default();
    let (cancelled, slow) = (directory.begin_fetch(KEY), directory.begin_fetch(KEY));
    directory.end_fetch(cancelled);
    assert_eq!(land(&mut directory, cancelled, record(1, 0)), None);
    for _ in 0..17 {
        directory.begin_sweep(purge("demo/b.ts", 0));
    }
    assert_eq!(land(&mut directory, slow, record(1, 0)), None);
}

#[test]
fn a_purge_takes_effect_before_the_disk_has_carried_it_out() {
    let (mut directory, id) = in_use();
    let sweep = directory.begin_sweep(purge(KEY, 1));
    assert_eq!(actions(&mut directory).0, [(id, Revoked, false)]);
    assert_eq!(directory.begin_write(KEY, id), Write::Skip);
    assert_eq!(directory.load(KEY, record(1, 0).into(), |id, _| id), None);
    let new = fetch(&mut directory, record(1, 2));
    assert_eq!(directory.begin_write(KEY, new), Write::Replace(record(1, 2).into()));
    directory.end_sweep(sweep);
}

#[test]
fn a_late_purge_spares_what_was_fetched_after_it_was_ordered() {
    let (mut directory, id) = in_use();
    directory.begin_sweep(purge(KEY, -1));
    assert_eq!(directory.lookup(KEY), Lookup::InUse(id, id));
}

#[test]
fn a_record_that_was_being_read_from_the_disk_meanwhile_is_read_again() {
    let events: [fn(&mut Versions); 3] = [
        |directory| directory.invalidate(KEY),
        |directory| assert!(fetch(directory, record(1, 0)) > 0),
        |directory| {
            let sweep = directory.begin_sweep(purge(KEY, 1));
            directory.end_sweep(sweep);
        },
    ];
    for event in events {
        let mut directory = Versions::default();
        let load = directory.begin_load(KEY);
        event(&mut directory);
        assert!(!directory.end_load(load));
    }
}

#[test]
fn removals_that_pile_up_behind_a_hung_disk_become_one_sweep() {
    let mut directory = Versions::default();
    let invalidate = |number: &u32| {
        directory.invalidate(&format!("demo/{number:01000}"));
        directory.merge_removals(7).is_some_and(|(sweep, purges)| {
            assert!(purges[0].covers("any/key", &record(1, 7)));
            directory.end_sweep(sweep);
            true
        })
    };
    assert!((0..1100).find(invalidate) > Some(900));
    assert_eq!(directory.take_actions(), [Action::Remove]);
    assert!(directory.is_empty());
}
