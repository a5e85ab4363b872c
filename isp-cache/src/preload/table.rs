//! What is to be on each router, and what is. No I/O: events and the time go in.

use std::collections::BTreeMap;
use std::time::Duration;

use foldhash::{HashMap, HashSet};
use hearth_overlay::PeerId;
use hearth_overlay::preload::{Room, ShortId};
use hearth_planner::placement::estimates::online_after;
use hearth_policy::shard::without_variant;
use hearth_policy::units::Rate;
use hearth_store::{Purge, Scope};
use serde::{Deserialize, Serialize};

use super::catalog::{Asked, Catalog, Entered, Mask, Number, Part, PartKey, since};
use super::router::{Filling, Listing, Router, Session, Stripe};
use crate::sighting::Sighting;

/// Routers remembered at once, in session or away.
const MOST_ROUTERS: usize = 1 << 17;

/// The most that a router is believed to have, so that none can draw all of a title's copies to itself.
const MOST_CAPACITY: u64 = 1 << 40;
const MOST_UPLINK: Rate = Rate::from_bits_per_second(50_000_000);

/// How slowly a router's uplink is taken to fall within a session.
const UPLINK_FALLS: Duration = Duration::from_secs(86_400);

/// An absent router's record tells for this long how often it is on, and that it has slices to drop.
const REMEMBERED: Duration = Duration::from_secs(28 * 86_400);

/// A router that has lost slices is asked what it has after this long, and not for each of them.
const RELIST_MS: i64 = 10_000;

/// A router that is only visiting from another node keeps that one's slices for this long.
const VISIT_MS: i64 = 3_600_000;

/// Bytes since the node started.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Totals {
    pub from_peers: u64,
    pub played: u64,
    pub wasted: u64,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub(super) struct Table {
    pub catalog: Catalog,
    pub routers: BTreeMap<Number, Router>,
    pub purged_through_ms: i64,
    pub sampled_ms: i64,
    #[serde(skip)]
    pub numbers: HashMap<PeerId, Number>,
    #[serde(skip)]
    pub totals: Totals,
    #[serde(skip)]
    pub last_serial: u64,
    /// Fills from this node that are under way.
    #[serde(skip)]
    pub sending: usize,
    /// Whether the routers have changed so that an order could be placed better.
    #[serde(skip)]
    pub has_news: bool,
    /// Whether the last round had more to place than room for it.
    #[serde(skip)]
    pub is_short: bool,
}

impl Table {
    /// Takes up a saved table. The time that the node was down is no router's absence.
    pub fn resume(&mut self, now_ms: i64) {
        self.catalog.reindex();
        let down_ms = now_ms.saturating_sub(std::mem::replace(&mut self.sampled_ms, now_ms));
        for (number, router) in &mut self.routers {
            router.seen_ms = router.seen_ms.saturating_add(down_ms).min(now_ms);
            router.planned_capacity = router.capacity;
            self.numbers.insert(router.peer, *number);
        }
    }

    pub fn session_of(&mut self, number: Number) -> Option<&mut Session> {
        self.routers.get_mut(&number)?.session.as_mut()
    }

