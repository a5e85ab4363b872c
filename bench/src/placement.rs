//! The time that the planner takes to place a large catalogue on many routers.

use std::time::Instant;

use fastrand::Rng;
use hearth_planner::placement::{Part, Router, Settings, plan};

use crate::report::{Figure, median};

const ROUTERS: u32 = 10_000;
const AREAS: u32 = 40;
const TITLES: u32 = 100_000;
/// Each rendition's bitrate, and its share of the viewings.
const RENDITIONS: [(u64, f32); 3] = [(3_000_000, 0.6), (1_200_000, 0.3), (500_000, 0.1)];
/// Twenty minutes, in segments of six seconds.
const PARTS: u32 = 5;
const SLICES: u32 = 40;
const SEGMENT_SECONDS: u64 = 6;
/// So many that most parts repay a fill, and the routers' room is the limit.
const VIEWINGS_A_DAY: f32 = 5e6;
const ORDERED_TITLES: u32 = 10;

pub fn measure(rounds: u32) -> Vec<Figure> {
    let mut rng = Rng::with_seed(1);
    let (mut routers, mut parts) = (routers(&mut rng), catalogue(&mut rng));
    let (from_empty, placed) = timed(rounds, &routers, &parts);

    // Demand changes by up to a tenth, one title in a hundred is a new one, and as many routers go.
    parts.clone_from(&placed);
    for title in parts.chunks_mut(RENDITIONS.len() * PARTS as usize) {
        let (change, is_new) = (0.9 + 0.2 * rng.f32(), rng.u32(..100) == 0);
        for part in title {
            (part.requests, part.viewers) = (part.requests * change, part.viewers * change);
            part.stripes.retain(|_| !is_new);
        }
    }
    routers.iter_mut().step_by(100).for_each(|router| router.room = 0);
    let (second_round, replaced) = timed(rounds, &routers, &parts);

    let fetched: f64 = parts.iter().zip(&replaced).map(|(old, new)| added(old, new)).sum();
    let held: f64 = replaced.iter().map(|part| added(&Part::default(), part)).sum();
    let stripes: usize = placed.iter().map(|part| part.stripes.len()).sum();
    vec![
        Figure::new("10,000 routers and 100,000 titles, from empty", from_empty, "s").at_most(10.0),
        Figure::new("the next round", second_round, "s").at_most(10.0),
        Figure::new("stripes placed", stripes as f64, ""),
        Figure::new("bytes that the next round moves", 100.0 * fetched / held, "%"),
    ]
}

fn routers(rng: &mut Rng) -> Vec<Router> {
    let router = |id| Router {
        room: rng.u64(1 << 30..7 << 30),
        uplink: rng.u64(1_000_000..10_000_000),
        online: 0.8 + 0.2 * rng.f32(),
        area: id % AREAS,
    };
    (0..ROUTERS).map(router).collect()
}

/// Titles with Zipf demand, whose viewers leave as they go on.
fn catalogue(rng: &mut Rng) -> Vec<Part> {
    let weight = |rank: u32| (rank as f32).powf(-0.8);
    let total: f32 = (1..=TITLES).map(weight).sum();
    let mut parts = Vec::new();
    for rank in 1..=TITLES {
        let area = rng.bool().then(|| rng.u32(..AREAS));
        for (bitrate, share) in RENDITIONS {
            parts.extend((0..PARTS).map(|part| {
                let staying = 0.8f32.powi(part as i32);
                let requests = VIEWINGS_A_DAY * weight(rank) / total * share * staying;
                Part {
                    slices: SLICES,
                    slice_bytes: bitrate * SEGMENT_SECONDS / 8 * rng.u64(90..110) / 100,
                    bitrate,
                    theta: 2 * bitrate,
                    requests,
                    viewers: requests / 150.0,
                    width: 3,
                    is_opening: part == 0,
                    is_ordered: rank % (TITLES / ORDERED_TITLES) == 0,
                    area,
                    ..Part::default()
                }
            }));
        }
    }
    parts
}

/// The median seconds of a plan, and its result.
fn timed(rounds: u32, routers: &[Router], parts: &[Part]) -> (f64, Vec<Part>) {
    let mut planned = Vec::new();
    let seconds = median((0..rounds).map(|_| {
        planned = parts.to_vec();
        let began = Instant::now();
        plan(routers, &mut planned, &Settings::default());
        began.elapsed().as_secs_f64()
    }));
    (seconds, planned)
}

/// The bytes that routers hold of `new` and did not of `old`.
fn added(old: &Part, new: &Part) -> f64 {
    let had = |router| old.stripes.iter().find(|it| it.router == router).map_or(0, |it| it.slices);
    let slices: u32 = new.stripes.iter().map(|it| (it.slices & !had(it.router)).count_ones()).sum();
    f64::from(slices) * new.slice_bytes as f64
}
