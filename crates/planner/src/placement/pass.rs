//! One greedy pass over the parts, from the stripe that is worth most.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::coverage::{Coverage, MOST_MEASURED, Model, Want, size};
use super::fleet::Fleet;
use super::ledger::Ledger;
use super::{Part, Stripe};

/// Routers compared for one stripe.
const COMPARED: usize = 8;

/// A part keeps its turn while its next stripe is worth this much of the best other, which saves counting it again.
const KEEPS_TURN: f32 = 0.9;

/// Improves the placement, and marks in the `ledger` what has changed.
pub(super) fn run(model: &Model, parts: &mut [Part], ledger: &mut Ledger) {
    let Ledger { holdings, wants, changed, narrow } = ledger;
    let is_overfull = |&at: &usize| holdings[at].used > model.routers[at].room.into();
    let overfull: Vec<usize> = (0..holdings.len()).filter(is_overfull).collect();
    let mut pass = Pass {
        model,
        fleet: Fleet::new(model, holdings),
        parts,
        changed,
        coverage: Coverage::default(),
        part: 0,
        held: vec![0; model.routers.len()],
    };
    overfull.into_iter().for_each(|router| pass.make_room(router as u32, 0));
    let is_full_for = pass.fullness();
    let queue = (0..).zip(&*wants).zip(&*pass.parts).filter_map(|((index, &worth), part)| {
        (worth > 0.0 && !is_full_for(worth, part)).then_some((worth.to_bits(), Reverse(index)))
    });
    pass.place_all(queue.collect());
    (0..narrow.len()).filter(|&part| narrow[part]).for_each(|part| pass.widen(part));
}

struct Pass<'a> {
    model: &'a Model<'a>,
    fleet: Fleet<'a>,
    parts: &'a mut [Part],
    changed: &'a mut [bool],
    /// The part whose turn it is, how it is covered, and what each router holds of it.
    part: usize,
    coverage: Coverage,
    held: Vec<u128>,
}

