//! Fetches, purges, invalidations, cancellations and a slow disk, in random orders.
//!
//! The origin often keeps its validators, so only the directory stands between a viewer and bytes
//! from before a purge. Bytes are modelled by the time at which they were asked for.

use std::collections::BTreeMap;
use std::sync::Arc;

use fastrand::Rng;
use hearth_store::{Purge, Record};

use super::directory::{purge, record};
use crate::state::directory::{Action, Directory, Id, Lookup, Standing, View, Write};

const KEYS: [&str; 2] = ["demo/a", "demo/b"];

type Key = &'static str;
type Time = i64;

/// The disk's answer to a load, once it has been read.
type Answer = Option<Option<Arc<Record>>>;

/// What the store has under one key.
struct Stored {
    record: Arc<Record>,
    /// By version number. A slice that is there already is not written again.
    slices: BTreeMap<u64, Time>,
}

struct Version {
    key: Key,
    view: View,
    /// Its slice in memory.
    bytes: Option<Time>,
}

/// What has the disk's one turn for writing.
enum Turn {
    Write(Id, Write),
    Remove(Vec<String>),
}

struct Sweep {
    id: Id,
    purges: Arc<[Purge]>,
    /// The keys left to visit, once earlier writes have landed.
    keys: Option<Vec<Key>>,
}

#[derive(Default)]
struct World {
    directory: Directory<Id>,
    now: Time,
    disk: BTreeMap<Key, Stored>,
    versions: BTreeMap<Id, Version>,
    fetches: Vec<(Id, Key, Time)>,
    loads: Vec<(Id, Key, Answer)>,
    sweeps: Vec<Sweep>,
    turn: Option<Turn>,
    removal_ordered: bool,
    /// When each key was last purged or invalidated.
    outdated: BTreeMap<Key, Time>,
    hits_from_disk: u32,
}

impl World {
    fn apply_actions(&mut self) {
        for action in self.directory.take_actions() {
            match action {
                Action::Update(id, view) => self.versions.get_mut(&id).unwrap().view = view,
                Action::Remove => self.removal_ordered = true,
            }
        }
    }

    fn assert_recent(&self, key: Key, asked: Time) {
        assert!(Some(&asked) > self.outdated.get(key), "{key} from {asked} at {}", self.now);
    }

    fn request(&mut self, key: Key) {
        match self.directory.lookup(key) {
            Lookup::InUse(id, _) => {
                let Version { view, bytes, .. } = &self.versions[&id];
                let stored = self.disk.get(key).filter(|_| view.reads_disk);
                let stored =
                    stored.and_then(|it| it.slices.get(&view.record.head.version)).copied();
                for asked in [Some(view.record.born_ms), *bytes, stored].into_iter().flatten() {
                    self.assert_recent(key, asked);
                }
                self.hits_from_disk += u32::from(stored.is_some());
            }
            Lookup::OnDisk => self.loads.push((self.directory.begin_load(key), key, None)),
            Lookup::Absent => {}
        }
    }

    fn load(&mut self, key: Key, record: Option<Arc<Record>>) {
        let Some(record) = record.filter(|_| self.directory.lookup(key) == Lookup::OnDisk) else {
            return;
        };
        self.directory.load(key, record, |id, view| {
            self.versions.insert(id, Version { key, view, bytes: None });
            id
        });
    }

    fn advance_load(&mut self, at: usize) {
        match self.loads.swap_remove(at) {
            (id, key, None) => self.loads.push((id, key, Some(self.stored_record(key)))),
            (id, key, Some(record)) => {
                let holds = self.directory.end_load(id);
                self.load(key, record.filter(|_| holds));
            }
        }
    }

    fn stored_record(&self, key: Key) -> Option<Arc<Record>> {
        self.disk.get(key).map(|stored| stored.record.clone())
    }

    fn land(&mut self, (fetch, key, asked): (Id, Key, Time), version: u64) {
        self.load(key, self.stored_record(key));
        let landed = self.directory.land(fetch, key, record(version, self.now), |id, view| {
            self.versions.insert(id, Version { key, view, bytes: None });
            id
        });
        if let Some(id) = landed {
            self.assert_recent(key, asked);
            self.versions.get_mut(&id).unwrap().bytes.get_or_insert(asked);
        }
        self.directory.end_fetch(fetch);
    }

