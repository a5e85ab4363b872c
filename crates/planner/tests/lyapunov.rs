//! The one-shot step against brute force, and the controller against its budgets.

use hearth_planner::lyapunov::{Controller, OneShot, Resources, Segment, Settings};

fn segments(rng: &mut fastrand::Rng, count: usize) -> Vec<Segment> {
    (0..count)
        .map(|_| Segment { storage: 0.2 + rng.f64(), compute: 3.0 * rng.f64().powi(2) })
        .collect()
}

fn usage(segments: &[Segment], stored: impl Fn(usize) -> bool) -> Resources {
    let mut usage = Resources::default();
    for (index, segment) in segments.iter().enumerate() {
        if stored(index) {
            usage.storage += segment.storage
        } else {
            usage.compute += segment.compute
        }
    }
    usage
}

#[test]
fn the_one_shot_step_is_near_brute_force_and_above_its_bound() {
    let mut rng = fastrand::Rng::with_seed(1);
    let (mut errors, mut missed) = (Vec::new(), 0);
    for _ in 0..300 {
        let segments = segments(&mut rng, 11);
        let limits = Resources { storage: 1.0 + 7.0 * rng.f64(), compute: 8.0 * rng.f64() };
        let weights = Resources { storage: 0.2 + 2.0 * rng.f64(), compute: 1.0 };
        let choice = OneShot { weights, limits }.solve(&segments).unwrap();
        let actual = usage(&segments, |index| choice.store[index]);
        assert!(
            actual.storage <= limits.storage
                && (actual.compute - choice.usage.compute).abs() < 1e-9
        );
        let feasible = (0..1u32 << segments.len())
            .map(|set| usage(&segments, |index| set >> index & 1 == 1))
            .filter(|usage| usage.storage <= limits.storage && usage.compute <= limits.compute);
        match feasible.map(|usage| usage.cost(weights)).min_by(f64::total_cmp) {
            None => assert!(!choice.feasible),
            Some(_) if !choice.feasible => missed += 1,
            Some(best) => {
                assert!(choice.bound <= best + 1e-9);
                errors.push(actual.cost(weights) / best - 1.0);
            }
        }
    }
    let (mean, worst) = (
        errors.iter().sum::<f64>() / errors.len() as f64,
        errors.iter().copied().fold(0.0, f64::max),
    );
    assert!(
        errors.len() > 100 && missed <= 2 && mean < 0.002 && worst < 0.05,
        "{missed} {mean} {worst}"
    );
}

#[test]
fn a_large_slot_meets_its_bound_under_either_limit() {
    let segments = segments(&mut fastrand::Rng::with_seed(2), 10_000);
    for limits in
        [Resources { storage: 900.0, compute: 1e9 }, Resources { storage: 1e9, compute: 200.0 }]
    {
        let weights = Resources { storage: 1.0, compute: 1.0 };
        let choice = OneShot { weights, limits }.solve(&segments).unwrap();
        assert!(
            choice.feasible && choice.usage.cost(weights) < choice.bound * 1.001,
            "{limits:?} {}",
            choice.bound
        );
    }
}

/// Mean cost, storage and storage queue over a run in which the cheapest choice would overrun the storage budget.
fn run(v: f64, slots: usize) -> (f64, f64, f64) {
    let prices = Resources { storage: 1.0, compute: 2.0 };
    let budgets = Resources { storage: 40.0, compute: 400.0 };
    let queue_limits = Resources { storage: 1e3, compute: 1e3 };
    let mut controller = Controller::new(Settings { prices, budgets, v, queue_limits }).unwrap();
    let mut rng = fastrand::Rng::with_seed(3);
    (0..slots).fold((0.0, 0.0, 0.0), |(cost, storage, queue), _| {
        let usage = controller.step(&segments(&mut rng, 200)).unwrap().usage;
        let slots = slots as f64;
        (
            cost + usage.cost(prices) / slots,
            storage + usage.storage / slots,
            queue + controller.queues().storage / slots,
        )
    })
}

#[test]
fn the_budget_holds_on_average() {
    let (_, storage, _) = run(10.0, 1000);
    assert!((storage - 40.0).abs() < 0.5, "{storage}");
}

#[test]
fn a_larger_v_trades_longer_queues_for_less_cost() {
    let runs = [1.0, 30.0, 1000.0].map(|v| run(v, 100));
    assert!(runs.windows(2).all(|pair| pair[1].0 < pair[0].0 && pair[1].2 > pair[0].2), "{runs:?}");
}

#[test]
fn a_queue_limit_of_zero_makes_the_budget_hard() {
    let (prices, budgets) =
        (Resources { storage: 0.0, compute: 1.0 }, Resources { storage: 5.0, compute: 1.0 });
    let mut controller =
        Controller::new(Settings { prices, budgets, v: 1e6, queue_limits: Resources::default() })
            .unwrap();
    let choice = controller.step(&segments(&mut fastrand::Rng::with_seed(4), 100)).unwrap();
    assert!(choice.usage.storage <= 5.0 && choice.usage.storage > 4.5 && !choice.feasible);
    assert!(controller.step(&[Segment { storage: f64::NAN, compute: 1.0 }]).is_err());
}
