//! Brings each router into line with the plan: what to tell it next, and who sends it a slice. No I/O.

use std::cmp::Reverse;

use hearth_overlay::preload::{MAX_PLACED, ShortId, short};

use super::catalog::{FILE_BYTES, Mask, Number, Part, PartKey, bits};
use super::router::{Filling, Listing, Router, Session};
use super::table::Table;
use crate::sighting::Slice;

/// A list or a fill that has had no answer is given up after this long. A slow uplink needs minutes for a slice.
const LIST_TIMEOUT_MS: i64 = 60_000;
const FILL_TIMEOUT_MS: i64 = 900_000;

/// A router may have evicted its household's copy, which counted as held.
const RELIST_MS: i64 = 6 * 3_600_000;

/// After this many failures in a row, a router is sent its next slice by the node.
const PEER_TRIES: u8 = 3;

/// After this many, which take some minutes, what it lacks is placed elsewhere, and it gets no more for a while.
const MOST_FAILURES: u8 = 10;
const STUCK_MS: i64 = 1_800_000;

/// A router's most urgent parts, and a part's holders, that are looked at for one fill.
const PARTS_WEIGHED: usize = 8;
const HOLDERS_WEIGHED: usize = 64;

/// What a router is to be told.
#[derive(Debug, PartialEq)]
pub(super) enum Action {
    Shortage(bool),
    Keep { serial: u64, slices: Vec<ShortId> },
    Fill { serial: u64, slice: Slice, title: String, source: Option<Number> },
}

/// What may be begun now.
#[derive(Debug, Clone, Copy)]
pub(super) struct Allowance {
    /// Fills from the node at once.
    pub from_node: usize,
    /// Whether the node's hours allow fills for measured demand.
    pub measured: bool,
}

impl Table {
    pub fn dispatch(&mut self, allowance: Allowance, now_ms: i64) -> Vec<(Number, Action)> {
        let numbers: Vec<_> = self
            .routers
            .iter()
            .filter(|(_, it)| it.session.is_some())
            .map(|(number, _)| *number)
            .collect();
        let actions =
            numbers.into_iter().map(|it| Some((it, self.next_for(it, allowance, now_ms)?)));
        actions.flatten().collect()
    }

    fn next_for(&mut self, number: Number, allowance: Allowance, now_ms: i64) -> Option<Action> {
        let (serial, is_short) = (self.last_serial + 1, self.is_short);
        let session = self.session_of(number)?;
        if std::mem::replace(&mut session.knows_shortage, is_short) != is_short {
            return Some(Action::Shortage(is_short));
        }
        let relists_ms = match session.listing {
            Listing::Due { at_ms } => at_ms,
            Listing::WhenOpen if session.room.is_open => now_ms,
            Listing::WhenOpen => return None,
            Listing::Sent { at_ms, .. } => at_ms + LIST_TIMEOUT_MS,
            Listing::Answered { at_ms } => at_ms + RELIST_MS,
        };
        if now_ms >= relists_ms {
            (session.listing, self.last_serial) = (Listing::Sent { serial, at_ms: now_ms }, serial);
            self.end_fill(number);
            let slices = self.list_of(number).into_iter().map(|(id, ..)| id).collect();
            return Some(Action::Keep { serial, slices });
        }
        if let Some(filling) = session.filling {
            if now_ms > filling.since_ms + FILL_TIMEOUT_MS {
                self.on_filled(number, filling.serial, false, now_ms);
            }
            return None;
        }
        (session.is_ready() && now_ms >= session.next_ms).then_some(())?;
        let (key, at, source) = self.choose(number, allowance, now_ms)?;
        self.session_of(number)?.filling =
            Some(Filling { serial, part: key, at, source, since_ms: now_ms });
        self.last_serial = serial;
        match source {
            Some(source) => self.session_of(source)?.is_source = true,
            None => {
                self.sending += 1;
                self.catalog.parts.get_mut(&key)?.sending |= 1 << at;
            }
        }
        let part = self.catalog.parts.get(&key)?;
        Some(Action::Fill {
            serial,
            slice: part.slices.get(at)?.clone(),
            title: part.title.clone(),
            source,
        })
    }

    /// What a router is to keep, sorted.
    fn list_of(&self, number: Number) -> Vec<(ShortId, PartKey, usize)> {
        let mut list = Vec::new();
        for (key, stripe) in self.routers.get(&number).iter().flat_map(|router| &router.stripes) {
            let slices = self.catalog.parts.get(key).map_or(&[][..], |part| &part.slices);
            let ids =
                bits(stripe.wanted).filter_map(|at| Some((short(slices.get(at)?.id), *key, at)));
            list.extend(ids);
        }
        list.truncate(MAX_PLACED);
        list.sort_unstable();
        list
    }

