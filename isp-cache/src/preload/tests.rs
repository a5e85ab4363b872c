//! The table against routers that do as they are told, or fail to.

use std::collections::{BTreeMap, BTreeSet};

use hearth_overlay::PeerId;
use hearth_overlay::preload::{Room, ShortId, short};
use hearth_planner::placement::estimates::AWAY;
use hearth_policy::units::Rate;
use hearth_store::{SliceId, state_file};
use proptest::prelude::*;

use super::catalog::{Asked, Number};
use super::config::Rules;
use super::fills::{Action, Allowance};
use super::orders::Audience;
use super::table::Table;
use crate::sighting::{Sighting, Slice};

const HOUR_MS: i64 = 3_600_000;

fn sighting(title: &str, segment: u64, edition: u8) -> Sighting {
    let key = format!("demo/{title}/{segment}.ts");
    let id = SliceId(blake3::hash(format!("{key} {edition}").as_bytes()).into());
    Sighting {
        slice: Slice { id, key: key.into(), index: 0, bytes: 250_000 },
        title: format!("demo/{title}"),
        rendition: 1,
        bitrate: Some(Rate::from_bits_per_second(1_000_000)),
        start_seconds: segment,
        is_segment: true,
    }
}

#[derive(Default)]
struct World {
    table: Table,
    peers: Vec<PeerId>,
    disks: BTreeMap<Number, BTreeSet<ShortId>>,
    /// What routers have been told and have not yet done.
    pending: Vec<(Number, Action)>,
    from_node: usize,
    now_ms: i64,
}

impl World {
    fn with_routers(count: usize) -> Self {
        let mut world =
            Self { peers: (0..count).map(|_| PeerId::random()).collect(), ..Self::default() };
        (0..count).for_each(|router| world.offer(router, true));
        world
    }

    fn offer(&mut self, router: usize, is_open: bool) {
        let uplink = Rate::from_bits_per_second(372_000);
        let room = Room { capacity: 1 << 30, held: 0, uplink, is_open, is_paused: false };
        let number = self.table.on_room(self.peers[router], 0, room, self.now_ms).unwrap();
        self.table.session_of(number).unwrap().can_be_dialled = true;
    }

    fn order(&mut self, title: &str, segments: u64, edition: u8) {
        let slices = (0..segments).map(|at| (sighting(title, at, edition), Audience::Share(1.0)));
        assert!(self.table.on_fetched((title, 1), &slices.collect::<Vec<_>>(), self.now_ms));
        self.plan();
    }

    fn plan(&mut self) {
        let (keys, theta, default_bitrate, origins) = Default::default();
        self.table.plan(&Rules { keys, theta, default_bitrate, origins }, self.now_ms);
    }

    /// Lets a second pass, in which the routers answer.
    fn step(&mut self, succeeds: bool) {
        self.now_ms += 1000;
        for (number, action) in std::mem::take(&mut self.pending) {
            let disk = self.disks.entry(number).or_default();
            match action {
                Action::Shortage(_) => {}
                Action::Keep { serial, slices } => {
                    disk.retain(|id| slices.binary_search(id).is_ok());
                    let bit = |(at, id)| u8::from(disk.contains(id)) << at;
                    let bits: Vec<u8> =
                        slices.chunks(8).map(|it| it.iter().enumerate().map(bit).sum()).collect();
                    self.table.on_holding(number, serial, &bits, self.now_ms);
                }
                Action::Fill { serial, slice, source, .. } => {
                    disk.extend(succeeds.then_some(short(slice.id)));
                    self.from_node += usize::from(source.is_none());
                    self.table.on_filled(number, serial, succeeds, self.now_ms);
                }
            }
        }
        self.pending = self.table.dispatch(Allowance { from_node: 2, measured: true }, self.now_ms);
        let sources = self.pending.iter().filter_map(|(_, action)| match action {
            Action::Fill { source, slice, .. } => Some((*source, short(slice.id))),
            _ => None,
        });
        let (from_node, from_peers): (Vec<_>, Vec<_>) = sources.partition(|it| it.0.is_none());
        assert!(from_node.len() <= 2);
        assert_eq!(BTreeSet::from_iter(from_peers.iter().map(|it| it.0)).len(), from_peers.len());
        assert!(from_peers.iter().all(|(source, id)| self.disks[&source.unwrap()].contains(id)));
    }

    /// Runs until nothing is left to do, and returns how many copies there are of each slice.
    fn settle(&mut self) -> BTreeMap<ShortId, usize> {
        (0..1500).for_each(|_| self.step(true));
        assert!(self.pending.is_empty() && self.table.sending == 0);
        let mut copies = BTreeMap::new();
        for number in
            self.table.routers.iter().filter(|(_, it)| it.session.is_some()).map(|it| it.0)
        {
            self.disks
                .get(number)
                .into_iter()
                .flatten()
                .for_each(|id| *copies.entry(*id).or_default() += 1);
        }
        copies
    }

    fn restart(&mut self, down_ms: i64) {
        let folder = tempfile::tempdir().unwrap();
        self.table.sample(AWAY, self.now_ms);
        state_file::save(&folder.path().join("placement"), &self.table).unwrap();
        self.table = state_file::load(&folder.path().join("placement")).unwrap().unwrap();
        self.now_ms += down_ms;
        self.table.resume(self.now_ms);
        self.pending.clear();
    }
}

