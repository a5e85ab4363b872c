//! One greedy pass over the parts, from the stripe that is worth most.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::coverage::{Coverage, MOST_MEASURED, Model, Want};
use super::fleet::{Fleet, Held, Holdings};
use super::{Part, Stripe};

/// Routers compared for one stripe.
const COMPARED: usize = 8;

/// A part keeps its turn while its next stripe is worth this much of the best other, which saves counting it again.
const KEEPS_TURN: f32 = 0.9;

/// Improves the placement, and returns whether anything changed.
pub(super) fn run(model: &Model, parts: &mut [Part]) -> bool {
    let mut holdings = vec![Holdings::default(); model.routers.len()];
    let mut coverage = Coverage::default();
    let (mut queue, mut sizes) = (Vec::new(), Vec::new());
    for (index, part) in (0..).zip(&*parts) {
        if part.stripes.is_empty() && !model.may_want(part) {
            continue;
        }
        coverage.reset(model, part);
        for &stripe in &part.stripes {
            let worth = coverage.worth(stripe.slices, model.sources[stripe.router as usize]);
            let (upload, bytes) = (coverage.upload(stripe.slices), size(part, stripe.slices));
            let router = &mut holdings[stripe.router as usize];
            router.used += u128::from(bytes);
            router.upload += upload;
            router.evictable.push(Held { worth, upload, bytes, part: index });
            coverage.add(model, stripe);
        }
        sizes.push(size(part, coverage.lanes[0]));
        queue.extend(coverage.want(model, 0).map(|want| (want.worth.to_bits(), Reverse(index))));
    }
    for router in &mut holdings {
        router.evictable.sort_by(|a, b| b.worth.total_cmp(&a.worth));
    }
    let middle = sizes.len() / 2;
    let usual_stripe = if sizes.is_empty() { 1 } else { *sizes.select_nth_unstable(middle).1 };
    let has_areas = parts.iter().any(|part| part.area.is_some());
    let overfull: Vec<u32> = (0..)
        .zip(holdings.iter().zip(model.routers))
        .filter_map(|(at, (held, router))| (held.used > router.room.into()).then_some(at))
        .collect();
    let mut pass = Pass {
        model,
        fleet: Fleet::new(model, holdings, usual_stripe, has_areas),
        parts,
        coverage,
        part: 0,
        held: vec![0; model.routers.len()],
        has_changed: false,
    };
    overfull.into_iter().for_each(|router| pass.make_room(router, 0));
    pass.place_all(queue.into());
    (0..pass.parts.len()).for_each(|part| pass.widen(part));
    pass.has_changed
}

struct Pass<'a> {
    model: &'a Model<'a>,
    fleet: Fleet<'a>,
    parts: &'a mut [Part],
    /// The part whose turn it is, how it is covered, and what each router holds of it.
    part: usize,
    coverage: Coverage,
    held: Vec<u128>,
    has_changed: bool,
}

impl Pass<'_> {
    fn place_all(&mut self, mut queue: BinaryHeap<(u32, Reverse<u32>)>) {
        while let Some((worth, Reverse(part))) = queue.pop() {
            if self.is_full_for(f32::from_bits(worth), part as usize) {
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
    fn is_full_for(&self, worth: f32, part: usize) -> bool {
        self.fleet.roomiest().next().is_none_or(|(free, _)| free < size(&self.parts[part], 1))
            && self.fleet.cheapest(None).next().is_none_or(|(held, _)| !self.yields(held, worth))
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
    fn by_evicting(&self, want: Want, may_take: impl Fn(u128) -> bool) -> Option<(u32, u64)> {
        let part = &self.parts[self.part];
        let (bytes, slice) = (size(part, want.slices), size(part, 1));
        let room_at = |router: u32| {
            let worth = self.coverage.worth(want.slices, self.model.sources[router as usize]);
            let mut room = self.fleet.free(router);
            for held in self.fleet.evictable(router).iter().rev() {
                if room >= bytes
                    || !self.yields(held.worth, worth)
                    || held.part as usize == self.part
                {
                    break;
                }
                room = room.saturating_add(held.bytes);
            }
            (room >= slice).then_some((router, room.min(bytes)))
        };
        // An order must find room if there is any.
        let tried = if want.worth > MOST_MEASURED { usize::MAX } else { 8 * COMPARED };
        let best = |area| {
            let cheap = self.fleet.cheapest(area).take_while(|it| self.yields(it.0, want.worth));
            let open = cheap.map(|it| it.1).filter(|&it| may_take(self.held[it as usize]));
            let compared = open.take(tried).filter_map(room_at).take(COMPARED);
            compared.min_by_key(|&(it, room)| (Reverse(room), self.fleet.load(it).to_bits()))
        };
        let near = part.area.and_then(|area| best(Some(area)));
        near.filter(|it| self.fleet.load(it.0) < 1.0).or_else(|| best(None))
    }

    fn yields(&self, held: f32, to: f32) -> bool {
        held * self.model.settings.stickiness.max(1.01) < to
    }

    /// Evicts the router's cheapest stripes until `bytes` more fit.
    fn make_room(&mut self, router: u32, bytes: u64) {
        let limit = u128::from(self.model.routers[router as usize].room - bytes);
        if bytes > 0 && self.fleet.free(router) >= bytes {
            return;
        }
        self.has_changed = true;
        self.fleet.change(router, |holdings| {
            while holdings.used > limit
                && let Some(held) = holdings.evictable.pop()
            {
                holdings.used -= u128::from(held.bytes);
                holdings.upload -= held.upload;
                self.parts[held.part as usize].stripes.retain(|stripe| stripe.router != router);
            }
        });
    }

    fn add(&mut self, router: u32, slices: u128) {
        let (index, part) = (self.part as u32, &mut self.parts[self.part]);
        let (bytes, upload) = (size(part, slices), self.coverage.upload(slices));
        let is_longer = self.held[router as usize] != 0;
        self.held[router as usize] |= slices;
        self.has_changed = true;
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
        if part.stripes.is_empty() || !part.is_ordered && part.stripes.len() >= part.width as usize
        {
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

fn size(part: &Part, slices: u128) -> u64 {
    part.slice_bytes.clamp(1, u64::MAX >> 7) * u64::from(slices.count_ones())
}

/// The lowest `count` of the bits.
fn first_of(bits: u128, count: u64) -> u128 {
    let rest = (0..count.min(bits.count_ones().into())).fold(bits, |rest, _| rest & (rest - 1));
    bits & !rest
}
