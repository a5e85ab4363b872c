//! Store or transcode, slot by slot, after Gao et al., "Towards Cost-Efficient Video Transcoding in Media Cloud".
//!
//! Two virtual queues hold what has been used beyond the storage and compute budgets. Each slot weighs cost against
//! those debts, so that the budgets hold on average with no knowledge of later demand.

mod one_shot;

pub use one_shot::{Choice, OneShot};
use serde::Serialize;

use crate::error::{InvalidInput, non_negative, positive};

/// A derived segment in one slot.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Segment {
    /// The space that it takes if stored.
    pub storage: f64,
    /// The work that it takes if not: the slot's requests times the work of one transcoding.
    pub compute: f64,
}

/// One figure for each of the two resources.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize)]
pub struct Resources {
    /// For storage.
    pub storage: f64,
    /// For transcoding.
    pub compute: f64,
}

impl Resources {
    /// The cost of this usage at `prices`.
    pub fn cost(self, prices: Self) -> f64 {
        self.storage * prices.storage + self.compute * prices.compute
    }
}

/// What a [`Controller`] aims for.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Settings {
    /// The price of a unit of storage for one slot, and of a unit of work.
    pub prices: Resources,
    /// What a slot may use on average.
    pub budgets: Resources,
    /// The weight of cost against the queues. Larger is cheaper, and slower to return to the budgets.
    pub v: f64,
    /// The longest that each queue may get, in slots' worth of its budget. Zero makes that budget hold in every slot.
    pub queue_limits: Resources,
}

/// The online algorithm. Queues count slots' worth of budget, so `v` means the same whatever the units are.
#[derive(Debug, Clone)]
pub struct Controller {
    settings: Settings,
    queues: Resources,
}

impl Controller {
    /// A controller with empty queues.
    pub fn new(settings: Settings) -> Result<Self, InvalidInput> {
        non_negative("the storage price", settings.prices.storage)?;
        non_negative("the compute price", settings.prices.compute)?;
        positive("the storage budget", settings.budgets.storage)?;
        positive("the compute budget", settings.budgets.compute)?;
        non_negative("V", settings.v)?;
        non_negative("the storage queue's limit", settings.queue_limits.storage)?;
        non_negative("the compute queue's limit", settings.queue_limits.compute)?;
        Ok(Self { settings, queues: Resources::default() })
    }

    /// The queues, in slots' worth of budget.
    pub fn queues(&self) -> Resources {
        self.queues
    }

    /// A controller with these queues and other settings.
    pub fn with_settings(&self, settings: Settings) -> Result<Self, InvalidInput> {
        Ok(Self { queues: self.queues, ..Self::new(settings)? })
    }

    /// The most that the next slot may use.
    pub fn limits(&self) -> Resources {
        let (Settings { budgets, queue_limits, .. }, queues) = (self.settings, self.queues);
        Resources {
            storage: budgets.storage * (1.0 + queue_limits.storage - queues.storage).max(0.0),
            compute: budgets.compute * (1.0 + queue_limits.compute - queues.compute).max(0.0),
        }
    }

    /// Decides one slot, and charges its usage to the queues.
    pub fn step(&mut self, segments: &[Segment]) -> Result<Choice, InvalidInput> {
        let Settings { prices, budgets, v, queue_limits } = self.settings;
        let queues = self.queues;
        let cost_weight = v / budgets.cost(prices).max(f64::MIN_POSITIVE.sqrt());
        let weights = Resources {
            storage: queues.storage / budgets.storage + cost_weight * prices.storage,
            compute: queues.compute / budgets.compute + cost_weight * prices.compute,
        };
        let choice = OneShot { weights, limits: self.limits() }.solve(segments)?;
        // Work that no choice could avoid is forgiven, or one overloaded slot would skew many later ones.
        self.queues = Resources {
            storage: (queues.storage + choice.usage.storage / budgets.storage - 1.0)
                .clamp(0.0, queue_limits.storage),
            compute: (queues.compute + choice.usage.compute / budgets.compute - 1.0)
                .clamp(0.0, queue_limits.compute),
        };
        Ok(choice)
    }
}
