//! What the table knows of one router.

use std::collections::BTreeMap;

use hearth_overlay::PeerId;
use hearth_overlay::preload::Room;
use hearth_planner::placement::estimates::FIRST_ONLINE;
use hearth_policy::units::Rate;
use serde::{Deserialize, Serialize};

use super::catalog::{Mask, Number, PartKey};

/// A router's share of a part.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Stripe {
    pub wanted: Mask,
    pub held: Mask,
    /// What it has served to a viewer.
    pub played: Mask,
}

/// A router whose owner has consented.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Router {
    pub peer: PeerId,
    pub capacity: u64,
    pub uplink: Rate,
    pub area: u32,
    pub online: f32,
    pub seen_ms: i64,
    /// Whether this node has ever placed anything on it.
    pub is_used: bool,
    pub stripes: BTreeMap<PartKey, Stripe>,
    /// Its capacity at the last round.
    #[serde(skip)]
    pub planned_capacity: u64,
    #[serde(skip)]
    pub session: Option<Session>,
}

/// Whether a router knows what to keep, and the table what it has.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Listing {
    Due {
        at_ms: i64,
    },
    /// Due once the router can fill. Until then, what the plan has moved away is still of use there.
    WhenOpen,
    Sent {
        serial: u64,
        at_ms: i64,
    },
    Answered {
        at_ms: i64,
    },
}

/// A slice on its way to a router.
#[derive(Debug, Clone, Copy)]
pub(super) struct Filling {
    pub serial: u64,
    pub part: PartKey,
    pub at: usize,
    /// With none, this node.
    pub source: Option<Number>,
    pub since_ms: i64,
}

#[derive(Debug, Default)]
pub(super) struct Session {
    pub room: Room,
    pub can_be_dialled: bool,
    pub listing: Listing,
    /// Whether it has been told that room is short.
    pub knows_shortage: bool,
    pub filling: Option<Filling>,
    /// Whether another router is filling from it.
    pub is_source: bool,
    /// Fills that have failed in a row.
    pub failures: u8,
    /// Until when it is given nothing new.
    pub stuck_until_ms: i64,
    /// When it is next looked at; never while it lacks nothing.
    pub next_ms: i64,
}

impl Router {
    pub fn new(peer: PeerId) -> Self {
        Self {
            peer,
            capacity: 0,
            uplink: Rate::ZERO,
            area: 0,
            online: FIRST_ONLINE,
            seen_ms: 0,
            is_used: false,
            stripes: BTreeMap::new(),
            planned_capacity: 0,
            session: None,
        }
    }

    /// Its session, if viewers can get what it holds.
    pub fn serving(&self) -> Option<&Session> {
        self.session.as_ref().filter(|session| !session.room.is_paused)
    }
}

impl Listing {
    pub const NOW: Self = Self::Due { at_ms: 0 };
}

impl Default for Listing {
    fn default() -> Self {
        Self::NOW
    }
}

impl Session {
    /// Whether it can take part in a fill, at either end.
    pub fn is_ready(&self) -> bool {
        self.room.is_open && matches!(self.listing, Listing::Answered { .. })
    }
}
