//! The binary program at fixed link delays: its cost, a local search, and its Lagrangian relaxation.

use super::Problem;

/// Branches that one node's knapsack may try. The first dive is the greedy packing, so stopping early is safe.
const KNAPSACK_BRANCHES: usize = 4000;
/// Candidates on each side of the greedy cut that the knapsack search may exchange.
const KNAPSACK_CORE: usize = 24;
/// Passes of the local search. It usually stops after three.
const SWEEPS: usize = 8;

pub(super) struct Program<'a> {
    problem: &'a Problem,
    /// For each site, the time from it to the origin.
    to_origin: Vec<f64>,
    /// For each site, the most that holding it can save for each bit: when nothing else is held.
    ceilings: Vec<f64>,
    empty_cost: f64,
}

impl<'a> Program<'a> {
    /// The program at the link delays that `held` causes.
    pub fn at_delays_of(problem: &'a Problem, held: &[bool]) -> Self {
        let mut to_origin = problem.delays(&problem.queues(held).0);
        for (index, site) in problem.sites.iter().enumerate().rev() {
            to_origin[index] += site.parent.map_or(0.0, |parent| to_origin[parent]);
        }
        let mut ceilings = vec![0.0; held.len()];
        let mut empty_cost = 0.0;
        for (index, site) in problem.sites.iter().enumerate() {
            let weight = ceilings[index] + site.weight;
            if let Some(parent) = site.parent {
                ceilings[parent] += weight;
            }
            ceilings[index] = weight * to_origin[index] / problem.size_at(index);
            empty_cost += site.weight * to_origin[index];
        }
        Self { problem, to_origin, ceilings, empty_cost }
    }

    pub fn cost(&self, held: &[bool]) -> f64 {
        let mut saved = vec![0.0; held.len()];
        let mut cost = self.empty_cost;
        for (index, site) in self.problem.sites.iter().enumerate().rev() {
            saved[index] = if held[index] {
                self.to_origin[index]
            } else {
                site.parent.map_or(0.0, |up| saved[up])
            };
            cost -= site.weight * saved[index];
        }
        cost.max(0.0)
    }

    /// Repacks node after node, given what the others hold, until nothing changes. `held` may start overfull.
    /// Returns what a further bit of space is worth at each node.
    pub fn settle(&self, held: &mut [bool]) -> Vec<f64> {
        let problem = self.problem;
        let mut prices = vec![0.0; problem.nodes.len()];
        for _ in 0..SWEEPS {
            let mut changed = false;
            let mut arriving: Vec<f64> = problem.sites.iter().map(|site| site.weight).collect();
            for &node in &problem.upward {
                let sites = &problem.sites_at_node[node];
                let candidate = |&site: &usize| {
                    let (size, value) =
                        (problem.size_at(site), arriving[site] * self.miss_time(held, site));
                    Candidate { site, size, value, density: value / size }
                };
                let (chosen, price) =
                    pack(sites.iter().map(candidate).collect(), problem.nodes[node].capacity);
                prices[node] = price;
                changed |= !sites.iter().filter(|&&site| held[site]).eq(&chosen);
                sites.iter().for_each(|&site| held[site] = false);
                chosen.iter().for_each(|&site| held[site] = true);
                for &site in sites.iter().filter(|&&site| !held[site]) {
                    if let Some(parent) = problem.sites[site].parent {
                        arriving[parent] += arriving[site];
                    }
                }
            }
            if !changed {
                break;
            }
        }
        prices
    }

    fn miss_time(&self, held: &[bool], site: usize) -> f64 {
        let parent_of = |&site: &usize| self.problem.sites[site].parent;
        let holder = std::iter::successors(parent_of(&site), parent_of).find(|&above| held[above]);
        self.to_origin[site] - holder.map_or(0.0, |above| self.to_origin[above])
    }

