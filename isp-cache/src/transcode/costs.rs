//! What the requests so far would have cost under the two naive strategies. No I/O.
//!
//! Each is played out on an LRU index that holds sizes only.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::time::Duration;

use hearth_policy::eviction::EvictionIndex;
use serde::Serialize;

use super::plan::{FILE_OVERHEAD, Facts};
use super::settings::Prices;

/// Items in each index. In a cache that would hold more, each counts as larger than it is.
const MOST_ITEMS: u64 = 1 << 20;

/// An index's capacity is fixed and the room is not, so all of this but the room is kept clear.
const BOUNDLESS: u64 = 1 << 62;

/// What a strategy has used.
#[derive(Debug, Clone, Copy, Default, Serialize)]
pub(super) struct Bill {
    pub fetched_bytes: u64,
    pub cpu_seconds: f64,
    pub stored_byte_seconds: f64,
    /// All three at the present prices.
    pub total: f64,
}

impl Bill {
    pub fn priced(self, prices: Prices) -> Self {
        let total = self.fetched_bytes as f64 * prices.byte_fetched
            + self.cpu_seconds * prices.cpu_second
            + self.stored_byte_seconds * prices.byte_second_stored;
        Self { total, ..self }
    }
}

pub(super) struct Shadow {
    lru: EvictionIndex<u64>,
    room: u64,
    pub bill: Bill,
}

impl Default for Shadow {
    fn default() -> Self {
        Self { lru: EvictionIndex::new(BOUNDLESS), room: 0, bill: Bill::default() }
    }
}

impl Shadow {
    fn read(&mut self, item: u64, size: f64) {
        if !self.lru.touch(&item) {
            self.bill.fetched_bytes = self.bill.fetched_bytes.saturating_add(size as u64);
            let on_disk = ((size + FILE_OVERHEAD) as u64).max(self.room / MOST_ITEMS);
            self.lru.insert(item, on_disk);
            self.lru.make_room(BOUNDLESS.saturating_sub(self.room));
        }
    }
}

#[derive(Default)]
pub(super) struct Costs {
    pub all_rates: Shadow,
    pub top_only: Shadow,
    /// What the node itself has held.
    pub stored_byte_seconds: f64,
}

impl Costs {
    pub fn set_room(&mut self, bytes: u64) {
        (self.all_rates.room, self.top_only.room) = (bytes, bytes);
    }

    pub fn request(&mut self, key: &str, facts: &Facts, cpu_per_byte: f64) {
        let object = BuildHasherDefault::<DefaultHasher>::default().hash_one(key);
        self.all_rates.read(object, facts.size);
        match facts.cpu(cpu_per_byte) {
            Some(cpu) => {
                self.top_only.read(facts.segment, facts.top_size);
                self.top_only.bill.cpu_seconds += cpu;
            }
            None => self.top_only.read(object, facts.size),
        }
    }

    /// Charges for `time`, in which the node itself has held `bytes`.
    pub fn pass(&mut self, time: Duration, bytes: f64) {
        self.stored_byte_seconds += bytes * time.as_secs_f64();
        for shadow in [&mut self.all_rates, &mut self.top_only] {
            shadow.bill.stored_byte_seconds += shadow.lru.used() as f64 * time.as_secs_f64();
        }
    }
}
