//! The tree, its demand, and the queueing model that prices a placement.

use std::ops::Range;

use serde::Serialize;

use super::{Demand, Node, Placement};
use crate::error::{InvalidInput, non_negative, positive, require};

/// A link loaded beyond this is priced as if it drained this slowly, so that overload is dear but still comparable.
const MOST_LOAD: f64 = 0.99;

/// A node that some request for an object can reach: one binary variable of the program.
#[derive(Debug, Clone, Copy)]
pub(super) struct Site {
    pub object: usize,
    pub node: usize,
    /// The same object's site at the parent node. It always has a higher index.
    pub parent: Option<usize>,
    /// Requests a second that enter here.
    pub rate: f64,
    /// Their weight in the objective.
    pub weight: f64,
}

/// A checked placement problem.
#[derive(Debug, Clone)]
pub struct Problem {
    pub(super) nodes: Vec<Node>,
    pub(super) sizes: Vec<f64>,
    /// Nodes, children before parents.
    pub(super) upward: Vec<usize>,
    pub(super) sites: Vec<Site>,
    pub(super) sites_of_object: Vec<Range<usize>>,
    pub(super) sites_at_node: Vec<Vec<usize>>,
}

/// What viewers get from a placement.
#[derive(Debug, Clone, PartialEq, Serialize)]
pub struct Evaluation {
    /// Seconds a bit inside the tree, averaged over the nodes that have viewers.
    pub access_time: f64,
    /// Bit/s, as mean size over mean retrieval time, averaged over the same nodes.
    pub throughput: f64,
    /// The share of requests that do not reach the origin.
    pub hit_ratio: f64,
    /// The load of each node's link. At 1 or more it is overloaded and the figures above flatter it.
    pub link_loads: Vec<f64>,
}

/// The misses that cross one link.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Queue {
    load: f64,
    second_moment: f64,
}

impl Queue {
    pub fn add(&mut self, rate: f64, service_time: f64) {
        self.load += rate * service_time;
        self.second_moment += rate * service_time * service_time;
    }

    /// The Pollaczek-Khinchine mean wait.
    pub fn wait(self) -> f64 {
        self.second_moment / (2.0 * (1.0 - self.load.min(MOST_LOAD)))
    }
}

impl Problem {
    /// A problem over `nodes`, for objects of `sizes` bits.
    pub fn new(nodes: Vec<Node>, sizes: Vec<f64>, demand: &[Demand]) -> Result<Self, InvalidInput> {
        let upward = children_first(&nodes)?;
        sizes.iter().try_for_each(|&size| positive("an object's size", size))?;
        let mut node_rates = vec![0.0; nodes.len()];
        let mut wanted = vec![Vec::new(); sizes.len()];
        for entry in demand {
            require(
                entry.node < nodes.len() && entry.object < sizes.len(),
                "demand names an unknown node or object",
            )?;
            non_negative("a request rate", entry.rate)?;
            node_rates[entry.node] += entry.rate;
            if entry.rate > 0.0 {
                wanted[entry.object].push((entry.node, entry.rate));
            }
        }
        let viewers = node_rates.iter().filter(|&&rate| rate > 0.0).count() as f64;
        require(viewers > 0.0, "there is no demand to place objects for")?;

        let mut sites: Vec<Site> = Vec::new();
        let mut sites_of_object = Vec::new();
        let mut sites_at_node = vec![Vec::new(); nodes.len()];
        let mut reached: Vec<Option<f64>> = vec![None; nodes.len()];
        for (object, entries) in wanted.into_iter().enumerate() {
            let first = sites.len();
            for (node, rate) in entries {
                *reached[node].get_or_insert(0.0) += rate;
            }
            for &node in &upward {
                let Some(rate) = reached[node].take() else { continue };
                if let Some(parent) = nodes[node].parent {
                    reached[parent].get_or_insert(0.0);
                }
                let weight = if rate > 0.0 {
                    rate / node_rates[node] / viewers / sizes[object]
                } else {
                    0.0
                };
                sites_at_node[node].push(sites.len());
                sites.push(Site { object, node, parent: None, rate, weight });
            }
            for site in &mut sites[first..] {
                site.parent = nodes[site.node]
                    .parent
                    .and_then(|parent| sites_at_node[parent].last().copied());
            }
            sites_of_object.push(first..sites.len());
        }
        Ok(Self { nodes, sizes, upward, sites, sites_of_object, sites_at_node })
    }

