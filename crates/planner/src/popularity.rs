//! How requests are spread over a catalogue.

use crate::error::{InvalidInput, non_negative, require};

/// Request probabilities by rank, the most popular item first.
#[derive(Debug, Clone, PartialEq)]
pub struct Popularity {
    shares: Vec<f64>,
    /// `cumulative[n]` is the share of the first `n` items.
    cumulative: Vec<f64>,
}

impl Popularity {
    /// Zipf's law: the item of rank `n` is requested in proportion to `n` to the power of `-alpha`.
    pub fn zipf(items: usize, alpha: f64) -> Result<Self, InvalidInput> {
        non_negative("alpha", alpha)?;
        Self::from_counts((1..=items).map(|rank| (rank as f64).powf(-alpha)).collect())
    }

    /// Measured request counts or rates, in any order.
    pub fn from_counts(mut counts: Vec<f64>) -> Result<Self, InvalidInput> {
        counts.iter().try_for_each(|&count| non_negative("a request count", count))?;
        let total: f64 = counts.iter().sum();
        require(total > 0.0 && total.is_finite(), "the catalogue needs an item that is requested")?;
        counts.sort_unstable_by(|a, b| b.total_cmp(a));
        counts.iter_mut().for_each(|count| *count /= total);
        let mut cumulative = vec![0.0];
        cumulative.extend(counts.iter().scan(0.0, |sum, share| {
            *sum += share;
            Some(f64::min(*sum, 1.0))
        }));
        Ok(Self { shares: counts, cumulative })
    }

    /// The size of the catalogue.
    pub fn items(&self) -> usize {
        self.shares.len()
    }

    /// Each item's share of the requests, falling.
    pub fn shares(&self) -> &[f64] {
        &self.shares
    }

    /// The share of the `count` most popular items. A fraction of an item counts in proportion.
    pub fn top(&self, count: f64) -> f64 {
        let whole = count as usize;
        match self.shares.get(whole) {
            Some(next) => self.cumulative[whole] + next * count.max(0.0).fract(),
            None => 1.0,
        }
    }

    /// How many items have a share above `threshold`.
    pub fn count_above(&self, threshold: f64) -> usize {
        self.shares.partition_point(|&share| share > threshold)
    }

    /// The rank, from zero, at which the cumulative share passes `quantile`. A uniform quantile draws a request.
    pub fn rank_at(&self, quantile: f64) -> usize {
        self.cumulative[1..].partition_point(|&sum| sum <= quantile).min(self.items() - 1)
    }

    /// The Zipf exponent under which these shares are most likely, up to 4.
    pub fn fitted_alpha(&self) -> f64 {
        let log_ranks: Vec<f64> = (1..=self.items()).map(|rank| (rank as f64).ln()).collect();
        let observed: f64 =
            log_ranks.iter().zip(&self.shares).map(|(log, share)| log * share).sum();
        let (mut low, mut high) = (0.0, 4.0);
        for _ in 0..16 {
            let alpha = f64::midpoint(low, high);
            let (total, weighted) = log_ranks.iter().fold((0.0, 0.0), |(total, weighted), log| {
                let weight = (-alpha * log).exp();
                (total + weight, weighted + weight * log)
            });
            if weighted / total > observed { low = alpha } else { high = alpha }
        }
        low
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counts_are_ranked_and_interpolated() {
        let popularity = Popularity::from_counts(vec![1.0, 4.0, 0.0, 3.0]).unwrap();
        assert_eq!(popularity.shares(), [0.5, 0.375, 0.125, 0.0]);
        assert_eq!(
            [0.0, 1.0, 1.5, 9.0].map(|count| popularity.top(count)),
            [0.0, 0.5, 0.6875, 1.0]
        );
        assert_eq!([0.0, 0.5, 0.9].map(|quantile| popularity.rank_at(quantile)), [0, 1, 2]);
        assert_eq!(popularity.count_above(0.125), 2);
    }

    #[test]
    fn the_exponent_is_recovered() {
        for alpha in [0.0, 0.8, 1.0, 1.7] {
            assert!((Popularity::zipf(2000, alpha).unwrap().fitted_alpha() - alpha).abs() < 1e-3);
        }
    }

    #[test]
    fn empty_or_broken_counts_are_refused() {
        for counts in [vec![], vec![0.0], vec![1.0, f64::NAN], vec![2.0, -1.0]] {
            assert!(Popularity::from_counts(counts).is_err());
        }
    }
}
