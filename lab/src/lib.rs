//! The `hearth` command: a demo, a testbed of real daemons, a simulator and a planner.

pub mod cli;
mod command;
mod compat;
mod demo;
pub mod input;
pub mod link_rate;
mod nodes;
pub mod plan;
pub mod progress;
mod random;
pub mod report;
pub mod rig;
pub mod settings;
pub mod sim;
pub mod table;
mod testbed;
pub mod tiers;
