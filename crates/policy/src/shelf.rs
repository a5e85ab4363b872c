//! What a cache holds, in the order in which it gives things up.

use std::collections::BTreeMap;
use std::hash::Hash;

use indexmap::IndexMap;

/// A map whose iteration order depends only on what was done to it.
pub type StableMap<K, V> = IndexMap<K, V, foldhash::fast::RandomState>;

/// How much a copy is worth keeping. Among equals the least recently used goes first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Worth(pub u32);

impl Worth {
    /// A copy that nobody needs.
    pub const SURPLUS: Self = Self(0);
    /// A copy that has not been rated. A shelf of these is plain LRU.
    pub const UNRATED: Self = Self(u32::MAX);
}

#[derive(Debug, Clone, Copy)]
struct Item {
    size: u64,
    worth: Worth,
    used: u64,
}

impl Item {
    fn rank(&self) -> (Worth, u64) {
        (self.worth, self.used)
    }
}

/// Sized items within a capacity.
#[derive(Debug, Clone)]
pub struct Shelf<K> {
    capacity: u64,
    used: u64,
    uses: u64,
    items: StableMap<K, Item>,
    /// Holds positions in `items`, since a second copy of each key would double the memory.
    order: BTreeMap<(Worth, u64), u32>,
}

impl<K: Copy + Eq + Hash> Shelf<K> {
    /// An empty shelf.
    pub fn new(capacity: u64) -> Self {
        Self { capacity, used: 0, uses: 0, items: StableMap::default(), order: BTreeMap::new() }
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
        self.items.contains_key(key)
    }

    /// The key at `position`, counted from 0 in no meaningful order.
    pub fn key_at(&self, position: usize) -> Option<K> {
        self.items.get_index(position).map(|(key, _)| *key)
    }

    /// The items with their worth, the next to be evicted first.
    pub fn in_eviction_order(&self) -> impl DoubleEndedIterator<Item = (K, Worth)> + '_ {
        self.order.iter().filter_map(|(&(worth, _), &at)| Some((self.key_at(at as usize)?, worth)))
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
        self.uses += 1;
        self.used += size;
        let item = Item { size, worth: Worth::UNRATED, used: self.uses };
        self.order.insert(item.rank(), self.items.len() as u32);
        self.items.insert(key, item);
        evicted
    }

    /// Records a use of `key`, and tells whether it is held.
    pub fn touch(&mut self, key: &K) -> bool {
        self.uses += 1;
        let now = self.uses;
        self.rerank(key, |item| item.used = now)
    }

    /// Sets what `key` is worth, and tells whether it is held.
    pub fn rate(&mut self, key: &K, worth: Worth) -> bool {
        self.rerank(key, |item| item.worth = worth)
    }

    /// Removes `key`, and tells whether it was held.
    pub fn remove(&mut self, key: &K) -> bool {
        let Some((at, _, item)) = self.items.swap_remove_full(key) else { return false };
        self.used -= item.size;
        self.order.remove(&item.rank());
        if let Some((_, moved)) = self.items.get_index(at) {
            self.order.insert(moved.rank(), at as u32);
        }
        true
    }

    fn rerank(&mut self, key: &K, change: impl FnOnce(&mut Item)) -> bool {
        let Some((at, _, item)) = self.items.get_full_mut(key) else { return false };
        self.order.remove(&item.rank());
        change(item);
        self.order.insert(item.rank(), at as u32);
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn surplus_goes_before_older_items() {
        let mut shelf = Shelf::new(3);
        for key in ['a', 'b', 'c'] {
            shelf.insert(key, 1);
        }
        shelf.rate(&'c', Worth::SURPLUS);
        assert_eq!(shelf.insert('d', 2), ['c', 'a']);
        assert_eq!(shelf.insert('e', 4), ['e']);
        assert_eq!(shelf.used(), 3);
    }

    proptest::proptest! {
        #[test]
        fn unrated_it_is_a_list_in_order_of_use(
            steps in proptest::collection::vec((0u8..3, 0u8..12, 1u64..6), 0..200)
        ) {
            let mut shelf = Shelf::new(16);
            let mut list: Vec<(u8, u64)> = Vec::new();
            for (action, key, size) in steps {
                let held = list.iter().position(|item| item.0 == key).map(|at| list.remove(at));
                match action {
                    0 => {
                        list.push((key, size));
                        let mut evicted = Vec::new();
                        while list.iter().map(|item| item.1).sum::<u64>() > 16 {
                            evicted.push(list.remove(0).0);
                        }
                        assert_eq!(shelf.insert(key, size), evicted);
                    }
                    1 => {
                        assert_eq!(shelf.touch(&key), held.is_some());
                        list.extend(held);
                    }
                    _ => assert_eq!(shelf.remove(&key), held.is_some()),
                }
                assert!(shelf.in_eviction_order().map(|item| item.0).eq(list.iter().map(|item| item.0)));
            }
        }
    }
}
