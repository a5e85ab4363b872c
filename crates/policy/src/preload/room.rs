//! The part of a cache that is for others.

use std::hash::Hash;

use crate::eviction::EvictionIndex;

/// Whatever the owner states, the household keeps this much or half: its players read ahead into it.
const LEAST_OWN: u64 = 64 << 20;

/// What a cache holds for others. The household's own index, passed as `own`, has the whole capacity.
#[derive(Debug, Clone)]
pub struct Placed<K> {
    /// What is held, oldest first.
    pub index: EvictionIndex<K>,
    /// The owner's limit.
    pub percent: u8,
    /// Whether the ISP has more to place than it has room for.
    pub is_wanted: bool,
    /// Whether the household's own viewing has overflowed the cache.
    was_full: bool,
}

impl<K: Copy + Eq + Hash> Default for Placed<K> {
    fn default() -> Self {
        Self { index: EvictionIndex::new(u64::MAX), percent: 0, is_wanted: false, was_full: false }
    }
}

impl<K: Copy + Eq + Hash> Placed<K> {
    fn part_of(&self, capacity: u64) -> u64 {
        let stated = (u128::from(capacity) * u128::from(self.percent) / 100) as u64;
        stated.min(capacity - LEAST_OWN.min(capacity / 2))
    }

    /// The most that may be held now: the stated part, as far as the household leaves it free.
    pub fn capacity(&self, own: &EvictionIndex<K>) -> u64 {
        self.part_of(own.capacity()).min(own.capacity().saturating_sub(own.used()))
    }

    /// The next to go, if more is held than may be.
    pub fn excess(&self, own: &EvictionIndex<K>) -> Option<K> {
        (self.index.used() > self.capacity(own)).then_some(())?;
        self.index.in_eviction_order().next().map(|(key, _)| key)
    }

    /// Evicts for `size` more of the household's own, and returns the keys.
    ///
    /// The household may use all that is free. Once it has filled the cache it is evicting anyway,
    /// and while the room is wanted it returns to its own part as fast as it stores. Else a full
    /// cache would never have any.
    pub fn make_room_for_household(&mut self, own: &mut EvictionIndex<K>, size: u64) -> Vec<K> {
        let (capacity, held) = (own.capacity(), self.index.used());
        let left = capacity.saturating_sub(own.used());
        self.was_full |= held.saturating_add(size) > left;
        let returned = self.part_of(capacity).min(left.saturating_add(size));
        let set_aside = if self.was_full && self.is_wanted { held.max(returned) } else { held };
        let mut evicted = own.make_room(size.saturating_add(set_aside));
        while self.index.used().saturating_add(size) > capacity - own.used()
            && let Some((key, _)) = { self.index.in_eviction_order().next() }
        {
            self.index.remove(&key);
            evicted.push(key);
        }
        evicted
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn watch(placed: &mut Placed<u32>, own: &mut EvictionIndex<u32>, keys: std::ops::Range<u32>) {
        for key in keys {
            placed.make_room_for_household(own, 1);
            assert!(own.insert(key, 1).is_empty());
        }
    }

    #[test]
    fn the_household_uses_what_is_free_and_gives_the_part_back_only_if_full_and_asked() {
        let (mut placed, mut own) =
            (Placed { percent: 40, ..Placed::default() }, EvictionIndex::new(10));
        placed.is_wanted = true;
        watch(&mut placed, &mut own, 0..10);
        placed.is_wanted = false;
        watch(&mut placed, &mut own, 100..120);
        assert_eq!((own.len(), placed.capacity(&own)), (10, 0));
        placed.is_wanted = true;
        watch(&mut placed, &mut own, 10..12);
        assert_eq!((own.len(), placed.capacity(&own)), (8, 2));
        watch(&mut placed, &mut own, 12..30);
        assert_eq!((own.len(), placed.capacity(&own)), (6, 4));
    }

    #[test]
    fn what_is_placed_outlasts_viewing_but_not_consent_or_a_need_for_all_the_room() {
        let (mut placed, mut own) =
            (Placed { percent: 100, ..Placed::default() }, EvictionIndex::new(10));
        assert_eq!(placed.capacity(&own), 5);
        (100..105).for_each(|key| drop(placed.index.insert(key, 1)));
        watch(&mut placed, &mut own, 0..20);
        assert_eq!((own.len(), placed.index.len(), placed.excess(&own)), (5, 5, None));
        assert_eq!(placed.make_room_for_household(&mut own, 6).last(), Some(&100));
        placed.percent = 0;
        assert_eq!(placed.excess(&own), Some(101));
    }
}
