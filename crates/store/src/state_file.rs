//! Small files that must survive a power cut: written whole, synced, and versioned.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use serde::Serialize;
use serde::de::DeserializeOwned;

/// The version of every state file.
pub const STATE_VERSION: u32 = 1;

/// Replaces `path` with `bytes`, readable by its owner alone. Its folder must exist.
pub fn write_atomically(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let temporary = path.with_extension(format!("new{}", std::process::id()));
    let write = || {
        let mut file =
            File::options().write(true).create(true).truncate(true).mode(0o600).open(&temporary)?;
        file.write_all(bytes)?;
        file.sync_all()?;
        fs::rename(&temporary, path)
    };
    write().inspect_err(|_| drop(fs::remove_file(&temporary)))?;
    // Not every file system can sync a folder, and the file is whole either way.
    let _ = path.parent().map(|folder| File::open(folder)?.sync_all());
    Ok(())
}

/// Saves `value` with the format version.
pub fn save(path: &Path, value: &impl Serialize) -> io::Result<()> {
    write_atomically(path, &crate::encode(&(STATE_VERSION, value))?)
}

/// Loads what [`save`] wrote; `None` if there is no such file.
pub fn load<T: DeserializeOwned>(path: &Path) -> io::Result<Option<T>> {
    let bytes = match fs::read(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        other => other?,
    };
    match crate::decode(&bytes) {
        Some((STATE_VERSION, value)) => Ok(Some(value)),
        _ => Err(io::Error::new(
            io::ErrorKind::InvalidData,
            "it is damaged, or from a later release",
        )),
    }
}
