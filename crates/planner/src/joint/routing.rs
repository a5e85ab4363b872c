//! The multipath split, for given miss ratios.
//!
//! At the optimum every path that a router uses has the same marginal delay. Traffic moves from the dearest used path
//! to the cheapest until that holds.

use super::{Path, Problem, best_step};

const MOST_SWEEPS: usize = 500;
/// A sweep that moves less than this share of every router's traffic is the last.
const STILL: f64 = 1e-6;

impl Problem<'_> {
    pub(super) fn route(&self, misses: &[f64], weights: &mut [Vec<f64>]) {
        let slope = self.link_slope();
        let mut loads = self.loads(misses, weights);
        for _ in 0..MOST_SWEEPS {
            let mut largest_move: f64 = 0.0;
            for ((router, miss), weights) in self.routers.iter().zip(misses).zip(weights.iter_mut())
            {
                let margin = |path: &Path| {
                    path.iter().map(|&link| slope(loads[link]) / self.link_capacities[link]).sum()
                };
                let margins: Vec<f64> = router.paths.iter().map(margin).collect();
                let by_margin = |&a: &usize, &b: &usize| margins[a].total_cmp(&margins[b]);
                let dearest =
                    (0..margins.len()).filter(|&path| weights[path] > 0.0).max_by(by_margin);
                let (Some(from), Some(to)) = (dearest, (0..margins.len()).min_by(by_margin)) else {
                    continue;
                };
                if margins[from] <= margins[to] {
                    continue;
                }
                let traffic = router.rate * miss * self.ladder.mean_size() * weights[from];
                let only_on = |path: usize, other: usize, sign: f64| {
                    let links = router.paths[path]
                        .iter()
                        .filter(move |link| !router.paths[other].contains(link));
                    links.map(move |&link| (link, sign * traffic / self.link_capacities[link]))
                };
                let changes: Vec<(usize, f64)> =
                    only_on(from, to, -1.0).chain(only_on(to, from, 1.0)).collect();
                let step = best_step(|step| {
                    changes.iter().map(|&(link, by)| by * slope(loads[link] + step * by)).sum()
                });
                changes.iter().for_each(|&(link, by)| loads[link] += step * by);
                let moved = step * weights[from];
                weights[from] -= moved;
                weights[to] += moved;
                largest_move = largest_move.max(moved);
            }
            if largest_move < STILL {
                break;
            }
        }
    }
}
