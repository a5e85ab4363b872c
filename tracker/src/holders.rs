//! The holders of each piece of content, in as few bytes as will do.

use std::hash::Hash;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::num::NonZeroU32;
use std::ops::{Index, IndexMut};

use hearth_policy::eviction::StableMap;
use hearth_policy::networks::subscriber;

use crate::demand::Demand;

/// Distinct pieces of content tracked: 16 TiB of full slices.
const MAX_CONTENT: usize = 1 << 23;

/// Holdings tracked for all the agents at one address together.
const MAX_HOLDINGS_AN_ADDRESS: usize = 1 << 20;

/// Stands for a piece of content while anyone holds it, in an eighth of a slice id's memory.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Slot(u32);

#[derive(Debug, Clone, Copy)]
pub(crate) struct Holder<A> {
    pub agent: A,
    /// For one that is still downloading, its place in the order of such downloads.
    pub place: Option<NonZeroU32>,
}

#[derive(Debug)]
pub(crate) struct Swarm<A, C> {
    content: C,
    pub holders: Vec<Holder<A>>,
    pub rotation: usize,
    pub demand: Demand,
    next_place: NonZeroU32,
}

impl<A, C> Swarm<A, C> {
    /// Adds a holder, and returns its position.
    pub fn add(&mut self, agent: A, partial: bool) -> u32 {
        self.holders.push(Holder { agent, place: partial.then_some(self.next_place) });
        self.next_place = self.next_place.saturating_add(partial.into());
        self.holders.len() as u32 - 1
    }
}

#[derive(Debug)]
pub(crate) struct Table<A, C> {
    slots: StableMap<C, Slot>,
    swarms: Vec<Swarm<A, C>>,
    free: Vec<Slot>,
}

impl<A, C> Default for Table<A, C> {
    fn default() -> Self {
        Self { slots: StableMap::default(), swarms: Vec::new(), free: Vec::new() }
    }
}

impl<A, C: Copy + Eq + Hash> Table<A, C> {
    pub fn len(&self) -> usize {
        self.slots.len()
    }

    pub fn has_room(&self) -> bool {
        self.len() < MAX_CONTENT
    }

    pub fn slot_of(&self, content: &C) -> Option<Slot> {
        self.slots.get(content).copied()
    }

    /// The slot of each, with the ends of their lists of holders brought into the processor's cache.
    pub fn slots_of(&self, contents: &[C]) -> Vec<Option<Slot>> {
        let slots: Vec<_> = contents.iter().map(|content| self.slot_of(content)).collect();
        let last = slots.iter().flatten().filter_map(|slot| self[*slot].holders.last());
        std::hint::black_box(last.filter(|holder| holder.place.is_some()).count());
        slots
    }

    /// Begins the swarm of `content`, which has none.
    pub fn add(&mut self, content: C, demand: Demand) -> Slot {
        let swarm = Swarm {
            content,
            holders: Vec::new(),
            rotation: 0,
            demand,
            next_place: NonZeroU32::MIN,
        };
        let slot = self.free.pop().unwrap_or(Slot(self.swarms.len() as u32));
        match self.swarms.get_mut(slot.0 as usize) {
            Some(ended) => *ended = swarm,
            None => self.swarms.push(swarm),
        }
        self.slots.insert(content, slot);
        slot
    }

    /// Ends a swarm that nobody is left in.
    pub fn remove(&mut self, slot: Slot) -> (C, Demand) {
        let swarm = &mut self.swarms[slot.0 as usize];
        swarm.holders = Vec::new();
        self.slots.swap_remove(&swarm.content);
        self.free.push(slot);
        (swarm.content, swarm.demand)
    }
}

impl<A, C> Index<Slot> for Table<A, C> {
    type Output = Swarm<A, C>;

    fn index(&self, slot: Slot) -> &Self::Output {
        &self.swarms[slot.0 as usize]
    }
}

impl<A, C> IndexMut<Slot> for Table<A, C> {
    fn index_mut(&mut self, slot: Slot) -> &mut Self::Output {
        &mut self.swarms[slot.0 as usize]
    }
}

/// How many holdings each address has, so that none gains by opening more sessions.
#[derive(Debug, Default)]
pub(crate) struct Shares(StableMap<IpAddr, usize>);

impl Shares {
    /// Counts one more, if the address may have it. The tracker's own machine may have any number.
    pub fn take(&mut self, address: IpAddr) -> bool {
        if address == Ipv4Addr::LOCALHOST || address == Ipv6Addr::LOCALHOST {
            return true;
        }
        let held = self.0.entry(subscriber(address)).or_default();
        let allowed = *held < MAX_HOLDINGS_AN_ADDRESS;
        *held += usize::from(allowed);
        allowed
    }

    pub fn give_back(&mut self, address: IpAddr, holdings: usize) {
        let Some(held) = self.0.get_mut(&subscriber(address)) else { return };
        *held = held.saturating_sub(holdings);
        if *held == 0 {
            self.0.swap_remove(&subscriber(address));
        }
    }
}
