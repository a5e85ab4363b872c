//! Times what comes from the ISP node.

use std::sync::Arc;
use std::time::{Duration, Instant};

use hearth_http::body::Body;
use hearth_policy::SLICE_BYTES;
use hearth_policy::downlink::{Downlink, DownlinkGauge};
use hearth_policy::units::Rate;
use http_body_util::BodyExt;
use parking_lot::Mutex;

#[derive(Clone, Default)]
pub(crate) struct DownlinkMeter(Arc<Mutex<DownlinkGauge>>);

/// One body so far. It is recorded when dropped, whole or not.
struct Sample {
    meter: DownlinkMeter,
    is_hit: bool,
    began: Instant,
    bytes: u64,
    time: Duration,
}

impl Sample {
    fn add(&mut self, bytes: usize) {
        // Past its first slice, a body is read at the player's pace.
        if self.bytes < SLICE_BYTES as u64 {
            (self.bytes, self.time) = (self.bytes + bytes as u64, self.began.elapsed());
        }
    }
}

impl Drop for Sample {
    fn drop(&mut self) {
        let mut gauge = self.meter.0.lock();
        // A slow miss may show the origin, and not the line.
        if self.is_hit || Rate::of(self.bytes, self.time) > gauge.read().presumed_rate() {
            gauge.record_transfer(self.bytes, self.time);
        }
    }
}

impl DownlinkMeter {
    pub fn read(&self) -> Downlink {
        self.0.lock().read()
    }

    pub fn record_ping(&self, round_trip: Duration) {
        self.0.lock().record_ping(round_trip);
    }

    /// Times a body that has just begun.
    pub fn timed(&self, body: Body, is_hit: bool) -> Body {
        let mut sample = Sample {
            meter: self.clone(),
            is_hit,
            began: Instant::now(),
            bytes: 0,
            time: Duration::ZERO,
        };
        body.inspect_frame(move |frame| sample.add(frame.data_ref().map_or(0, |data| data.len())))
            .boxed_unsync()
    }
}
