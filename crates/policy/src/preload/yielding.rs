//! Whether the household is downloading, so that filling has to wait.

use std::time::Duration;

use crate::Moment;
use crate::units::Rate;

/// Less than this is chatter, or the error of counting our own bytes group by group.
const CHATTER: Rate = Rate::from_bits_per_second(400_000);

/// Longer than a player waits between two segments.
const QUIET: Duration = Duration::from_secs(10);

/// Reads the signs of a household that is downloading.
#[derive(Debug, Default)]
pub struct Yielding {
    until: Moment,
    was_busy: bool,
}

impl Yielding {
    /// Takes in what the WAN has `sent` and `received` since the last call, while filling at `own`.
    pub fn on_reading(&mut self, own: Rate, (sent, received): (Rate, Rate), now: Moment) {
        // Our headers, and acknowledgements of uploads, are not the household's.
        let is_busy = received.less(own.times(1.15)).less(sent.times(0.05)) > CHATTER;
        // One reading alone may be our own bytes, not yet read from the socket.
        if std::mem::replace(&mut self.was_busy, is_busy) && is_busy {
            self.on_download(now);
        }
    }

    /// The household is downloading.
    pub fn on_download(&mut self, now: Moment) {
        self.until = now + QUIET;
    }

    /// Whether filling has to wait.
    pub fn is_yielding(&self, now: Moment) -> bool {
        now < self.until
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_sustained_traffic_beside_our_own_is_the_households() {
        let mbit = |rate: u64| Rate::from_bits_per_second(rate * 1_000_000);
        let mut yielding = Yielding::default();
        // Filling alone, feeding a neighbour, one late reading, then a download beside the fill.
        let readings = [(20, 1, 22), (20, 1, 22), (0, 40, 2), (0, 40, 2), (0, 0, 5), (5, 0, 5)];
        let download = [(10, 1, 22), (10, 1, 22)];
        for (second, (own, sent, received)) in (0..).zip(readings.into_iter().chain(download)) {
            let now = Duration::from_secs(second);
            yielding.on_reading(mbit(own), (mbit(sent), mbit(received)), now);
            assert_eq!(yielding.is_yielding(now), second == 7, "{second}");
        }
        assert!(!yielding.is_yielding(Duration::from_secs(7) + QUIET));
    }
}
