//! Checks the tracker's permission to download, which each request carries.

use std::time::Instant;

use hearth_overlay::PeerId;
use hearth_overlay::grant::{Grant, GrantKey};
use hearth_store::SliceId;
use parking_lot::Mutex;

/// The keys of this session and the last, with their starts. Grants outlive a dead node.
#[derive(Default)]
pub(crate) struct GrantKeys(Mutex<[Option<(GrantKey, Instant)>; 2]>);

impl GrantKeys {
    /// Takes the key of a session that begins now.
    pub fn rotate(&self, key: GrantKey) {
        let keys = &mut *self.0.lock();
        keys[1] = keys[0].replace((key, Instant::now()));
    }

    pub fn accept(&self, grant: &Grant, downloader: PeerId, slice: SliceId) -> bool {
        let keys = self.0.lock();
        keys.iter()
            .flatten()
            .any(|(key, since)| key.accepts(grant, downloader, slice, since.elapsed()))
    }
}
