//! Paces uploads: governor keeps the rate, and a fair lock makes the downloaders take turns.

use std::num::NonZeroU32;
use std::time::Duration;

use governor::clock::Clock;
use governor::{DefaultDirectRateLimiter, Quota, RateLimiter};
use hearth_policy::units::Rate;
use tokio::sync::Mutex;

/// governor's unit. Its intervals are whole nanoseconds, too coarse for single bytes.
const CELL: usize = 64;

/// What fills one packet, with the framing of noise and yamux.
const PACKET: usize = 22 * CELL;

/// Pieces last about this long at the limit, so that none stands long in the modem's queue.
const PIECE_TIME: Duration = Duration::from_millis(5);

/// What may be saved up: enough to ride out a late timer, and half a percent of five seconds.
const BURST_TIME: Duration = Duration::from_millis(25);

/// On a line it all goes into the modem's queue at once.
const BURST_TIME_ON_A_LINE: Duration = Duration::from_millis(8);

struct Bucket {
    rate: Rate,
    piece: usize,
    governor: DefaultDirectRateLimiter,
}

fn cells(bytes: usize) -> NonZeroU32 {
    NonZeroU32::new(bytes.div_ceil(CELL) as u32).unwrap_or(NonZeroU32::MIN)
}

impl Bucket {
    fn new(rate: Rate, burst_time: Duration, empty: bool) -> Option<Self> {
        let bytes_in =
            |time: Duration| (rate.bytes_per_second() * time.as_secs_f64()).min(1e9) as usize;
        let piece = (bytes_in(PIECE_TIME) / PACKET).clamp(1, 46) * PACKET;
        let burst = cells(bytes_in(burst_time).max(piece + piece / 4));
        let quota = Quota::with_period(rate.time_for(CELL as u64) + Duration::from_nanos(1))?
            .allow_burst(burst);
        let governor = RateLimiter::direct(quota);
        if empty {
            let _ = governor.check_n(burst);
        }
        Some(Self { rate, piece, governor })
    }
}

#[derive(Default)]
pub(super) struct Limiter(Mutex<Option<Bucket>>);

impl Limiter {
    /// Waits for a turn, and returns how many of `wanted` bytes may be sent; `None` if the rate is zero.
    pub async fn take(
        &self,
        wanted: usize,
        rate: impl FnOnce() -> Rate,
        on_a_line: bool,
    ) -> Option<usize> {
        let mut bucket = self.0.lock().await;
        let rate = Some(rate()).filter(|rate| *rate > Rate::ZERO)?;
        // A governor's rate is fixed, and a new one starts full: each change would let a burst through.
        if bucket.as_ref().is_none_or(|bucket| bucket.rate != rate) {
            let burst_time = if on_a_line { BURST_TIME_ON_A_LINE } else { BURST_TIME };
            *bucket = Bucket::new(rate, burst_time, bucket.is_some());
        }
        let Bucket { piece, governor, .. } = bucket.as_ref()?;
        let allowed = wanted.min(*piece);
        while let Err(not_yet) = governor.check_n(cells(allowed)).ok()? {
            tokio::time::sleep(not_yet.wait_time_from(governor.clock().now())).await;
        }
        Some(allowed)
    }
}
