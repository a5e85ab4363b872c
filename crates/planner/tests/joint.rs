//! The model against the paper's worked example, and the optimiser against a grid search.

use hearth_planner::joint::{Graph, Holding, Problem, Router, Solution};
use hearth_planner::{Ladder, Popularity};

fn problem<'a>(
    popularity: &'a Popularity,
    ladder: &'a Ladder,
    routers: Vec<Router>,
    links: &[f64],
) -> Problem<'a> {
    let link_capacities = links.to_vec();
    Problem {
        routers,
        link_capacities,
        popularity,
        ladder,
        other_load: 0.0,
        storage_budget: 20.0,
        transcode_budget: 0.0,
        delay_weight: 1.0,
    }
}

#[test]
fn the_papers_first_table() {
    let (popularity, ladder) =
        (Popularity::from_counts(vec![0.8, 0.2]).unwrap(), Ladder::uniform(&[10.0]).unwrap());
    // The paper prints 0.18 and 0.15 where its formula gives 0.167 and 0.133.
    let table = [
        ([2.0, 0.0], 0.333, [0.667, 0.267, 0.167]),
        ([1.0, 1.0], 0.8, [0.15, 0.08, 0.1]),
        ([0.0, 2.0], 0.667, [0.083, 0.133, 0.333]),
    ];
    for (held, hit_ratio, delays) in table {
        for (links, delay) in [[40.0, 10.0], [25.0, 25.0], [10.0, 40.0]].iter().zip(delays) {
            let routers = vec![
                Router { rate: 5.0, paths: vec![vec![0]] },
                Router { rate: 10.0, paths: vec![vec![1]] },
            ];
            let holdings = held.map(|held| Holding { all_rungs: held, held }).to_vec();
            let result = problem(&popularity, &ladder, routers, links)
                .evaluate(holdings, vec![vec![1.0]; 2]);
            assert!(
                (result.hit_ratio - hit_ratio).abs() < 1e-3
                    && (result.transfer_time - delay).abs() < 1e-3
            );
        }
    }
}

#[test]
fn no_point_of_a_grid_beats_the_optimiser() {
    let (popularity, ladder) =
        (Popularity::zipf(30, 0.9).unwrap(), Ladder::uniform(&[2.0, 1.0]).unwrap());
    for (transcode_budget, delay_weight) in [(0.0, 1.0), (1.5, 1.0), (1.5, 20.0), (50.0, 5.0)] {
        // A triangle: each router has a link to the source, and a detour through the other.
        let routers = vec![
            Router { rate: 4.0, paths: vec![vec![0], vec![2, 1]] },
            Router { rate: 10.0, paths: vec![vec![1], vec![2, 0]] },
        ];
        let problem = Problem {
            transcode_budget,
            delay_weight,
            ..problem(&popularity, &ladder, routers, &[14.0, 8.0, 9.0])
        };
        let objective = |result: &Solution| delay_weight * result.delay - 14.0 * result.hit_ratio;
        let mut best = f64::INFINITY;
        for point in 0..21 * 11 * 11 * 11 {
            let space = f64::from(point % 21);
            let [first, second, detour] =
                [21, 21 * 11, 21 * 121].map(|stride| f64::from(point / stride % 11) / 10.0);
            let holding = |space: f64, whole: f64| Holding {
                all_rungs: space * whole / 3.0,
                held: space * whole / 3.0 + space * (1.0 - whole) / 2.0,
            };
            let holdings = vec![holding(space, first), holding(20.0 - space, second)];
            let result =
                problem.evaluate(holdings, vec![vec![1.0, 0.0], vec![1.0 - detour, detour]]);
            if result.transcodes <= transcode_budget + 1e-9
                && result.link_loads.iter().all(|&load| load <= 0.98)
            {
                best = best.min(objective(&result));
            }
        }
        let found = problem.solve().unwrap();
        let space: f64 = found.holdings.iter().map(|holding| holding.size(&ladder)).sum();
        assert!(space <= 20.0 + 1e-6 && found.transcodes <= transcode_budget + 1e-6, "{found:?}");
        assert!(
            best.is_finite() && objective(&found) <= best + 1e-3,
            "{} against {best}",
            objective(&found)
        );
        for baseline in [problem.allocation_only(), problem.routing_only()] {
            assert!(objective(&found) <= objective(&baseline.unwrap()));
        }
    }
}

#[test]
fn a_narrow_link_draws_the_space_that_keeps_it_within_capacity() {
    let (popularity, ladder) =
        (Popularity::zipf(100, 0.8).unwrap(), Ladder::uniform(&[1.0]).unwrap());
    let routers = (0..2).map(|link| Router { rate: 1000.0, paths: vec![vec![link]] }).collect();
    let found = problem(&popularity, &ladder, routers, &[480.0, 5000.0]).solve().unwrap();
    assert!(found.link_loads[0] <= 1.0 && found.holdings[0].held > 14.0, "{found:?}");
}

#[test]
fn paths_come_shortest_first_and_keep_parallel_links_apart() {
    let graph = Graph::new(5, vec![(0, 1), (0, 1), (1, 2), (0, 3), (3, 1), (2, 2)]).unwrap();
    assert_eq!(graph.shortest_paths(2, 0, 9), [vec![2, 0], vec![2, 1], vec![2, 4, 3]]);
    assert_eq!(graph.nodes_along(2, &[2, 4, 3]), [2, 1, 3, 0]);
    assert_eq!(graph.shortest_paths(0, 0, 2), [Vec::<usize>::new()]);
    assert!(graph.shortest_paths(4, 0, 2).is_empty());
}