    /// Prices `placement`. `last_mile` is the seconds that each retrieval spends outside the tree.
    pub fn evaluate(&self, placement: &Placement, last_mile: f64) -> Evaluation {
        let holds = |site: &Site| {
            placement.get(site.node).is_some_and(|held| held.binary_search(&site.object).is_ok())
        };
        self.evaluate_held(&self.sites.iter().map(holds).collect::<Vec<_>>(), last_mile)
    }

    pub(super) fn evaluate_held(&self, held: &[bool], last_mile: f64) -> Evaluation {
        let (queues, origin_rate) = self.queues(held);
        let delays = self.delays(&queues);
        let mut times = vec![0.0; self.sites.len()];
        let mut totals = vec![(0.0, 0.0); self.nodes.len()];
        let (mut access_time, mut all_rate) = (0.0, 0.0);
        for (index, site) in self.sites.iter().enumerate().rev() {
            if !held[index] {
                times[index] = delays[index] + site.parent.map_or(0.0, |parent| times[parent]);
            }
            access_time += site.weight * times[index];
            all_rate += site.rate;
            totals[site.node].0 += site.rate * self.sizes[site.object];
            totals[site.node].1 += site.rate * (times[index] + last_mile);
        }
        totals.retain(|&(bits, _)| bits > 0.0);
        Evaluation {
            access_time,
            throughput: totals.iter().map(|(bits, seconds)| bits / seconds).sum::<f64>()
                / totals.len() as f64,
            hit_ratio: 1.0 - origin_rate / all_rate,
            link_loads: queues.iter().map(|queue| queue.load).collect(),
        }
    }

    /// Each link's queue, and the requests a second that reach the origin.
    pub(super) fn queues(&self, held: &[bool]) -> (Vec<Queue>, f64) {
        let mut queues = vec![Queue::default(); self.nodes.len()];
        let mut from_below = vec![0.0; self.sites.len()];
        let mut origin_rate = 0.0;
        for (index, site) in self.sites.iter().enumerate().filter(|&(index, _)| !held[index]) {
            let missed = from_below[index] + site.rate;
            queues[site.node].add(missed, self.service_time(site));
            *site.parent.map_or(&mut origin_rate, |parent| &mut from_below[parent]) += missed;
        }
        (queues, origin_rate)
    }

    /// For each site, the time that a miss spends on the node's link.
    pub(super) fn delays(&self, queues: &[Queue]) -> Vec<f64> {
        let delay = |site: &Site| {
            self.nodes[site.node].link_delay + self.service_time(site) + queues[site.node].wait()
        };
        self.sites.iter().map(delay).collect()
    }

    pub(super) fn service_time(&self, site: &Site) -> f64 {
        self.sizes[site.object] / self.nodes[site.node].link_rate
    }

    pub(super) fn size_at(&self, site: usize) -> f64 {
        self.sizes[self.sites[site].object]
    }

    pub(super) fn placement(&self, held: &[bool]) -> Placement {
        let objects = |sites: &Vec<usize>| {
            sites.iter().filter(|&&site| held[site]).map(|&site| self.sites[site].object).collect()
        };
        self.sites_at_node.iter().map(objects).collect()
    }
}

fn children_first(nodes: &[Node]) -> Result<Vec<usize>, InvalidInput> {
    let mut depths = Vec::new();
    for node in nodes {
        non_negative("a node's capacity", node.capacity)?;
        positive("a link's rate", node.link_rate)?;
        non_negative("a link's delay", node.link_delay)?;
        let (mut depth, mut above) = (0, node.parent);
        while let Some(parent) = above {
            require(parent < nodes.len(), "a node's parent does not exist")?;
            require(depth < nodes.len(), "the nodes' parents form a loop")?;
            (depth, above) = (depth + 1, nodes[parent].parent);
        }
        depths.push(depth);
    }
    let mut order: Vec<usize> = (0..nodes.len()).collect();
    order.sort_by_key(|&node| std::cmp::Reverse(depths[node]));
    Ok(order)
}
