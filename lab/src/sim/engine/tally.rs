//! What a simulation counts.

use serde::{Deserialize, Serialize};

use crate::table::percent;

/// The tiers' names, in the order of [`Shares::values`].
pub const TIERS: [&str; 4] = ["local", "peer", "isp", "origin"];

/// The parts of the demand that each tier served.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Shares {
    /// The home's own router.
    pub local: f64,
    /// Neighbours.
    pub peer: f64,
    /// The ISP's cache.
    pub isp: f64,
    /// The origin, through the ISP.
    pub origin: f64,
}

impl Shares {
    /// The four shares, nearest first.
    pub fn values(self) -> [f64; 4] {
        [self.local, self.peer, self.isp, self.origin]
    }

    /// What routers served, to their own homes or to others.
    pub(crate) fn of_routers(self) -> f64 {
        self.local + self.peer
    }

    /// The same proportions, adding up to one.
    pub fn normalised(self) -> Self {
        let total = self.values().iter().sum::<f64>().max(f64::MIN_POSITIVE);
        let [local, peer, isp, origin] = self.values().map(|value| value / total);
        Self { local, peer, isp, origin }
    }
}

/// The result of a simulation.
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
pub struct Outcome {
    /// Who served what.
    pub share: Shares,
    /// The share of viewings served at twice their bitrate or more throughout.
    pub good_qoe: f64,
    /// What the origin sent, as a share of the demand. The ISP fetches a whole piece even to top up a part of it.
    pub origin_fetched: f64,
    /// The share of the requests reaching the ISP that its cache held.
    pub isp_hit_ratio: f64,
}

impl Outcome {
    /// The titles of [`Self::cells`].
    pub const COLUMNS: [&str; 6] = ["local", "peer", "ISP", "origin", "origin fetched", "good QoE"];

    /// The figures as table cells.
    pub fn cells(&self) -> impl Iterator<Item = String> {
        self.share.values().into_iter().chain([self.origin_fetched, self.good_qoe]).map(percent)
    }
}

#[derive(Default)]
pub(super) struct Tally {
    /// Pieces fetched from outside the home, warm-up included.
    pub pieces: u64,
    served: Shares,
    isp_hits: f64,
    isp_misses: f64,
    viewings: u64,
    good_viewings: u64,
}

impl Tally {
    pub fn local(&mut self, weight: f64) {
        self.served.local += weight;
    }

    /// `isp_hit` is `None` if the ISP was not needed.
    pub fn remote(&mut self, weight: f64, from_peers: f64, isp_hit: Option<bool>) {
        self.pieces += 1;
        self.served.peer += weight * from_peers;
        let (tier, requests) = match isp_hit {
            None => return,
            Some(true) => (&mut self.served.isp, &mut self.isp_hits),
            Some(false) => (&mut self.served.origin, &mut self.isp_misses),
        };
        *tier += weight * (1.0 - from_peers);
        *requests += weight;
    }

    pub fn viewing(&mut self, weight: f64, good: bool) {
        self.viewings += u64::from(weight > 0.0);
        self.good_viewings += u64::from(weight > 0.0 && good);
    }

    pub fn outcome(&self) -> Outcome {
        let ratio = |part: f64, whole: f64| if whole > 0.0 { part / whole } else { 0.0 };
        Outcome {
            share: self.served.normalised(),
            good_qoe: ratio(self.good_viewings as f64, self.viewings as f64),
            origin_fetched: ratio(self.isp_misses, self.served.values().iter().sum()),
            isp_hit_ratio: ratio(self.isp_hits, self.isp_hits + self.isp_misses),
        }
    }
}
