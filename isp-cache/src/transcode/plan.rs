//! Puts one slot's measured demand to the planners. No I/O.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use hearth_planner::lyapunov::{self, Controller, Resources};
use hearth_planner::paint::{self, Split};
use hearth_planner::{InvalidInput, Popularity};
use serde::Serialize;

use super::settings::{Keys, Prices, Strategy};

/// What a file takes on disk beyond its bytes, on average.
pub(super) const FILE_OVERHEAD: f64 = 4096.0;

/// How far each of Lyapunov's budgets may be overdrawn, in slots' worth. Storage that is overdrawn
/// pushes top rungs out, so it gets little.
const QUEUE_LIMITS: Resources = Resources { storage: 0.25, compute: 4.0 };

/// The CPU seconds that it takes to derive a segment.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Work {
    Measured(f64),
    Unknown,
    Impossible,
}

/// One rung of one segment. Sizes are in bytes.
#[derive(Debug, Clone, Copy)]
pub(super) struct Facts {
    pub segment: u64,
    pub is_top: bool,
    pub rungs: usize,
    pub size: f64,
    pub top_size: f64,
    pub ladder_size: f64,
    pub work: Work,
}

impl Facts {
    /// CPU seconds to derive it, at `per_byte` of the top rung if that has not been measured.
    pub fn cpu(&self, per_byte: f64) -> Option<f64> {
        match self.work {
            _ if self.is_top => Some(0.0),
            Work::Measured(seconds) => Some(seconds),
            Work::Unknown => Some(per_byte * self.top_size),
            Work::Impossible => None,
        }
    }
}

/// The demand as a slot ends.
pub(super) struct Slot {
    /// Each object with its requests, the older ones discounted.
    pub objects: Vec<(Arc<str>, Facts, f64)>,
    /// The slots that those requests amount to.
    pub slots: f64,
    pub seconds: f64,
    /// The bytes of the cache that there are to plan.
    pub room: f64,
    pub cpu_per_byte: f64,
    pub controller: Option<Controller>,
}

/// What a segment keeps in the cache.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Class {
    #[default]
    AllRungs,
    /// `repays` if its past requests would have paid for fetching the top rung.
    Top {
        repays: bool,
    },
    Nothing,
}

/// The cost of a request that the PAINT model expects.
#[derive(Debug, Clone, Copy, Default, Serialize)]
pub(super) struct Predicted {
    pub paint: f64,
    pub all_rates: f64,
    pub top_only: f64,
}

/// What to keep until the next slot.
#[derive(Default)]
pub(super) struct Plan {
    pub classes: HashMap<u64, Class>,
    /// The class of all other segments.
    pub others: Class,
    /// The lower rungs that are kept whatever their class.
    pub stored: HashSet<Arc<str>>,
    pub controller: Option<Controller>,
    pub predicted: Predicted,
}

/// All rungs of one segment.
#[derive(Default)]
struct Segment {
    id: u64,
    requests: f64,
    top_size: f64,
    ladder_size: f64,
    /// What its requests cost with nothing cached, and with its top rung cached.
    missed: f64,
    derived: f64,
}

impl Slot {
    pub fn plan(self, keys: &Keys) -> Plan {
        // It fails only for want of any demand.
        self.try_plan(keys)
            .unwrap_or_else(|_| Plan { controller: self.controller, ..Plan::default() })
    }

    /// The cost of a request while only the top rung is cached. The node takes the cheaper way.
    fn cost_from_top(&self, facts: &Facts, prices: Prices) -> f64 {
        let fetched = facts.size * prices.byte_fetched;
        facts.cpu(self.cpu_per_byte).map_or(fetched, |cpu| fetched.min(cpu * prices.cpu_second))
    }

    /// The most popular first.
    fn segments(&self, prices: Prices) -> Vec<Segment> {
        let mut segments = HashMap::<u64, Segment>::new();
        for (_, facts, requests) in self.objects.iter().filter(|(_, _, requests)| *requests > 0.0) {
            let segment = segments.entry(facts.segment).or_default();
            if facts.is_top || segment.requests == 0.0 {
                segment.top_size = facts.top_size + FILE_OVERHEAD;
                segment.ladder_size = facts.ladder_size + FILE_OVERHEAD * facts.rungs as f64;
            }
            segment.id = facts.segment;
            segment.requests += requests;
            segment.missed += requests * facts.size * prices.byte_fetched;
            segment.derived += requests * self.cost_from_top(facts, prices);
        }
        let mut segments: Vec<_> = segments.into_values().collect();
        segments.sort_unstable_by(|a, b| b.requests.total_cmp(&a.requests).then(a.id.cmp(&b.id)));
        segments
    }

