//! The demand for each rung of each segment, and what the plan makes of it. No I/O.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hearth_store::Usage;

use super::costs::Costs;
use super::plan::{Class, Facts, Plan, Slot, Work};
use super::reason::Reason;
use super::settings::{Keys, Settings, Strategy};

/// About 60 MB of entries. When it is full the coldest tenth goes.
const MOST_OBJECTS: usize = 250_000;

/// The part of the room that is planned. The rest is where what is new can prove itself.
const PLANNED: f64 = 0.95;

/// CPU seconds for each byte of a top rung, until a job has been measured.
const ASSUMED_CPU_PER_BYTE: f64 = 0.5e-6;

/// One request.
pub(super) struct Demand<'a> {
    pub key: &'a str,
    /// Tells a request that the cache opens twice from two.
    pub asked: Instant,
    pub is_live: bool,
    pub facts: Facts,
}

/// What the strategy wants done about a lower rung that is not cached.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Decision {
    Fetch,
    Refuse(Reason),
    DeriveIfHeld,
    /// Even if the top rung has to be fetched for it.
    Derive,
}

/// What to do with a cached object.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Action {
    Keep,
    /// Make it the first to go when room is needed.
    Demote,
    Drop,
}

struct Entry {
    facts: Facts,
    /// The older ones discounted.
    requests: f64,
    last_asked: Option<Instant>,
    /// Whether it cannot be derived here, whatever a study of its rung finds.
    ruled_out: bool,
    planned: Action,
    /// What the store was last told, if it may hold the object.
    applied: Option<Action>,
}

#[derive(Default)]
pub(super) struct Ledger {
    objects: HashMap<Arc<str>, Entry>,
    pub plan: Plan,
    pub costs: Costs,
    pub requests: u64,
    /// Lower rungs that a slot's end has dropped.
    pub dropped: u64,
    /// The slots so far, discounted as requests are.
    slots: f64,
    /// Bytes of on-demand ladders and bytes of everything, discounted likewise.
    traffic: (f64, f64),
    delivered: u64,
    /// CPU seconds and source bytes of recent jobs.
    jobs: (f64, f64),
    /// The pool's CPU seconds at which this slot's budget is spent.
    cpu_limit: Option<f64>,
}

impl Plan {
    fn class(&self, facts: &Facts) -> Class {
        self.classes.get(&facts.segment).copied().unwrap_or(self.others)
    }

    fn action(&self, strategy: Strategy, key: &str, facts: &Facts) -> Action {
        let is_irreplaceable = facts.is_top || facts.work == Work::Impossible;
        match (strategy, self.class(facts)) {
            (Strategy::AllRates, _) => Action::Keep,
            (Strategy::TopOnly, _) if is_irreplaceable => Action::Keep,
            (Strategy::Lyapunov, _) if self.stored.contains(key) => Action::Keep,
            (Strategy::TopOnly | Strategy::Lyapunov, _) if !is_irreplaceable => Action::Drop,
            (_, Class::AllRungs) => Action::Keep,
            (_, Class::Top { .. }) if is_irreplaceable => Action::Keep,
            _ => Action::Demote,
        }
    }
}

impl Ledger {
    pub fn set_capacity(&mut self, bytes: u64) {
        self.costs.set_room(bytes);
    }

    fn cpu_per_byte(&self) -> f64 {
        if self.jobs.1 > 0.0 { self.jobs.0 / self.jobs.1 } else { ASSUMED_CPU_PER_BYTE }
    }

    pub fn record_job(&mut self, source_bytes: u64, cpu: Duration) {
        self.jobs =
            (0.99 * self.jobs.0 + cpu.as_secs_f64(), 0.99 * self.jobs.1 + source_bytes as f64);
    }

    /// Makes sure of an entry. Live segments get none: they are over before a plan could matter.
    pub fn enter(&mut self, keys: &Keys, Demand { key, is_live, facts, .. }: &Demand) {
        if !is_live && self.objects.len() < MOST_OBJECTS && !self.objects.contains_key(*key) {
            let planned = self.plan.action(keys.strategy, key, facts);
            let entry = Entry {
                facts: *facts,
                requests: 0.0,
                last_asked: None,
                ruled_out: false,
                planned,
                applied: None,
            };
            self.objects.insert((*key).into(), entry);
        }
    }

    /// Notes that `key` will not be derived, so that it is kept for its own sake.
    pub fn rule_out(&mut self, keys: &Keys, key: &str) {
        if let Some(entry) = self.objects.get_mut(key) {
            (entry.ruled_out, entry.facts.work) = (true, Work::Impossible);
            entry.planned = self.plan.action(keys.strategy, key, &entry.facts);
        }
    }

    /// Forgets the objects of origins that are no longer transcoded.
    pub fn retain_covered(&mut self, settings: &Settings) {
        self.objects.retain(|key, _| settings.covers_key(key));
    }