    /// Takes in a router's offer. Returns its number, unless it has nothing to do with preloading.
    pub fn on_room(&mut self, peer: PeerId, area: u32, room: Room, now_ms: i64) -> Option<Number> {
        let number = match self.numbers.get(&peer) {
            Some(number) => *number,
            None if room == Room::default() || self.routers.len() >= MOST_ROUTERS => return None,
            None => self.add(peer),
        };
        let (capacity, uplink) = (room.capacity.min(MOST_CAPACITY), room.uplink.min(MOST_UPLINK));
        let (room, router) = (Room { capacity, uplink, ..room }, self.routers.get_mut(&number)?);
        // An owner who lowers the limit restarts the agent. Within a session, dips are the household's.
        if router.session.is_none() && room.uplink > Rate::ZERO || room.uplink > router.uplink {
            self.has_news |= room.uplink > router.uplink.times(1.5);
            router.uplink = room.uplink;
        }
        (router.capacity, router.area, router.seen_ms) = (room.capacity, area, now_ms);
        self.has_news |=
            room.capacity.abs_diff(router.planned_capacity) > router.planned_capacity / 8;
        let listing =
            Listing::Due { at_ms: if router.is_used { now_ms } else { now_ms + VISIT_MS } };
        self.has_news |= router.session.is_none();
        let session =
            router.session.get_or_insert_with(|| Session { listing, ..Session::default() });
        let earlier = std::mem::replace(&mut session.room, room);
        if room.held < earlier.held
            && let Listing::Answered { at_ms } = session.listing
        {
            session.listing = Listing::Due { at_ms: at_ms + RELIST_MS };
        }
        if room.is_paused && !earlier.is_paused {
            router.uplink = Rate::ZERO;
            self.relieve(number, |stripe| stripe.held);
        }
        if !room.is_open {
            self.end_fill(number);
        }
        Some(number)
    }

    fn add(&mut self, peer: PeerId) -> Number {
        let number = self.routers.last_key_value().map_or(0, |(last, _)| last + 1);
        self.routers.insert(number, Router::new(peer));
        self.numbers.insert(peer, number);
        number
    }

    /// A router has served `bytes` from what is placed on it, and these slices among them.
    pub fn on_played(&mut self, number: Number, bytes: u64, slices: &[ShortId]) {
        self.totals.played = self.totals.played.saturating_add(bytes);
        let Some(router) = self.routers.get_mut(&number) else { return };
        for (key, at) in slices.iter().filter_map(|id| self.catalog.place_of(id)) {
            router.stripes.entry(key).and_modify(|stripe| stripe.played |= 1 << at);
        }
    }

    pub fn on_leave(&mut self, number: Number, now_ms: i64) {
        self.end_fill(number);
        if let Some(router) = self.routers.get_mut(&number) {
            (router.session, router.seen_ms) = (None, now_ms);
        }
    }

    /// Samples who is online, and replaces the routers that have been away for longer than `away`.
    pub fn sample(&mut self, away: Duration, now_ms: i64) {
        let elapsed = since(std::mem::replace(&mut self.sampled_ms, now_ms), now_ms);
        let mut gone = Vec::new();
        for (number, router) in &mut self.routers {
            router.online = online_after(router.online, router.session.is_some(), elapsed);
            if let Some(session) = &router.session {
                let lower = router.uplink.less(session.room.uplink);
                router.uplink = router
                    .uplink
                    .less(lower.times(elapsed.div_duration_f64(UPLINK_FALLS).min(1.0)));
                router.seen_ms = now_ms;
            } else if since(router.seen_ms, now_ms) > away && !router.stripes.is_empty() {
                gone.push(*number);
            }
        }
        gone.into_iter().for_each(|number| self.relieve(number, |_| 0));
        self.routers.retain(|_, router| {
            let stays = !router.stripes.is_empty() || since(router.seen_ms, now_ms) < REMEMBERED;
            stays || self.numbers.remove(&router.peer).is_none()
        });
    }

    /// Leaves a router with what is `kept` of each stripe, so that the rest is placed elsewhere.
    pub fn relieve(&mut self, number: Number, kept: impl Fn(Stripe) -> Mask) {
        let stripes = self.routers.get(&number).map(|router| router.stripes.clone());
        for (key, stripe) in stripes.unwrap_or_default() {
            self.set_stripe(number, key, kept(stripe), Listing::NOW);
            if let Some(part) = self.catalog.parts.get_mut(&key).filter(|_| kept(stripe) == 0) {
                part.holders.retain(|holder| *holder != number);
            }
        }
        self.has_news = true;
    }

