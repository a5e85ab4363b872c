//! What a run comes to.

use hearth_policy::Theta;
use hearth_policy::units::Rate;
use serde::Serialize;

use super::household::{HouseholdFigures, Trace};
use super::site::Counters;
use super::stats::Spread;
use super::viewer::Viewed;
use crate::tiers::Tiers;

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

/// The bytes delivered to players up to some time.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Moment {
    pub seconds: f64,
    pub bytes: Tiers<u64>,
}

/// The figures that targets can name. They leave out the warm-up; docs/testbed.md defines each.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Figures {
    pub share: Tiers<f64>,
    pub bytes: Tiers<u64>,
    pub isp_sent: u64,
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

/// The most segments that any viewer fetched before its first of `rung`.
pub fn segments_until(viewers: &[Viewed], rung: Rate) -> usize {
    let before = |viewer: &Viewed| {
        viewer.segments.iter().take_while(|it| it.bitrate != rung.bits_per_second()).count()
    };
    viewers.iter().map(before).max().unwrap_or(0)
}
