//! How well a part's holders serve it, and so what a stripe is worth.

use super::{MAX_SLICES, Part, Router, Settings, Stripe};

/// The worth of an ordered part's first copy, and the most for its further ones. Measured demand stays far below.
const FIRST_ORDERED: f32 = 1e30;
const FURTHER_ORDERED: f32 = 1e20;
pub(super) const MOST_MEASURED: f32 = 1e10;

/// Viewers come in bunches, and holders serve other parts too.
const HEADROOM: f32 = 1.5;

/// Read-ahead begins a slice less than `width` slices' time before it is due, so keeping up takes this much of the bitrate.
const KEEPS_UP: f32 = 1.2;

/// A player fills its buffer at first, so its third slice has hardly more time than its second.
const AT_ONCE_IN_OPENING: f32 = 2.3;

/// Read-ahead gets most bytes from holders that only keep up with the bitrate. This is the rest, which takes θ.
const NEEDS_THETA: f32 = 0.05;

/// What a router can be counted on for.
#[derive(Debug, Clone, Copy)]
pub(super) struct Source {
    /// Its uplink times its time online. With none, it is no holder.
    pub rate: f32,
    online: f32,
}

/// What stays the same throughout a plan.
pub(super) struct Model<'a> {
    pub routers: &'a [Router],
    pub settings: &'a Settings,
    pub sources: Vec<Source>,
    /// The mean of the routers that take anything, and their number.
    pub typical: Source,
    usable: u32,
    /// The median size of the stripes that may be wanted.
    pub usual_stripe: u64,
    /// Whether any part prefers an area.
    pub has_areas: bool,
}

impl<'a> Model<'a> {
    pub fn new(routers: &'a [Router], parts: &[Part], settings: &'a Settings) -> Self {
        let source = |router: &Router| {
            let online = if router.room > 0 { number(router.online).min(1.0) } else { 0.0 };
            Source { rate: router.uplink as f32 * online, online }
        };
        let sources: Vec<Source> = routers.iter().map(source).collect();
        let usable = || sources.iter().filter(|source| source.rate > 0.0);
        let count = usable().count().max(1);
        let mean = |of: fn(&Source) -> f32| {
            (usable().map(|it| f64::from(of(it))).sum::<f64>() / count as f64) as f32
        };
        let typical = Source { rate: mean(|it| it.rate).max(1.0), online: mean(|it| it.online) };
        let has_areas = parts.iter().any(|part| part.area.is_some());
        let usable = count as u32;
        let mut model =
            Self { routers, settings, sources, typical, usable, usual_stripe: 1, has_areas };
        let stripe = |part: &Part| size(part, every(part.width.max(1)) & all_slices(part));
        let mut sizes: Vec<u64> =
            parts.iter().filter(|it| model.may_want(it)).map(stripe).collect();
        if let Some(last) = sizes.len().checked_sub(1) {
            model.usual_stripe = *sizes.select_nth_unstable(last / 2).1;
        }
        model
    }

    /// Whether a further stripe of `part` could be worth its fill.
    pub fn may_want(&self, part: &Part) -> bool {
        part.is_ordered || part.requests >= self.settings.least_worth
    }
}

/// Slices of one lane that have the same holders and the same needs.
#[derive(Debug, Clone, Copy)]
struct Class {
    slices: u128,
    lane: u32,
    /// The rate at which a viewer with no buffer yet waits for it, if it is of the opening.
    awaited_at: f32,
    holders: u32,
    rate: f32,
    /// The chance that no holder is on.
    absent: f32,
}

/// The stripe that a part would gain most from.
#[derive(Debug, Clone, Copy)]
pub(super) struct Want {
    pub slices: u128,
    /// All the slices of their lane.
    pub lane: u128,
    pub worth: f32,
    /// Whether nobody holds them.
    pub is_first: bool,
}

