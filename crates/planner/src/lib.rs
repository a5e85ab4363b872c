//! Cost and placement optimisers. Demand, ladders and prices come in as arguments; nothing here does I/O.
//!
//! | Module | Decides |
//! |---|---|
//! | [`paint`] | How many segments keep every rung, and how many only the top one |
//! | [`lyapunov`] | Slot by slot, whether to store a derived segment or transcode it on demand |
//! | [`dascache`] | Which node of a cache tree holds which object |
//! | [`joint`] | How a storage and a transcoding budget are split over nodes, and misses over paths |
//! | [`round`] | Both of the last two for a running tree, from its measured demand |
//! | [`placement`] | Which routers hold which slices ahead of demand |

pub mod dascache;
mod error;
pub mod joint;
mod ladder;
pub mod lyapunov;
pub mod paint;
pub mod placement;
pub mod plan;
mod popularity;
pub mod round;

pub use error::InvalidInput;
pub use ladder::{Ladder, Rung};
pub use popularity::Popularity;
