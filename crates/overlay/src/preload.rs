//! The messages by which the ISP node places slices on a router.
//!
//! The node says what to keep, and the router which of that it has. The node then orders what is
//! missing, one slice at a time. So either side can restart at any point.

use std::net::SocketAddr;

use hearth_policy::units::Rate;
use hearth_store::SliceId;
use libp2p::PeerId;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use crate::grant::Grant;

/// The most slices placed on one router. Their list fits a message.
pub const MAX_PLACED: usize = 1 << 16;

/// The start of a slice's id, which tells it from all others that a node knows.
pub type ShortId = [u8; 8];

/// What stands for `id` in a list of slices to keep.
pub fn short(id: SliceId) -> ShortId {
    std::array::from_fn(|at| id.0[at])
}

/// From an agent.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Report {
    /// Sent as a session begins, when it changes, and once a minute.
    Room(Room),
    /// Answers `Keep` with a bit for each slice that it has, from the lowest bit of the first byte on.
    Holding { serial: u64, bits: ByteBuf },
    /// Answers `Fill`.
    Filled { serial: u64, is_stored: bool },
    /// The bytes that viewers have got from placed slices since the last such message, and the slices' short ids.
    Played { bytes: u64, slices: ByteBuf },
}

/// What a router offers.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Room {
    /// The most bytes that it would hold for others. A router without consent offers the default room.
    pub capacity: u64,
    /// Those that it holds.
    pub held: u64,
    /// The rate at which it uploads.
    pub uplink: Rate,
    /// Whether it is within its hours, and its household is not downloading.
    pub is_open: bool,
    /// Whether its quota keeps it from uploading, for days perhaps.
    pub is_paused: bool,
}

/// From the node. A list or a fill ends the fill under way.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Order {
    /// All that it is to hold for others, as sorted short ids. It deletes the rest.
    Keep { serial: u64, slices: ByteBuf },
    /// Whether the node has more to place than its routers have room for.
    Shortage(bool),
    /// A slice to fetch.
    Fill { serial: u64, fill: Box<Fill> },
}

/// One slice, and where to get it. No token or header of the title reaches a router.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Fill {
    /// Its id.
    pub id: SliceId,
    /// Its object's key.
    pub key: String,
    /// Its number there.
    pub index: u32,
    /// Its bytes.
    pub length: u32,
    /// The title that it is purged with.
    pub title: String,
    /// The neighbour that has it, and where that is dialled. With none, the node sends it.
    pub holder: Option<(PeerId, Vec<SocketAddr>)>,
    /// What to show the neighbour.
    pub grant: Grant,
}
