use crate::{Desk, assert_near, figure};

#[test]
fn paint_gives_the_papers_optima_and_savings() {
    let desk = Desk::new();
    let far = desk.json("sim paint");
    assert_near(&far, "all_rungs", 23221.0, 1.0);
    assert_near(&far, "saving_vs_all_rate", 0.13, 0.005);
    assert_near(&far, "saving_vs_pure", 0.43, 0.005);
    assert_near(&desk.json("sim paint hops=6"), "all_rungs", 42092.0, 1.0);
    assert_near(&desk.json("sim paint hops=4 alpha=1"), "saving_vs_all_rate", 0.0, 0.0);
    assert!(desk.read("hearth-paint.html").contains("<svg"));
}

#[test]
fn lyapunov_beats_both_baselines_and_v_trades_cost_for_backlog() {
    let run = Desk::new().json("sim lyapunov videos=40 slots=30");
    assert!(
        figure(&run, "online/cost") < figure(&run, "fts/cost")
            && figure(&run, "fts/cost") < figure(&run, "ass/cost")
    );
    assert!(figure(&run, "by_v/5/cost") < figure(&run, "by_v/1/cost"));
    assert!(figure(&run, "by_v/5/queue") > figure(&run, "by_v/1/queue"));
    assert!(figure(&run, "one_shot_gap") < 0.028);
}

#[test]
fn dascache_beats_both_baselines_and_is_exact_when_small() {
    let desk = Desk::new();
    let run = desk.json("sim dascache chunks=600 omega=0.1");
    assert!(figure(&run, "gap") < 0.02 && figure(&run, "gain_vs_lfu") > 0.0, "{run}");
    assert!(figure(&run, "gain_vs_lru") > figure(&run, "gain_vs_lfu"));
    assert_eq!(desk.json("sim dascache chunks=4 routers=3 edges=2 omega=0.15")["exact"], true);
    desk.refuses("sim dascache height=1", "found no tree");
}

#[test]
fn joint_on_the_ring_is_in_the_papers_range() {
    let run = Desk::new().json("sim joint");
    assert!((0.059..=0.146).contains(&figure(&run, "saving_vs_allocation")), "{run}");
    assert!(figure(&run, "saving_vs_routing") > 0.0 && figure(&run, "rounds") <= 7.0);
}
