//! The placement of slices on routers.

use hearth_planner::placement::{Part, Router, Settings, Stripe, plan};
use proptest::prelude::*;

const MBIT: u64 = 1_000_000;

fn routers(count: usize, uplink: u64, room: u64) -> Vec<Router> {
    vec![Router { room, uplink, online: 1.0, area: 0 }; count]
}

/// Thirty slices of one byte, at 1 Mbit/s.
fn measured(requests: f32) -> Part {
    Part {
        slices: 30,
        slice_bytes: 1,
        bitrate: MBIT,
        theta: 2 * MBIT,
        requests,
        viewers: requests / 1000.0,
        width: 3,
        ..Part::default()
    }
}

fn ordered(viewers: f32) -> Part {
    Part { viewers, width: 2, is_ordered: true, is_opening: true, ..measured(0.0) }
}

fn planned(routers: &[Router], parts: &[Part]) -> Vec<Part> {
    let mut parts = parts.to_vec();
    plan(routers, &mut parts, &Settings::default());
    parts
}

fn copies_of(part: &Part, slice: u32) -> usize {
    part.stripes.iter().filter(|stripe| stripe.slices >> slice & 1 == 1).count()
}

/// The fewest and the most copies of any slice.
fn copies(part: &Part) -> (usize, usize) {
    let each = || (0..part.slices).map(|slice| copies_of(part, slice));
    (each().min().unwrap_or(0), each().max().unwrap_or(0))
}

fn used(routers: &[Router], parts: &[Part]) -> Vec<u64> {
    let mut used = vec![0; routers.len()];
    for part in parts {
        for stripe in &part.stripes {
            used[stripe.router as usize] +=
                u64::from(stripe.slices.count_ones()) * part.slice_bytes;
        }
    }
    used
}

/// The slices that routers must fetch to get from one plan to the next.
fn fetched(before: &[Part], after: &[Part]) -> u32 {
    let of_part = |(before, after): (&Part, &Part)| {
        let had = |router| before.stripes.iter().find(|it| it.router == router);
        let new = |it: &Stripe| it.slices & !had(it.router).map_or(0, |it| it.slices);
        after.stripes.iter().map(|it| new(it).count_ones()).sum::<u32>()
    };
    before.iter().zip(after).map(of_part).sum()
}

fn zipf(count: usize) -> Vec<Part> {
    (1..=count).map(|rank| measured(3000.0 / (rank as f32).powf(0.8))).collect()
}

#[test]
fn an_order_takes_six_slow_routers_in_three_copies() {
    for (viewers, online) in [(1.0, 1.0), (1.0, 0.9), (7.0, 0.95), (100.0, 1.0)] {
        let routers = [Router { room: 1000, uplink: 372_000, online, area: 0 }; 6];
        for part in planned(&routers, &vec![ordered(viewers); 3]) {
            assert_eq!((part.stripes.len(), copies(&part)), (6, (3, 3)));
        }
    }
}

#[test]
fn routers_that_join_one_by_one_end_up_striped_alike() {
    let mut parts = vec![ordered(1.0)];
    for count in 1..=6 {
        parts = planned(&routers(count, 372_000, 1000), &parts);
        assert_eq!(copies(&parts[0]), ((count / 2).max(1), (count / 2).max(1)));
    }
    assert_eq!(parts[0].stripes.len(), 6);
}

#[test]
fn an_order_takes_the_uplinks_that_its_viewers_need() {
    let holders =
        |uplink, viewers| planned(&routers(30, uplink, 1000), &[ordered(viewers)])[0].stripes.len();
    assert_eq!(holders(930_000, 30.0), 30);
    assert_eq!(holders(5 * MBIT, 30.0), 10);
    assert_eq!(holders(5 * MBIT, 1.0), 2);
}

#[test]
fn orders_are_each_covered_before_copies_and_before_measured_demand() {
    let routers = routers(6, 372_000, 20);
    let mut parts = planned(&routers, &[measured(1e6), ordered(50.0)]);
    parts.extend(vec![ordered(1.0); 3]);
    let covered: Vec<_> = planned(&routers, &parts).iter().map(copies).collect();
    assert_eq!(covered, [(0, 0), (1, 1), (1, 1), (1, 1), (1, 1)]);
}

#[test]
fn a_copy_is_every_third_slice_and_its_opening_gets_more() {
    let parts = [measured(5.0), Part { is_opening: true, ..measured(5.0) }];
    let parts = planned(&routers(20, 700_000, 1000), &parts);
    let mut stripes: Vec<u128> = parts[0].stripes.iter().map(|it| it.slices).collect();
    stripes.sort_unstable();
    assert_eq!(stripes, [0o1111111111, 0o2222222222, 0o4444444444]);
    assert_eq!([0, 1, 2, 3].map(|slice| copies_of(&parts[1], slice)), [3, 2, 1, 1]);
}

#[test]
fn thin_demand_and_what_homes_hold_anyway_are_not_placed() {
    let parts = [measured(1.0), Part { household_copies: 12.0, ..measured(10.0) }, measured(2.0)];
    let covered: Vec<_> = planned(&routers(9, MBIT, 1000), &parts).iter().map(copies).collect();
    assert_eq!(covered, [(0, 0), (0, 0), (1, 1)]);
}

#[test]
fn routers_that_are_often_off_need_more_copies() {
    let often_off = [Router { room: 1000, uplink: 10 * MBIT, online: 0.5, area: 0 }; 30];
    assert_eq!(copies(&planned(&routers(30, 10 * MBIT, 1000), &[measured(10.0)])[0]), (1, 1));
    assert_eq!(copies(&planned(&often_off, &[measured(10.0)])[0]), (3, 3));
}

