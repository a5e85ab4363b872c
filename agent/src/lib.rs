//! The Hearth daemon for home routers.

mod agent;
pub mod cli;
pub mod config;
mod download;
mod isp;
mod memory;
mod neighbours;
mod spread;
mod status;
mod upload;
mod viewing;
