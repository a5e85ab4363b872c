//! Routers sharing with each other, with the ISP node behind them.

mod config;
mod faults;
mod guest;
mod hints;
mod playback;
mod reach;
mod released;
mod storage;
mod theta;
mod trust;

use hearth_tests::swarm::*;
use hearth_tests::*;
