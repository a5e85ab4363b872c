//! The Hearth daemon for home routers.

mod agent;
mod certificate;
pub mod cli;
pub mod config;
mod disk;
mod doctor;
mod download;
mod isp;
mod neighbours;
mod output;
mod preload;
mod session;
mod settings;
mod spread;
mod status;
mod uci;
mod upload;
mod viewing;
