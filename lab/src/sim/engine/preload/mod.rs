//! The node's rounds of placement, from past requests alone, and the routers' fills.

mod demand;
mod fill;

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap};

use demand::Demand;
use fill::{Filler, Slice};
use hearth_planner::placement::estimates::{AWAY, INTERVAL, online_after};
use hearth_planner::placement::{self, Router};
use hearth_policy::Theta;
use hearth_policy::preload::Hours;
use hearth_policy::units::Rate;

use super::routers::Routers;
use super::{Engine, Viewing, moment};

/// The seconds between two plans.
const ROUND: f64 = INTERVAL.as_secs_f64();

/// What the owners and the operator allow.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Preload {
    /// The part of each cache that is set aside for others.
    pub share: f64,
    /// When routers fill, and the second of their day at which the run begins.
    pub hours: Hours,
    pub begins_at: f64,
    /// The most that the ISP sends for fills.
    pub rate: Rate,
}

pub(super) struct Preloader {
    settings: Preload,
    demand: Demand,
    last_round: f64,
    next_round: f64,
    fillers: Vec<Filler>,
    /// Each busy filler's next step.
    steps: BinaryHeap<Reverse<(u64, u32)>>,
    /// When the ISP has sent the fills that it has been asked for, and when it has sent each.
    isp_free: f64,
    on_the_way: HashMap<u64, f64>,
}

impl Preloader {
    /// For routers with these `rooms` for others.
    pub fn new(settings: Preload, rooms: impl Iterator<Item = u64>) -> Self {
        Self {
            settings,
            demand: Demand::default(),
            last_round: 0.0,
            next_round: ROUND,
            fillers: rooms.map(Filler::new).collect(),
            steps: BinaryHeap::new(),
            isp_free: 0.0,
            on_the_way: HashMap::new(),
        }
    }

    pub fn record(
        &mut self,
        viewing: &Viewing,
        content: u64,
        theta: Theta,
        reads_ahead: bool,
        now: f64,
    ) {
        if !self.demand.has_news() {
            // A gap in the demand, which may be years, has no rounds.
            self.next_round = ((now / ROUND).floor() + 1.0) * ROUND;
        }
        self.demand.record(viewing, content, theta, reads_ahead);
    }

    /// When it next has something to do.
    pub fn next_event(&self) -> f64 {
        let step = self.steps.peek().map_or(f64::INFINITY, |step| f64::from_bits(step.0.0));
        if self.demand.has_news() { step.min(self.next_round) } else { step }
    }

    /// Does what is due at [`Self::next_event`].
    pub fn step(&mut self, engine: &mut Engine) {
        let now = self.next_event();
        engine.routers.churn_until(now);
        if self.demand.has_news() && now == self.next_round {
            self.plan(&mut engine.routers, now);
        } else if let Some(Reverse((_, router))) = self.steps.pop() {
            let next = self.fill(engine, router, now);
            self.fillers[router as usize].is_busy = next.is_some();
            self.steps.extend(next.map(|next| Reverse((next.to_bits(), router))));
        }
    }

    fn plan(&mut self, routers: &mut Routers, now: f64) {
        let elapsed = now - std::mem::replace(&mut self.last_round, now);
        self.demand.fade(elapsed);
        let Demand { parts, seen, .. } = &mut self.demand;
        let settings = placement::Settings::default();
        for (part, seen) in parts.iter_mut().zip(&*seen) {
            if part.requests >= settings.least_worth || !part.stripes.is_empty() {
                let slices = (0..part.slices.into()).map(|it| seen.content.wrapping_add(it));
                let copies: usize = slices.map(|it| routers.household_copies(it)).sum();
                part.household_copies = copies as f32 / part.slices as f32;
            }
        }
        let mut taken = vec![0; self.fillers.len()];
        for part in &*parts {
            for stripe in &part.stripes {
                taken[stripe.router as usize] +=
                    part.slice_bytes * u64::from(stripe.slices.count_ones());
            }
        }
        let describe = |((filler, taken), id): ((&mut Filler, u64), u32)| {
            filler.online = online_after(filler.online, routers.is_on(id), moment(elapsed));
            let room = match routers.off_since(id) {
                None => filler.room,
                // Nothing new is left waiting for it.
                Some(since) if now - since < AWAY.as_secs_f64() => taken,
                Some(_) => 0,
            };
            let uplink = routers.uplink_rate(id).bits_per_second();
            Router { room, uplink, online: filler.online, area: 0 }
        };
        let fleet: Vec<Router> =
            self.fillers.iter_mut().zip(taken).zip(0..).map(describe).collect();
        placement::plan(&fleet, parts, &settings);

        // Routers fetch what is most asked for first.
        let mut placed: Vec<_> =
            parts.iter().zip(&*seen).filter(|it| !it.0.stripes.is_empty()).collect();
        placed.sort_by(|a, b| a.0.requests.total_cmp(&b.0.requests));
        self.fillers.iter_mut().for_each(Filler::clear_list);
        for (part, seen) in placed {
            for stripe in &part.stripes {
                let held = (0..part.slices).filter(|slice| stripe.slices >> slice & 1 == 1);
                self.fillers[stripe.router as usize].list.extend(held.map(|slice| Slice {
                    content: seen.content.wrapping_add(slice.into()),
                    bytes: seen.bytes,
                }));
            }
        }
        let is_in_hours = self.wait_at(now) == 0.0;
        for (filler, id) in self.fillers.iter_mut().zip(0..) {
            if is_in_hours && routers.is_on(id) {
                filler.drop_unlisted(routers, id);
            }
            if !std::mem::replace(&mut filler.is_busy, true) {
                self.steps.push(Reverse((now.to_bits(), id)));
            }
        }
    }
}