impl Pass<'_> {
    fn place_all(&mut self, mut queue: BinaryHeap<(u32, Reverse<u32>)>) {
        while let Some((worth, Reverse(part))) = queue.pop() {
            if self.fullness()(f32::from_bits(worth), &self.parts[part as usize]) {
                continue;
            }
            self.turn_to(part as usize);
            let next_best = queue.peek().map_or(0.0, |next| f32::from_bits(next.0));
            let mut given_up = 0;
            while let Some(want) = self.coverage.want(self.model, given_up) {
                if want.worth < next_best * KEEPS_TURN {
                    queue.push((want.worth.to_bits(), Reverse(part)));
                    break;
                }
                if !self.place(want) {
                    given_up |= want.slices;
                }
            }
        }
    }

    /// Whether no router has a slice's room for the part, or anything cheap enough to evict.
    fn fullness(&self) -> impl Fn(f32, &Part) -> bool + use<> {
        let most_free = self.fleet.roomiest().next().map_or(0, |(free, _)| free);
        let price = self.price(self.fleet.cheapest());
        move |worth, part| worth <= price && most_free < size(part, 1)
    }

    fn turn_to(&mut self, part: usize) {
        self.parts[self.part].stripes.iter().for_each(|it| self.held[it.router as usize] = 0);
        self.part = part;
        self.parts[part].stripes.iter().for_each(|it| self.held[it.router as usize] = it.slices);
        self.coverage.load(self.model, &self.parts[part]);
    }

    /// Places all or some of `want`, if it can.
    fn place(&mut self, want: Want) -> bool {
        let part = &self.parts[self.part];
        let (bytes, slice) = (size(part, want.slices), size(part, 1));
        let is_new = |held: u128| held == 0;
        // A part that has grown goes on where its lane is.
        let has_lane = |held: u128| held != 0 && held & (want.slices | !want.lane) == 0;
        let lane_holders = part.stripes.iter().filter(|stripe| has_lane(stripe.slices));
        // A second lane on one uplink adds no rate, so it is only for slices that would be nowhere.
        let is_last_resort = want.is_first && part.is_ordered;
        let may_take = |held: u128| {
            is_new(held) || has_lane(held) || is_last_resort && held & want.slices == 0
        };
        let found = (lane_holders.map(|stripe| stripe.router))
            .find(|&it| self.model.sources[it as usize].rate > 0.0 && self.fleet.free(it) >= bytes)
            .or_else(|| self.with_room(bytes))
            .map(|router| (router, bytes))
            .or_else(|| self.by_evicting(want, is_new))
            .or_else(|| self.roomiest(slice, is_new))
            .or_else(|| self.roomiest(slice, may_take))
            .or_else(|| is_last_resort.then(|| self.by_evicting(want, may_take)).flatten());
        let Some((router, room)) = found else { return false };
        let slices = first_of(want.slices, room / slice);
        self.make_room(router, size(&self.parts[self.part], slices));
        self.add(router, slices);
        true
    }

    /// The least loaded router that has `bytes` free and nothing of the part: in its area, unless that is overloaded.
    fn with_room(&self, bytes: u64) -> Option<u32> {
        let best = |area| {
            let new = self.fleet.least_loaded(area).filter(|it| self.held[it.1 as usize] == 0);
            new.take(COMPARED).find(|it| self.fleet.free(it.1) >= bytes)
        };
        let near = self.parts[self.part].area.and_then(|area| best(Some(area)));
        let chosen = near.filter(|(load, _)| *load < 1.0).or_else(|| best(None));
        chosen.map(|it| it.1).or_else(|| Some(self.roomiest(bytes, |held| held == 0)?.0))
    }

    fn roomiest(&self, least: u64, may_take: impl Fn(u128) -> bool) -> Option<(u32, u64)> {
        let roomy = self.fleet.roomiest().take_while(|(free, _)| *free >= least);
        roomy.map(|(free, router)| (router, free)).find(|it| may_take(self.held[it.0 as usize]))
    }

    /// A router where cheaper stripes would make room for `want`, and how much.
    fn by_evicting(&mut self, want: Want, may_take: impl Fn(u128) -> bool) -> Option<(u32, u64)> {
        let near =
            self.parts[self.part].area.and_then(|it| self.best_bargain(want, Some(it), &may_take));
        near.filter(|it| self.fleet.load(it.0) < 1.0)
            .or_else(|| self.best_bargain(want, None, &may_take))
    }

    /// Of the first few that would do, the one that takes most of it, and then the least loaded.
    fn best_bargain(
        &mut self,
        want: Want,
        area: Option<u32>,
        may_take: impl Fn(u128) -> bool,
    ) -> Option<(u32, u64)> {
        let mut too_dear = Vec::new();
        let open = self.fleet.bargains(area).filter(|&it| may_take(self.held[it as usize]));
        let offers = open.filter_map(|router| {
            let room = self.room_by_evicting(want.slices, router);
            too_dear.extend(room.is_none().then_some(router));
            Some((router, room?))
        });
        let best = offers
            .take(COMPARED)
            .min_by_key(|&(it, room)| (Reverse(room), self.fleet.load(it).to_bits()));
        // Later stripes are worth less still. But an order must find room if there is any.
        if want.worth <= MOST_MEASURED {
            too_dear.into_iter().for_each(|router| self.fleet.stop_evicting(router));
        }
        best
    }

    /// How much of `slices` fits on the router in place of cheaper stripes, if a slice does.
    fn room_by_evicting(&self, slices: u128, router: u32) -> Option<u64> {
        let part = &self.parts[self.part];
        let worth = self.coverage.worth(slices, self.model.sources[router as usize]);
        let (bytes, mut room) = (size(part, slices), self.fleet.free(router));
        for held in self.fleet.evictable(router).iter().rev() {
            if room >= bytes || worth <= self.price(held.worth) || held.part as usize == self.part {
                break;
            }
            room = room.saturating_add(held.bytes);
        }
        match first_of(slices, room / size(part, 1)) {
            0 => None,
            all if all == slices => Some(bytes),
            // These may be worth less than the whole, and would then be evicted in turn, for ever.
            some => self.room_by_evicting(some, router),
        }
    }

    /// The worth that it takes to evict a stripe that is worth `held`.
    fn price(&self, held: f32) -> f32 {
        held * self.model.settings.stickiness.max(1.01)
    }

    /// Evicts the router's cheapest stripes until `bytes` more fit.
    fn make_room(&mut self, router: u32, bytes: u64) {
        let limit = u128::from(self.model.routers[router as usize].room - bytes);
        if bytes > 0 && self.fleet.free(router) >= bytes {
            return;
        }
        self.fleet.change(router, |holdings| {
            while holdings.used > limit
                && let Some(held) = holdings.evictable.pop()
            {
                holdings.used -= u128::from(held.bytes);
                holdings.upload -= held.upload;
                self.changed[held.part as usize] = true;
                self.parts[held.part as usize].stripes.retain(|stripe| stripe.router != router);
            }
        });
    }

    fn add(&mut self, router: u32, slices: u128) {
        let (index, part) = (self.part as u32, &mut self.parts[self.part]);
        let (bytes, upload) = (size(part, slices), self.coverage.upload(slices));
        let is_longer = self.held[router as usize] != 0;
        self.held[router as usize] |= slices;
        self.changed[self.part] = true;
        self.fleet.change(router, |holdings| {
            holdings.used += u128::from(bytes);
            holdings.upload += upload;
            if is_longer {
                // Its worth is no longer known.
                holdings.evictable.retain(|held| held.part != index);
            }
        });
        if is_longer {
            let own = part.stripes.iter_mut().filter(|stripe| stripe.router == router);
            own.for_each(|stripe| stripe.slices |= slices);
            self.coverage.load(self.model, part);
        } else {
            part.stripes.push(Stripe { router, slices });
            self.coverage.add(self.model, Stripe { router, slices });
        }
    }

    /// Moves lanes that share an uplink to routers of their own, as when the part was placed before those joined.
    fn widen(&mut self, index: usize) {
        let part = &self.parts[index];
        if !part.is_ordered && part.stripes.len() >= part.width as usize {
            return;
        }
        self.turn_to(index);
        for at in 0..self.parts[index].stripes.len() {
            for lane in (1..self.coverage.lanes.len()).rev() {
                let Stripe { router, slices } = self.parts[index].stripes[at];
                let moved = slices & self.coverage.lanes[lane];
                let bytes = size(&self.parts[index], moved);
                if moved != 0
                    && moved != slices
                    && let Some(other) = self.with_room(bytes)
                {
                    self.parts[index].stripes[at].slices &= !moved;
                    self.held[router as usize] &= !moved;
                    self.fleet.change(router, |holdings| holdings.used -= u128::from(bytes));
                    self.add(other, moved);
                }
            }
        }
    }
}

/// The lowest `count` of the bits.
fn first_of(bits: u128, count: u64) -> u128 {
    let rest = (0..count.min(bits.count_ones().into())).fold(bits, |rest, _| rest & (rest - 1));
    bits & !rest
}