    fn try_plan(&self, keys: &Keys) -> Result<Plan, InvalidInput> {
        let prices = keys.prices();
        let segments = self.segments(prices);
        let popularity = Popularity::from_counts(segments.iter().map(|it| it.requests).collect())?;
        let total = |figure: fn(&Segment) -> f64| segments.iter().map(figure).sum::<f64>();
        let (count, requests) = (segments.len() as f64, total(|it| it.requests));
        let cache = paint::Cache {
            capacity: self.room,
            top_size: total(|it| it.top_size) / count,
            ladder_size: total(|it| it.ladder_size) / count,
            miss_cost: total(|it| it.missed) / requests,
            derive_cost: total(|it| it.derived) / requests,
        };
        let cache = cache.checked()?;
        let best = cache.search(&popularity);
        let predicted = Predicted {
            paint: best.cost(),
            all_rates: cache.all_rate(&popularity).cost(),
            top_only: cache.pure_transcoding(&popularity).cost(),
        };
        let classed = |split: Split| {
            let class = |(rank, segment): (usize, &Segment)| {
                let repays =
                    segment.missed - segment.derived > segment.top_size * prices.byte_fetched;
                (
                    segment.id,
                    if rank < split.all_rungs { Class::AllRungs } else { Class::Top { repays } },
                )
            };
            let planned = split.all_rungs + split.top_only;
            let classes = segments.iter().enumerate().take(planned).map(class).collect();
            let others = match () {
                () if split.all_rungs == segments.len() => Class::AllRungs,
                () if planned == segments.len() => Class::Top { repays: false },
                () => Class::Nothing,
            };
            Plan { classes, others, predicted, ..Plan::default() }
        };
        Ok(match keys.strategy {
            Strategy::AllRates | Strategy::TopOnly => Plan { predicted, ..Plan::default() },
            Strategy::Paint => classed(best),
            Strategy::Lyapunov => {
                let (controller, stored, bytes) = self.store_or_drop(keys)?;
                let rest = paint::Cache { capacity: (self.room - bytes).max(0.0), ..cache };
                Plan {
                    stored,
                    controller: Some(controller),
                    ..classed(rest.pure_transcoding(&popularity))
                }
            }
        })
    }

    /// One step of the controller: itself after it, the lower rungs to store, and their size.
    fn store_or_drop(
        &self,
        keys: &Keys,
    ) -> Result<(Controller, HashSet<Arc<str>>, f64), InvalidInput> {
        let prices = keys.prices();
        let cores = keys.cpu_budget.map_or(keys.workers() as f64 / 2.0, |cores| cores.0);
        let storage = keys.storage_budget.map_or(self.room / 4.0, |size| size.0 as f64);
        let settings = lyapunov::Settings {
            prices: Resources {
                storage: prices.byte_second_stored * self.seconds,
                compute: prices.cpu_second,
            },
            budgets: Resources { storage: storage.min(self.room), compute: cores * self.seconds },
            v: keys.v.0,
            queue_limits: QUEUE_LIMITS,
        };
        let mut controller = match &self.controller {
            Some(controller) => controller.with_settings(settings)?,
            None => Controller::new(settings)?,
        };
        let lower: Vec<_> = self.objects.iter().filter(|(_, facts, _)| !facts.is_top).collect();
        let weighed = lower.iter().map(|(_, facts, requests)| {
            // One that cannot be derived weighs as the work that its fetch would have paid for.
            let fetch = facts.size * prices.byte_fetched / prices.cpu_second.max(1e-12);
            let work = facts.cpu(self.cpu_per_byte).map_or(fetch, |cpu| cpu.min(fetch));
            lyapunov::Segment {
                storage: facts.size + FILE_OVERHEAD,
                compute: work * requests / self.slots,
            }
        });
        let choice = controller.step(&weighed.collect::<Vec<_>>())?;
        let stored = lower.iter().zip(&choice.store).filter(|(_, store)| **store);
        Ok((controller, stored.map(|((key, ..), _)| key.clone()).collect(), choice.usage.storage))
    }
}
