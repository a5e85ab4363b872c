//! Branch and bound on the full model, queues included.
//!
//! A link's cost depends only on what the nodes below it hold. Deciding children first therefore gives exact partial
//! costs to prune by. Holding more never hurts, so only packings with no room left are tried.

use super::model::Queue;
use super::{Problem, Solution};

/// A node with more candidates than this has too many subsets to list.
const MOST_CANDIDATES: usize = 16;
/// The most combinations of packings to search, which keeps the worst case near a second.
const MOST_COMBINATIONS: f64 = 5e6;

struct Search<'a> {
    problem: &'a Problem,
    /// For each node, bit sets over its sites.
    packings: Vec<Vec<u32>>,
    /// For each site, the rate and weight of the requests that arrive.
    arriving: Vec<(f64, f64)>,
    held: Vec<bool>,
    best: (f64, Vec<bool>),
}

impl Problem {
    /// The best placement, or `None` if the case is too large to search.
    pub fn solve_exactly(&self) -> Option<Solution> {
        let mut packings = Vec::new();
        let mut combinations = 1.0;
        for node in 0..self.nodes.len() {
            let full = self.full_packings(node)?;
            combinations *= full.len() as f64;
            if combinations > MOST_COMBINATIONS {
                return None;
            }
            packings.push(full);
        }
        let held = vec![false; self.sites.len()];
        let arriving = self.sites.iter().map(|site| (site.rate, site.weight)).collect();
        let mut search =
            Search { problem: self, packings, arriving, best: (f64::INFINITY, held.clone()), held };
        search.descend(0, 0.0);
        let access_time = self.evaluate_held(&search.best.1, 0.0).access_time;
        Some(Solution {
            placement: self.placement(&search.best.1),
            access_time,
            bound: access_time,
            exact: true,
            rounds: 1,
        })
    }

    fn full_packings(&self, node: usize) -> Option<Vec<u32>> {
        let sites = &self.sites_at_node[node];
        let is_full = |&set: &u32| {
            let sizes = |inside: u32| {
                sites
                    .iter()
                    .zip(0..)
                    .filter(move |&(_, bit)| set >> bit & 1 == inside)
                    .map(|(&site, _)| self.size_at(site))
            };
            let room = self.nodes[node].capacity - sizes(1).sum::<f64>();
            room >= 0.0 && sizes(0).all(|size| size > room)
        };
        (sites.len() <= MOST_CANDIDATES).then(|| (0..1 << sites.len()).filter(is_full).collect())
    }
}

impl Search<'_> {
    fn descend(&mut self, step: usize, cost: f64) {
        let problem = self.problem;
        if cost >= self.best.0 {
            return;
        }
        let Some(&node) = problem.upward.get(step) else {
            self.best = (cost, self.held.clone());
            return;
        };
        let sites = &problem.sites_at_node[node];
        let parents = sites.iter().filter_map(|&site| problem.sites[site].parent);
        let before: Vec<_> = parents.map(|parent| (parent, self.arriving[parent])).collect();
        for option in 0..self.packings[node].len() {
            let mut queue = Queue::default();
            let (mut missed_weight, mut sending) = (0.0, 0.0);
            for (bit, &index) in sites.iter().enumerate() {
                self.held[index] = self.packings[node][option] >> bit & 1 == 1;
                if self.held[index] {
                    continue;
                }
                let (site, (rate, weight)) = (&problem.sites[index], self.arriving[index]);
                queue.add(rate, problem.service_time(site));
                missed_weight += weight;
                sending += weight * problem.service_time(site);
                if let Some(parent) = site.parent {
                    self.arriving[parent].0 += rate;
                    self.arriving[parent].1 += weight;
                }
            }
            self.descend(
                step + 1,
                cost + sending + missed_weight * (problem.nodes[node].link_delay + queue.wait()),
            );
            for &(parent, arriving) in &before {
                self.arriving[parent] = arriving;
            }
        }
    }
}
