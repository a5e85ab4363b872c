//! The ISP node as a transcoder, with real ffmpeg and real players.

#[path = "../players/browser.rs"]
mod browser;
mod faults;
mod playing;
mod refusals;
mod stage;
mod strategies;
mod versions;
