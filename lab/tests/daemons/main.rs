//! The commands of `hearth` that run real daemons.

mod demo;
mod scratch;
mod testbed;
