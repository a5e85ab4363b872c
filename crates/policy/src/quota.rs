//! The monthly upload quota.

use serde::{Deserialize, Serialize};

/// January 2020. An earlier date is a clock that has not been set.
const EARLIEST_MONTH: u32 = 50 * 12;

/// Bytes uploaded in one calendar month (UTC).
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Usage {
    /// Months since January 1970.
    pub month: u32,
    /// Bytes uploaded in it.
    pub bytes: u64,
}

impl Usage {
    /// Moves to the month of a trusted Unix time.
    pub fn roll_to(&mut self, unix_seconds: u64) {
        let month = month_of(unix_seconds);
        if month < EARLIEST_MONTH {
            return;
        }
        if month > self.month {
            self.bytes = 0;
        }
        // A clock that goes back was wrong before, and gives no fresh allowance.
        self.month = month;
    }

    /// Counts `bytes` if they fit `quota`, and tells whether they did.
    pub fn spend(&mut self, bytes: u64, quota: Option<u64>) -> bool {
        let total = self.bytes.saturating_add(bytes);
        let fits = quota.is_none_or(|quota| total <= quota);
        if fits {
            self.bytes = total;
        }
        fits
    }

    /// What to save ahead of use, so that a power cut loses a little allowance and never grants any.
    pub fn reserved(self, quota: u64) -> Self {
        let step = (quota / 100).clamp(64 << 10, 64 << 20);
        Self { bytes: self.bytes.saturating_add(step), ..self }
    }
}

fn month_of(unix_seconds: u64) -> u32 {
    let mut days = (unix_seconds / 86400).min(400_000);
    let mut month = 0;
    loop {
        let year = 1970 + month / 12;
        let leap = year % 4 == 0 && (year % 100 != 0 || year % 400 == 0);
        let length =
            [31, 28 + u64::from(leap), 31, 30, 31, 30, 31, 31, 30, 31, 30, 31][month as usize % 12];
        let Some(left) = days.checked_sub(length) else { return month };
        (days, month) = (left, month + 1);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MARCH_2024: u64 = 1_709_251_200;

    #[test]
    fn the_allowance_returns_with_the_month_and_not_when_the_clock_goes_back() {
        let mut usage = Usage::default();
        usage.roll_to(MARCH_2024 - 1);
        assert!(usage.spend(100, Some(100)) && !usage.spend(1, Some(100)));
        usage.roll_to(MARCH_2024);
        assert_eq!(usage, Usage { month: 54 * 12 + 2, bytes: 0 });
        assert!(usage.spend(100, Some(100)));
        usage.roll_to(0);
        usage.roll_to(MARCH_2024);
        usage.roll_to(MARCH_2024 - 1);
        assert!(!usage.spend(1, Some(100)));
    }
}
