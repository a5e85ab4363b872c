//! How fast an origin delivers video: measured by whoever fetches from it, and told to agents.

use std::sync::Arc;
use std::time::{Duration, Instant};

use hearth_http::body::Body;
use hearth_http::rules::headers::{set, text};
use hearth_policy::SLICE_BYTES;
use hearth_policy::pacing::{Gauge, Speed};
use hearth_policy::units::Rate;
use http::{HeaderMap, HeaderName};
use http_body_util::BodyExt;
use parking_lot::Mutex;

use super::Origin;

/// On the ISP's replies to agents: the origin's latency in milliseconds and its rate in bit/s.
const SPEED_HEADER: HeaderName = HeaderName::from_static("hearth-origin-speed");

#[derive(Debug)]
pub(super) struct Speedometer {
    gauge: Mutex<Gauge>,
    started: Instant,
}

impl Default for Speedometer {
    fn default() -> Self {
        Self { gauge: Mutex::default(), started: Instant::now() }
    }
}

impl Origin {
    pub fn speed(&self) -> Option<Speed> {
        self.speedometer.gauge.lock().speed(self.speedometer.started.elapsed())
    }

    /// Times a body of `length` bytes that was asked for at `asked` and has just begun.
    pub fn timed(self: &Arc<Self>, body: Body, length: u64, asked: Instant) -> Body {
        let (origin, latency, began) = (self.clone(), asked.elapsed(), Instant::now());
        // Past its first slice, a body is read at the player's pace and not the origin's.
        let (timed, mut seen) = (length.min(SLICE_BYTES as u64), 0);
        let count = move |frame: &hyper::body::Frame<bytes::Bytes>| {
            let before = seen;
            seen += frame.data_ref().map_or(0, |data| data.len() as u64);
            if before < timed && seen >= timed {
                let Speedometer { gauge, started } = &origin.speedometer;
                let speed = Speed { latency, rate: Rate::of(seen, began.elapsed()) };
                gauge.lock().record(speed, started.elapsed());
            }
        };
        body.inspect_frame(count).boxed_unsync()
    }

    /// Adds its speed to a reply for an agent.
    pub fn tell_speed(&self, reply: &mut HeaderMap) {
        if let Some(Speed { latency, rate }) = self.speed() {
            set(reply, SPEED_HEADER, format!("{} {}", latency.as_millis(), rate.bits_per_second()));
        }
    }

    /// Takes its speed out of a reply from the ISP.
    pub fn hear_speed(&self, reply: &mut HeaderMap) {
        let speed = text(reply, SPEED_HEADER).and_then(|text| {
            let (latency, rate) = text.split_once(' ')?;
            let latency = Duration::from_millis(latency.parse().ok()?);
            Some(Speed { latency, rate: Rate::from_bits_per_second(rate.parse().ok()?) })
        });
        reply.remove(SPEED_HEADER);
        if let Some(speed) = speed {
            self.speedometer.gauge.lock().replace(speed, self.speedometer.started.elapsed());
        }
    }
}
