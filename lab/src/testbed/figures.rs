//! What a run comes to.

use hearth_policy::Theta;
use hearth_policy::units::Rate;
use serde::Serialize;

use super::household::{HouseholdFigures, Trace};
use super::preload::PreloadFigures;
use super::site::Counters;
use super::stats::Spread;
use super::viewer::Viewed;
use crate::tiers::Tiers;

/// Segments arrive in bursts, so a rate is the mean over this many readings, a second apart.
pub const WINDOW: usize = 4;

/// All that was measured in one run.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Outcome {
    pub name: String,
    pub variant: String,
    pub theta: Option<Theta>,
    pub figures: Figures,
    pub viewers: Vec<Viewed>,
    pub timeline: Vec<Moment>,
    pub household: Option<Trace>,
}

/// The bytes delivered to players up to some time, and those that the ISP node sent to homes.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Moment {
    pub seconds: f64,
    pub bytes: Tiers<u64>,
    pub isp_to_homes: u64,
}

/// The figures that targets can name. They leave out the warm-up; docs/testbed.md defines each.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Figures {
    pub share: Tiers<f64>,
    pub bytes: Tiers<u64>,
    pub isp_sent: u64,
    pub isp_peak_bps: f64,
    pub peers_sent: u64,
    pub origin_sent: u64,
    pub unplayed_read_ahead: f64,
    pub viewers: usize,
    pub good_qoe: f64,
    pub stalls: u64,
    pub stall_seconds: f64,
    pub stalled_viewers: usize,
    pub gave_up: usize,
    pub startup_ms: Spread,
    pub first_byte_ms: Spread,
    pub segment_ms: Spread,
    pub segments_to_top: usize,
    pub behind_live_seconds: Option<f64>,
    pub mean_bitrate: f64,
    pub received: u64,
    pub wrong_segments: u64,
    pub failed_requests: u64,
    pub seconds: f64,
    pub mean_watching: f64,
    pub warm_bytes: u64,
    pub cpu: Option<f64>,
    pub household: Option<HouseholdFigures>,
    pub preload: Option<PreloadFigures>,
}

impl Figures {
    /// Those that follow from the viewers' records and the agents' counters.
    pub fn new(viewers: &[Viewed], agents: Counters, seconds: f64) -> Self {
        let seen = || viewers.iter().map(|viewer| &viewer.experience);
        let segments = || viewers.iter().flat_map(|viewer| &viewer.segments);
        let played: f64 = seen().map(|seen| seen.played_seconds).sum();
        let unplayed = agents.read_ahead.saturating_sub(agents.read_ahead_played);
        Self {
            share: agents.delivered.shares(),
            bytes: agents.delivered,
            peers_sent: agents.uploaded,
            unplayed_read_ahead: unplayed as f64 / agents.delivered.total().max(1) as f64,
            viewers: viewers.len(),
            good_qoe: seen().filter(|seen| seen.is_good()).count() as f64
                / viewers.len().max(1) as f64,
            stalls: seen().map(|seen| seen.stalls).sum(),
            stall_seconds: seen().map(|seen| seen.stall_seconds).sum(),
            stalled_viewers: seen().filter(|seen| seen.stalls > 0).count(),
            gave_up: seen().filter(|seen| seen.gave_up).count(),
            startup_ms: Spread::of(seen().map(|seen| seen.startup_ms).collect()),
            first_byte_ms: Spread::of(segments().map(|it| it.first_byte_ms).collect()),
            segment_ms: Spread::of(segments().map(|it| it.whole_ms).collect()),
            behind_live_seconds: viewers
                .iter()
                .filter_map(|it| it.behind_live_seconds)
                .reduce(f64::max),
            mean_bitrate: seen().map(|seen| seen.mean_bitrate * seen.played_seconds).sum::<f64>()
                / played.max(1e-9),
            received: viewers.iter().map(|viewer| viewer.received_bytes).sum(),
            wrong_segments: viewers.iter().map(|viewer| viewer.wrong_segments).sum(),
            failed_requests: viewers.iter().map(|viewer| viewer.failed_requests).sum(),
            seconds,
            mean_watching: played / seconds,
            ..Self::default()
        }
    }
}

/// The time of each reading, and the ISP node's bit/s to homes over the window that it ends.
pub fn isp_rates(timeline: &[Moment]) -> impl Iterator<Item = (f64, f64)> {
    timeline.iter().enumerate().skip(1).map(|(index, now)| {
        let then = timeline[index.saturating_sub(WINDOW)];
        // Nothing is sent before the run or after it, so a window cut short there counts in full.
        let seconds = (now.seconds - then.seconds).max(WINDOW as f64);
        (now.seconds, (now.isp_to_homes - then.isp_to_homes) as f64 * 8.0 / seconds)
    })
}

/// The most segments that any viewer fetched before its first of `rung`.
pub fn segments_until(viewers: &[Viewed], rung: Rate) -> usize {
    let before = |viewer: &Viewed| {
        viewer.segments.iter().take_while(|it| it.bitrate != rung.bits_per_second()).count()
    };
    viewers.iter().map(before).max().unwrap_or(0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rate_is_over_a_whole_window_or_the_longer_time_that_late_readings_took() {
        let timeline = [(0, 0), (1, 400), (2, 400), (3, 800), (4, 800), (9, 1600)].map(
            |(seconds, isp_to_homes)| Moment {
                seconds: f64::from(seconds),
                isp_to_homes,
                ..Moment::default()
            },
        );
        let rates: Vec<f64> = isp_rates(&timeline).map(|(_, rate)| rate).collect();
        assert_eq!(rates, [800.0, 800.0, 1600.0, 1600.0, 1200.0]);
    }
}
