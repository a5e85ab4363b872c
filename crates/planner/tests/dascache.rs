//! The queueing model against a worked case, and both solvers against brute force.

use hearth_planner::dascache::{Demand, Node, Periodic, Placement, Problem};

fn node(parent: Option<usize>, capacity: f64) -> Node {
    Node { parent, capacity, link_rate: 10.0, link_delay: 0.05 }
}

#[test]
fn one_link_is_an_m_g_1_queue() {
    let demand =
        [(0, 2.0), (1, 1.0), (2, 1.0)].map(|(object, rate)| Demand { node: 0, object, rate });
    let problem = Problem::new(vec![node(None, 1.0)], vec![1.0, 1.0, 4.0], &demand).unwrap();
    let result = problem.evaluate(&vec![vec![0]], 0.5);
    // Misses take 0.1 s and 0.4 s, once a second each: a load of 0.5 and a wait of 0.17 / (2 × 0.5).
    let (small, large) = (0.05 + 0.1 + 0.17, 0.05 + 0.4 + 0.17);
    assert!((result.access_time - (0.25 * small + 0.25 * large / 4.0)).abs() < 1e-12);
    assert!((result.throughput - 7.0 / (small + large + 4.0 * 0.5)).abs() < 1e-12);
    assert_eq!((result.hit_ratio, result.link_loads), (0.5, vec![0.5]));
}

fn small_case(seed: u64) -> (Problem, Vec<Node>, Vec<f64>) {
    let mut rng = fastrand::Rng::with_seed(seed);
    let parents = [None, Some(0), Some(rng.usize(0..2)), Some(1)];
    let nodes: Vec<Node> = parents.map(|parent| node(parent, f64::from(rng.u8(0..5)))).to_vec();
    let sizes: Vec<f64> = (0..4).map(|_| f64::from(rng.u8(1..4))).collect();
    let demand: Vec<Demand> = (4..16)
        .map(|n| Demand { node: n / 4, object: n % 4, rate: 0.5 * rng.f64().powi(2) })
        .collect();
    (Problem::new(nodes.clone(), sizes.clone(), &demand).unwrap(), nodes, sizes)
}

fn fits(placement: &Placement, nodes: &[Node], sizes: &[f64]) -> bool {
    placement
        .iter()
        .zip(nodes)
        .all(|(held, node)| held.iter().map(|&object| sizes[object]).sum::<f64>() <= node.capacity)
}

#[test]
fn the_exact_solver_equals_brute_force() {
    for seed in 0..12 {
        let (problem, nodes, sizes) = small_case(seed);
        let best = (0..1u32 << 16)
            .map(|set| {
                (0..4)
                    .map(|node| {
                        (0..4).filter(|object| set >> (4 * node + object) & 1 == 1).collect()
                    })
                    .collect()
            })
            .filter(|placement| fits(placement, &nodes, &sizes))
            .map(|placement| problem.evaluate(&placement, 0.0).access_time)
            .fold(f64::INFINITY, f64::min);
        let solution = problem.solve();
        assert!(solution.exact && fits(&solution.placement, &nodes, &sizes));
        assert!((solution.access_time - best).abs() < 1e-12, "seed {seed}");
    }
}

#[test]
fn the_heuristic_is_near_the_exact_solver() {
    let mut errors = Vec::new();
    for seed in 0..200 {
        let (problem, nodes, sizes) = small_case(seed);
        let (found, best) = (problem.solve_heuristically(|_| ()), problem.solve_exactly().unwrap());
        assert!(fits(&found.placement, &nodes, &sizes));
        errors.push(found.access_time / best.access_time - 1.0);
    }
    let mean = errors.iter().sum::<f64>() / errors.len() as f64;
    assert!(errors.iter().all(|&error| error > -1e-9) && mean < 0.01, "{mean}");
}

#[test]
fn with_idle_links_the_bound_is_below_the_optimum() {
    for seed in 0..100 {
        let (_, nodes, sizes) = small_case(seed);
        let mut rng = fastrand::Rng::with_seed(seed);
        let demand: Vec<Demand> = (4..16)
            .map(|n| Demand { node: n / 4, object: n % 4, rate: 1e-12 * rng.f64() })
            .collect();
        let problem = Problem::new(nodes, sizes, &demand).unwrap();
        assert!(
            problem.solve_heuristically(|_| ()).bound <= problem.solve().access_time + 1e-9,
            "seed {seed}"
        );
    }
}

#[test]
fn a_larger_tree_is_near_its_bound_and_ahead_of_both_baselines() {
    let nodes: Vec<Node> =
        (0..13_usize).map(|n| node(n.checked_sub(1).map(|n| n / 3), 20.0)).collect();
    let sizes: Vec<f64> = (0..600).map(|object| f64::from(1 + object / 300)).collect();
    let wants = |node| {
        (0..300).map(move |k| Demand {
            node,
            object: node % 2 * 300 + k,
            rate: 0.1 / (k + 1) as f64,
        })
    };
    let problem =
        Problem::new(nodes.clone(), sizes.clone(), &(4..13).flat_map(wants).collect::<Vec<_>>())
            .unwrap();
    let solution = problem.solve();
    assert!(!solution.exact && solution.gap() < 0.02, "{}", solution.gap());
    let [lfu, lru] =
        [Periodic::Lfu, Periodic::Lru].map(|rule| problem.periodic(rule, 5, 20_000, 1));
    assert!(
        [&solution.placement, &lfu, &lru].iter().all(|placement| fits(placement, &nodes, &sizes))
    );
    let [lfu, lru] = [lfu, lru].map(|placement| problem.evaluate(&placement, 0.0).access_time);
    assert!(solution.access_time < lfu && lfu < lru);
}

#[test]
fn a_loop_of_parents_is_refused() {
    let demand = [Demand { node: 0, object: 0, rate: 1.0 }];
    let error =
        Problem::new(vec![node(Some(1), 1.0), node(Some(0), 1.0)], vec![1.0], &demand).unwrap_err();
    assert!(error.to_string().contains("loop"));
}
