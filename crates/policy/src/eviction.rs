//! What a cache holds, in the order in which it gives things up.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, Hash};

use foldhash::fast::RandomState;
use hashbrown::HashTable;
use indexmap::IndexMap;

/// A map whose iteration order depends only on what was done to it.
pub type StableMap<K, V> = IndexMap<K, V, RandomState>;

/// How much a copy is worth keeping. Among equals the least recently used goes first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Worth(pub u32);

impl Worth {
    /// A copy that nobody needs.
    pub const SURPLUS: Self = Self(0);
    /// A copy that has not been rated. An eviction index of these is plain LRU.
    pub const UNRATED: Self = Self(u32::MAX);
}

/// An item's position among them all.
type Position = u32;

#[derive(Debug, Clone, Copy)]
struct Item<K> {
    key: K,
    size: u64,
    used: u64,
    worth: Worth,
    /// Its neighbours in the order of use, which is a ring: the newest is followed by the oldest.
    older: Position,
    newer: Position,
}

/// Sized items within a capacity. A router may hold 100,000, so each key is kept only once.
#[derive(Debug, Clone)]
pub struct EvictionIndex<K> {
    capacity: u64,
    used: u64,
    uses: u64,
    items: Vec<Item<K>>,
    positions: HashTable<Position>,
    hasher: RandomState,
    oldest: Position,
    /// By worth, then use. These go before any unrated item.
    rated: BTreeMap<(Worth, u64), Position>,
}

impl<K: Copy + Eq + Hash> EvictionIndex<K> {
    /// An empty eviction index.
    pub fn new(capacity: u64) -> Self {
        let (items, positions, hasher, rated) = Default::default();
        Self { capacity, used: 0, uses: 0, items, positions, hasher, oldest: 0, rated }
    }

    /// The most that the items' sizes may add up to.
    pub fn capacity(&self) -> u64 {
        self.capacity
    }

    /// Raises the capacity, if this is more.
    pub fn grow_to(&mut self, capacity: u64) {
        self.capacity = self.capacity.max(capacity);
    }

    /// The sum of the items' sizes.
    pub fn used(&self) -> u64 {
        self.used
    }

    /// The number of items.
    pub fn len(&self) -> usize {
        self.items.len()
    }

    /// Whether there are no items.
    pub fn is_empty(&self) -> bool {
        self.items.is_empty()
    }

    /// Whether `key` is held. This does not count as a use.
    pub fn contains(&self, key: &K) -> bool {
        self.position_of(key).is_some()
    }

    /// The key at `position`, counted from 0 in no meaningful order.
    pub fn key_at(&self, position: usize) -> Option<K> {
        self.items.get(position).map(|item| item.key)
    }

    /// The items with their worth, the next to be evicted first.
    pub fn in_eviction_order(&self) -> impl DoubleEndedIterator<Item = (K, Worth)> + '_ {
        let unrated = Unrated {
            items: &self.items,
            oldest: self.oldest,
            newest: self.items.get(self.oldest as usize).map_or(0, |oldest| oldest.older),
            left: self.items.len() - self.rated.len(),
        };
        let rated = self.rated.values().map(|at| &self.items[*at as usize]);
        rated.chain(unrated).map(|item| (item.key, item.worth))
    }

    /// Evicts until `size` more fits, and returns the evicted keys.
    pub fn make_room(&mut self, size: u64) -> Vec<K> {
        let mut evicted = Vec::new();
        while self.used.saturating_add(size) > self.capacity {
            let Some((key, _)) = self.in_eviction_order().next() else { break };
            self.remove(&key);
            evicted.push(key);
        }
        evicted
    }

    /// Adds an unrated item and returns the keys evicted for it: itself, if it can never fit.
    pub fn insert(&mut self, key: K, size: u64) -> Vec<K> {
        self.remove(&key);
        if size > self.capacity {
            return vec![key];
        }
        let evicted = self.make_room(size);
        let (at, Self { items, positions, hasher, .. }) =
            (self.items.len() as Position, &mut *self);
        items.push(Item { key, size, used: 0, worth: Worth::UNRATED, older: at, newer: at });
        positions
            .insert_unique(hasher.hash_one(key), at, |at| hasher.hash_one(items[*at as usize].key));
        self.used += size;
        self.make_newest(at);
        evicted
    }

    /// Records a use of `key`, and tells whether it is held.
    pub fn touch(&mut self, key: &K) -> bool {
        let Some(at) = self.position_of(key) else { return false };
        self.take_out_of_order(at);
        self.make_newest(at);
        true
    }

    /// Sets what `key` is worth, and tells whether it is held.
    pub fn rate(&mut self, key: &K, worth: Worth) -> bool {
        let Some(at) = self.position_of(key) else { return false };
        let item = &mut self.items[at as usize];
        self.rated.remove(&(std::mem::replace(&mut item.worth, worth), item.used));
        self.list_if_rated(at);
        true
    }

    /// Removes `key`, and tells whether it was held.
    pub fn remove(&mut self, key: &K) -> bool {
        let is_it = |at: &Position| self.items[*at as usize].key == *key;
        let Ok(entry) = self.positions.find_entry(self.hasher.hash_one(key), is_it) else {
            return false;
        };
        let (at, _) = entry.remove();
        self.take_out_of_order(at);
        let last = self.items.len() as Position - 1;
        if at != last {
            self.redirect(last, at);
        }
        self.used -= self.items.swap_remove(at as usize).size;
        true
    }

    fn position_of(&self, key: &K) -> Option<Position> {
        let is_it = |at: &Position| self.items[*at as usize].key == *key;
        self.positions.find(self.hasher.hash_one(key), is_it).copied()
    }

    fn join(&mut self, older: Position, newer: Position) {
        self.items[older as usize].newer = newer;
        self.items[newer as usize].older = older;
    }

    fn take_out_of_order(&mut self, at: Position) {
        let Item { older, newer, worth, used, .. } = self.items[at as usize];
        self.join(older, newer);
        if self.oldest == at {
            self.oldest = newer;
        }
        if worth != Worth::UNRATED {
            self.rated.remove(&(worth, used));
        }
    }

    fn make_newest(&mut self, at: Position) {
        if self.items.len() == 1 {
            self.oldest = at;
        }
        self.join(self.items[self.oldest as usize].older, at);
        self.join(at, self.oldest);
        self.uses += 1;
        self.items[at as usize].used = self.uses;
        self.list_if_rated(at);
    }

    fn list_if_rated(&mut self, at: Position) {
        let Item { worth, used, .. } = self.items[at as usize];
        if worth != Worth::UNRATED {
            self.rated.insert((worth, used), at);
        }
    }

    /// Has all that leads to the item at `from` lead to `to`, where it is about to move.
    fn redirect(&mut self, from: Position, to: Position) {
        let Item { key, older, newer, worth, used, .. } = self.items[from as usize];
        self.items[older as usize].newer = to;
        self.items[newer as usize].older = to;
        let listed = self.positions.find_mut(self.hasher.hash_one(key), |at| *at == from);
        let leads = listed.into_iter().chain(self.rated.get_mut(&(worth, used)));
        leads.chain([&mut self.oldest]).filter(|at| **at == from).for_each(|at| *at = to);
    }
}

