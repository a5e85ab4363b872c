//! The key pair that gives a daemon its peer id. The file is libp2p's protobuf encoding.

use std::path::Path;
use std::{fs, io};

use libp2p::identity::Keypair;

/// Reads the key at `path`; `None` if there is none. A damaged one is an `InvalidData` error.
pub fn load(path: &Path) -> io::Result<Option<Keypair>> {
    let damaged = |_| {
        io::Error::new(
            io::ErrorKind::InvalidData,
            "the key is damaged; restore it, or remove it to get a new id",
        )
    };
    match fs::read(path) {
        Ok(bytes) => Keypair::from_protobuf_encoding(&bytes).map(Some).map_err(damaged),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        Err(error) => Err(error),
    }
}

/// Reads the key at `path`, or makes and saves one. A damaged one is never overwritten.
pub fn load_or_create(path: &Path) -> io::Result<Keypair> {
    if let Some(key) = load(path)? {
        return Ok(key);
    }
    if let Some(folder) = path.parent() {
        fs::create_dir_all(folder)?;
    }
    let key = Keypair::generate_ed25519();
    hearth_store::state_file::write_atomically(
        path,
        &key.to_protobuf_encoding().map_err(io::Error::other)?,
    )?;
    Ok(key)
}
