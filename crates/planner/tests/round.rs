//! A round of planning for a running tree.

use hearth_planner::round::{Rendition, Round, Site, Uplink, most_viewed};

const RENDITION: Rendition = Rendition { bytes: 1e6, objects: 10.0 };

fn site(holds: f64, uplinks: &[(Option<usize>, f64)], views: &[f64]) -> Site {
    let uplinks = uplinks.iter().map(|&(parent, mbit)| Uplink { parent, rate: mbit * 1e6 });
    Site { capacity: holds * RENDITION.bytes, uplinks: uplinks.collect(), views: views.to_vec() }
}

fn round(sites: Vec<Site>) -> Round {
    Round { renditions: vec![RENDITION; sites[0].views.len()], sites, seconds: 100.0 }
}

#[test]
fn a_parent_holds_what_its_children_do_not() {
    let views = [40.0, 20.0, 10.0, 5.0, 1.0];
    let edge = site(2.0, &[(Some(0), 100.0)], &views);
    let plan = round(vec![site(2.0, &[(None, 100.0)], &[0.0; 5]), edge.clone(), edge]).solve();
    let pins: Vec<_> = plan.unwrap().into_iter().map(|part| part.pins).collect();
    assert_eq!(pins, [[2, 3], [0, 1], [0, 1]]);
}

#[test]
fn a_site_follows_the_others_unless_its_own_taste_is_beyond_chance() {
    let pins = |views: &[f64]| {
        let busy = site(1.0, &[(None, 100.0)], &[300.0, 150.0, 100.0, 50.0]);
        round(vec![busy, site(1.0, &[(None, 100.0)], views)]).solve().unwrap().remove(1).pins
    };
    assert_eq!(pins(&[2.0, 3.0, 1.0, 0.0]), [0]);
    assert_eq!(pins(&[20.0, 300.0, 10.0, 0.0]), [1]);
}

#[test]
fn misses_spill_onto_the_longer_path_only_when_the_short_one_fills() {
    let weights = |views: f64, near_mbit| {
        let tree = round(vec![
            site(0.0, &[(None, 1000.0)], &[0.0]),
            site(0.0, &[(Some(0), 1000.0)], &[0.0]),
            site(0.0, &[(Some(1), 100.0), (Some(0), near_mbit)], &[views]),
        ]);
        tree.solve().unwrap().remove(2).weights
    };
    assert_eq!(weights(1.0, 100.0), [0.0, 1.0]);
    let busy = weights(1000.0, 50.0);
    assert!(busy[0] > 0.6 && busy[1] > 0.1 && (busy[0] + busy[1] - 1.0).abs() < 1e-9, "{busy:?}");
}

#[test]
fn a_loop_is_refused() {
    let tree =
        round(vec![site(1.0, &[(Some(1), 1.0)], &[1.0]), site(1.0, &[(Some(0), 1.0)], &[1.0])]);
    assert!(tree.solve().unwrap_err().to_string().contains("loop"));
}

#[test]
fn alone_a_cache_keeps_the_most_viewed_that_fit() {
    let sizes = [1.0, 5.0, 2.0, 1.0].map(|bytes| Rendition { bytes, objects: 1.0 });
    assert_eq!(most_viewed(&sizes, &[1.0, 2.0, 3.0, 0.0], 4.0), [2, 0]);
}
