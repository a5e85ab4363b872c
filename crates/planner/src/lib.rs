//! Cost and placement optimisers.
