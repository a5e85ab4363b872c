//! Who holds what, how much uplink each has free, and so who serves a request.

use std::collections::BTreeMap;
use std::hash::Hash;
use std::net::IpAddr;
use std::time::Duration;

use hearth_policy::choice::{Choice, MAX_PEERS, Need, Offer, choose, choose_parents, free_uplink};
use hearth_policy::eviction::StableMap;
use hearth_policy::networks::distance;
use hearth_policy::spread::Advice;
use hearth_policy::units::Rate;
use hearth_policy::{Moment, Policy, Theta};

use crate::demand::Unheld;
use crate::holders::{Holder, Shares, Slot, Table};

/// A look-up weighs this many holders, in rotation, so its cost does not grow with the swarm.
const HOLDERS_WEIGHED: usize = 64;

/// Holdings tracked for one agent: 512 GiB of full slices.
const MAX_HOLDINGS: usize = 1 << 18;

/// Downloaders counted for one agent, well above what an agent accepts.
const MAX_DOWNLOADERS: usize = 256;

/// A holder says that it has a new downloader within this time, dialling included.
const EXPECTED_FOR: Duration = Duration::from_millis(600);
const MAX_EXPECTED: usize = 16;

/// Announcements that are looked up together.
const OVERLAPPED: usize = 64;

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
struct Agent<A> {
    address: IpAddr,
    reachable: bool,
    uplink: Rate,
    downloaders: Vec<A>,
    /// Who has just been sent to it, and until when that counts.
    expected: Vec<(A, Moment)>,
    /// Its place among the holders of each swarm. There are millions of these, so they are small.
    holdings: BTreeMap<Slot, u32>,
}

impl<A: PartialEq> Agent<A> {
    /// Its downloaders besides `asker`.
    fn load(&self, asker: &A, now: Moment) -> usize {
        let is_due = |(id, until): &&(A, Moment)| now < *until && !self.downloaders.contains(id);
        let expected = self.expected.iter().filter(is_due).map(|(id, _)| id);
        self.downloaders.iter().chain(expected).filter(|other| *other != asker).count()
    }
}

/// What an asker knows of holders. Its word counts for it alone.
#[derive(Debug, Clone, Copy)]
pub struct Experience<'a, A> {
    /// Those that delivered less than they claimed, with what they did.
    pub measured: &'a [(A, Rate)],
    /// For a live stream, those that fed it the last segment. It has links to them already.
    pub parents: Option<&'a [A]>,
}

