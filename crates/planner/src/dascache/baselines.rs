//! Caches that each refill alone, once a round, from the requests that they saw.

use super::{Placement, Problem};
use crate::Popularity;

/// What a node keeps for the next round.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Periodic {
    /// The objects requested last.
    Lru,
    /// The objects requested most often.
    Lfu,
}

impl Problem {
    /// The placement after `rounds` rounds of `requests` random requests each, from empty caches.
    pub fn periodic(&self, rule: Periodic, rounds: usize, requests: usize, seed: u64) -> Placement {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut entries: Vec<usize> =
            (0..self.sites.len()).filter(|&site| self.sites[site].rate > 0.0).collect();
        entries.sort_by(|&a, &b| self.sites[b].rate.total_cmp(&self.sites[a].rate));
        let mut held = vec![false; self.sites.len()];
        let Ok(popularity) =
            Popularity::from_counts(entries.iter().map(|&site| self.sites[site].rate).collect())
        else {
            return self.placement(&held);
        };
        for _ in 0..rounds {
            // For each site, its count if that matters, and the time of its last request.
            let mut scores = vec![(0, 0); held.len()];
            for time in 1..=requests {
                let mut next = Some(entries[popularity.rank_at(rng.f64())]);
                while let Some(site) = next {
                    scores[site] = (scores[site].0 + usize::from(rule == Periodic::Lfu), time);
                    next = self.sites[site].parent.filter(|_| !held[site]);
                }
            }
            held.fill(false);
            for (node, sites) in self.nodes.iter().zip(&self.sites_at_node) {
                let mut seen: Vec<usize> =
                    sites.iter().copied().filter(|&site| scores[site].1 > 0).collect();
                seen.sort_by_key(|&site| std::cmp::Reverse(scores[site]));
                let mut room = node.capacity;
                for site in seen {
                    if self.size_at(site) <= room {
                        room -= self.size_at(site);
                        held[site] = true;
                    }
                }
            }
        }
        self.placement(&held)
    }
}
