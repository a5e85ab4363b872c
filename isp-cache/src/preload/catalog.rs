//! The slices that could be placed, in parts of a few minutes, with the demand for each. No I/O.

use std::collections::BTreeMap;
use std::time::Duration;

use foldhash::HashMap;
use hearth_overlay::preload::{ShortId, short};
use hearth_planner::placement::MAX_SLICES;
use hearth_planner::placement::estimates::{PART_LENGTH, faded};
use hearth_policy::shard::stable_hash;
use hearth_policy::units::Rate;
use serde::{Deserialize, Serialize};

use crate::sighting::{Sighting, Slice};

/// Slices noted at once: about 300 MiB of memory, and 2 TiB of video.
const MOST_SLICES: usize = 1 << 21;

/// A part that nobody has asked for in this long is forgotten, if it is placed and if it is not.
const IDLE_PLACED: Duration = Duration::from_secs(14 * 86_400);
const IDLE: Duration = Duration::from_secs(3 * 86_400);

/// What a slice takes on a router's disk beyond its bytes: its hashes, its name and half a block.
pub(super) const FILE_BYTES: u64 = 8 << 10;

pub(super) type PartKey = u64;

/// The table's name for a router.
pub(super) type Number = u32;

/// A bit for each slice of a part.
pub(super) type Mask = u128;

/// The time from `then_ms` to `now_ms`; none if the clock has been set back.
pub(super) fn since(then_ms: i64, now_ms: i64) -> Duration {
    Duration::from_millis(now_ms.saturating_sub(then_ms).max(0) as u64)
}

/// The positions of the bits that are set.
pub(super) fn bits(mut mask: Mask) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let at = (mask != 0).then(|| mask.trailing_zeros() as usize)?;
        mask &= mask - 1;
        Some(at)
    })
}

/// Some minutes of one rendition.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Part {
    pub title: String,
    pub bitrate: Option<Rate>,
    pub is_opening: bool,
    pub is_segments: bool,
    pub since_ms: i64,
    /// In the order first seen, which is the order of play. A position never changes.
    pub slices: Vec<Slice>,
    /// The orders that it belongs to, each with the viewers that it expects. Titles can share segments.
    pub orders: Vec<(String, f32)>,
    /// The routers that are to hold some of it, the longest serving first.
    pub holders: Vec<Number>,
    /// What this node's cache has dropped.
    #[serde(skip)]
    pub lost: Mask,
    /// What this node is sending to a router.
    #[serde(skip)]
    pub sending: Mask,
    pub demand: Demand,
}

impl Part {
    pub fn is_ordered(&self) -> bool {
        !self.orders.is_empty()
    }

    /// The titles of the orders that it belongs to.
    pub fn ordered_as(&self) -> impl Iterator<Item = &str> {
        self.orders.iter().map(|(title, _)| title.as_str())
    }

    pub fn all(&self) -> Mask {
        Mask::MAX.checked_shr(MAX_SLICES - self.slices.len() as u32).unwrap_or(0)
    }

    pub fn bytes(&self, mask: Mask) -> u64 {
        bits(mask).filter_map(|at| self.slices.get(at)).map(|slice| u64::from(slice.bytes)).sum()
    }

    /// Viewings in the last day.
    pub fn requests(&self, now_ms: i64) -> f32 {
        self.demand.faded(now_ms) / self.slices.len().max(1) as f32
    }
}

/// One router's look-up of a slice.
#[derive(Debug, Clone)]
pub(crate) struct Asked {
    pub sighting: Sighting,
    pub asker: u32,
    pub area: u32,
    /// The routers that had it, for whomever.
    pub copies: u32,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Demand {
    lookups: f32,
    pub updated_ms: i64,
    /// The leading area, and by how many look-ups it leads all others together.
    area: (u32, u32),
    pub copies: u32,
    /// The last asker and what it asked for, so that its retries are not taken for viewers.
    #[serde(skip)]
    last: (u32, Mask),
}

impl Demand {
    fn faded(&self, now_ms: i64) -> f32 {
        faded(self.lookups, since(self.updated_ms, now_ms))
    }

    fn count(&mut self, asked: &Asked, bit: Mask, now_ms: i64) {
        let earlier = if self.last.0 == asked.asker { self.last.1 } else { 0 };
        self.last = (asked.asker, earlier | bit);
        if earlier & bit != 0 {
            return;
        }
        (self.lookups, self.updated_ms) = (self.faded(now_ms) + 1.0, now_ms);
        self.copies = asked.copies;
        self.area = match self.area {
            (area, lead) if area == asked.area => (area, lead.saturating_add(1)),
            (_, 0) => (asked.area, 1),
            (area, lead) => (area, lead - 1),
        };
    }

