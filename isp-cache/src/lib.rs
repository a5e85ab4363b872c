//! The Hearth tracker and cache for ISPs.

mod access_log;
mod admin;
mod advice;
mod challenges;
pub mod cli;
mod client;
mod cluster;
pub mod config;
mod delivery;
mod explain;
mod home_https;
mod homes;
mod links;
mod losses;
mod manual;
mod node;
mod players;
mod prefixes;
mod preload;
mod purges;
mod session_table;
mod sighting;
mod status;
mod steering;
mod target;
mod tracker;
mod transcode;
