//! What a store is opened with.

use std::path::PathBuf;

/// Where and how large a store is.
#[derive(Debug, Clone)]
pub struct StoreConfig {
    /// The cache folder.
    pub root: PathBuf,
    /// The most that slices may take on disk. With 0 the disk is never touched.
    pub capacity: u64,
    /// Memory for the index's pages.
    pub index_cache: u64,
}
