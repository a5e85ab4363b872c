//! Swarm registry and the decision to assist.
//!
//! All of it is soft state, which the agents rebuild after a restart, and none of it does I/O.

mod demand;
mod holders;
mod registry;
mod swarms;

pub use registry::{Experience, Rules, Tracker, Want};
pub use swarms::{SwarmView, Swarms};
