//! Paths of release 0.1, kept for code that was written against it.

/// `sim::random`.
pub mod random {
    pub use crate::random::{exponential, normal, still_watching};
}
