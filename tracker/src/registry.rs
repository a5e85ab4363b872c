//! Who holds what, how much uplink each has free, and so who serves a request.

use std::hash::Hash;
use std::net::IpAddr;

use hearth_policy::choice::{Choice, Need, Offer, choose, free_uplink};
use hearth_policy::networks::distance;
use hearth_policy::shelf::StableMap;
use hearth_policy::spread::Advice;
use hearth_policy::units::Rate;
use hearth_policy::{Moment, Policy, Theta};

use crate::demand::{Demand, Unheld};

/// A look-up weighs this many holders, in rotation, so its cost does not grow with the swarm.
const HOLDERS_WEIGHED: usize = 64;

/// Holdings tracked for one agent: 512 GiB of full slices.
const MAX_HOLDINGS: usize = 1 << 18;

/// Downloaders counted for one agent, well above what an agent accepts.
const MAX_DOWNLOADERS: usize = 256;

/// The operator's rules.
#[derive(Debug, Clone, Copy, Default)]
pub struct Rules {
    /// How peers and the ISP share a download.
    pub policy: Policy,
    /// The least rate for a waiting player.
    pub theta: Theta,
}

/// One request for content.
#[derive(Debug, Clone, Copy)]
pub struct Want<'a, A> {
    /// The rendition's bitrate.
    pub bitrate: Rate,
    /// The content's size.
    pub bytes: u64,
    /// Whether the ISP is already in the title's swarm.
    pub assisting: bool,
    /// Whether this repeats an earlier look-up, and so is no new demand.
    pub repeat: bool,
    /// Holders that the asker will not use.
    pub avoid: &'a [A],
}

#[derive(Debug)]
struct Agent<A, C> {
    address: IpAddr,
    reachable: bool,
    uplink: Rate,
    downloaders: Vec<A>,
    holdings: StableMap<C, ()>,
}

#[derive(Debug)]
struct Swarm<A> {
    /// For a holder that is still downloading, its place in the order of such downloads.
    holders: StableMap<A, Option<u64>>,
    rotation: usize,
    demand: Demand,
}

/// The registry of agents `A` and content `C`.
#[derive(Debug)]
pub struct Tracker<A, C> {
    /// May be changed at any time.
    pub rules: Rules,
    agents: StableMap<A, Agent<A, C>>,
    swarms: StableMap<C, Swarm<A>>,
    unheld: Unheld<C>,
    downloads_begun: u64,
    /// The sum of the sharing agents' uplinks in bit/s, and their number.
    sharing: (u128, u64),
}

impl<A: Copy + Eq + Hash, C: Copy + Eq + Hash> Tracker<A, C> {
    /// An empty registry.
    pub fn new(rules: Rules) -> Self {
        let (agents, swarms) = Default::default();
        Self {
            rules,
            agents,
            swarms,
            unheld: Unheld::default(),
            downloads_begun: 0,
            sharing: (0, 0),
        }
    }

    /// Adds an agent that holds nothing, offers nothing and is not yet known to be reachable.
    pub fn join(&mut self, id: A, address: IpAddr) {
        self.leave(id);
        let (downloaders, holdings) = Default::default();
        self.agents.insert(
            id,
            Agent { address, reachable: false, uplink: Rate::ZERO, downloaders, holdings },
        );
    }

    /// Forgets an agent and all that it held.
    pub fn leave(&mut self, id: A) {
        self.set_uplink(id, Rate::ZERO);
        for (content, ()) in
            self.agents.swap_remove(&id).into_iter().flat_map(|agent| agent.holdings)
        {
            self.drop_holder(id, content);
        }
    }

    /// Records whether others can dial the agent.
    pub fn set_reachable(&mut self, id: A, reachable: bool) {
        if let Some(agent) = self.agents.get_mut(&id) {
            agent.reachable = reachable;
        }
    }

    /// Records the rate at which the agent is willing to upload.
    pub fn set_uplink(&mut self, id: A, uplink: Rate) {
        let Some(agent) = self.agents.get_mut(&id) else { return };
        let old = std::mem::replace(&mut agent.uplink, uplink);
        self.sharing.0 = self.sharing.0 + u128::from(uplink.bits_per_second())
            - u128::from(old.bits_per_second());
        self.sharing.1 =
            self.sharing.1 + u64::from(uplink > Rate::ZERO) - u64::from(old > Rate::ZERO);
    }

    /// Records that `holder` has begun to upload to `downloader`.
    pub fn upload_started(&mut self, holder: A, downloader: A) {
        if let Some(agent) = self.agents.get_mut(&holder)
            && agent.downloaders.len() < MAX_DOWNLOADERS
        {
            agent.downloaders.push(downloader);
        }
    }

    /// Undoes one [`Self::upload_started`].
    pub fn upload_ended(&mut self, holder: A, downloader: A) {
        if let Some(agent) = self.agents.get_mut(&holder)
            && let Some(at) = agent.downloaders.iter().position(|other| *other == downloader)
        {
            agent.downloaders.swap_remove(at);
        }
    }

    /// Replaces the list of those to whom `holder` is uploading.
    pub fn set_downloaders(&mut self, holder: A, downloaders: impl Iterator<Item = A>) {
        if let Some(agent) = self.agents.get_mut(&holder) {
            agent.downloaders = downloaders.take(MAX_DOWNLOADERS).collect();
        }
    }

