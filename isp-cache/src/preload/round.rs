//! A planning round: the table goes to the planner, and the plan back into the table. No I/O.

use hearth_overlay::preload::MAX_PLACED;
use hearth_planner::placement::estimates::{SEGMENTS_AT_ONCE, peak_viewers};
use hearth_planner::placement::{self, Settings};
use hearth_policy::SLICE_BYTES;

use super::catalog::{FILE_BYTES, Mask, Number, Part, PartKey, since};
use super::config::Rules;
use super::router::{Listing, Router};
use super::table::Table;

/// The planner takes all slices of a part for one size.
const USABLE: f64 = 0.97;

/// Room is short when an order does not fit, or this much is taken and a part with this many viewings a day is left out.
const TAKEN_WHEN_SHORT: f64 = 0.7;
const WORTH_ROOM: f32 = 2.0;

impl Table {
    pub fn plan(&mut self, rules: &Rules, now_ms: i64) {
        for key in self.catalog.forgettable(now_ms) {
            self.remove(key);
        }
        let numbers: Vec<Number> = self.routers.keys().copied().collect();
        let routers: Vec<_> =
            self.routers.values().map(|it| self.offer_of(it, rules, now_ms)).collect();
        let keys: Vec<PartKey> = self.catalog.parts.keys().copied().collect();
        let parts = self
            .catalog
            .parts
            .iter()
            .map(|(key, part)| self.demand_for(*key, part, &numbers, rules, now_ms));
        let mut parts: Vec<_> = parts.collect();
        placement::plan(&routers, &mut parts, &Settings::default());
        self.is_short = is_short(&routers, &parts);
        for (key, planned) in keys.into_iter().zip(parts) {
            let stripes = planned.stripes.iter().map(|it| (numbers[it.router as usize], it.slices));
            self.adopt(key, stripes.collect());
        }
        self.routers.values_mut().for_each(|router| router.planned_capacity = router.capacity);
        self.has_news = false;
    }

    fn offer_of(&self, router: &Router, rules: &Rules, now_ms: i64) -> placement::Router {
        let (mut slices, mut taken) = (0, 0);
        for (key, stripe) in &router.stripes {
            let count = u64::from(stripe.wanted.count_ones());
            slices += count;
            taken += count * self.catalog.parts.get(key).map_or(0, slice_bytes);
        }
        let usable = (router.capacity as f64 * USABLE) as u64;
        let room = match &router.session {
            Some(session) if now_ms < session.stuck_until_ms => taken.min(usable),
            // With slices as small as those that it has, this much makes the longest list.
            Some(_) if slices > 0 => usable.min(taken / slices * MAX_PLACED as u64),
            Some(_) => usable,
            None if since(router.seen_ms, now_ms) > rules.keys.away.0 => 0,
            // It keeps what it has, and nothing new is left waiting for it.
            None => taken,
        };
        let Router { uplink, online, area, .. } = *router;
        placement::Router { room, uplink: uplink.bits_per_second(), online, area }
    }

    fn demand_for(
        &self,
        key: PartKey,
        part: &Part,
        numbers: &[Number],
        rules: &Rules,
        now_ms: i64,
    ) -> placement::Part {
        let bitrate = part.bitrate.unwrap_or(rules.default_bitrate);
        let (mut stripes, mut held) = (Vec::with_capacity(part.holders.len()), 0);
        for number in &part.holders {
            let stripe = self.routers.get(number).and_then(|router| router.stripes.get(&key));
            if let Some((stripe, at)) = stripe.zip(numbers.binary_search(number).ok()) {
                stripes.push(placement::Stripe { router: at as u32, slices: stripe.wanted });
                held += stripe.held.count_ones();
            }
        }
        let (slices, requests) = (part.slices.len() as u32, part.requests(now_ms));
        let length = bitrate.time_for(part.bytes(part.all()));
        let expected = part.orders.iter().map(|(_, viewers)| viewers).sum();
        placement::Part {
            slices,
            slice_bytes: slice_bytes(part),
            bitrate: bitrate.bits_per_second(),
            theta: rules.theta.for_bitrate(bitrate).bits_per_second(),
            requests: requests.max(expected),
            viewers: peak_viewers(requests, length).max(expected),
            width: width(part) as u32,
            is_opening: part.is_opening,
            is_ordered: part.is_ordered(),
            area: part.demand.area(now_ms),
            household_copies: (part.demand.copies as f32 - held as f32 / slices.max(1) as f32)
                .max(0.0),
            stripes,
        }
    }

    fn adopt(&mut self, key: PartKey, stripes: Vec<(Number, Mask)>) {
        let Some(part) = self.catalog.parts.get_mut(&key) else { return };
        let mut holders: Vec<_> = stripes.iter().map(|(number, _)| *number).collect();
        let earlier = std::mem::replace(&mut part.holders, holders.clone());
        holders.sort_unstable();
        let dropped = earlier.into_iter().filter(|it| holders.binary_search(it).is_err());
        for (number, wanted) in dropped.map(|number| (number, 0)).chain(stripes) {
            self.set_stripe(number, key, wanted, Listing::WhenOpen);
        }
    }
}

/// A premiere's viewers all start at once, when their routers read only one segment ahead.
fn width(part: &Part) -> usize {
    if part.is_segments && !part.is_ordered() { SEGMENTS_AT_ONCE as usize } else { 2 }
}

/// The mean slice of the part's largest stripe.
fn slice_bytes(part: &Part) -> u64 {
    let mean = |first: usize| {
        let slices = part.slices.iter().skip(first).step_by(width(part));
        slices.clone().map(|slice| u64::from(slice.bytes)).sum::<u64>() / slices.len().max(1) as u64
    };
    (0..width(part)).map(mean).max().unwrap_or(0) + FILE_BYTES
}

fn is_short(routers: &[placement::Router], parts: &[placement::Part]) -> bool {
    let slices = |part: &placement::Part| {
        part.stripes.iter().map(|it| u64::from(it.slices.count_ones())).sum::<u64>()
    };
    let taken: u64 = parts.iter().map(|part| slices(part) * part.slice_bytes).sum();
    // What a full cache has left is less than a slice, and of no use.
    let usable = routers
        .iter()
        .filter(|it| it.uplink > 0)
        .map(|it| it.room.saturating_sub(SLICE_BYTES as u64));
    let is_full = taken as f64 >= usable.sum::<u64>() as f64 * TAKEN_WHEN_SHORT;
    parts.iter().filter(|part| part.is_ordered || is_full && part.requests >= WORTH_ROOM).any(
        |part| {
            part.stripes.iter().fold(0, |all, stripe| all | stripe.slices).count_ones()
                < part.slices
        },
    )
}
