//! What routers hold for others, in the part of their caches that is set aside for it.

use hearth_policy::eviction::StableMap;

use super::{Piece, Routers};

/// The holders compared for one fill.
const HOLDERS_WEIGHED: usize = 64;

impl Routers {
    /// Stores content for which a router that is on has fetched `bytes`.
    pub fn place(&mut self, id: u32, content: u64, bytes: u64) {
        self.all[id as usize].placed.insert(content, bytes);
        list_holder(&mut self.placed_on, content, id, true);
        self.tracker.announce(id, content);
    }

    /// Keeps `content` for others if the router has it anyway, and returns whether it has.
    pub fn place_if_held(&mut self, id: u32, content: u64) -> bool {
        let router = &self.all[id as usize];
        let is_placed = router.placed.contains_key(&content);
        let is_watched = !is_placed && router.cache.contains(&Piece(content, 0));
        if is_watched {
            self.place(id, content, 0);
        }
        is_placed || is_watched
    }

    /// Has a router that is on drop what it holds for others, but for what `is_listed`.
    pub fn keep_placed(&mut self, id: u32, is_listed: impl Fn(u64) -> bool) {
        let router = &mut self.all[id as usize];
        for (content, unplayed) in router.placed.extract_if(.., |it, _| !is_listed(*it)) {
            self.dropped_unplayed += unplayed;
            list_holder(&mut self.placed_on, content, id, false);
            if !router.cache.contains(&Piece(content, 0)) {
                self.tracker.withdraw(id, content);
            }
        }
    }

    /// Notes that a viewer gets `content` from the router, and returns whether it was placed there.
    pub fn mark_played(&mut self, id: u32, content: u64) -> bool {
        self.all[id as usize].placed.get_mut(&content).map(std::mem::take).is_some()
    }

    pub fn never_played(&self) -> u64 {
        self.dropped_unplayed + self.all.iter().flat_map(|it| it.placed.values()).sum::<u64>()
    }

    pub fn household_copies(&self, content: u64) -> usize {
        let placed = self.placed_on.get(&content).map_or(0, Vec::len);
        self.tracker.copies(content).saturating_sub(placed)
    }

    /// The router that holds `content` for others and would send it fastest, and its rate.
    pub fn best_source(&self, content: u64) -> Option<(u32, f64)> {
        let holders = self.placed_on.get(&content)?.iter().rev().take(HOLDERS_WEIGHED);
        let offers = holders.map(|&holder| (holder, self.uplink(holder).rate_for_one_more()));
        offers.filter(|(_, rate)| *rate > 0.0).max_by(|a, b| a.1.total_cmp(&b.1))
    }
}

pub(super) fn list_holder(
    lists: &mut StableMap<u64, Vec<u32>>,
    content: u64,
    id: u32,
    holds: bool,
) {
    let holders = lists.entry(content).or_default();
    holders.retain(|holder| *holder != id);
    holders.extend(holds.then_some(id));
    if holders.is_empty() {
        lists.swap_remove(&content);
    }
}