/// One part and the stripes counted so far.
#[derive(Default)]
pub(super) struct Coverage {
    classes: Vec<Class>,
    pub lanes: Vec<u128>,
    most_copies: u32,
    is_ordered: bool,
    requests: f32,
    /// For each lane, the rate that keeps up with the peak's viewers, and the rate that gives them θ.
    keeps_up: f32,
    ample: f32,
    /// The upload at the peak for each slice that a holder has.
    slice_load: f32,
}

impl Coverage {
    /// Begins on `part`, with none of its stripes.
    pub fn reset(&mut self, model: &Model, part: &Part) {
        let (all, slices) = (all_slices(part), part.slices.clamp(1, MAX_SLICES));
        let width = part.width.min(model.usable).clamp(1, slices);
        let first_lane = every(width);
        self.lanes.clear();
        self.lanes.extend((0..width).map(|lane| (first_lane << lane) & all));
        self.most_copies = (model.usable / part.width.max(1)).max(1);
        (self.is_ordered, self.requests) = (part.is_ordered, number(part.requests));

        let (bitrate, viewers) = (part.bitrate.max(1) as f32, number(part.viewers));
        // An order counts all its viewers. A measured mean is what one more viewer finds there.
        let others = if part.is_ordered { (viewers - 1.0).max(0.0) } else { viewers } * bitrate;
        self.keeps_up = (KEEPS_UP * bitrate + others) / width as f32;
        self.ample = ((part.theta as f32).max(bitrate) + HEADROOM * others) / width as f32;
        let copies = (self.ample / model.typical.rate).clamp(1.0, self.most_copies as f32);
        // Even a part without viewers counts for something, so that such parts are spread too.
        self.slice_load = viewers.max(1e-3) * bitrate / copies / slices as f32;

        let households = if part.is_ordered { 0.0 } else { number(part.household_copies) };
        let weight = number(model.settings.household_weight).min(1.0);
        let absent = (1.0 - weight * model.typical.online).powf(households);
        let rate = households * weight * model.typical.rate;
        self.classes.clear();
        for (lane, &slices) in (0..).zip(&self.lanes) {
            let rate_each = rate / width as f32;
            let mut class =
                Class { slices, lane, awaited_at: 0.0, holders: 0, rate: rate_each, absent };
            // Read-ahead widens by a slice at a time, so the first few come from fewer uplinks.
            if part.is_opening && !part.is_ordered && width > 1 {
                let at_once = (lane as f32 + 1.0).min(AT_ONCE_IN_OPENING);
                let (awaited_at, rate) = (part.theta as f32 / at_once, rate / at_once);
                self.classes.push(Class { slices: 1 << lane, awaited_at, rate, ..class });
                class.slices &= !(1 << lane);
            }
            self.classes.extend((class.slices != 0).then_some(class));
        }
    }

    /// Begins on `part`, with all its stripes.
    pub fn load(&mut self, model: &Model, part: &Part) {
        self.reset(model, part);
        part.stripes.iter().for_each(|stripe| self.add(model, *stripe));
    }

    pub fn add(&mut self, model: &Model, stripe: Stripe) {
        let source = self.shared_out(model.sources[stripe.router as usize], stripe.slices);
        for at in 0..self.classes.len() {
            let class = self.classes[at];
            let (held, rest) = (class.slices & stripe.slices, class.slices & !stripe.slices);
            if held != 0 && source.rate > 0.0 {
                self.classes[at] = Class { slices: held, ..class.with(source) };
                self.classes.extend((rest != 0).then_some(Class { slices: rest, ..class }));
            }
        }
    }

    /// What one more holder of `slices` is worth for each byte.
    pub fn worth(&self, slices: u128, source: Source) -> f32 {
        let source = self.shared_out(source, slices);
        let of_class = |class: &Class| match (class.slices & slices).count_ones() {
            0 => 0.0,
            count => count as f32 * self.gain(class, source),
        };
        self.classes.iter().map(of_class).sum::<f32>() / slices.count_ones().max(1) as f32
    }