    /// Records that the agent holds all of `content`.
    pub fn announce(&mut self, id: A, content: C) {
        if let Some(swarm) = self.hold(id, content) {
            swarm.holders.insert(id, None);
        }
    }

    /// Records that the agent has begun to download `content`, and shares what it has so far.
    pub fn announce_partial(&mut self, id: A, content: C) {
        self.downloads_begun += 1;
        let place = self.downloads_begun;
        if let Some(swarm) = self.hold(id, content) {
            swarm.holders.entry(id).or_insert(Some(place));
        }
    }

    /// Records that the agent no longer holds `content`.
    pub fn withdraw(&mut self, id: A, content: C) {
        if self.agents.get_mut(&id).and_then(|agent| agent.holdings.swap_remove(&content)).is_some()
        {
            self.drop_holder(id, content);
        }
    }

    /// Counts a request and chooses its sources. An asker that has not joined counts as reachable.
    pub fn lookup(&mut self, asker: A, content: C, want: Want<A>, now: Moment) -> Choice<A> {
        self.lookup_having_measured(asker, content, want, &[], now)
    }

    /// The same for an asker that has `measured` some holders below their claims. Its word counts for it alone.
    pub fn lookup_having_measured(
        &mut self,
        asker: A,
        content: C,
        want: Want<A>,
        measured: &[(A, Rate)],
        now: Moment,
    ) -> Choice<A> {
        let theta = self.rules.theta.for_bitrate(want.bitrate);
        let need = Need { theta, bitrate: want.bitrate, assisting: want.assisting };
        let Some(swarm) = self.swarms.get_mut(&content) else {
            if !want.repeat {
                let mut demand = self.unheld.take(content);
                demand.record(want.bytes, theta, now);
                self.unheld.keep(content, demand);
            }
            return choose(self.rules.policy, need, Vec::new());
        };
        if !want.repeat {
            swarm.demand.record(want.bytes, theta, now);
        }
        let home = self.agents.get(&asker);
        let own_place = swarm.holders.get(&asker).copied().flatten().unwrap_or(u64::MAX);
        let count = swarm.holders.len();
        let weighed = count.min(HOLDERS_WEIGHED);
        let offers = (swarm.rotation..swarm.rotation + weighed).filter_map(|at| {
            let (&peer, &place) = swarm.holders.get_index(at % count)?;
            let holder = self.agents.get(&peer)?;
            // Downloads feed only later ones, so that no two wait for each other.
            let usable = peer != asker
                && place.is_none_or(|place| place < own_place)
                && (holder.reachable || home.is_none_or(|home| home.reachable))
                && !want.avoid.contains(&peer);
            let others = holder.downloaders.iter().filter(|other| **other != asker).count();
            let claimed = free_uplink(holder.uplink, others);
            let measured = measured.iter().find(|(other, _)| *other == peer);
            usable.then(|| Offer {
                peer,
                rate: measured.map_or(claimed, |(_, rate)| claimed.min(*rate)),
                distance: home.map_or(0, |home| distance(home.address, holder.address)),
                partial: place.is_some(),
                busy: others > 0,
            })
        });
        let offers = offers.collect();
        // Equal holders of a small swarm take turns too.
        swarm.rotation =
            (swarm.rotation + if count > weighed { weighed } else { 1 }) % count.max(1);
        choose(self.rules.policy, need, offers)
    }

    /// What `holder` needs to know to rate its copy of `content`; `None` if it has announced none.
    pub fn advise(&self, holder: A, content: C, now: Moment) -> Option<Advice> {
        let swarm = self.swarms.get(&content)?;
        let mean_uplink =
            Rate::from_bits_per_second((self.sharing.0 / u128::from(self.sharing.1.max(1))) as u64);
        Some(Advice {
            place: swarm.holders.get_index_of(&holder)? as u32,
            copies: swarm.holders.len() as u32,
            needed: swarm.demand.copies_needed(mean_uplink, now),
            demand: swarm.demand.per_hour(now),
        })
    }

    /// How many agents hold or are downloading `content`.
    pub fn copies(&self, content: C) -> usize {
        self.swarms.get(&content).map_or(0, |swarm| swarm.holders.len())
    }

    /// How many agents have joined.
    pub fn agent_count(&self) -> usize {
        self.agents.len()
    }

    /// How many agents offer any uplink.
    pub fn sharing_count(&self) -> u64 {
        self.sharing.1
    }

    /// How many distinct pieces of content are held.
    pub fn content_count(&self) -> usize {
        self.swarms.len()
    }

    fn hold(&mut self, id: A, content: C) -> Option<&mut Swarm<A>> {
        let holdings = &mut self.agents.get_mut(&id)?.holdings;
        if holdings.len() >= MAX_HOLDINGS && !holdings.contains_key(&content) {
            return None;
        }
        holdings.insert(content, ());
        let empty = || Swarm {
            holders: StableMap::default(),
            rotation: 0,
            demand: self.unheld.take(content),
        };
        Some(self.swarms.entry(content).or_insert_with(empty))
    }

    fn drop_holder(&mut self, id: A, content: C) {
        let Some(swarm) = self.swarms.get_mut(&content) else { return };
        swarm.holders.swap_remove(&id);
        if swarm.holders.is_empty() {
            self.unheld.keep(content, swarm.demand);
            self.swarms.swap_remove(&content);
        }
    }
}
