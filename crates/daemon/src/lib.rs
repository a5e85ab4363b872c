//! What every daemon has: a configuration file, signals, a log, ports, a status and a page.

pub mod config;
pub mod control;
pub mod local_time;
pub mod page;
pub mod ports;
pub mod process;
pub mod status;