/// The unrated items in their order of use.
struct Unrated<'a, K> {
    items: &'a [Item<K>],
    oldest: Position,
    newest: Position,
    left: usize,
}

impl<'a, K> Iterator for Unrated<'a, K> {
    type Item = &'a Item<K>;

    fn next(&mut self) -> Option<Self::Item> {
        self.left = self.left.checked_sub(1)?;
        Some(next_unrated(self.items, &mut self.oldest, |item| item.newer))
    }
}

impl<K> DoubleEndedIterator for Unrated<'_, K> {
    fn next_back(&mut self) -> Option<Self::Item> {
        self.left = self.left.checked_sub(1)?;
        Some(next_unrated(self.items, &mut self.newest, |item| item.older))
    }
}

/// Walks the ring from `at` until it has passed an unrated item, of which there must be one.
fn next_unrated<'a, K>(
    items: &'a [Item<K>],
    at: &mut Position,
    step: impl Fn(&Item<K>) -> Position,
) -> &'a Item<K> {
    loop {
        let item = &items[*at as usize];
        *at = step(item);
        if item.worth == Worth::UNRATED {
            return item;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn surplus_goes_before_older_items() {
        let mut index = EvictionIndex::new(3);
        for key in ['a', 'b', 'c'] {
            index.insert(key, 1);
        }
        index.rate(&'c', Worth::SURPLUS);
        assert_eq!(index.insert('d', 2), ['c', 'a']);
        assert_eq!(index.insert('e', 4), ['e']);
        assert_eq!(index.used(), 3);
    }

    proptest::proptest! {
        #[test]
        fn it_is_a_list_in_order_of_worth_and_use(
            steps in proptest::collection::vec((0u8..4, 0u8..12, 1u64..6), 0..200)
        ) {
            let mut index = EvictionIndex::new(16);
            let mut by_use: Vec<(u8, u64, Worth)> = Vec::new();
            let in_order = |by_use: &[(u8, u64, Worth)]| {
                let mut list: Vec<_> = by_use.iter().map(|item| (item.0, item.2)).collect();
                list.sort_by_key(|item| item.1);
                list
            };
            for (action, key, size) in steps {
                let at = by_use.iter().position(|item| item.0 == key);
                let held = at.filter(|_| action < 3).map(|at| by_use.remove(at));
                match action {
                    0 => {
                        let mut evicted = Vec::new();
                        while size + by_use.iter().map(|item| item.1).sum::<u64>() > 16 {
                            evicted.push(in_order(&by_use)[0].0);
                            by_use.retain(|item| !evicted.contains(&item.0));
                        }
                        by_use.push((key, size, Worth::UNRATED));
                        assert_eq!(index.insert(key, size), evicted);
                    }
                    1 => {
                        assert_eq!(index.touch(&key), held.is_some());
                        by_use.extend(held);
                    }
                    2 => assert_eq!(index.remove(&key), held.is_some()),
                    _ => {
                        let worth = if size == 5 { Worth::UNRATED } else { Worth(size as u32 / 2) };
                        assert_eq!(index.rate(&key, worth), at.is_some());
                        at.into_iter().for_each(|at| by_use[at].2 = worth);
                    }
                }
                assert_eq!(Vec::from_iter(index.in_eviction_order()), in_order(&by_use));
                assert!(index.in_eviction_order().rev().eq(in_order(&by_use).into_iter().rev()));
            }
        }
    }
}