#[test]
fn a_title_longer_than_a_part_is_sent_once_and_copied_by_the_routers() {
    let mut world = World::with_routers(6);
    world.order("a", 300, 0);
    let copies = world.settle();
    assert_eq!((copies.len(), world.from_node), (300, 300));
    assert!(copies.values().all(|copies| (2..=3).contains(copies)));
}

#[test]
fn a_long_outage_of_the_node_moves_nothing() {
    let mut world = World::with_routers(12);
    world.order("a", 100, 0);
    world.settle();
    let before = world.disks.clone();
    world.restart(48 * HOUR_MS);
    world.offer(0, true);
    world.table.sample(AWAY, world.now_ms);
    world.plan();
    (1..12).for_each(|router| world.offer(router, true));
    world.settle();
    assert_eq!((world.from_node, &world.disks), (100, &before));
}

#[test]
fn the_share_of_a_router_that_never_stores_anything_goes_to_others() {
    let mut world = World::with_routers(1);
    world.order("a", 10, 0);
    (0..1000).for_each(|_| world.step(false));
    world.peers.push(PeerId::random());
    world.offer(1, true);
    world.plan();
    assert_eq!(world.settle().len(), 10);
    assert!(world.table.routers[&0].stripes.is_empty());
}

#[test]
fn uneven_slices_are_planned_by_the_larger_stripe_and_the_shortage_is_known() {
    let mut world = World::with_routers(2);
    world.order("a", 4, 0);
    assert!(!world.table.is_short);
    let uneven = (0..100).map(|at| {
        let mut sighting = sighting("b", at, 0);
        sighting.slice.bytes = if at % 2 == 0 { 900_000 } else { 100_000 };
        (sighting, Audience::Share(1.0))
    });
    world.table.routers.values_mut().for_each(|router| router.capacity = 30_000_000);
    world.table.on_fetched(("b", 1), &uneven.collect::<Vec<_>>(), 0);
    world.plan();
    for router in world.table.routers.values() {
        let bytes =
            router.stripes.iter().map(|(key, it)| world.table.catalog.parts[key].bytes(it.wanted));
        assert!(bytes.sum::<u64>() <= router.capacity);
    }
    assert!(world.table.is_short);
}

#[test]
fn outside_its_hours_a_router_keeps_what_the_plan_has_moved_but_not_what_is_cancelled() {
    let mut world = World::with_routers(1);
    world.order("a", 10, 0);
    world.settle();
    world.offer(0, false);
    world.table.routers.get_mut(&0).unwrap().capacity = 1;
    world.plan();
    assert!(world.table.routers[&0].stripes.is_empty());
    assert_eq!(world.settle().len(), 10);
    world.table.cancel(|title| title == "a");
    assert_eq!(world.settle().len(), 0);
}

#[test]
fn a_new_version_takes_the_old_ones_place() {
    let mut world = World::with_routers(6);
    world.order("a", 10, 0);
    world.settle();
    let asked = Asked { sighting: sighting("a", 4, 1), asker: 1, area: 0, copies: 0 };
    world.table.on_asked(&asked, world.now_ms);
    let copies = world.settle();
    let has = |edition| copies.contains_key(&short(sighting("a", 4, edition).slice.id));
    assert_eq!((copies.len(), has(0), has(1)), (10, false, true));
}

#[test]
fn one_router_that_asks_again_and_again_is_no_crowd() {
    let mut world = World::with_routers(6);
    for (title, asker) in (0..50).flat_map(|asker| [("retried", 0), ("watched", asker)]) {
        let asked = Asked { sighting: sighting(title, 0, 0), asker, area: 0, copies: 0 };
        world.table.on_asked(&asked, world.now_ms);
    }
    world.plan();
    assert_eq!(
        Vec::from_iter(world.settle().into_keys()),
        [short(sighting("watched", 0, 0).slice.id)]
    );
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(24))]

    #[test]
    fn whatever_has_happened_the_routers_end_up_with_the_plan(
        events in proptest::collection::vec((0u8..9, 0usize..5), 0..80)
    ) {
        let mut world = World::with_routers(5);
        world.order("a", 20, 0);
        for (event, router) in events {
            match event {
                0 => world.table.on_leave(router as Number, world.now_ms),
                1 => world.offer(router, false),
                2 => world.offer(router, true),
                3 => world.step(false),
                4 => world.pending.clear(),
                5 => world.order("b", 4 + router as u64, router as u8),
                6 => world.restart(1000),
                _ => world.step(true),
            }
            world.pending.retain(|(number, _)| world.table.routers[number].session.is_some());
        }
        (0..5).for_each(|router| world.offer(router, true));
        world.plan();
        let copies = world.settle();
        let known = world.table.catalog.parts.values().flat_map(|part| &part.slices);
        prop_assert_eq!(BTreeSet::from_iter(known.map(|it| short(it.id))), copies.into_keys().collect());
        let mut stripes = world.table.routers.values().flat_map(|router| router.stripes.values());
        prop_assert!(stripes.all(|stripe| stripe.held == stripe.wanted));
    }
}
