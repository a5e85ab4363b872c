//! The verified slice store: bodies in files, index in sled.
//!
//! Each file describes itself, so the index can always be rebuilt. Nothing is synced on the way in:
//! a crash may lose recent slices, revalidations and the order of use, and a torn file fails
//! verification when it is read. No crash makes the store return a wrong byte.
//!
//! Calls that touch the disk block. Daemons make them off the runtime.

mod buffers;
mod compat;
mod config;
mod disk;
mod hash;
mod hot;
mod index;
mod purge;
mod sized_lru;
mod slice_file;
pub mod state_file;
mod store;

pub use buffers::READ_BYTES;
pub use config::StoreConfig;
pub use hash::{GroupHashes, SliceId, SliceName};
pub use hearth_policy::head::{Head, Label, Record};
pub use purge::{Purge, Scope};
pub use slice_file::SliceFile;
pub use store::{Change, Health, PlacedUsage, Store, Usage};

/// The version of the cache folder: its layout, slice files and index.
pub const FORMAT_VERSION: u16 = 1;

/// Why the cache folder cannot be used.
#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    /// Another process has it open.
    #[error("another Hearth daemon is using it; give each its own data_dir")]
    InUse,
    /// A later release wrote it.
    #[error(
        "it has format {0:?}, and this release reads {FORMAT_VERSION}; upgrade, or remove the folder"
    )]
    Format(String),
    /// The disk failed.
    #[error(transparent)]
    Io(#[from] std::io::Error),
}

/// For `deserialize_with`: a value that only a later release knows reads as the default.
pub fn or_default<'de, D: serde::Deserializer<'de>, T: serde::de::DeserializeOwned + Default>(
    input: D,
) -> Result<T, D::Error> {
    Ok(<ciborium::Value as serde::Deserialize>::deserialize(input)?
        .deserialized()
        .unwrap_or_default())
}

fn encode(value: &impl serde::Serialize) -> std::io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    ciborium::into_writer(value, &mut bytes).map_err(std::io::Error::other)?;
    Ok(bytes)
}

fn decode<T: serde::de::DeserializeOwned>(bytes: &[u8]) -> Option<T> {
    ciborium::from_reader(bytes).ok()
}
