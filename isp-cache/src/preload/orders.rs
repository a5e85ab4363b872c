//! The titles that the operator has asked for, and how many viewers each rendition can expect. No I/O.

use hearth_policy::units::Rate;
use serde::{Deserialize, Serialize};

/// With nothing measured, each rung is watched this much as often as the one above it.
const LOWER_RUNG: f32 = 0.25;

/// The same for each further sound track, against the first.
pub(super) const FURTHER_TRACK: f32 = 0.1;

/// One title to place. Its path and headers may hold a token, so they stay on the nodes.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Order {
    /// Its key.
    pub title: String,
    /// As `/v/ORIGIN/PATH`.
    pub path: String,
    pub headers: Vec<(String, String)>,
    /// Among this node's routers.
    pub viewers: u32,
    pub at_ms: i64,
}

/// Who of a title's viewers fetch a file.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Audience {
    /// Those who watch the rung of this bitrate.
    Rung(Rate),
    /// This share of them.
    Share(f32),
}

/// The share of viewers for each of the ascending `rungs`. `watched` are other titles' bitrates and viewings.
pub(super) fn shares(rungs: &[Rate], watched: impl Iterator<Item = (Rate, f32)>) -> Vec<f32> {
    let mut weights: Vec<_> = (0..rungs.len() as i32).rev().map(|it| LOWER_RUNG.powi(it)).collect();
    let Some(lowest) = rungs.first() else { return weights };
    // What is far below the ladder is sound.
    for (bitrate, viewings) in watched.filter(|(bitrate, _)| *bitrate > lowest.times(0.6)) {
        // A line that carried this much carries the highest rung that is not well above it.
        let fitting = rungs.partition_point(|rung| *rung <= bitrate.times(1.3));
        weights[fitting.saturating_sub(1)] += viewings;
    }
    let total: f32 = weights.iter().sum();
    weights.into_iter().map(|weight| weight / total).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_top_rung_is_expected_until_other_titles_show_otherwise() {
        let kbit = |rate: u64| Rate::from_bits_per_second(rate * 1000);
        let rungs = [500, 1500, 4000].map(kbit);
        assert!(shares(&rungs, [].into_iter())[2] > 0.7);
        let watched = [(kbit(1400), 90.0), (kbit(6000), 10.0), (kbit(128), 100.0)];
        let [low, middle, top] = shares(&rungs, watched.into_iter())[..] else { panic!() };
        assert!(low < 0.01 && middle > 0.85 && top > 0.1, "{low} {middle} {top}");
    }
}
