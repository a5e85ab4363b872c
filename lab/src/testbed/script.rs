//! Everything random in a run, drawn beforehand from the seed so that variants face the same demand.

use std::f64::consts::TAU;
use std::time::Duration;

use anyhow::{Result, ensure};
use fastrand::Rng;
use hearth_policy::units::Rate;

use super::scenario::{Action, Arrivals, Scenario};

/// Between one viewer's leaving and the next one's arrival.
const GAP: Duration = Duration::from_millis(500);
/// A home's viewer stops this long before its router fails, so that the counters can be read.
const EXIT_MARGIN: Duration = Duration::from_millis(200);
/// A router that is back gets this long to boot before anyone watches through it.
const BOOT: Duration = Duration::from_secs(3);

/// The homes, viewings and outages of one run. Times count from the end of the warm-up.
#[derive(Debug, PartialEq)]
pub struct Script {
    pub homes: Vec<Home>,
    pub viewings: Vec<Viewing>,
    pub outages: Vec<Outage>,
}

/// One home as drawn.
#[derive(Debug, PartialEq)]
pub struct Home {
    pub name: String,
    pub group: String,
    pub uplink: Rate,
    pub warm_titles: Vec<usize>,
}

/// One person watching one title.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Viewing {
    pub home: usize,
    pub title: usize,
    pub start: Duration,
    /// How much of the title they mean to see.
    pub watch: Duration,
    /// How long after `start` their router fails.
    pub cut_after: Option<Duration>,
}

impl Viewing {
    /// When it ends if nothing stalls.
    pub fn end(&self) -> Duration {
        self.start + self.cut_after.map_or(self.watch, |cut| cut.min(self.watch))
    }
}

/// A time during which a daemon is out.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Outage {
    /// `None` is the ISP node.
    pub home: Option<usize>,
    pub action: Action,
    pub from: Duration,
    pub until: Option<Duration>,
}

impl Outage {
    fn overlaps(&self, other: &Self) -> bool {
        let before = |a: &Self, b: &Self| a.until.is_some_and(|until| until < b.from);
        self.home == other.home && !before(self, other) && !before(other, self)
    }
}

impl Script {
    /// Draws the run of a checked scenario.
    pub fn draw(scenario: &Scenario) -> Result<Self> {
        // A stream for each part, so that a change to one leaves the draws of the others alone.
        let mut seed = Rng::with_seed(scenario.seed);
        let homes = draw_homes(scenario, &mut seed.fork());
        let outages = draw_outages(scenario, &homes, &mut seed.fork())?;
        let viewings = draw_viewings(scenario, &homes, &outages, &mut seed.fork());
        ensure!(!viewings.is_empty(), "every home that watches is down when the viewers arrive");
        Ok(Self { homes, viewings, outages })
    }

    /// How long the run takes if nothing stalls.
    pub fn length(&self) -> Duration {
        self.viewings.iter().map(Viewing::end).max().unwrap_or_default()
    }
}

/// A title by Zipf popularity, from those not in `taken`.
fn draw_title(scenario: &Scenario, taken: &[usize], rng: &mut Rng) -> usize {
    let weight = |title: usize| (title as f64 + 1.0).powf(-scenario.catalogue.zipf);
    let open = || (0..scenario.catalogue.titles).filter(|title| !taken.contains(title));
    let mut left = rng.f64() * open().map(weight).sum::<f64>();
    let drawn = open().find(|&title| {
        left -= weight(title);
        left <= 0.0
    });
    drawn.or(open().next_back()).unwrap_or(0)
}