/// The registry of agents `A` and content `C`.
#[derive(Debug)]
pub struct Tracker<A, C> {
    /// May be changed at any time.
    pub rules: Rules,
    agents: StableMap<A, Agent<A>>,
    swarms: Table<A, C>,
    shares: Shares,
    unheld: Unheld<C>,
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
            shares: Shares::default(),
            sharing: (0, 0),
        }
    }

    /// Adds an agent that holds nothing, offers nothing and is not yet known to be reachable.
    pub fn join(&mut self, id: A, address: IpAddr) {
        self.leave(id);
        let (downloaders, expected, holdings) = Default::default();
        self.agents.insert(
            id,
            Agent {
                address,
                reachable: false,
                uplink: Rate::ZERO,
                downloaders,
                expected,
                holdings,
            },
        );
    }

    /// Forgets an agent and all that it held.
    pub fn leave(&mut self, id: A) {
        self.set_uplink(id, Rate::ZERO);
        let Some(agent) = self.agents.swap_remove(&id) else { return };
        self.shares.give_back(agent.address, agent.holdings.len());
        for (slot, at) in agent.holdings {
            self.drop_holder(slot, at);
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

    /// Counts `downloader` at `holder` until that can say so itself, so that the next asker is sent elsewhere.
    pub fn expect_upload(&mut self, holder: A, downloader: A, now: Moment) {
        if let Some(Agent { expected, .. }) = self.agents.get_mut(&holder) {
            expected.retain(|(other, until)| now < *until && *other != downloader);
            expected.extend(
                (expected.len() < MAX_EXPECTED).then_some((downloader, now + EXPECTED_FOR)),
            );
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
        self.hold(id, content, self.swarms.slot_of(&content), false);
    }

    /// The same for a list. Each step is taken for all at once, so that their waits for memory overlap.
    pub fn announce_all(&mut self, id: A, contents: &[C]) {
        for contents in contents.chunks(OVERLAPPED) {
            let slots = self.swarms.slots_of(contents);
            for (content, slot) in contents.iter().zip(slots) {
                // An earlier entry of the list may have begun its swarm.
                self.hold(id, *content, slot.or_else(|| self.swarms.slot_of(content)), false);
            }
        }
    }

    /// Records that the agent has begun to download `content`, and shares what it has so far.
    pub fn announce_partial(&mut self, id: A, content: C) {
        self.hold(id, content, self.swarms.slot_of(&content), true);
    }

    /// Records that the agent no longer holds `content`.
    pub fn withdraw(&mut self, id: A, content: C) {
        if let Some((agent, slot)) = self.agents.get_mut(&id).zip(self.swarms.slot_of(&content))
            && let Some(at) = agent.holdings.remove(&slot)
        {
            self.shares.give_back(agent.address, 1);
            self.drop_holder(slot, at);
        }
    }

    /// Counts a request and chooses its sources. An asker that has not joined counts as reachable.
    pub fn lookup(&mut self, asker: A, content: C, want: Want<A>, now: Moment) -> Choice<A> {
        self.lookup_having_measured(asker, content, want, &[], now)
    }

    /// The same for an asker that has `measured` some holders below their claims.
    pub fn lookup_having_measured(
        &mut self,
        asker: A,
        content: C,
        want: Want<A>,
        measured: &[(A, Rate)],
        now: Moment,
    ) -> Choice<A> {
        self.lookup_with(asker, content, want, Experience { measured, parents: None }, now)
    }

    /// The same for an asker with any experience.
    pub fn lookup_with(
        &mut self,
        asker: A,
        content: C,
        want: Want<A>,
        Experience { measured, parents }: Experience<A>,
        now: Moment,
    ) -> Choice<A> {
        let theta = self.rules.theta.for_bitrate(want.bitrate);
        let need = Need { theta, bitrate: want.bitrate, assisting: want.assisting };
        let Some(slot) = self.swarms.slot_of(&content) else {
            if !want.repeat {
                let mut demand = self.unheld.take(content);
                demand.record(want.bytes, theta, now);
                self.unheld.keep(content, demand);
            }
            return choose(self.rules.policy, need, Vec::new());
        };
        let swarm = &mut self.swarms[slot];
        if !want.repeat {
            swarm.demand.record(want.bytes, theta, now);
        }
        let home = self.agents.get(&asker);
        let own_place =
            home.and_then(|home| swarm.holders[*home.holdings.get(&slot)? as usize].place);
        let count = swarm.holders.len();
        let weighed = count.min(HOLDERS_WEIGHED);
        let is_live = parents.is_some();
        let parents = parents.unwrap_or_default();
        let parents = &parents[..parents.len().min(MAX_PEERS)];
        let position = |parent| Some(*self.agents.get(parent)?.holdings.get(&slot)? as usize);
        let in_turn = (swarm.rotation..swarm.rotation + weighed).map(|at| at % count);
        let strangers = in_turn.filter(|at| !parents.contains(&swarm.holders[*at].agent));
        let offers = parents.iter().filter_map(position).chain(strangers).filter_map(|at| {
            let Holder { agent: peer, place } = swarm.holders[at];
            let holder = self.agents.get(&peer)?;
            // Downloads feed only later ones, so that no two wait for each other.
            let usable = peer != asker
                && place.zip(own_place).is_none_or(|(theirs, own)| theirs < own)
                && (holder.reachable || home.is_none_or(|home| home.reachable))
                && !want.avoid.contains(&peer);
            let others = holder.load(&asker, now);
            let claimed = free_uplink(holder.uplink, others);
            let measured = measured.iter().find(|(other, _)| *other == peer);
            usable.then(|| Offer {
                peer,
                rate: measured.map_or(claimed, |(_, rate)| claimed.min(*rate)),
                distance: match home {
                    Some(home) if !parents.contains(&peer) => {
                        distance(home.address, holder.address) + u8::from(!parents.is_empty())
                    }
                    _ => 0,
                },
                partial: place.is_some(),
                busy: others > 0,
            })
        });
        let mut weighing = Vec::with_capacity(weighed);
        weighing.extend(offers);
        // Equal holders of a small swarm take turns too.
        swarm.rotation =
            (swarm.rotation + if count > weighed { weighed } else { 1 }) % count.max(1);
        let choose = if is_live { choose_parents } else { choose };
        choose(self.rules.policy, need, weighing)
    }

    /// What `holder` needs to know to rate its copy of `content`; `None` if it has announced none.
    pub fn advise(&self, holder: A, content: C, now: Moment) -> Option<Advice> {
        let slot = self.swarms.slot_of(&content)?;
        let swarm = &self.swarms[slot];
        let mean_uplink =
            Rate::from_bits_per_second((self.sharing.0 / u128::from(self.sharing.1.max(1))) as u64);
        Some(Advice {
            place: *self.agents.get(&holder)?.holdings.get(&slot)?,
            copies: swarm.holders.len() as u32,
            needed: swarm.demand.copies_needed(mean_uplink, now),
            demand: swarm.demand.per_hour(now),
        })
    }

    /// How many agents hold or are downloading `content`.
    pub fn copies(&self, content: C) -> usize {
        self.swarms.slot_of(&content).map_or(0, |slot| self.swarms[slot].holders.len())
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

    fn hold(&mut self, id: A, content: C, slot: Option<Slot>, partial: bool) {
        let Some(agent) = self.agents.get_mut(&id) else { return };
        if let Some((slot, at)) = slot.and_then(|slot| Some((slot, *agent.holdings.get(&slot)?))) {
            self.swarms[slot].holders[at as usize].place.take_if(|_| !partial);
        } else if agent.holdings.len() < MAX_HOLDINGS
            && (slot.is_some() || self.swarms.has_room())
            && self.shares.take(agent.address)
        {
            let slot = slot.unwrap_or_else(|| self.swarms.add(content, self.unheld.take(content)));
            agent.holdings.insert(slot, self.swarms[slot].add(id, partial));
        }
    }

    fn drop_holder(&mut self, slot: Slot, at: u32) {
        let holders = &mut self.swarms[slot].holders;
        holders.swap_remove(at as usize);
        if let Some(moved) =
            holders.get(at as usize).and_then(|moved| self.agents.get_mut(&moved.agent))
        {
            moved.holdings.insert(slot, at);
        }
        if holders.is_empty() {
            let (content, demand) = self.swarms.remove(slot);
            self.unheld.keep(content, demand);
        } else if holders.len() < holders.capacity() / 4 {
            holders.shrink_to(2 * holders.len());
        }
    }
}
