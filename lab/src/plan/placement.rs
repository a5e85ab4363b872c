//! Pins for each node, from the tree optimiser.
//!
//! A catalogue can have millions of objects, so neighbours in rank are placed together in bands, and the tail that no
//! path could hold only takes its part of the links.

use anyhow::Result;
use hearth_planner::dascache::{Demand as Wanted, Node, Problem};
use hearth_planner::plan::Pin;

use super::demand::Series;
use crate::progress::Progress;

/// Bands over all series. With 200 nodes this is the size that the optimiser solves in seconds.
const BANDS: usize = 2000;
/// However much the tail takes of a link, this much is left for the rest.
const LEAST_FREE: f64 = 0.05;

/// The pins, and what they achieve.
pub struct Placed {
    pub pins: Vec<Vec<Pin>>,
    /// The share of the bytes that the tree serves.
    pub hit_ratio: f64,
    pub gap: f64,
}

/// Places `series` on `nodes`, each of which has an equal part of the demand.
pub fn place(mut nodes: Vec<Node>, series: &[Series]) -> Result<Placed> {
    let parents: Vec<Option<usize>> = nodes.iter().map(|node| node.parent).collect();
    let path = |node: usize| std::iter::successors(Some(node), |&node| parents[node]);
    let deepest = (0..nodes.len())
        .map(|node| path(node).map(|on| nodes[on].capacity).sum())
        .fold(0.0, f64::max);
    let (mut bands, mut sizes, mut traffic) = (Vec::new(), Vec::new(), Vec::new());
    let (mut tail, mut objects) = (0.0, 0);
    for Series { rung, objects: ranked } in series {
        let mut bits = 0.0;
        let fitting = ranked.iter().take_while(|(bytes, _)| {
            bits += bytes * 8.0;
            bits <= 2.0 * deepest
        });
        let (head, rest) = ranked.split_at(ranked.len().min(fitting.count() + 1));
        let sent = |objects: &[(f64, f64)]| {
            objects.iter().map(|(bytes, rate)| bytes * 8.0 * rate).sum::<f64>()
        };
        let width = head.len().div_ceil((BANDS / series.len()).max(1));
        for (band, from) in head.chunks(width).zip((0..).step_by(width)) {
            bands.push(Pin { rung: *rung, from, to: from + band.len() });
            sizes.push(band.iter().map(|(bytes, _)| bytes * 8.0).sum::<f64>());
            traffic.push(sent(band));
        }
        tail += sent(rest);
        objects += head.len();
    }

    let count = nodes.len() as f64;
    let mut served = vec![0.0; nodes.len()];
    (0..nodes.len()).flat_map(path).for_each(|node| served[node] += 1.0 / count);
    for (node, share) in nodes.iter_mut().zip(served) {
        node.link_rate = (node.link_rate - tail * share).max(node.link_rate * LEAST_FREE);
        // A band pays the round trip once for each of its objects.
        node.link_delay *= objects as f64 / bands.len() as f64;
    }
    let rates: Vec<f64> =
        traffic.iter().zip(&sizes).map(|(traffic, size)| traffic / size / count).collect();
    let at =
        |node| rates.iter().enumerate().map(move |(object, &rate)| Wanted { node, object, rate });
    let wanted: Vec<Wanted> = (0..nodes.len()).flat_map(at).collect();
    let problem = Problem::new(nodes.clone(), sizes, &wanted)?;
    let progress = Progress::new("placing", 100);
    let solution = problem.solve_reporting(|done| progress.set((done * 100.0) as u64));

    let loads = problem.evaluate(&solution.placement, 0.0).link_loads;
    let roots = nodes.iter().zip(loads).filter(|(node, _)| node.parent.is_none());
    let missed = tail + roots.map(|(node, load)| load * node.link_rate).sum::<f64>();
    let pins = |held: &Vec<usize>| {
        let adjacent =
            |&a: &usize, &b: &usize| bands[a].rung == bands[b].rung && bands[a].to == bands[b].from;
        held.chunk_by(adjacent)
            .map(|run| Pin { to: bands[run[run.len() - 1]].to, ..bands[run[0]] })
            .collect()
    };
    Ok(Placed {
        pins: solution.placement.iter().map(pins).collect(),
        hit_ratio: (1.0 - missed / (tail + traffic.iter().sum::<f64>())).max(0.0),
        gap: solution.gap(),
    })
}
