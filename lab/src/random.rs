//! Seeded draws from the distributions that the studies use.

use fastrand::Rng;

/// An exponential draw.
pub fn exponential(rng: &mut Rng, mean: f64) -> f64 {
    -mean * (1.0 - rng.f64()).ln()
}

/// A normal draw, cut at zero.
pub fn normal(rng: &mut Rng, mean: f64, deviation: f64) -> f64 {
    (mean + deviation * exponential(rng, 2.0).sqrt() * (std::f64::consts::TAU * rng.f64()).cos())
        .max(0.0)
}

/// The share of viewers still watching at `fraction` of a video, in the truncated exponential law of Gao et al.
pub fn still_watching(mu: f64, fraction: f64) -> f64 {
    if mu > 0.0 { 1.0 - (-mu * fraction).exp_m1() / (-mu).exp_m1() } else { 1.0 }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn six_in_ten_leave_within_the_first_fifth() {
        assert!((still_watching(4.6, 0.2) - 0.4).abs() < 0.01);
        assert_eq!(
            [still_watching(4.6, 0.0), still_watching(4.6, 1.0), still_watching(0.0, 0.9)],
            [1.0, 0.0, 1.0]
        );
    }
}