    /// Counts a request that the cache serves.
    pub fn count(&mut self, keys: &Keys, demand: &Demand) {
        self.enter(keys, demand);
        let mut facts = demand.facts;
        if let Some(entry) = self.objects.get_mut(demand.key) {
            if entry.last_asked.replace(demand.asked) == Some(demand.asked) {
                return;
            }
            if entry.ruled_out {
                facts.work = Work::Impossible;
            }
            entry.facts = facts;
            entry.requests += 1.0;
            entry.applied.get_or_insert(Action::Keep);
            self.traffic.0 += facts.size;
        }
        self.requests += 1;
        self.costs.request(demand.key, &facts, self.cpu_per_byte());
    }

    /// Notes that the cache has stored `key`, and tells whether it is to be the first to go.
    pub fn stored(&mut self, key: &str) -> bool {
        let Some(entry) = self.objects.get_mut(key) else { return false };
        let demoted = entry.planned != Action::Keep;
        entry.applied = Some(if demoted { Action::Demote } else { Action::Keep });
        demoted
    }

    /// `cpu` is what its rung takes to derive, if known; `spent` is what the pool has used so far.
    pub fn decide(
        &self,
        keys: &Keys,
        demand: &Demand,
        cpu: Option<Duration>,
        spent: f64,
    ) -> Decision {
        let prices = keys.prices();
        let fetch = demand.facts.size * prices.byte_fetched;
        let dearer = cpu.is_some_and(|cpu| cpu.as_secs_f64() * prices.cpu_second > fetch);
        match keys.strategy {
            Strategy::AllRates => Decision::Fetch,
            Strategy::TopOnly => Decision::Derive,
            _ if dearer => Decision::Refuse(Reason::Dearer),
            _ if self.cpu_limit.is_some_and(|limit| spent >= limit) => {
                Decision::Refuse(Reason::OverBudget)
            }
            _ if self.plan.class(&demand.facts) == (Class::Top { repays: true }) => {
                Decision::Derive
            }
            _ => Decision::DeriveIfHeld,
        }
    }

    /// Ends a slot. `delivered` counts the bytes of all content since the start.
    pub fn close_slot(
        &mut self,
        keys: &Keys,
        length: Duration,
        delivered: u64,
        usage: &Usage,
    ) -> Slot {
        self.slots += 1.0;
        self.traffic.1 += (delivered - std::mem::replace(&mut self.delivered, delivered)) as f64;
        // Ladders get as much of the cache as they have of the traffic, as they would under LRU.
        let share = if self.traffic.1 > 0.0 { self.traffic.0 / self.traffic.1 } else { 1.0 };
        let room = usage.capacity as f64 * share.clamp(0.05, 1.0);
        let held = self.objects.values().filter(|entry| entry.applied.is_some());
        let held = held.map(|entry| entry.facts.size).sum::<f64>().min(usage.bytes as f64);
        self.costs.pass(length, held);
        self.costs.set_room(room as u64);

        let objects = self.objects.iter().map(|(key, it)| (key.clone(), it.facts, it.requests));
        let slot = Slot {
            objects: objects.collect(),
            slots: self.slots,
            seconds: length.as_secs_f64(),
            room: PLANNED * room,
            cpu_per_byte: self.cpu_per_byte(),
            controller: self.plan.controller.clone(),
        };
        let discount = 0.5_f64.powf(length.as_secs_f64() / keys.half_life.0.as_secs_f64());
        self.objects.values_mut().for_each(|entry| entry.requests *= discount);
        self.slots *= discount;
        self.traffic = (self.traffic.0 * discount, self.traffic.1 * discount);
        slot
    }

    /// Takes up `plan`, and tells what that means for the objects that are cached.
    pub fn follow(&mut self, keys: &Keys, plan: Plan, spent: f64) -> Vec<(Arc<str>, Action)> {
        self.cpu_limit = plan.controller.as_ref().map(|it| spent + it.limits().compute);
        self.plan = plan;
        let mut actions = Vec::new();
        for (key, entry) in &mut self.objects {
            entry.planned = self.plan.action(keys.strategy, key, &entry.facts);
            if entry.applied.is_some_and(|applied| applied != entry.planned) {
                actions.push((key.clone(), entry.planned));
                entry.applied = Some(entry.planned).filter(|action| *action != Action::Drop);
                self.dropped += u64::from(entry.planned == Action::Drop);
            }
        }
        if self.objects.len() >= MOST_OBJECTS {
            let mut counts: Vec<_> = self.objects.values().map(|entry| entry.requests).collect();
            let coldest = *counts.select_nth_unstable_by(MOST_OBJECTS / 10, f64::total_cmp).1;
            self.objects.retain(|_, entry| entry.requests > coldest);
        }
        actions
    }
}
