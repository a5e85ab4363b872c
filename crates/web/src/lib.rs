//! The HTTP cache, configuration and status that both daemons share.
//!
//! A [`gateway::Gateway`] answers players from a [`cache::Cache`], which fills itself from an
//! [`upstream::Upstream`]: the origins on the ISP node, and on a router the ISP node first. A router
//! also gives its cache [`cache::Neighbours`].

pub mod body;
pub mod cache;
pub mod catalog;
pub mod clock;
pub mod config;
pub mod control;
pub mod daemon;
mod failure;
pub mod gateway;
pub mod isp_client;
pub mod origin;
pub mod page;
pub mod rules;
pub mod server;
pub mod status;
pub mod upstream;

pub use failure::Failure;
