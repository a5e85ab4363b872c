//! What the owner sees of preloading.

use std::sync::atomic::Ordering::Relaxed;

use hearth_daemon::page::{Html, Tone};
use hearth_http::metrics::Metrics;
use hearth_policy::units::Size;
use serde::Serialize;

use super::Preloader;

/// Whether the router takes slices for others now, or the first reason why not.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum State {
    On,
    Off,
    NotSharing,
    QuotaSpent,
    NoCache,
    NoIsp,
    OutsideHours,
    Yielding,
}

#[derive(Debug, Serialize)]
pub(crate) struct PreloadStatus {
    state: State,
    reason: String,
    held_bytes: u64,
    capacity: u64,
    fetched_bytes: u64,
    played_bytes: u64,
}

impl Preloader {
    pub fn status(&self) -> PreloadStatus {
        let (state, usage) = (self.state(), self.cache.store.placed_usage());
        let minute = self.circumstances.lock().minute_of_day.unwrap_or(0);
        let reason = match state {
            State::On if usage.capacity == 0 => "The household's own video fills the cache.".into(),
            State::On => "The ISP may place video on this router now.".into(),
            State::Off => "Preloading is switched off.".into(),
            State::NotSharing => "Preloading needs sharing, and the upload limit is 0.".into(),
            State::QuotaSpent => "The quota allows no uploads, so nothing more is fetched.".into(),
            State::NoCache => "There is no disk cache to preload into.".into(),
            State::NoIsp => "The ISP node has not been reached yet.".into(),
            State::OutsideHours => format!(
                "Video is fetched only in the hours {}, and it is {:02}:{:02} here.",
                self.hours,
                minute / 60,
                minute % 60
            ),
            State::Yielding => "The household is downloading, so preloading waits.".into(),
        };
        PreloadStatus {
            state,
            reason,
            held_bytes: usage.bytes,
            capacity: usage.capacity,
            fetched_bytes: self.fetched.load(Relaxed),
            played_bytes: usage.played,
        }
    }
}

impl PreloadStatus {
    pub fn notice(&self) -> Html {
        let tone = match self.state {
            State::Off => return Html::default(),
            State::NotSharing | State::NoCache => Tone::Warn,
            _ => Tone::Plain,
        };
        let [held, capacity, played] =
            [self.held_bytes, self.capacity, self.played_bytes].map(Size);
        let detail = format!(
            "{held} of at most {capacity}; viewers have got {played} of it. {}",
            self.reason
        );
        tone.notice("Held for others.", detail)
    }

    pub fn write_metrics(&self, metrics: &mut Metrics) {
        metrics.add("preload_held_bytes", "Bytes held for others", self.held_bytes);
        metrics.add("preload_fetched_bytes_total", "Bytes fetched for that", self.fetched_bytes);
        metrics.add(
            "preload_played_bytes_total",
            "Bytes that viewers got from placed slices",
            self.played_bytes,
        );
    }
}
