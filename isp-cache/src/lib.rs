//! The Hearth tracker and cache for ISPs.
