//! What the agent asks of its ISP: the tracker's answers, and bytes from its caches.

mod downlink;
mod nodes;
mod tracker;
mod upstream;

pub(crate) use downlink::DownlinkMeter;
pub(crate) use nodes::{IspNodes, dial, dial_any};
pub(crate) use tracker::TrackerClient;
pub(crate) use upstream::IspUpstream;
