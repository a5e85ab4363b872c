//! The Hearth tracker and cache for ISPs.

mod admin;
pub mod cli;
mod cluster;
pub mod config;
mod links;
mod lookup;
mod manual;
mod node;
mod prefixes;
mod purges;
mod roster;
mod session;
mod status;
mod transcode;