fn draw_homes(scenario: &Scenario, rng: &mut Rng) -> Vec<Home> {
    let top_rung = scenario.catalogue.top_rung();
    let mut homes = Vec::new();
    for (name, group) in &scenario.homes {
        let mean = group.uplink.at(top_rung).bits_per_second() as f64;
        let deviation = group.uplink_sd.at(top_rung).bits_per_second() as f64;
        let mut normal = || (-2.0 * (1.0 - rng.f64()).ln()).sqrt() * (TAU * rng.f64()).cos();
        let uplinks: Vec<f64> =
            (0..group.count).map(|_| (mean + deviation * normal()).max(mean / 10.0)).collect();
        // A few dozen draws miss their mean by several percent, and the mean is what a scenario states.
        let correction = mean * group.count as f64 / uplinks.iter().sum::<f64>();
        for (index, uplink) in uplinks.into_iter().enumerate() {
            let mut warm_titles = Vec::new();
            let mut rng = rng.fork();
            for _ in 0..group.warm {
                warm_titles.push(draw_title(scenario, &warm_titles, &mut rng));
            }
            let uplink = Rate::from_bits_per_second((uplink * correction).round() as u64);
            homes.push(Home {
                name: format!("{name}-{}", index + 1),
                group: name.clone(),
                uplink,
                warm_titles,
            });
        }
    }
    homes
}

fn draw_outages(scenario: &Scenario, homes: &[Home], rng: &mut Rng) -> Result<Vec<Outage>> {
    let mut outages: Vec<Outage> = Vec::new();
    for fault in &scenario.faults {
        let (from, until) = (fault.at.0, fault.lasting.map(|lasting| fault.at.0 + lasting.0));
        let mut candidates: Vec<Option<usize>> = match fault.target.as_deref() {
            Some("isp") => vec![None],
            group => (0..homes.len())
                .filter(|&home| group.is_none_or(|name| homes[home].group == name))
                .map(Some)
                .collect(),
        };
        rng.shuffle(&mut candidates);
        let hit: Vec<Outage> = (candidates.into_iter())
            .map(|home| Outage { home, action: fault.action, from, until })
            .filter(|outage| !outages.iter().any(|other| other.overlaps(outage)))
            .take(fault.count)
            .collect();
        ensure!(
            hit.len() == fault.count,
            "the fault at {} is to hit {} daemons, but only {} of its targets are free of other faults",
            fault.at,
            fault.count,
            hit.len()
        );
        outages.extend(hit);
    }
    let Some(churn) = &scenario.churn else { return Ok(outages) };
    let horizon =
        scenario.demand.ramp.max(scenario.demand.replace_until).0 + scenario.catalogue.length.0;
    let mut around = |mean: Duration| mean.mul_f64(-(1.0 - rng.f64()).ln());
    for home in 0..homes.len() {
        let mut from = around(churn.online.0);
        while from < horizon {
            let until = from + around(churn.offline.0);
            let outage =
                Outage { home: Some(home), action: Action::Kill, from, until: Some(until) };
            if !outages.iter().any(|other| other.overlaps(&outage)) {
                outages.push(outage);
            }
            from = until + around(churn.online.0);
        }
    }
    Ok(outages)
}

