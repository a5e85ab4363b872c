//! Where bytes came from.

use std::ops::{Add, Sub};

use anyhow::Result;
use serde::Serialize;

use crate::rig::Status;

/// A figure for each source of video.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub struct Tiers<T> {
    /// The router's own cache.
    pub local: T,
    /// Neighbours.
    pub peer: T,
    /// The ISP's cache.
    pub isp: T,
    /// The origin, through the ISP node or past it.
    pub origin: T,
}

/// The tiers' names for people, in the order of [`Tiers::all`].
pub const TIER_NAMES: [&str; 4] = ["Own cache", "Neighbours", "ISP cache", "Origin"];

impl<T: Copy> Tiers<T> {
    /// The figures from the nearest source to the farthest.
    pub fn all(self) -> [T; 4] {
        [self.local, self.peer, self.isp, self.origin]
    }

    fn join<U>(self, other: Self, join: impl Fn(T, T) -> U) -> Tiers<U> {
        Tiers {
            local: join(self.local, other.local),
            peer: join(self.peer, other.peer),
            isp: join(self.isp, other.isp),
            origin: join(self.origin, other.origin),
        }
    }
}

impl Tiers<u64> {
    /// The bytes that a daemon has delivered to players.
    pub fn delivered(status: &Status) -> Result<Self> {
        let bytes = |tier| status.count(&format!("bytes.{tier}"));
        Ok(Self {
            local: bytes("local")?,
            peer: bytes("peer")?,
            isp: bytes("isp")?,
            origin: bytes("origin")?,
        })
    }

    /// The sum of all tiers.
    pub fn total(self) -> u64 {
        self.all().iter().sum()
    }

    /// Each tier's fraction of the total.
    pub fn shares(self) -> Tiers<f64> {
        self.join(self, |bytes, _| bytes as f64 / self.total().max(1) as f64)
    }
}

impl Add for Tiers<u64> {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        self.join(other, u64::saturating_add)
    }
}

impl Sub for Tiers<u64> {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        self.join(other, u64::saturating_sub)
    }
}
