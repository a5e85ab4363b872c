//! The routers in the orders in which they are tried: by load, by free room and by what an eviction costs.

use std::collections::BTreeSet;

use super::coverage::Model;
use super::ledger::{Held, Holdings};

/// An idle router counts as this busy, for a typical uplink, so that the faster of two goes first.
const IDLE_LOAD: f32 = 0.05;

/// Routers by a key, in each area and in all.
struct Ranking {
    keys: Vec<Option<u32>>,
    all: BTreeSet<(u32, u32)>,
    /// Kept only if some part prefers an area.
    by_area: Option<BTreeSet<(u32, u32, u32)>>,
}

impl Ranking {
    fn new(routers: usize, has_areas: bool) -> Self {
        let by_area = has_areas.then(BTreeSet::new);
        Self { keys: vec![None; routers], all: BTreeSet::new(), by_area }
    }

    fn set(&mut self, router: u32, area: u32, key: Option<f32>) {
        // Keys are never negative, so their bits sort as they do.
        let new = key.map(f32::to_bits);
        let old = std::mem::replace(&mut self.keys[router as usize], new);
        if old == new {
            return;
        }
        old.map(|key| self.all.remove(&(key, router)));
        self.all.extend(new.map(|key| (key, router)));
        if let Some(by_area) = &mut self.by_area {
            old.map(|key| by_area.remove(&(area, key, router)));
            by_area.extend(new.map(|key| (area, key, router)));
        }
    }

    /// The routers of `area`, or all, with the least key first.
    fn of(&self, area: Option<u32>) -> impl Iterator<Item = (f32, u32)> {
        let near = area.zip(self.by_area.as_ref()).into_iter().flat_map(|(area, by_area)| {
            by_area.range((area, 0, 0)..).take_while(move |it| it.0 == area).map(|it| (it.1, it.2))
        });
        let all = area.is_none().then(|| self.all.iter().copied()).into_iter().flatten();
        near.chain(all).map(|(key, router)| (f32::from_bits(key), router))
    }
}

pub(super) struct Fleet<'a> {
    model: &'a Model<'a>,
    holdings: &'a mut [Holdings],
    /// Only those with room for a usual stripe. The others would clog it.
    by_load: Ranking,
    by_bargain: Ranking,
    by_room: BTreeSet<(u64, u32)>,
    /// The least worth of any stripe that was evictable in this pass.
    cheapest: f32,
}

impl<'a> Fleet<'a> {
    pub fn new(model: &'a Model, holdings: &'a mut [Holdings]) -> Self {
        let (count, has_areas) = (holdings.len(), model.has_areas);
        let (by_load, by_bargain) =
            (Ranking::new(count, has_areas), Ranking::new(count, has_areas));
        let by_room = BTreeSet::new();
        let mut fleet =
            Self { model, holdings, by_load, by_bargain, by_room, cheapest: f32::INFINITY };
        (0..count as u32).for_each(|router| fleet.rank(router));
        fleet
    }

    pub fn change(&mut self, router: u32, change: impl FnOnce(&mut Holdings)) {
        self.by_room.remove(&(self.free(router), router));
        change(&mut self.holdings[router as usize]);
        self.holdings[router as usize].has_changed = true;
        self.rank(router);
    }

    fn rank(&mut self, router: u32) {
        if self.model.sources[router as usize].rate > 0.0 {
            let (free, area) = (self.free(router), self.model.routers[router as usize].area);
            self.by_room.extend((free > 0).then_some((free, router)));
            self.by_load.set(
                router,
                area,
                (free >= self.model.usual_stripe).then(|| self.load(router)),
            );
            let cheapest = self.evictable(router).last().map(|it| it.worth);
            self.cheapest = self.cheapest.min(cheapest.unwrap_or(f32::INFINITY));
            let rate = self.model.sources[router as usize].rate;
            self.by_bargain.set(router, area, cheapest.map(|worth| worth / rate));
        }
    }

    pub fn free(&self, router: u32) -> u64 {
        let room = u128::from(self.model.routers[router as usize].room);
        room.saturating_sub(self.holdings[router as usize].used) as u64
    }

    /// The share of its uplink that is spoken for at the peak.
    pub fn load(&self, router: u32) -> f32 {
        let upload = self.holdings[router as usize].upload.max(0.0);
        (upload + IDLE_LOAD * self.model.typical.rate) / self.model.sources[router as usize].rate
    }

    pub fn evictable(&self, router: u32) -> &[Held] {
        &self.holdings[router as usize].evictable
    }

    pub fn least_loaded(&self, area: Option<u32>) -> impl Iterator<Item = (f32, u32)> {
        self.by_load.of(area)
    }

    /// The routers that evict least worth for the uplink that they offer.
    pub fn bargains(&self, area: Option<u32>) -> impl Iterator<Item = u32> {
        self.by_bargain.of(area).map(|(_, router)| router)
    }

    /// Takes a router off the bargains until it changes.
    pub fn stop_evicting(&mut self, router: u32) {
        self.by_bargain.set(router, self.model.routers[router as usize].area, None);
    }

    /// No stripe that may still be evicted is worth less than this.
    pub fn cheapest(&self) -> f32 {
        if self.by_bargain.all.is_empty() { f32::INFINITY } else { self.cheapest }
    }

    pub fn roomiest(&self) -> impl Iterator<Item = (u64, u32)> {
        self.by_room.iter().rev().copied()
    }
}
