//! What was used lately, within a budget of bytes.

use std::hash::Hash;

use lru::LruCache;

/// What an entry costs beside its key and value: its links, its slot and the allocator's share.
const ENTRY_OVERHEAD: usize = 56;

pub(crate) struct SizedLru<K: Hash + Eq, V> {
    entries: LruCache<K, (V, usize)>,
    used: usize,
    budget: usize,
}

impl<K: Hash + Eq, V> SizedLru<K, V> {
    pub fn new(budget: usize) -> Self {
        Self { entries: LruCache::unbounded(), used: 0, budget }
    }

    pub fn get(&mut self, key: &K) -> Option<&V> {
        self.entries.get(key).map(|(value, _)| value)
    }

    /// The entry that would go first for a value with `heap` bytes; `None` if there is room.
    pub fn displaced_by(&self, heap: usize) -> Option<&V> {
        let oldest = self.entries.peek_lru().map(|(_, (value, _))| value);
        oldest.filter(|_| self.used + Self::cost(heap) > self.budget)
    }

    /// Adds `value`, which holds `heap` bytes elsewhere, unless it could never fit.
    pub fn put(&mut self, key: K, value: V, heap: usize) {
        self.remove(&key);
        let cost = Self::cost(heap);
        if cost > self.budget {
            return;
        }
        while self.used + cost > self.budget
            && let Some((_, (_, freed))) = self.entries.pop_lru()
        {
            self.used -= freed;
        }
        self.used += cost;
        self.entries.put(key, (value, cost));
    }

    pub fn remove(&mut self, key: &K) {
        self.used -= self.entries.pop(key).map_or(0, |(_, cost)| cost);
    }

    fn cost(heap: usize) -> usize {
        heap + size_of::<(K, V)>() + ENTRY_OVERHEAD
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_least_recently_used_makes_room() {
        let mut recent = SizedLru::new(2500);
        recent.put('a', 1, 1000);
        assert_eq!(recent.displaced_by(1000), None);
        recent.put('b', 2, 1000);
        recent.get(&'a');
        assert_eq!(recent.displaced_by(1000), Some(&2));
        recent.put('c', 3, 1000);
        recent.put('d', 4, 2500);
        let held = ['a', 'b', 'c', 'd'].map(|key| recent.get(&key).copied());
        assert_eq!(held, [Some(1), None, Some(3), None]);
    }
}