    /// Sets `held` to the best placement when space is unlimited but rented at `prices`, and returns its cost with
    /// the rent. Objects are then independent, and each is a dynamic program over its sites.
    pub fn relax(&self, prices: &[f64], held: &mut [bool]) -> f64 {
        let sites = &self.problem.sites;
        let mut cost = self.empty_cost;
        held.fill(false);
        // gains[site][n]: the best net saving in the site's subtree if the nearest copy is n + 1 steps up,
        // where the last step is the origin.
        let mut gains: Vec<Vec<f64>> = Vec::new();
        let mut keeps: Vec<Vec<bool>> = Vec::new();
        let mut steps_to_copy = Vec::new();
        for (range, size) in self.problem.sites_of_object.iter().zip(&self.problem.sizes) {
            if range.clone().all(|index| self.ceilings[index] <= prices[sites[index].node]) {
                continue;
            }
            let first = range.start;
            gains.resize(gains.len().max(range.len()), Vec::new());
            keeps.resize(gains.len(), Vec::new());
            for index in range.clone().rev() {
                let steps = sites[index].parent.map_or(2, |parent| gains[parent - first].len() + 1);
                gains[index - first].clear();
                gains[index - first].resize(steps, 0.0);
            }
            for index in range.clone() {
                let site = &sites[index];
                let with_copy = gains[index - first][0] + site.weight * self.to_origin[index]
                    - prices[site.node] * size;
                let mut above = site.parent;
                keeps[index - first].clear();
                for steps in 1..gains[index - first].len() {
                    let without = gains[index - first][steps]
                        + site.weight * above.map_or(0.0, |up| self.to_origin[up]);
                    keeps[index - first].push(with_copy > without);
                    match site.parent {
                        Some(parent) => gains[parent - first][steps - 1] += with_copy.max(without),
                        None => cost -= with_copy.max(without),
                    }
                    above = above.and_then(|up| sites[up].parent);
                }
            }
            steps_to_copy.resize(gains.len(), 0);
            for index in range.clone().rev() {
                let steps = sites[index].parent.map_or(0, |parent| steps_to_copy[parent - first]);
                held[index] = keeps[index - first][steps];
                steps_to_copy[index - first] = if held[index] { 0 } else { steps + 1 };
            }
        }
        cost
    }
}

#[derive(Clone, Copy)]
struct Candidate {
    site: usize,
    size: f64,
    value: f64,
    density: f64,
}

/// The most valuable sites that fit, in rising order, and the density at which space ran out.
fn pack(mut candidates: Vec<Candidate>, capacity: f64) -> (Vec<usize>, f64) {
    candidates.retain(|candidate| candidate.value > 0.0 && candidate.size <= capacity);
    let denser =
        |a: &Candidate, b: &Candidate| b.density.total_cmp(&a.density).then(a.site.cmp(&b.site));
    let smallest = candidates.iter().map(|candidate| candidate.size).fold(f64::INFINITY, f64::min);
    let relevant = ((capacity / smallest) as usize).saturating_add(KNAPSACK_CORE);
    if relevant < candidates.len() {
        candidates.select_nth_unstable_by(relevant, denser);
        candidates.truncate(relevant);
    }
    candidates.sort_unstable_by(denser);
    let mut used = 0.0;
    let cut = candidates.iter().take_while(|candidate| {
        used += candidate.size;
        used <= capacity
    });
    let cut = cut.count();
    let (sure, rest) = candidates.split_at(cut.saturating_sub(KNAPSACK_CORE));
    let core = &rest[..rest.len().min(2 * KNAPSACK_CORE)];
    let mut search = Knapsack { core, branches: KNAPSACK_BRANCHES, best: (0.0, 0) };
    search.descend(0, capacity - sure.iter().map(|candidate| candidate.size).sum::<f64>(), 0.0, 0);
    let picked = core
        .iter()
        .zip(0..)
        .filter(|&(_, bit)| search.best.1 >> bit & 1 == 1)
        .map(|(candidate, _)| candidate);
    let mut chosen: Vec<usize> =
        sure.iter().chain(picked).map(|candidate| candidate.site).collect();
    chosen.sort_unstable();
    (chosen, candidates.get(cut).map_or(0.0, |candidate| candidate.density))
}

struct Knapsack<'a> {
    core: &'a [Candidate],
    branches: usize,
    best: (f64, u64),
}

impl Knapsack<'_> {
    fn descend(&mut self, next: usize, room: f64, value: f64, set: u64) {
        if value > self.best.0 {
            self.best = (value, set);
        }
        let Some(&candidate) = self.core.get(next) else { return };
        if self.branches == 0 || value + room * candidate.density <= self.best.0 {
            return;
        }
        self.branches -= 1;
        if candidate.size <= room {
            self.descend(next + 1, room - candidate.size, value + candidate.value, set | 1 << next);
        }
        self.descend(next + 1, room, value, set);
    }
}
