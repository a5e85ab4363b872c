//! A limit on how often someone may do something.

use std::time::Duration;

use crate::Moment;

/// Units that refill at a steady rate, of which some can be saved up. It starts full.
#[derive(Debug, Clone, Copy)]
pub struct TokenBucket {
    /// The time in which one unit refills.
    each: Duration,
    /// The time in which all do.
    all: Duration,
    full_at: Moment,
}

impl TokenBucket {
    /// `per_second` units a second, and `burst` at once.
    pub fn new(per_second: u32, burst: u32) -> Self {
        let each = Duration::from_secs(1) / per_second.max(1);
        Self { each, all: each * burst, full_at: Moment::ZERO }
    }

    /// Takes `units` even if that leaves a debt, and returns how long it is until that is paid.
    pub fn charge(&mut self, units: u32, now: Moment) -> Duration {
        self.full_at = self.full_at.max(now) + self.each * units;
        self.full_at.saturating_sub(now + self.all)
    }

    /// Takes one unit if there is one, and tells whether it did.
    pub fn try_take(&mut self, now: Moment) -> bool {
        let mut after = *self;
        let granted = after.charge(1, now).is_zero();
        if granted {
            *self = after;
        }
        granted
    }
}
