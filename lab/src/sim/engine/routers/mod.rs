//! The routers: their caches, their comings and goings, and what they tell the tracker.

mod placed;

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};
use std::net::Ipv4Addr;

use fastrand::Rng;
use hearth_policy::eviction::{EvictionIndex, StableMap};
use hearth_policy::units::Rate;
use hearth_policy::{Eviction, spread};
use hearth_tracker::Tracker;
use placed::list_holder;

use super::uplink::Uplink;
use super::{Home, Network, Viewing, bits, moment};
use crate::random::exponential;

/// Routers are on and off for exponential times with these means, in seconds. They keep their disks.
#[derive(Debug, Clone, Copy)]
pub struct Churn {
    /// The mean time on.
    pub uptime: f64,
    /// The mean time off.
    pub downtime: f64,
}

/// An eviction index's key: the content, and the second of its title at which it begins.
#[derive(Debug, Clone, Copy)]
struct Piece(u64, u32);

impl PartialEq for Piece {
    fn eq(&self, other: &Self) -> bool {
        self.0 == other.0
    }
}

impl Eq for Piece {}

impl std::hash::Hash for Piece {
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        self.0.hash(state);
    }
}

struct Router {
    /// What the household watched.
    cache: EvictionIndex<Piece>,
    /// What it holds for others, with the bytes fetched for each that no viewer has had yet.
    placed: BTreeMap<u64, u64>,
    uplink: Rate,
    shared: Uplink,
    on: bool,
    switched_at: f64,
    switches_at: f64,
    next_rated: usize,
}

impl Router {
    /// The copies to ask advice on. Like an agent, it takes the next to go, the newest and one in rotation, and only
    /// once it is half full, so most advice on a large cache is stale.
    fn due_for_rating(&mut self) -> [Option<Piece>; 3] {
        let cache = &self.cache;
        if cache.used() <= cache.capacity() / 2 {
            return [None; 3];
        }
        self.next_rated = (self.next_rated + 1) % cache.len();
        let mut order = cache.in_eviction_order().map(|(piece, _)| piece);
        [order.next(), order.next_back(), cache.key_at(self.next_rated).filter(|_| cache.len() > 2)]
    }
}

pub(super) struct Routers {
    pub tracker: Tracker<u32, u64>,
    all: Vec<Router>,
    /// For placed content, the routers that are on and hold it.
    placed_on: StableMap<u64, Vec<u32>>,
    /// The bytes that were placed and dropped again with no viewer.
    dropped_unplayed: u64,
    eviction: Eviction,
    churn: Option<Churn>,
    switches: BinaryHeap<Reverse<(u64, u32)>>,
    rng: Rng,
}

impl Routers {
    pub fn new(network: &Network) -> Self {
        let mut routers = Self {
            tracker: Tracker::new(network.rules),
            all: Vec::with_capacity(network.routers.len()),
            placed_on: StableMap::default(),
            dropped_unplayed: 0,
            eviction: network.eviction,
            churn: network.churn,
            switches: BinaryHeap::new(),
            rng: Rng::with_seed(network.seed).fork(),
        };
        for (&Home { uplink, capacity }, id) in network.routers.iter().zip(0..) {
            let cache = EvictionIndex::new(capacity);
            routers.all.push(Router {
                cache,
                placed: BTreeMap::new(),
                uplink,
                shared: Uplink::default(),
                on: false,
                switched_at: 0.0,
                switches_at: f64::INFINITY,
                next_rated: 0,
            });
            let on = network.churn.is_none_or(|churn| {
                routers.rng.f64() * (churn.uptime + churn.downtime) < churn.uptime
            });
            routers.switch(id, on, 0.0);
        }
        routers
    }

    pub fn churn_until(&mut self, now: f64) {
        while let Some(&Reverse((bits, id))) =
            self.switches.peek().filter(|next| f64::from_bits(next.0.0) <= now)
        {
            self.switches.pop();
            self.switch(id, !self.all[id as usize].on, f64::from_bits(bits));
        }
    }

    pub fn switches_at(&self, holder: u32) -> f64 {
        self.all[holder as usize].switches_at
    }

