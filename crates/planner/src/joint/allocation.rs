//! The budget split, for given path weights.
//!
//! Written in hit ratios, the budgets bound a convex set and the objective is convex, so Frank-Wolfe applies. Its
//! linear step needs two prices, one for space and one for transcoding, and each is found by bisection.

use super::{Holding, Problem, best_step};

const MOST_STEPS: usize = 60;
/// A step that promises less than this share of the requests is not taken.
const NEGLIGIBLE: f64 = 1e-7;
const BISECTIONS: usize = 26;
/// Prices are searched from their ceiling down to this fraction of it.
const PRICE_RANGE: f64 = 1e-12;

impl Problem<'_> {
    pub(super) fn allocate(&self, holdings: &mut Vec<Holding>, weights: &[Vec<f64>]) {
        let slope = self.link_slope();
        for _ in 0..MOST_STEPS {
            let misses = self.miss_ratios(holdings);
            let loads = self.loads(&misses, weights);
            let worth_of_hit = |(router, weights): (&super::Router, &Vec<f64>)| {
                let on_path = |path: &super::Path| -> f64 {
                    path.iter().map(|&link| slope(loads[link]) / self.link_capacities[link]).sum()
                };
                let relief: f64 = router
                    .paths
                    .iter()
                    .zip(weights)
                    .map(|(path, weight)| weight * on_path(path))
                    .sum();
                1.0 + relief * self.ladder.mean_size()
            };
            let worths: Vec<f64> = self.routers.iter().zip(weights).map(worth_of_hit).collect();
            let target = self.most_worth(&worths);

            let target_misses = self.miss_ratios(&target);
            let changes = self.routers.iter().zip(target_misses.iter().zip(&misses));
            let more_misses: f64 =
                changes.map(|(router, (to, from))| router.rate * (to - from)).sum();
            let target_loads = self.loads(&target_misses, weights);
            let along = |step: f64| {
                let links = loads.iter().zip(&target_loads);
                more_misses
                    + links
                        .map(|(from, to)| (to - from) * slope(from + step * (to - from)))
                        .sum::<f64>()
            };
            if along(0.0) > -NEGLIGIBLE * self.total_rate() {
                break;
            }
            *holdings = self.blend(holdings, &target, best_step(along));
        }
    }

    /// The holdings within both budgets whose hits are worth most.
    fn most_worth(&self, worths: &[f64]) -> Vec<Holding> {
        let dearest = worths.iter().copied().fold(0.0, f64::max);
        let space =
            |holdings: &[Holding]| holdings.iter().map(|holding| holding.size(self.ladder)).sum();
        let within_space = |transcode_price: f64| {
            let ceiling = 2.0 * dearest * self.total_rate() / self.ladder.top().size;
            self.priced_into(self.storage_budget, ceiling, space, |price| {
                self.bought(worths, price, transcode_price)
            })
        };
        self.priced_into(
            self.transcode_budget,
            2.0 * dearest,
            |holdings| self.transcodes(holdings),
            within_space,
        )
    }

    /// What each router holds when it pays for a unit of space, and for a request to a segment held in the top rung only.
    fn bought(&self, worths: &[f64], space_price: f64, transcode_price: f64) -> Vec<Holding> {
        let (top, whole) = (self.ladder.top().size, self.ladder.total_size());
        let buy = |(router, &worth): (&super::Router, &f64)| {
            let paying = |size: f64, gain: f64| match gain * router.rate {
                gain if gain > 0.0 => self.popularity.count_above(space_price * size / gain) as f64,
                _ => 0.0,
            };
            let (all_rungs, held) =
                (paying(whole - top, transcode_price), paying(top, worth - transcode_price));
            if all_rungs < held {
                return Holding { all_rungs, held };
            }
            let held = paying(whole, worth);
            Holding { all_rungs: held, held }
        };
        self.routers.iter().zip(worths).map(buy).collect()
    }

    /// Raises a price until what is bought uses no more than `budget`. Demand falls in steps, so the last purchases on
    /// either side of the budget are blended to meet it.
    fn priced_into(
        &self,
        budget: f64,
        ceiling: f64,
        usage: impl Fn(&[Holding]) -> f64,
        buy: impl Fn(f64) -> Vec<Holding>,
    ) -> Vec<Holding> {
        let (mut low, mut high) = (ceiling * PRICE_RANGE, ceiling);
        let mut over = buy(low);
        if usage(&over) <= budget {
            return over;
        }
        let mut under = buy(high);
        for _ in 0..BISECTIONS {
            let price = (low * high).sqrt();
            let bought = buy(price);
            if usage(&bought) > budget {
                (low, over) = (price, bought)
            } else {
                (high, under) = (price, bought)
            }
        }
        self.blend(
            &under,
            &over,
            ((budget - usage(&under)) / (usage(&over) - usage(&under))).clamp(0.0, 1.0),
        )
    }

    /// Holdings whose hit ratios lie `step` of the way from `from` to `to`. They use no more than the same blend of
    /// each budget.
    fn blend(&self, from: &[Holding], to: &[Holding], step: f64) -> Vec<Holding> {
        let popularity = self.popularity;
        let between = |from: f64, to: f64| {
            let share = popularity.top(from) * (1.0 - step) + popularity.top(to) * step;
            let rank = popularity.rank_at(share);
            let count =
                rank as f64 + (share - popularity.top(rank as f64)) / popularity.shares()[rank];
            count.max(from.min(to)).min(from * (1.0 - step) + to * step)
        };
        let blend = |(from, to): (&Holding, &Holding)| {
            let held = between(from.held, to.held);
            Holding { all_rungs: between(from.all_rungs, to.all_rungs).min(held), held }
        };
        from.iter().zip(to).map(blend).collect()
    }
}
