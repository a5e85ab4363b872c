//! HTTP as both daemons speak it: the rules of a shared cache, free of I/O, and the server.

pub mod body;
pub mod clock;
#[doc(hidden)]
pub mod compat;
mod failure;
pub mod metrics;
pub mod rules;
pub mod server;
pub mod tasks;

pub use failure::Failure;
