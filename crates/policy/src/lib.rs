//! Hearth's decisions, free of I/O, clocks and unseeded randomness.
//!
//! The daemons and the simulator feed events and the time in, and act on what comes out.

pub mod choice;
mod compat;
pub mod downlink;
pub mod eviction;
pub mod head;
mod meter;
pub mod networks;
pub mod origin;
pub mod pacing;
pub mod playhead;
pub mod preload;
pub mod quality;
pub mod quota;
mod round_trip;
mod rules;
pub mod schedule;
pub mod shard;
pub mod spread;
pub mod tier;
pub mod token_bucket;
pub mod units;
pub mod uplink;

#[doc(hidden)]
pub use compat::{allowance, shelf};
pub use rules::{Eviction, Policy, Theta};

/// A point in time, as the time since any fixed start. Never a date: routers boot with a wrong clock.
pub type Moment = std::time::Duration;

/// The unit of verification and of striping.
pub const GROUP_BYTES: usize = 16 << 10;

/// The unit of caching and tracking. Its 128 groups fit one `u128` bit set.
pub const SLICE_BYTES: usize = 128 * GROUP_BYTES;