#[test]
fn a_part_goes_to_its_area_and_load_follows_the_uplinks() {
    let mut routers = routers(12, MBIT, 10_000);
    routers[8..].iter_mut().for_each(|it| (it.area, it.uplink) = (7, 500_000));
    let near = planned(&routers, &[Part { area: Some(7), ..measured(3.0) }]);
    assert!(near[0].stripes.len() == 3 && near[0].stripes.iter().all(|it| it.router >= 8));

    let used =
        used(&routers, &planned(&routers, &vec![Part { viewers: 0.1, ..measured(3.0) }; 200]));
    assert!(used[..8].iter().all(|it| (570..=630).contains(it)), "{used:?}");
    assert!(used[8..].iter().all(|it| (270..=330).contains(it)), "{used:?}");
}

#[test]
fn a_grown_part_goes_on_where_it_is_and_a_lost_router_is_replaced() {
    let mut routers = routers(9, MBIT, 1000);
    let mut before = planned(&routers, &[measured(3.0)]);
    before[0].slices = 40;
    let grown = planned(&routers, &before);
    assert_eq!((grown[0].stripes.len(), fetched(&before, &grown)), (3, 10));

    routers[grown[0].stripes[1].router as usize].room = 0;
    let mended = planned(&routers, &grown);
    assert_eq!((copies(&mended[0]), fetched(&grown, &mended)), ((1, 1), 13));
}

#[test]
fn noise_moves_little_and_a_new_hit_gets_in() {
    let routers = routers(100, MBIT, 100);
    let mut before = planned(&routers, &zipf(2000));
    assert_eq!(used(&routers, &before), [100; 100]);
    let mut rng = fastrand::Rng::with_seed(1);
    before.iter_mut().for_each(|part| part.requests *= 0.85 + 0.3 * rng.f32());
    assert!(fetched(&before, &planned(&routers, &before)) <= 100);

    before[1999].requests = 100.0;
    assert!(copies(&planned(&routers, &before)[1999]).0 >= 1);
}

fn any_router() -> impl Strategy<Value = Router> {
    let room = prop_oneof![1 => Just(0), 8 => 0..3000u64];
    let uplink = prop_oneof![1 => Just(0), 12 => 1..5 * MBIT];
    (room, uplink, 0.0..=1.0f32, 0..3u32).prop_map(|(room, uplink, online, area)| Router {
        room,
        uplink,
        online,
        area,
    })
}

fn any_part() -> impl Strategy<Value = Part> {
    let requests = prop_oneof![20 => 0.0..100.0f32, 1 => Just(f32::NAN), 1 => Just(f32::INFINITY)];
    let shape = (0..=128u32, 1..20u64, 0..4 * MBIT, 0..5u32);
    let demand = (requests, 0.0..10.0f32, proptest::option::of(0..4u32), 0.0..2.0f32);
    (shape, demand, any::<bool>(), proptest::bool::weighted(0.2)).prop_map(
        |(shape, demand, is_opening, is_ordered)| {
            let (slices, slice_bytes, bitrate, width) = shape;
            let (requests, viewers, area, household_copies) = demand;
            Part {
                slices,
                slice_bytes,
                bitrate,
                theta: 2 * bitrate,
                requests,
                viewers,
                width,
                is_opening,
                is_ordered,
                area,
                household_copies,
                stripes: Vec::new(),
            }
        },
    )
}

proptest! {
    #[test]
    fn any_plan_fits_and_is_settled(
        routers in prop::collection::vec(any_router(), 0..16),
        mut parts in prop::collection::vec(any_part(), 0..24),
        placed in prop::collection::vec((0..24usize, 0..18u32, any::<u128>()), 0..40),
    ) {
        for (part, router, slices) in placed {
            parts.get_mut(part).into_iter().for_each(|it| it.stripes.push(Stripe { router, slices }));
        }
        let parts = planned(&routers, &parts);
        for (used, router) in used(&routers, &parts).into_iter().zip(&routers) {
            prop_assert!(used <= router.room);
        }
        for (part, again) in parts.iter().zip(planned(&routers, &parts)) {
            prop_assert_eq!(&part.stripes, &again.stripes);
            for (at, stripe) in part.stripes.iter().enumerate() {
                prop_assert!(stripe.slices != 0 && stripe.slices.ilog2() < part.slices);
                prop_assert!(part.stripes[..at].iter().all(|it| it.router != stripe.router));
            }
        }
    }

    #[test]
    fn copies_stay_within_the_routers_and_orders_are_covered_if_they_fit(
        routers in prop::collection::vec(any_router(), 0..16),
        parts in prop::collection::vec(any_part(), 0..24),
    ) {
        let usable = || routers.iter().filter(|it| it.uplink > 0 && it.online > 0.0 && it.room > 0);
        // Less than a slice may be left over on each.
        let room: u64 = usable().map(|it| it.room.saturating_sub(19)).sum();
        let orders = parts.iter().filter(|it| it.is_ordered);
        let fit = orders.map(|it| u64::from(it.slices) * it.slice_bytes).sum::<u64>() <= room;
        for part in planned(&routers, &parts).iter().filter(|it| it.slices > 0) {
            let (fewest, most) = copies(part);
            prop_assert!(most <= (usable().count() / part.width.max(1) as usize).max(1));
            prop_assert!(fewest > 0 || !(fit && part.is_ordered));
        }
    }
}