    /// Changes what a router is to hold of a part, and `when` it is told. The part's `holders` are the caller's to keep.
    pub fn set_stripe(&mut self, number: Number, key: PartKey, wanted: Mask, when: Listing) {
        let Some(router) = self.routers.get_mut(&number) else { return };
        let old = router.stripes.get(&key).copied().unwrap_or_default();
        if old.wanted == wanted {
            return;
        }
        if let Some(part) = self.catalog.parts.get(&key) {
            self.totals.wasted += part.bytes(old.held & !wanted & !old.played);
        }
        match wanted {
            0 => router.stripes.remove(&key),
            _ => router.stripes.insert(
                key,
                Stripe { wanted, held: old.held & wanted, played: old.played & wanted },
            ),
        };
        router.is_used = true;
        self.relist(number, when);
    }

    fn relist(&mut self, number: Number, when: Listing) {
        self.end_fill(number);
        let Some(session) = self.session_of(number) else { return };
        let may_wait = matches!(session.listing, Listing::Answered { .. } | Listing::WhenOpen);
        session.listing = if may_wait { when } else { Listing::NOW };
    }

    /// Frees what a router's fill has taken up, and returns it.
    pub fn end_fill(&mut self, number: Number) -> Option<Filling> {
        let filling = self.session_of(number)?.filling.take()?;
        match filling.source {
            Some(source) => self.session_of(source).into_iter().for_each(|it| it.is_source = false),
            None => {
                self.sending -= 1;
                let part = self.catalog.parts.get_mut(&filling.part);
                part.into_iter().for_each(|part| part.sending &= !(1 << filling.at));
            }
        }
        Some(filling)
    }

    pub fn enter(&mut self, sighting: &Sighting, now_ms: i64) -> Option<Entered> {
        let entered = self.catalog.enter(sighting, now_ms)?;
        let part = self.catalog.parts.get(&entered.part).filter(|_| entered.replaces);
        for number in part.map(|part| part.holders.clone()).unwrap_or_default() {
            let router = self.routers.get_mut(&number);
            let stripe = router.and_then(|router| router.stripes.get_mut(&entered.part));
            if let Some(stripe) = stripe {
                stripe.held &= !(1 << entered.at);
                stripe.played &= !(1 << entered.at);
            }
            self.relist(number, Listing::NOW);
        }
        Some(entered)
    }

    pub fn on_asked(&mut self, asked: &Asked, now_ms: i64) {
        if let Some(entered) = self.enter(&asked.sighting, now_ms) {
            self.catalog.count(&entered, asked, now_ms);
        }
    }

    /// Forgets parts, and takes them off the routers. Returns the orders that they belonged to.
    pub fn remove_where(&mut self, goes: impl Fn(&Part) -> bool) -> HashSet<String> {
        let keys = self.catalog.parts.iter().filter(|(_, part)| goes(part)).map(|(key, _)| *key);
        let keys: Vec<_> = keys.collect();
        // A router that the plan has moved them away from may not have been told yet.
        let sessions = self.routers.values_mut().filter_map(|router| router.session.as_mut());
        for session in sessions.filter(|it| !keys.is_empty() && it.listing == Listing::WhenOpen) {
            session.listing = Listing::NOW;
        }
        let parts = keys.into_iter().filter_map(|key| self.remove(key));
        parts.flat_map(|part| part.orders).map(|(title, _)| title).collect()
    }

    pub fn remove(&mut self, key: PartKey) -> Option<Part> {
        for number in self.catalog.parts.get(&key)?.holders.clone() {
            self.set_stripe(number, key, 0, Listing::NOW);
        }
        self.catalog.remove(key)
    }
}

/// Whether `purge` names `title` or any of `keys`, known since `since_ms`.
pub(super) fn is_purged<'a>(
    purge: &Purge,
    (title, since_ms): (&'a str, i64),
    keys: impl Iterator<Item = &'a str>,
) -> bool {
    let mut names = keys.map(without_variant).chain([title]);
    since_ms <= purge.at_ms
        && match &purge.scope {
            Scope::Key(name) | Scope::Title(name) => names.any(|key| key == name),
            Scope::Prefix(prefix) => names.any(|key| key.starts_with(prefix)),
        }
}
