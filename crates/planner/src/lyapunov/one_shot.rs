//! One slot's binary program, by Lagrangian relaxation.

use super::{Resources, Segment};
use crate::error::{InvalidInput, non_negative};

/// The paper's number of subgradient steps.
const STEPS: usize = 200;
/// How many segments next to the cut are each tried on the other side of it. Each try is a pass over all segments.
const FLIPS: usize = 16;

/// Minimise the weighted usage of both resources, within a limit on each.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct OneShot {
    /// The weight of a unit of each resource.
    pub weights: Resources,
    /// The most that the slot may use.
    pub limits: Resources,
}

/// The decision for one slot.
#[derive(Debug, Clone, PartialEq)]
pub struct Choice {
    /// For each segment, whether to store it.
    pub store: Vec<bool>,
    /// What that uses. Storage is always within its limit.
    pub usage: Resources,
    /// False if no choice was found that also keeps compute within its limit.
    pub feasible: bool,
    /// No feasible choice has a lower weighted usage.
    pub bound: f64,
}

impl OneShot {
    /// Solves the program. The result is exact when neither limit binds.
    pub fn solve(&self, segments: &[Segment]) -> Result<Choice, InvalidInput> {
        for segment in segments {
            non_negative("a segment's size", segment.storage)?;
            non_negative("a segment's work", segment.compute)?;
        }
        let store: Vec<bool> =
            segments.iter().map(|segment| pays_to_store(segment, self.weights)).collect();
        let mut best = self.choice(segments, store);
        if best.feasible {
            best.bound = best.usage.cost(self.weights);
            return Ok(best);
        }

        let ranking = Ranking::new(segments);
        let cut = ranking.nearest_within(ranking.cut(self.weights), self.limits);
        best = self.round(&ranking, None);
        for flipped in cut.saturating_sub(FLIPS / 2)..segments.len().min(cut + FLIPS / 2) {
            let other = self.round(&ranking, Some((flipped, flipped >= cut)));
            if other.usage.storage <= self.limits.storage && self.rank(&other) < self.rank(&best) {
                best = other;
            }
        }
        best.bound = self.dual_bound(&ranking, best.usage.cost(self.weights));
        Ok(best)
    }

    /// Less excess work first, then less weighted usage.
    fn rank(&self, choice: &Choice) -> (f64, f64) {
        ((choice.usage.compute - self.limits.compute).max(0.0), choice.usage.cost(self.weights))
    }

    /// Stores down the ranking what fits and either pays or is needed to meet the compute limit.
    /// `fixed` settles one position beforehand.
    fn round(&self, ranking: &Ranking, fixed: Option<(usize, bool)>) -> Choice {
        let mut store = vec![false; ranking.order.len()];
        let mut usage = ranking.usage[0];
        let forced = fixed.filter(|&(_, stored)| stored).map(|(position, _)| position);
        let free =
            (0..store.len()).filter(|&position| fixed.is_none_or(|(other, _)| other != position));
        for position in forced.into_iter().chain(free) {
            let index = ranking.order[position];
            let segment = &ranking.segments[index];
            let needed = usage.compute > self.limits.compute && segment.compute > 0.0;
            let fits = usage.storage + segment.storage <= self.limits.storage;
            if fits && (forced == Some(position) || needed || pays_to_store(segment, self.weights))
            {
                store[index] = true;
                usage.storage += segment.storage;
                usage.compute -= segment.compute;
            }
        }
        usage.compute = usage.compute.max(0.0);
        Choice { store, usage, feasible: usage.compute <= self.limits.compute, bound: 0.0 }
    }

    /// The paper's algorithm 2: subgradient ascent on the two multipliers, with Polyak's step.
    fn dual_bound(&self, ranking: &Ranking, upper: f64) -> f64 {
        // Measuring each excess against its total keeps the larger unit from steering alone.
        let scale = Resources {
            storage: ranking.usage[ranking.order.len()].storage.max(f64::EPSILON),
            compute: ranking.usage[0].compute.max(f64::EPSILON),
        };
        let (mut multipliers, mut best, mut sigma) = (Resources::default(), 0.0, 1.5);
        for _ in 0..STEPS {
            let weights = Resources {
                storage: self.weights.storage + multipliers.storage,
                compute: self.weights.compute + multipliers.compute,
            };
            let usage = ranking.usage[ranking.cut(weights)];
            let lower = usage.cost(weights) - self.limits.cost(multipliers);
            if lower > best {
                best = lower
            } else {
                sigma *= 0.9
            }
            let slope = |excess: f64, multiplier: f64| {
                if multiplier > 0.0 { excess } else { excess.max(0.0) }
            };
            let storage =
                slope(usage.storage - self.limits.storage, multipliers.storage) / scale.storage;
            let compute =
                slope(usage.compute - self.limits.compute, multipliers.compute) / scale.compute;
            let step = sigma * (upper - lower) / (storage * storage + compute * compute);
            if !(step.is_finite() && step > 0.0) {
                break;
            }
            multipliers.storage = (multipliers.storage + step * storage / scale.storage).max(0.0);
            multipliers.compute = (multipliers.compute + step * compute / scale.compute).max(0.0);
        }
        best
    }

    fn choice(&self, segments: &[Segment], store: Vec<bool>) -> Choice {
        let mut usage = Resources::default();
        for (segment, &stored) in segments.iter().zip(&store) {
            if stored { usage.storage += segment.storage } else { usage.compute += segment.compute }
        }
        let feasible = usage.storage <= self.limits.storage && usage.compute <= self.limits.compute;
        Choice { store, usage, feasible, bound: 0.0 }
    }
}

fn pays_to_store(segment: &Segment, weights: Resources) -> bool {
    segment.storage * weights.storage < segment.compute * weights.compute
}

/// Segments by work saved for each unit of space. Whatever the multipliers, the relaxation stores a prefix of this
/// order, so a subgradient step is a binary search.
struct Ranking<'a> {
    segments: &'a [Segment],
    order: Vec<usize>,
    /// `usage[n]` is the usage when the first `n` are stored.
    usage: Vec<Resources>,
}

impl<'a> Ranking<'a> {
    fn new(segments: &'a [Segment]) -> Self {
        let density = |segment: &Segment| {
            if segment.compute > 0.0 { segment.compute / segment.storage } else { 0.0 }
        };
        let mut keyed: Vec<(f64, usize)> = segments.iter().map(density).zip(0..).collect();
        keyed.sort_unstable_by(|a, b| b.0.total_cmp(&a.0).then(a.1.cmp(&b.1)));
        let order: Vec<usize> = keyed.into_iter().map(|(_, index)| index).collect();
        let mut usage = vec![Resources::default(); order.len() + 1];
        for position in 0..order.len() {
            usage[position + 1].storage =
                usage[position].storage + segments[order[position]].storage;
            let back = order.len() - 1 - position;
            usage[back].compute = usage[back + 1].compute + segments[order[back]].compute;
        }
        Self { segments, order, usage }
    }

    fn cut(&self, weights: Resources) -> usize {
        self.order.partition_point(|&index| pays_to_store(&self.segments[index], weights))
    }

    fn nearest_within(&self, cut: usize, limits: Resources) -> usize {
        let least = self.usage.partition_point(|usage| usage.compute > limits.compute);
        let most =
            self.usage.partition_point(|usage| usage.storage <= limits.storage).saturating_sub(1);
        cut.max(least).min(most)
    }
}
