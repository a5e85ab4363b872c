//! How the planner's inputs follow from what has been seen. The node and the simulator estimate alike.

use std::time::Duration;

const DAY: Duration = Duration::from_secs(86_400);

/// A part's length: long enough for a viewer to dial its routers once, and short enough to tell what is watched.
pub const PART_LENGTH: Duration = Duration::from_secs(240);

/// The segments that an agent fetches at once.
pub const SEGMENTS_AT_ONCE: u32 = 3;

/// By default, the time between two rounds, and that after which an absent router is replaced.
pub const INTERVAL: Duration = Duration::from_secs(3600);
/// See [`INTERVAL`].
pub const AWAY: Duration = Duration::from_secs(6 * 3600);

/// What a new router is taken to be online, until a week of samples says otherwise.
pub const FIRST_ONLINE: f32 = 0.9;

/// A day's viewing at its peak, against its mean.
const PEAK: f32 = 4.0;

/// What is left of a count of requests after `elapsed`. A steady count settles at the requests of a day.
pub fn faded(requests: f32, elapsed: Duration) -> f32 {
    requests * (-elapsed.div_duration_f32(DAY)).exp()
}

/// The viewers at once at the peak, of something of this `length` with so many `requests` a day.
pub fn peak_viewers(requests: f32, length: Duration) -> f32 {
    PEAK * requests * length.div_duration_f32(DAY)
}

/// A router's share of the time online, after a sample that stands for `elapsed`.
pub fn online_after(online: f32, is_on: bool, elapsed: Duration) -> f32 {
    let weight = elapsed.div_duration_f64(7 * DAY).min(1.0);
    (f64::from(online) + weight * (f64::from(u8::from(is_on)) - f64::from(online))) as f32
}