    /// The same for the best of `slices`. A placed stripe goes by this, so that it is not evicted for having grown.
    pub fn best_worth(&self, slices: u128, source: Source) -> f32 {
        let source = self.shared_out(source, slices);
        let held = self.classes.iter().filter(|class| class.slices & slices != 0);
        held.map(|class| self.gain(class, source)).fold(0.0, f32::max)
    }

    /// The upload that a holder of `slices` can expect at the peak.
    pub fn upload(&self, slices: u128) -> f32 {
        self.slice_load * slices.count_ones() as f32
    }

    /// The best stripe that repays its fill and has none of the slices `given_up`.
    pub fn want(&self, model: &Model, given_up: u128) -> Option<Want> {
        let open = || {
            let is_open = |it: &&Class| it.holders < self.most_copies && it.slices & !given_up != 0;
            self.classes.iter().filter(is_open)
        };
        let lanes = (0..self.lanes.len() as u32).filter_map(|lane| {
            let fewest = open().filter(|it| it.lane == lane).map(|it| it.holders).min()?;
            let thinnest = open().filter(|it| it.lane == lane && it.holders == fewest);
            Some((thinnest.fold(0, |slices, it| slices | it.slices), lane, fewest))
        });
        let openings = open().filter(|it| it.awaited_at > 0.0 && it.holders > 0);
        lanes
            .chain(openings.map(|it| (it.slices, it.lane, it.holders)))
            .map(|(slices, lane, holders)| Want {
                slices: slices & !given_up,
                lane: self.lanes[lane as usize],
                worth: self.worth(slices & !given_up, model.typical),
                is_first: holders == 0,
            })
            .filter(|want| want.worth > 0.0 && want.worth >= model.settings.least_worth)
            .reduce(|best, want| if want.worth > best.worth { want } else { best })
    }

    /// A holder of more than a lane divides its uplink.
    fn shared_out(&self, source: Source, slices: u128) -> Source {
        let share = self.lanes[0].count_ones() as f32 / slices.count_ones().max(1) as f32;
        Source { rate: source.rate * share.min(1.0), ..source }
    }

    fn gain(&self, class: &Class, source: Source) -> f32 {
        if source.rate == 0.0 {
            0.0
        } else if self.is_ordered && class.holders == 0 {
            FIRST_ORDERED
        } else if self.is_ordered && class.rate < self.ample {
            FURTHER_ORDERED * (1.0 - class.rate / self.ample).max(1e-3)
        } else {
            let more = self.served(&class.with(source)) - self.served(class);
            (self.requests * more).clamp(0.0, MOST_MEASURED)
        }
    }

    /// The share of the class's bytes that routers would deliver.
    fn served(&self, class: &Class) -> f32 {
        let meets = |need: f32| (class.rate / need.max(class.awaited_at)).min(1.0 - class.absent);
        (1.0 - NEEDS_THETA) * meets(self.keeps_up) + NEEDS_THETA * meets(self.ample)
    }
}

impl Class {
    fn with(self, source: Source) -> Self {
        Self {
            holders: self.holders + 1,
            rate: self.rate + source.rate,
            absent: self.absent * (1.0 - source.online),
            ..self
        }
    }
}

pub(super) fn size(part: &Part, slices: u128) -> u64 {
    part.slice_bytes.clamp(1, u64::MAX >> 7) * u64::from(slices.count_ones())
}

pub(super) fn all_slices(part: &Part) -> u128 {
    u128::MAX.checked_shr(MAX_SLICES.saturating_sub(part.slices)).unwrap_or(0)
}

/// Every `step`-th bit, from the lowest.
fn every(mut step: u32) -> u128 {
    let mut bits = 1;
    while step < MAX_SLICES {
        bits |= bits << step;
        step *= 2;
    }
    bits
}

/// An estimate made safe to compute with.
fn number(value: f32) -> f32 {
    if value > 0.0 { value.min(1e9) } else { 0.0 }
}
