//! The Hearth daemon for home routers.

mod agent;
pub mod cli;
pub mod config;
mod disk;
mod doctor;
mod download;
mod isp;
mod memory;
mod neighbours;
mod spread;
mod status;
mod uci;
mod upload;
mod viewing;
