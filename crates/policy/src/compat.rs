//! Names of release 0.1, kept for code that was written against it.

pub mod allowance {
    pub use crate::token_bucket::TokenBucket as Allowance;
}

pub mod shelf {
    pub use crate::eviction::{EvictionIndex as Shelf, StableMap, Worth};
}