    /// The area that most of it comes from, if there is one.
    pub fn area(&self, now_ms: i64) -> Option<u32> {
        (self.area.1 as f32 * 4.0 > self.faded(now_ms).max(1.0)).then_some(self.area.0)
    }
}

/// Where a sighted slice now stands.
pub(super) struct Entered {
    pub part: PartKey,
    pub at: usize,
    /// Whether it has taken the place of an earlier version's.
    pub replaces: bool,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub(super) struct Catalog {
    pub parts: BTreeMap<PartKey, Part>,
    #[serde(skip)]
    places: HashMap<ShortId, (PartKey, u8)>,
}

impl Catalog {
    /// Makes what is not saved. A part that is over the limit is cut to it.
    pub fn reindex(&mut self) {
        for (key, part) in &mut self.parts {
            part.slices.truncate(MAX_SLICES as usize);
            let places = (0..).zip(&part.slices).map(|(at, slice)| (short(slice.id), (*key, at)));
            self.places.extend(places);
        }
    }

    pub fn place_of(&self, id: &ShortId) -> Option<(PartKey, u8)> {
        self.places.get(id).copied()
    }

    /// Notes a slice; `None` if the catalog is full.
    pub fn enter(&mut self, sighting: &Sighting, now_ms: i64) -> Option<Entered> {
        let Sighting { slice, title, rendition, start_seconds, .. } = sighting;
        if let Some(&(part, at)) = self.places.get(&short(slice.id)) {
            self.parts.get_mut(&part)?.lost &= !(1 << at);
            return Some(Entered { part, at: at.into(), replaces: false });
        }
        (self.places.len() < MOST_SLICES).then_some(())?;
        let window = start_seconds / PART_LENGTH.as_secs();
        let mut key = stable_hash(format!("{title}\n{rendition}\n{window}").as_bytes());
        let mut is_opening = window == 0;
        loop {
            let part = self.parts.entry(key).or_insert_with(|| Part {
                title: title.clone(),
                bitrate: sighting.bitrate,
                is_opening,
                is_segments: sighting.is_segment,
                since_ms: now_ms,
                ..Part::default()
            });
            let earlier =
                part.slices.iter().position(|it| it.index == slice.index && it.key == slice.key);
            let at = earlier.unwrap_or(part.slices.len());
            if at < MAX_SLICES as usize {
                match part.slices.get_mut(at) {
                    Some(old) => {
                        _ = self.places.remove(&short(std::mem::replace(old, slice.clone()).id))
                    }
                    None => part.slices.push(slice.clone()),
                }
                part.lost &= !(1 << at);
                self.places.insert(short(slice.id), (key, at as u8));
                return Some(Entered { part: key, at, replaces: earlier.is_some() });
            }
            (key, is_opening) = (stable_hash(&key.to_be_bytes()), false);
        }
    }

    /// Counts a look-up of the slice that has been `entered`.
    pub fn count(&mut self, entered: &Entered, asked: &Asked, now_ms: i64) {
        if let Some(part) = self.parts.get_mut(&entered.part) {
            part.demand.count(asked, 1 << entered.at, now_ms);
        }
    }

    pub fn remove(&mut self, key: PartKey) -> Option<Part> {
        let part = self.parts.remove(&key)?;
        part.slices.iter().for_each(|slice| _ = self.places.remove(&short(slice.id)));
        Some(part)
    }

    /// The parts that are no longer worth their memory: the long unwatched, and the least watched
    /// of those not placed while the catalog is nearly full.
    pub fn forgettable(&self, now_ms: i64) -> Vec<PartKey> {
        let mut over = self.places.len().saturating_sub(MOST_SLICES / 5 * 4);
        let mut parts: Vec<_> = self.parts.iter().filter(|(_, it)| !it.is_ordered()).collect();
        if over > 0 {
            parts.sort_by_cached_key(|(_, it)| {
                (!it.holders.is_empty(), it.requests(now_ms).to_bits())
            });
        }
        let goes = |(_, part): &(&PartKey, &Part)| {
            let longest = if part.holders.is_empty() { IDLE } else { IDLE_PLACED };
            let is_idle = since(part.demand.updated_ms, now_ms) > longest;
            let is_crowded_out = over > 0;
            over = over.saturating_sub(part.slices.len());
            is_idle || is_crowded_out
        };
        parts.into_iter().filter(goes).map(|(key, _)| *key).collect()
    }
}