    /// The part, the slice and the source of a router's next fill.
    fn choose(
        &mut self,
        number: Number,
        allowance: Allowance,
        now_ms: i64,
    ) -> Option<(PartKey, usize, Option<Number>)> {
        let router = self.routers.get(&number)?;
        let lacking = router.stripes.iter().filter(|(_, stripe)| stripe.wanted != stripe.held);
        let mut lacking: Vec<_> = lacking
            .filter_map(|(key, it)| {
                Some((*key, self.catalog.parts.get(key)?, it.wanted & !it.held))
            })
            .collect();
        if lacking.is_empty() {
            self.session_of(number)?.next_ms = i64::MAX;
            return None;
        }
        lacking.retain(|(_, part, _)| allowance.measured || part.is_ordered());
        lacking.sort_by_cached_key(|(_, part, missing)| {
            let (is_lost, requests) = (missing & !part.lost == 0, part.requests(now_ms).to_bits());
            (is_lost, !part.is_ordered(), Reverse(requests), !part.is_opening)
        });
        let node_is_free = self.sending < allowance.from_node;
        lacking.into_iter().take(PARTS_WEIGHED).find_map(|(key, part, missing)| {
            let (at, source) = self.source_for(router, (key, part), missing, node_is_free)?;
            Some((key, at, source))
        })
    }

    /// The node sends only what no router can: that first, since all further copies wait for it.
    fn source_for(
        &self,
        router: &Router,
        (key, part): (PartKey, &Part),
        missing: Mask,
        node_is_free: bool,
    ) -> Option<(usize, Option<Number>)> {
        let own = router.session.as_ref()?;
        let (mut elsewhere, mut best) = (0, None);
        let in_turn =
            part.holders.iter().cycle().skip(self.last_serial as usize % part.holders.len().max(1));
        for number in in_turn.take(part.holders.len().min(HOLDERS_WEIGHED)) {
            let Some(holder) = self.routers.get(number) else { continue };
            let held = missing & holder.stripes.get(&key).map_or(0, |stripe| stripe.held);
            let usable = |it: &&Session| {
                it.is_ready()
                    && it.room.uplink > Default::default()
                    && (it.can_be_dialled || own.can_be_dialled)
            };
            if let Some(session) = holder.session.as_ref().filter(usable).filter(|_| held != 0) {
                elsewhere |= held;
                // After a failure the next in turn is tried, since the best may be what failed.
                if !session.is_source && (own.failures == 0 || best.is_none()) {
                    best = best.max(Some((
                        holder.area == router.area,
                        session.room.uplink,
                        held,
                        *number,
                    )));
                }
            }
        }
        let left_to_peers = if own.failures < PEER_TRIES { elsewhere } else { 0 };
        let from_node = bits(missing & !left_to_peers & !part.sending & !part.lost).next();
        let only_at_peers = left_to_peers | part.lost;
        let from_peer = best.and_then(|(.., held, number)| {
            Some((bits(held & only_at_peers).next()?, Some(number)))
        });
        from_node.filter(|_| node_is_free).map(|at| (at, None)).or(from_peer)
    }

    /// Takes in which slices of its list a router has.
    pub fn on_holding(
        &mut self,
        number: Number,
        serial: u64,
        held: &[u8],
        now_ms: i64,
    ) -> Option<()> {
        let session = self.session_of(number)?;
        matches!(session.listing, Listing::Sent { serial: sent, .. } if sent == serial)
            .then_some(())?;
        // It has just deleted what it was told to, which is no loss.
        (session.listing, session.next_ms, session.room.held) =
            (Listing::Answered { at_ms: now_ms }, 0, 0);
        let list = self.list_of(number);
        let stripes = &mut self.routers.get_mut(&number)?.stripes;
        stripes.values_mut().for_each(|stripe| stripe.held = 0);
        for (place, (_, key, at)) in list.into_iter().enumerate() {
            let bit = held.get(place / 8).map_or(0, |byte| byte >> (place % 8) & 1);
            stripes.get_mut(&key)?.held |= Mask::from(bit) << at;
        }
        Some(())
    }

    pub fn on_filled(
        &mut self,
        number: Number,
        serial: u64,
        is_stored: bool,
        now_ms: i64,
    ) -> Option<()> {
        self.session_of(number)?.filling.filter(|it| it.serial == serial)?;
        let Filling { part, at, source, .. } = self.end_fill(number)?;
        let bytes = self.catalog.parts.get(&part)?.bytes(1 << at);
        let session = self.session_of(number)?;
        if !is_stored {
            // A neighbour that is busy or gone is not this router's fault.
            let most = if source.is_some() { PEER_TRIES.max(session.failures) } else { u8::MAX };
            session.failures = session.failures.saturating_add(1).min(most);
            let is_full =
                session.room.held.saturating_add(bytes + FILE_BYTES) > session.room.capacity;
            session.next_ms = now_ms + (250 << session.failures.min(MOST_FAILURES));
            if is_full || session.failures >= MOST_FAILURES {
                session.stuck_until_ms = now_ms + STUCK_MS;
                self.relieve(number, |stripe| stripe.held);
            }
            return None;
        }
        session.failures = 0;
        self.routers.get_mut(&number)?.stripes.get_mut(&part)?.held |= 1 << at;
        self.totals.from_peers += source.map_or(0, |_| bytes);
        Some(())
    }

    /// The node has not got the slice that it was to send. Returns the orders that want it fetched again.
    pub fn on_lost(&mut self, number: Number, serial: u64) -> Option<Vec<String>> {
        self.session_of(number)?.filling.filter(|it| it.serial == serial)?;
        let Filling { part, at, .. } = self.end_fill(number)?;
        let part = self.catalog.parts.get_mut(&part)?;
        part.lost |= 1 << at;
        Some(part.ordered_as().map(str::to_owned).collect())
    }
}
