//! An uplink that is shared evenly among its downloaders.

/// A downloader's bytes are the difference between two readings of [`Self::sent_to_each`].
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Uplink {
    /// In bit/s; none while the router is off.
    rate: f64,
    downloaders: u32,
    /// The last reading, and its time.
    sent: f64,
    at: f64,
}

impl Uplink {
    /// The bits that a downloader would have had by `now`, had it been there from the start.
    pub fn sent_to_each(&self, now: f64) -> f64 {
        self.sent + self.rate_for_each() * (now - self.at)
    }

    pub fn rate_for_each(&self) -> f64 {
        self.rate / f64::from(self.downloaders.max(1))
    }

    pub fn rate_for_one_more(&self) -> f64 {
        self.rate / f64::from(self.downloaders + 1)
    }

    pub fn set_rate(&mut self, rate: f64, now: f64) {
        (self.sent, self.at, self.rate) = (self.sent_to_each(now), now, rate);
    }

    pub fn join(&mut self, now: f64) {
        self.set_rate(self.rate, now);
        self.downloaders += 1;
    }

    pub fn leave(&mut self, now: f64) {
        self.set_rate(self.rate, now);
        self.downloaders -= 1;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_second_downloader_slows_the_first() {
        let mut uplink = Uplink::default();
        uplink.set_rate(100.0, 0.0);
        uplink.join(0.0);
        uplink.join(1.0);
        uplink.leave(3.0);
        uplink.set_rate(0.0, 4.0);
        assert_eq!(uplink.sent_to_each(9.0), 300.0);
    }
}
