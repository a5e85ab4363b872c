//! Large cases: solve at fixed link delays, recompute the delays, and repeat until the placement stands.

use super::program::Program;
use super::{Problem, Solution};

/// Rounds of recomputed delays. Placements that keep alternating are cut off here.
const ROUNDS: usize = 6;
/// A round that gains less than this fraction is the fixed point.
const SETTLED: f64 = 5e-4;
/// Price updates in a round.
const STEPS: usize = 120;
/// The relaxation's placement is repaired into a real one after every so many updates.
const REPAIR_EVERY: usize = 40;
/// Sums of sizes to list before taking a node's capacity as fully usable.
const MOST_SUMS: usize = 20_000;

impl Problem {
    /// A good placement, with a Lagrangian bound on how good.
    pub fn solve_heuristically(&self, mut progress: impl FnMut(f64)) -> Solution {
        let usable: Vec<f64> =
            (0..self.nodes.len()).map(|node| self.usable_capacity(node)).collect();
        // Starting from idle links: empty caches may overload them, and such delays would mislead.
        let mut held = vec![false; self.sites.len()];
        let mut prices = Program::at_delays_of(self, &vec![true; held.len()]).settle(&mut held);
        let mut access_time = self.evaluate_held(&held, 0.0).access_time;
        let mut rounds = 0;
        while rounds < ROUNDS {
            rounds += 1;
            let program = Program::at_delays_of(self, &held);
            let before = access_time;
            let mut offer = |mut other: Vec<bool>| {
                program.settle(&mut other);
                let other_time = self.evaluate_held(&other, 0.0).access_time;
                if other_time < access_time {
                    (held, access_time) = (other, other_time);
                }
            };
            self.ascend(&program, &usable, &mut prices, |relaxed| offer(relaxed.to_vec()));
            progress(rounds as f64 / (ROUNDS + 1) as f64);
            if access_time >= before * (1.0 - SETTLED) {
                break;
            }
        }
        let program = Program::at_delays_of(self, &held);
        let bound = self.ascend(&program, &usable, &mut prices, |_| ()).min(program.cost(&held));
        Solution { placement: self.placement(&held), access_time, bound, exact: false, rounds }
    }

    /// Raises the price of space where the relaxation overfills a node, and lowers it elsewhere. Returns the best bound.
    fn ascend(
        &self,
        program: &Program,
        usable: &[f64],
        prices: &mut [f64],
        mut repair: impl FnMut(&[bool]),
    ) -> f64 {
        let mut relaxed = vec![false; self.sites.len()];
        let mut bound: f64 = 0.0;
        // Prices differ by orders of magnitude between nodes, so they move by factors, and none may stay at zero.
        let least = program.cost(&relaxed) / self.sizes.iter().sum::<f64>() * 1e-4;
        for step in 1..=STEPS {
            let rent: f64 = prices.iter().zip(usable).map(|(price, space)| price * space).sum();
            bound = bound.max(program.relax(prices, &mut relaxed) - rent);
            if step % REPAIR_EVERY == 0 {
                repair(&relaxed);
            }
            let mut used = vec![0.0; prices.len()];
            for site in (0..relaxed.len()).filter(|&site| relaxed[site]) {
                used[self.sites[site].node] += self.size_at(site);
            }
            let pace = 0.965_f64.powi(step as i32);
            for ((price, used), space) in prices.iter_mut().zip(used).zip(usable) {
                let excess = if *space > 0.0 {
                    (used / space - 1.0).min(1.0)
                } else {
                    f64::from(used > 0.0) * 4.0
                };
                *price =
                    if excess > 0.0 { price.max(least) } else { *price } * (pace * excess).exp();
            }
        }
        bound
    }

    /// The most that whole objects can fill of a node. It tightens the bound where a node holds only a few.
    fn usable_capacity(&self, node: usize) -> f64 {
        let capacity = self.nodes[node].capacity;
        let mut sizes: Vec<f64> =
            self.sites_at_node[node].iter().map(|&site| self.size_at(site)).collect();
        sizes.sort_unstable_by(f64::total_cmp);
        sizes.dedup();
        let mut sums = vec![0.0];
        for size in sizes {
            let mut next = 0;
            while let Some(&sum) = sums.get(next) {
                if sums.len() > MOST_SUMS {
                    return capacity;
                }
                if sum + size <= capacity {
                    sums.push(sum + size);
                }
                next += 1;
            }
        }
        sums.into_iter().fold(0.0, f64::max)
    }
}