    fn finish_turn(&mut self) {
        match self.turn.take() {
            Some(Turn::Write(id, write)) => {
                let Version { key, bytes, .. } = self.versions[&id];
                if matches!(write, Write::Replace(_)) {
                    self.disk.remove(key);
                }
                let (Write::Put(record) | Write::Replace(record)) = write else { return };
                let mut slices = self.disk.remove(key).map(|it| it.slices).unwrap_or_default();
                if let Some(bytes) = bytes {
                    slices.entry(record.head.version).or_insert(bytes);
                }
                self.disk.insert(key, Stored { record, slices });
                self.directory.end_write(key, id);
            }
            Some(Turn::Remove(mut keys)) => {
                let Some(key) = keys.pop() else { return };
                self.disk.remove(key.as_str());
                self.directory.removed(&key);
                self.turn = Some(Turn::Remove(keys));
            }
            None if std::mem::take(&mut self.removal_ordered) => {
                self.turn = Some(Turn::Remove(self.directory.due_removals()));
            }
            None => {}
        }
    }

    fn advance_sweep(&mut self, at: usize) {
        let Sweep { id, purges, keys } = &mut self.sweeps[at];
        match keys.as_mut().map(Vec::pop) {
            None => *keys = self.turn.is_none().then(|| KEYS.to_vec()),
            Some(Some(key)) => {
                self.disk.retain(|it, stored| *it != key || !purges[0].covers(key, &stored.record))
            }
            Some(None) => {
                self.directory.end_sweep(*id);
                self.sweeps.swap_remove(at);
            }
        }
    }

    fn release(&mut self, id: Id) {
        if !matches!(self.turn, Some(Turn::Write(writer, _)) if writer == id) {
            self.directory.release(self.versions.remove(&id).unwrap().key, id);
        }
    }

    fn step(&mut self, random: &mut Rng, disk_is_hung: bool) {
        self.now += 1;
        let key = KEYS[random.usize(..KEYS.len())];
        let version = random.choice(&self.versions).map(|(id, it)| (*id, it.key, it.view.standing));
        let fetch = random.choice(0..self.fetches.len());
        match (random.u8(..if disk_is_hung { 24 } else { 40 }), version, fetch) {
            (0..4, ..) => self.fetches.push((self.directory.begin_fetch(key), key, self.now)),
            (4..8, _, Some(at)) => {
                let fetch = self.fetches.swap_remove(at);
                self.land(fetch, random.u64(..4) / 3);
            }
            (8, _, Some(at)) => self.directory.end_fetch(self.fetches.swap_remove(at).0),
            (9, ..) => {
                self.outdated.insert(key, self.now);
                self.directory.invalidate(key);
            }
            (10, ..) => {
                self.outdated.insert(key, self.now);
                let purges = purge(key, self.now);
                self.sweeps.push(Sweep {
                    id: self.directory.begin_sweep(purges.clone()),
                    purges,
                    keys: None,
                });
            }
            (11, Some((id, key, _)), _) if random.bool() => self.directory.withdraw(key, id),
            (11, Some((id, key, _)), _) => self.directory.revoke(key, id),
            (12..16, Some((id, key, Standing::Draining)), _) => self.directory.drained(key, id),
            (12..16, Some((id, ..)), _) => self.release(id),
            (16..20, Some((id, key, _)), _) if self.turn.is_none() => {
                self.turn = Some(Turn::Write(id, self.directory.begin_write(key, id)));
            }
            (24..31, ..) => self.finish_turn(),
            (31..35, ..) if !self.loads.is_empty() => {
                self.advance_load(random.usize(..self.loads.len()))
            }
            (35.., ..) if !self.sweeps.is_empty() => {
                self.advance_sweep(random.usize(..self.sweeps.len()))
            }
            _ => self.request(key),
        }
        self.apply_actions();
    }

    /// Everybody leaves, and the disk catches up.
    fn settle(&mut self) {
        self.fetches.drain(..).for_each(|(fetch, ..)| self.directory.end_fetch(fetch));
        while self.turn.is_some()
            || self.removal_ordered
            || !self.sweeps.is_empty()
            || !self.versions.is_empty()
        {
            self.finish_turn();
            self.apply_actions();
            if !self.sweeps.is_empty() {
                self.advance_sweep(0);
            }
            if let Some(&id) = self.versions.keys().next() {
                self.release(id);
                self.apply_actions();
            }
        }
    }
}

#[test]
fn nothing_from_before_a_purge_or_an_invalidation_is_served_or_stays_on_the_disk() {
    let mut hits_from_disk = 0;
    for seed in 0..3000 {
        println!("seed {seed}");
        let (mut random, mut world) = (Rng::with_seed(seed), World::default());
        for _ in 0..10 {
            let disk_is_hung = random.u8(..4) == 0;
            (0..30).for_each(|_| world.step(&mut random, disk_is_hung));
        }
        world.settle();
        assert!(world.directory.is_empty(), "the directory has kept something");
        for (key, Stored { record, slices }) in &world.disk {
            slices
                .values()
                .chain([&record.born_ms])
                .for_each(|asked| world.assert_recent(key, *asked));
        }
        hits_from_disk += world.hits_from_disk;
    }
    assert!(hits_from_disk > 3000, "only {hits_from_disk} hits were put to the test");
}
