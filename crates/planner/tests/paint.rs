//! The closed form against the paper's optima and against exhaustive search.

use hearth_planner::paint::Cache;
use hearth_planner::{Ladder, Popularity};

fn papers_cache(hops: f64, gigabytes: f64) -> Cache {
    let capacity = gigabytes * 8.0 * 1024.0;
    Cache {
        capacity,
        top_size: 1.5,
        ladder_size: 4.6,
        miss_cost: hops * 0.775,
        derive_cost: 2.0 * 1.5 * 0.8,
    }
}

#[test]
fn the_papers_two_optima_reproduce() {
    let popularity = Popularity::zipf(500_000, 0.9).unwrap();
    for (hops, expected) in [(10.0, 23221), (6.0, 42092)] {
        let split = papers_cache(hops, 32.0).closed_form(&popularity, 0.9);
        assert!(split.all_rungs.abs_diff(expected) <= 1, "{hops} hops: {split:?}");
    }
}

#[test]
fn the_closed_form_costs_what_the_search_finds() {
    for alpha in [0.0, 0.6, 1.0, 1.4] {
        let popularity = Popularity::zipf(20_000, alpha).unwrap();
        // The larger caches hold every top rung, and then every rung.
        for gigabytes in [0.0, 1.0, 6.0, 20.0] {
            for hops in [1.0, 3.0, 4.0, 6.0, 16.0] {
                let cache = papers_cache(hops, gigabytes);
                let (formula, best) =
                    (cache.closed_form(&popularity, alpha), cache.search(&popularity));
                assert!(
                    formula.cost() - best.cost() <= 1e-3 * best.cost(),
                    "{alpha} {cache:?}: {formula:?} {best:?}"
                );
            }
        }
    }
}

#[test]
fn near_the_origin_nothing_is_transcoded() {
    let popularity = Popularity::zipf(100_000, 0.9).unwrap();
    for hops in [1.0, 3.0, 4.0] {
        assert_eq!(papers_cache(hops, 32.0).closed_form(&popularity, 0.9).top_only, 0);
    }
}

#[test]
fn measured_counts_are_split_by_search() {
    // Three whole ladders would miss 20 requests; one whole ladder and four top rungs miss none.
    let popularity = Popularity::from_counts(vec![10.0, 100.0, 10.0, 10.0, 10.0]).unwrap();
    let cache = Cache::new(11.0, &Ladder::uniform(&[1.0, 2.0]).unwrap(), 1.0, 0.1).unwrap();
    let split = cache.search(&popularity);
    assert_eq!((split.all_rungs, split.top_only, split.hit_ratio), (1, 4, 1.0));
    assert!((split.cost() - 40.0 / 140.0 * 0.1).abs() < 1e-12);
}

#[test]
fn a_negative_price_is_named() {
    let error = Cache::new(1.0, &Ladder::uniform(&[1.0]).unwrap(), -1.0, 1.0).unwrap_err();
    assert!(error.to_string().contains("cost of a miss"));
}
