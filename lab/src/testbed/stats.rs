//! Summaries of samples.

use serde::Serialize;

/// A distribution in three numbers, which are missing if there were no samples.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Spread {
    pub mean: Option<f64>,
    pub median: Option<f64>,
    pub p95: Option<f64>,
}

impl Spread {
    /// Percentiles are by nearest rank.
    pub fn of(mut samples: Vec<f64>) -> Self {
        samples.sort_by(f64::total_cmp);
        let rank = |percent: usize| {
            samples.get((samples.len() * percent).div_ceil(100).checked_sub(1)?).copied()
        };
        Self { mean: mean(&samples), median: rank(50), p95: rank(95) }
    }
}

/// The arithmetic mean, if there are samples.
pub fn mean(samples: &[f64]) -> Option<f64> {
    (!samples.is_empty()).then(|| samples.iter().sum::<f64>() / samples.len() as f64)
}
