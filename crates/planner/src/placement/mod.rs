//! Which routers hold which slices ahead of demand.
//!
//! A part is dealt into `width` *lanes*, slice by slice in turn, and a copy is each lane on a router of
//! its own. A viewer's read-ahead then draws on `width` uplinks at once. Stripes are placed greedily by
//! their *worth*: the bytes that they would serve in a day for each byte that they take.

mod coverage;
pub mod estimates;
mod fleet;
mod ledger;
mod pass;

/// The most slices in a [`Part`].
pub const MAX_SLICES: u32 = 128;

/// What one pass evicts may fit elsewhere in the next. A few passes settle that; this bounds the time.
const MOST_PASSES: usize = 32;

/// A router whose owner has consented.
#[derive(Debug, Clone, Copy)]
pub struct Router {
    /// All that it may hold for others, including what is placed. With none, that is placed elsewhere.
    pub room: u64,
    /// The rate at which it shares, in bit/s. With none, it keeps what it has and gets no more.
    pub uplink: u64,
    /// The share of the time that it is on.
    pub online: f32,
    /// Its neighbourhood.
    pub area: u32,
}

/// The slices of a part that one router holds.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Stripe {
    /// The router's index.
    pub router: u32,
    /// A bit for each slice, the first lowest.
    pub slices: u128,
}

/// Consecutive slices of one rendition.
#[derive(Debug, Clone, Default)]
pub struct Part {
    /// How many, up to [`MAX_SLICES`].
    pub slices: u32,
    /// Their mean size, in the unit of [`Router::room`].
    pub slice_bytes: u64,
    /// The rendition's bitrate, in bit/s.
    pub bitrate: u64,
    /// θ for this rendition, in bit/s.
    pub theta: u64,
    /// The viewings expected in a day.
    pub requests: f32,
    /// The viewers expected at once at the peak.
    pub viewers: f32,
    /// The most routers that one copy is striped over: the slices that a viewer fetches at once.
    pub width: u32,
    /// Whether it begins its title, so that viewers start on it with an empty buffer.
    pub is_opening: bool,
    /// Whether the operator asked for it. It then goes before all measured demand, whatever `requests` says.
    pub is_ordered: bool,
    /// Where most of its demand is.
    pub area: Option<u32>,
    /// The whole copies that homes hold because they watched it.
    pub household_copies: f32,
    /// Where it is. The part may have grown by further slices since.
    pub stripes: Vec<Stripe>,
}

/// How readily the planner places and moves.
#[derive(Debug, Clone, Copy)]
pub struct Settings {
    /// A new stripe must be expected to serve its own size this many times in a day, to repay its fill.
    pub least_worth: f32,
    /// A placed stripe gives way only to one that is worth this many times as much.
    pub stickiness: f32,
    /// What a household's copy counts for. It may be evicted at any time.
    pub household_weight: f32,
}

impl Default for Settings {
    fn default() -> Self {
        Self { least_worth: 1.1, stickiness: 1.5, household_weight: 0.5 }
    }
}

/// Rewrites each part's `stripes`, with at most one for a router.
///
/// What is placed stays until its room is needed. To remove a part from the routers, leave it out.
pub fn plan(routers: &[Router], parts: &mut [Part], settings: &Settings) {
    let model = coverage::Model::new(routers, parts, settings);
    parts.iter_mut().for_each(|part| tidy(part, routers));
    let mut ledger = ledger::Ledger::new(routers.len(), parts.len());
    for _ in 0..MOST_PASSES {
        if !ledger.update(&model, parts) {
            break;
        }
        pass::run(&model, parts, &mut ledger);
    }
}

/// Drops slices and routers that are gone, and joins the stripes of one router.
fn tidy(part: &mut Part, routers: &[Router]) {
    let all = coverage::all_slices(part);
    part.stripes.retain_mut(|stripe| {
        stripe.slices &= all;
        stripe.slices != 0 && routers.get(stripe.router as usize).is_some_and(|it| it.room > 0)
    });
    if part.stripes.len() < 2 {
        return;
    }
    // Their order is their seniority, and must stay.
    let mut order: Vec<usize> = (0..part.stripes.len()).collect();
    order.sort_by_key(|&at| part.stripes[at].router);
    for pair in order.windows(2).rev() {
        if part.stripes[pair[0]].router == part.stripes[pair[1]].router {
            part.stripes[pair[0]].slices |= std::mem::take(&mut part.stripes[pair[1]].slices);
        }
    }
    part.stripes.retain(|stripe| stripe.slices != 0);
}
