//! The time of day: when routers fill, and when people watch.

use std::fmt;
use std::str::FromStr;

use hearth_policy::preload::Hours;
use serde::{Serialize, Serializer};

pub(crate) const DAY: f64 = 86_400.0;

/// Demand in each hour from midnight, on a made-up day with a quiet night and a peak at nine in the evening.
const HOURLY: [f64; 24] = [
    0.8, 0.5, 0.3, 0.2, 0.2, 0.2, 0.3, 0.5, 0.6, 0.7, 0.8, 0.8, 0.9, 0.9, 0.9, 1.0, 1.1, 1.3, 1.6,
    2.0, 2.3, 2.5, 2.2, 1.4,
];
pub(crate) const BUSIEST: f64 = 2.5;

/// The demand at `seconds` after some midnight, over the day's mean.
pub(crate) fn demand_at(seconds: f64) -> f64 {
    HOURLY[(seconds / 3600.0) as usize % HOURLY.len()]
}

/// A time like `06:25`, as minutes after midnight.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct TimeOfDay(u32);

impl TimeOfDay {
    pub fn seconds(self) -> f64 {
        f64::from(self.0 * 60)
    }
}

impl FromStr for TimeOfDay {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let read = || {
            let (hour, minute) = text.trim().split_once(':')?;
            let (hour, minute): (u8, u8) = (hour.parse().ok()?, minute.parse().ok()?);
            let minutes = u32::from(hour) * 60 + u32::from(minute);
            (minute < 60 && minutes <= 24 * 60).then_some(Self(minutes))
        };
        read().ok_or_else(|| format!("{text:?} is not a time of day: write it like \"06:25\""))
    }
}

impl fmt::Display for TimeOfDay {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{:02}:{:02}", self.0 / 60, self.0 % 60)
    }
}

impl Serialize for TimeOfDay {
    fn serialize<S: Serializer>(&self, output: S) -> Result<S::Ok, S::Error> {
        output.collect_str(self)
    }
}

hearth_policy::deserialize_from_text!(TimeOfDay);

/// The seconds until `hours` begin, at `seconds` after some midnight; none within them.
pub(crate) fn wait_for(hours: Hours, seconds: f64) -> f64 {
    let since_midnight = seconds.rem_euclid(DAY);
    match hours {
        _ if hours.contains((since_midnight / 60.0) as u16) => 0.0,
        Hours::Between(from, _) => (f64::from(from) * 60.0 - since_midnight).rem_euclid(DAY),
        Hours::Off | Hours::Always => f64::INFINITY,
    }
}

pub(crate) fn as_text<S: Serializer>(hours: &Hours, output: S) -> Result<S::Ok, S::Error> {
    output.collect_str(hours)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_rhythm_keeps_the_days_mean() {
        assert!((HOURLY.iter().sum::<f64>() - 24.0).abs() < 1e-9);
        assert_eq!(HOURLY.into_iter().fold(0.0, f64::max), BUSIEST);
    }

    #[test]
    fn hours_may_cross_midnight() {
        let hours: Hours = "23:00-06:00".parse().unwrap();
        let waits = [22.0, 23.0, 29.5, 30.0].map(|hour| wait_for(hours, hour * 3600.0) / 3600.0);
        assert_eq!(waits, [1.0, 0.0, 0.0, 17.0]);
    }
}
