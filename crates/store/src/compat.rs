//! Names of release 0.1, kept for code that was written against it.

use hearth_policy::eviction::EvictionIndex;

use crate::{SliceId, Store};

impl Store {
    #[doc(hidden)]
    pub fn with_shelf<T>(&self, look: impl FnOnce(&EvictionIndex<SliceId>) -> T) -> T {
        self.with_eviction_index(look)
    }
}
