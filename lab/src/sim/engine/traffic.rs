//! The bytes that the ISP sends and that preloading moves, which the shares do not show.

use std::collections::BTreeMap;
use std::ops::Range;

use serde::Serialize;

/// The peak is that of five minutes, as transit is billed.
const INTERVAL: f64 = 300.0;
/// The intervals kept open on either side of the present: a day.
const OPEN_INTERVALS: u64 = 288;

/// What the ISP sent after the warm-up, to viewers and to fill routers.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize)]
pub(crate) struct IspLoad {
    /// As a share of the demand.
    pub isp_sent: f64,
    /// In the busiest five minutes, in bit/s.
    pub isp_peak: u64,
}

/// The bytes that routers fetched for others in the whole run, since the warm-up's fills serve later viewers.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize)]
pub(crate) struct Preloaded {
    pub from_routers: u64,
    /// From its cache. The node asks no origin on behalf of measured demand.
    pub from_isp: u64,
    /// The part of all those that reached no viewer.
    pub never_played: u64,
}

/// A run's accounts beside its shares.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(crate) struct Accounts {
    pub load: IspLoad,
    pub preloaded: Preloaded,
    /// The bytes played in the whole run.
    pub played: u64,
}

#[derive(Default)]
pub(super) struct Traffic {
    pub preloaded: Preloaded,
    /// Whether the warm-up is over.
    pub is_counting: bool,
    played: f64,
    demand: f64,
    isp_sent: f64,
    intervals: BTreeMap<u64, f64>,
    busiest: f64,
}

impl Traffic {
    pub fn viewing(&mut self, bytes: f64, is_counted: bool) {
        self.is_counting |= is_counted;
        self.played += bytes;
        self.demand += if is_counted { bytes } else { 0.0 };
    }

    /// Counts bytes that the ISP sends evenly `during` these seconds.
    pub fn isp(&mut self, bytes: f64, during: Range<f64>) {
        self.isp_sent += bytes;
        let first = (during.start / INTERVAL) as u64;
        let last = ((during.end / INTERVAL) as u64).min(first.saturating_add(OPEN_INTERVALS));
        let mut left = bytes;
        for interval in first..last {
            let ends = (interval + 1) as f64 * INTERVAL;
            let part = bytes * (ends - during.start).min(INTERVAL) / (during.end - during.start);
            *self.intervals.entry(interval).or_default() += part;
            left -= part;
        }
        *self.intervals.entry(last).or_default() += left;
        while let Some(oldest) = self.intervals.first_entry()
            && first.saturating_sub(*oldest.key()) > OPEN_INTERVALS
        {
            self.busiest = self.busiest.max(oldest.remove());
        }
    }

    pub fn accounts(&self) -> Accounts {
        let busiest = self.intervals.values().copied().fold(self.busiest, f64::max);
        let load = IspLoad {
            isp_sent: if self.demand > 0.0 { self.isp_sent / self.demand } else { 0.0 },
            isp_peak: (busiest * 8.0 / INTERVAL).round() as u64,
        };
        Accounts { load, preloaded: self.preloaded, played: self.played as u64 }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_transfer_counts_in_each_of_its_intervals() {
        let mut traffic = Traffic::default();
        traffic.viewing(160_000.0, true);
        traffic.isp(60_000.0, 150.0..750.0);
        traffic.isp(7500.0, 400.0..400.0);
        traffic.isp(12_500.0, 1e6..1e6);
        assert_eq!(traffic.accounts().load, IspLoad { isp_sent: 0.5, isp_peak: 1000 });
    }
}
