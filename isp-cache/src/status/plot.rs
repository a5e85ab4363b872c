//! The history as stacked columns.

use std::time::Duration;

use hearth_daemon::page::Html;
use hearth_daemon::{html, page};
use hearth_policy::tier::ByTier;
use hearth_policy::units::Rate;

use super::{History, Sample};

/// Few enough to tell apart on a phone.
const MOST_COLUMNS: u64 = 60;

/// So that the first columns after a start are not as wide as the page.
const FEWEST_COLUMNS: u64 = 18;

/// What was added to the totals in each of some equal periods, the last of which is under way.
pub(super) struct Periods {
    seconds: u64,
    added: Vec<Sample>,
}

impl Periods {
    pub fn of(history: &[Sample], now: Sample) -> Self {
        let step = History::STEP.as_secs();
        let first = history.first().unwrap_or(&now);
        let span = now.uptime_seconds.saturating_sub(first.uptime_seconds);
        let seconds = step * (span / step).div_ceil(MOST_COLUMNS).max(1);
        let columns = (span / seconds + 1).clamp(FEWEST_COLUMNS, MOST_COLUMNS);
        // Periods begin at multiples of their length, so that columns stay as they are on refresh.
        let totals_at_start = |ago: u64| {
            let time = (now.uptime_seconds / seconds).saturating_sub(ago) * seconds;
            let before = history.partition_point(|sample| sample.uptime_seconds <= time + 1);
            *history[..before].last().unwrap_or(first)
        };
        let edges: Vec<_> = (0..columns).rev().map(totals_at_start).chain([now]).collect();
        Self { seconds, added: edges.windows(2).map(|pair| pair[1].since(pair[0])).collect() }
    }

    /// A column for each period, stacked from the bottom of the classes and bytes that `parts` gives.
    pub fn plot<const N: usize>(
        &self,
        description: &'static str,
        parts: impl Fn(Sample) -> [(&'static str, u64); N],
    ) -> Html {
        let stacks: Vec<_> = self.added.iter().copied().map(parts).collect();
        let heights = stacks.iter().map(|stack| stack.iter().map(|part| part.1).sum::<u64>());
        let tallest = heights.max().unwrap_or(0);
        let rectangles = stacks.iter().enumerate().flat_map(|(column, stack)| {
            let mut top = 100.0;
            stack.iter().filter(|part| part.1 > 0).map(move |&(class, bytes)| {
                let height = 100.0 * bytes as f64 / tallest as f64;
                top -= height;
                let (y, height) = (format!("{top:.2}"), format!("{height:.2}"));
                html!("<rect class={} x={}.1 y={} width=.8 height={} />", class, column, y, height)
            })
        });
        let columns = stacks.len() as u64;
        html!(
            "<div class=axis>{}</div>\
             <svg class=plot role=img aria-label=\"{}\" viewBox=\"0 0 {} 100\" preserveAspectRatio=none>{}</svg>\
             <div class=axis><span>{} ago</span><span>now</span></div>",
            Rate::of(tallest, Duration::from_secs(self.seconds)),
            description,
            columns,
            rectangles.collect::<Html>(),
            page::duration(columns * self.seconds)
        )
    }
}

impl Sample {
    fn since(self, earlier: Self) -> Self {
        let [local, peer, isp, origin] = std::array::from_fn(|tier| {
            page::tiers(self.bytes)[tier].1.saturating_sub(page::tiers(earlier.bytes)[tier].1)
        });
        let origin_bytes = self.origin_bytes.saturating_sub(earlier.origin_bytes);
        Self { bytes: ByTier { local, peer, isp, origin }, origin_bytes, ..self }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The totals of a node whose peers deliver 1000 bytes a second.
    fn steady(uptime_seconds: u64) -> Sample {
        let bytes = ByTier { peer: 1000 * uptime_seconds, ..ByTier::default() };
        Sample { uptime_seconds, bytes, origin_bytes: 0 }
    }

    fn peer_bytes(ticks: std::ops::RangeInclusive<u64>, now: u64) -> Vec<u64> {
        let history: Vec<_> = ticks.map(|tick| steady(10 * tick)).collect();
        Periods::of(&history, steady(now)).added.iter().map(|period| period.bytes.peer).collect()
    }

    #[test]
    fn a_young_node_has_empty_columns_before_its_start() {
        assert_eq!(peer_bytes(0..=2, 23), [&[0; 15][..], &[10_000, 10_000, 3000]].concat());
    }

    #[test]
    fn a_full_history_is_an_hour_of_minutes() {
        assert_eq!(peer_bytes(1000..=1359, 13_595), [&[60_000; 59][..], &[35_000]].concat());
    }
}
