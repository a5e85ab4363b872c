//! Keeps a session with an ISP node, and passes what the node says to the parts that it concerns.

mod connect;
mod control;
mod heartbeat;
mod purge;
mod saved;

pub(crate) use connect::Connector;
pub(crate) use control::Control;
pub(crate) use heartbeat::Heartbeat;
pub(crate) use saved::SavedState;