    pub fn is_on(&self, id: u32) -> bool {
        self.all[id as usize].on
    }

    /// Since when the router has been off, if it is.
    pub fn off_since(&self, id: u32) -> Option<f64> {
        let router = &self.all[id as usize];
        (!router.on).then_some(router.switched_at)
    }

    pub fn uplink_rate(&self, id: u32) -> Rate {
        self.all[id as usize].uplink
    }

    pub fn uplink(&self, id: u32) -> &Uplink {
        &self.all[id as usize].shared
    }

    /// Gives `downloader` an even share of the holder's uplink.
    pub fn begin_upload(&mut self, holder: u32, downloader: u32, now: f64) {
        self.all[holder as usize].shared.join(now);
        self.tracker.upload_started(holder, downloader);
    }

    pub fn end_upload(&mut self, holder: u32, downloader: u32, now: f64) {
        self.all[holder as usize].shared.leave(now);
        self.tracker.upload_ended(holder, downloader);
    }

    pub fn serve_locally(&mut self, home: u32, content: u64) -> bool {
        let Some(router) = self.all.get_mut(home as usize).filter(|it| it.on) else { return false };
        let is_watched = router.cache.touch(&Piece(content, 0));
        self.mark_played(home, content) || is_watched
    }

    /// Opens the holders' uploads, and makes the home's own router, if it has one, store the content.
    pub fn begin_download(&mut self, viewing: &Viewing, content: u64, holders: &[u32], now: f64) {
        for &holder in holders {
            self.tracker.upload_started(holder, viewing.home);
            self.mark_played(holder, content);
        }
        self.store(viewing, content, now);
    }

    /// Puts one piece of `viewing` in the home's cache, as a download under way.
    pub fn store(&mut self, viewing: &Viewing, content: u64, now: f64) {
        let Self { tracker, all, .. } = self;
        let home = viewing.home;
        let Some(router) = all.get_mut(home as usize).filter(|router| router.on) else { return };
        if self.eviction == Eviction::Spread && router.uplink > Rate::ZERO {
            for piece in router.due_for_rating().into_iter().flatten() {
                if let Some(advice) = tracker.advise(home, piece.0, moment(now)) {
                    router.cache.rate(&piece, spread::worth(advice, Some(moment(piece.1.into()))));
                }
            }
        }
        let start = viewing.bitrate.time_for(viewing.bytes).as_secs_f64()
            * content.wrapping_sub(viewing.content) as f64;
        tracker.announce_partial(home, content);
        for evicted in router.cache.insert(Piece(content, start as u32), viewing.size) {
            if !router.placed.contains_key(&evicted.0) {
                tracker.withdraw(home, evicted.0);
            }
        }
    }

    pub fn end_download(&mut self, home: u32, content: u64, holders: &[u32]) {
        holders.iter().for_each(|&holder| self.tracker.upload_ended(holder, home));
        if self
            .all
            .get(home as usize)
            .is_some_and(|router| router.cache.contains(&Piece(content, 0)))
        {
            self.tracker.announce(home, content);
        }
    }

    pub fn switch(&mut self, id: u32, on: bool, now: f64) {
        let router = &mut self.all[id as usize];
        (router.on, router.switched_at) = (on, now);
        router.shared.set_rate(if on { bits(router.uplink) } else { 0.0 }, now);
        for &content in router.placed.keys() {
            list_holder(&mut self.placed_on, content, id, on);
        }
        if on {
            // One address for all: the model has no notion of nearer neighbours.
            self.tracker.join(id, Ipv4Addr::LOCALHOST.into());
            self.tracker.set_reachable(id, true);
            self.tracker.set_uplink(id, router.uplink);
            router
                .cache
                .in_eviction_order()
                .for_each(|(piece, _)| self.tracker.announce(id, piece.0));
            router.placed.keys().for_each(|&content| self.tracker.announce(id, content));
        } else {
            self.tracker.leave(id);
        }
        if let Some(churn) = self.churn {
            router.switches_at =
                now + exponential(&mut self.rng, if on { churn.uptime } else { churn.downtime });
            self.switches.push(Reverse((router.switches_at.to_bits(), id)));
        }
    }
}