fn draw_viewings(
    scenario: &Scenario,
    homes: &[Home],
    outages: &[Outage],
    rng: &mut Rng,
) -> Vec<Viewing> {
    let (demand, catalogue) = (&scenario.demand, &scenario.catalogue);
    let whole = catalogue.segment.0 * catalogue.segments() as u32;
    let spread = |draw: f64| match demand.arrivals {
        Arrivals::Even => draw,
        Arrivals::Rush => 1.0 - (1.0 - draw).sqrt(),
    };
    let mut arrivals: Vec<Duration> =
        (0..demand.at_once).map(|_| demand.ramp.0.mul_f64(spread(rng.f64()))).collect();
    let mut busy_until = vec![Duration::ZERO; homes.len()];
    let mut viewings = Vec::new();
    while let Some(next) = (0..arrivals.len()).min_by_key(|&index| arrivals[index]) {
        let start = arrivals.swap_remove(next);
        let outages_of = |home| outages.iter().filter(move |outage| outage.home == Some(home));
        let is_down = |home| {
            outages_of(home).any(|outage| {
                outage.from <= start + EXIT_MARGIN
                    && outage.until.is_none_or(|until| start < until + BOOT)
            })
        };
        let free: Vec<usize> = (0..homes.len())
            .filter(|&home| {
                scenario.homes[&homes[home].group].watch
                    && busy_until[home] <= start
                    && !is_down(home)
            })
            .collect();
        let mut next_arrival = start + GAP;
        if let Some(home) = rng.choice(free) {
            let title = draw_title(scenario, &[], rng);
            let (leaves, point) = (rng.f64() < demand.leave_early, rng.f64());
            let watch = if leaves { whole.mul_f64(point).max(catalogue.segment.0) } else { whole };
            let cut_after = outages_of(home)
                .filter_map(|outage| outage.from.checked_sub(start + EXIT_MARGIN))
                .min();
            let viewing = Viewing { home, title, start, watch, cut_after };
            next_arrival = viewing.end() + GAP;
            busy_until[home] = next_arrival;
            viewings.push(viewing);
        }
        if next_arrival < demand.replace_until.0 {
            arrivals.push(next_arrival);
        }
    }
    viewings
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;
    use crate::testbed::study::Study;

    fn script(name: &str, sets: &[&str]) -> Script {
        let sets: Vec<String> = sets.iter().map(|set| set.to_string()).collect();
        Study::load(name, &sets).unwrap().runs.remove(0).script
    }

    #[test]
    fn homes_have_the_stated_mean_uplink_and_distinct_titles() {
        let homes = script("street", &[]).homes;
        let uplinks: BTreeSet<u64> =
            homes.iter().map(|home| home.uplink.bits_per_second()).collect();
        assert_eq!(uplinks.len(), 30);
        assert!(uplinks.iter().sum::<u64>().abs_diff(30 * 1_700_000) < 30);
        assert!(homes.iter().all(|home| BTreeSet::from_iter(&home.warm_titles).len() == 4));
        assert_ne!(script("street", &["seed=99"]).homes, homes);
    }

    #[test]
    fn demand_is_zipf_and_steady_with_one_viewer_to_a_home() {
        let viewings = script("street", &["demand.replace_until=3h"]).viewings;
        let fraction = |test: fn(&Viewing) -> bool| {
            viewings.iter().filter(|v| test(v)).count() as f64 / viewings.len() as f64
        };
        // The first of 20 titles has 21% of the weight at an exponent of 0.8.
        assert!((fraction(|viewing| viewing.title == 0) - 0.212).abs() < 0.025);
        assert!((fraction(|viewing| viewing.watch.as_secs() < 40) - 0.3).abs() < 0.03);
        for moment in (60..10_000).step_by(97).map(Duration::from_secs) {
            let watching: Vec<_> =
                viewings.iter().filter(|v| (v.start..v.end() + GAP).contains(&moment)).collect();
            assert_eq!(watching.len(), 10);
            assert_eq!(BTreeSet::from_iter(watching.iter().map(|viewing| viewing.home)).len(), 10);
        }
    }

    #[test]
    fn a_rush_brings_three_quarters_in_the_first_half_of_the_ramp() {
        for (arrivals, expected) in [("demand.arrivals=rush", 750), ("demand.arrivals=even", 500)] {
            let sets =
                ["homes.street.count=1000", "demand.at_once=1000", "demand.ramp=2s", arrivals];
            let viewings = script("premiere", &sets).viewings;
            let early = viewings.iter().filter(|viewing| viewing.start.as_secs() < 1).count();
            assert!(early.abs_diff(expected) < 50, "{arrivals}: {early}");
        }
    }

    #[test]
    fn nobody_watches_through_a_router_that_is_out() {
        assert_eq!(
            BTreeSet::from_iter(script("faults", &[]).outages.iter().map(|outage| outage.home))
                .len(),
            10
        );
        let script = script("faults", &["churn.online=30s", "churn.offline=10s"]);
        assert!(script.outages.len() > 30);
        for outage in &script.outages {
            for viewing in
                script.viewings.iter().filter(|viewing| Some(viewing.home) == outage.home)
            {
                assert!(
                    viewing.end() < outage.from
                        || outage.until.is_some_and(|until| until < viewing.start)
                );
            }
        }
    }
}
