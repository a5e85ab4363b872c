//! The time by which cached objects age.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicI64};
use std::time::{Instant, SystemTime};

/// Differences smaller than this are the network's delay, not a wrong clock.
pub const TOLERANCE_MS: u64 = 1000;

/// Unix time that runs steadily, and that a router sets by the ISP node and not by its own clock.
#[derive(Debug)]
pub struct Clock {
    started: Instant,
    started_ms: AtomicI64,
    trusted: AtomicBool,
}

impl Default for Clock {
    fn default() -> Self {
        Self { started: Instant::now(), started_ms: system_ms().into(), trusted: false.into() }
    }
}

impl Clock {
    /// Unix milliseconds.
    pub fn now_ms(&self) -> i64 {
        self.started_ms.load(Relaxed).saturating_add(self.started.elapsed().as_millis() as i64)
    }

    /// Takes `unix_ms` as the true time.
    pub fn set(&self, unix_ms: i64) {
        if unix_ms.abs_diff(self.now_ms()) > TOLERANCE_MS {
            self.started_ms
                .store(unix_ms.saturating_sub(self.started.elapsed().as_millis() as i64), Relaxed);
        }
        self.trusted.store(true, Relaxed);
    }

    /// The time, if it has been set and so can be compared with an origin's dates.
    pub fn trusted_ms(&self) -> Option<i64> {
        self.trusted.load(Relaxed).then(|| self.now_ms())
    }
}

/// Unix milliseconds by the system's clock.
pub fn system_ms() -> i64 {
    unix_ms(SystemTime::now())
}

pub fn unix_ms(time: SystemTime) -> i64 {
    time.duration_since(SystemTime::UNIX_EPOCH).map_or(0, |since| since.as_millis() as i64)
}
