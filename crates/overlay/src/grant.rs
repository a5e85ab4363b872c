//! Grants: the tracker's permission for one downloader to get one slice from a holder for a short time.
//!
//! A grant is a MAC under a secret that the tracker shares with that holder alone. Its expiry
//! counts from the start of the holder's session, so no clock has to be right.

use std::time::Duration;

use hearth_store::SliceId;
use libp2p::PeerId;
use serde::{Deserialize, Serialize};

/// How long a grant holds. A slower download asks for a new one.
pub const GRANT_LIFE: Duration = Duration::from_secs(60);

/// Permission to download one slice from one holder.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Grant {
    /// The age of the holder's session at which it expires.
    pub expires_ms: u64,
    /// The MAC.
    #[serde(with = "serde_bytes")]
    pub tag: [u8; 32],
}

/// The secret of one holder's session.
#[derive(Clone, Serialize, Deserialize)]
pub struct GrantKey(#[serde(with = "serde_bytes")] pub [u8; 32]);

impl std::fmt::Debug for GrantKey {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str("GrantKey")
    }
}

impl GrantKey {
    /// Makes a grant when the holder's session is `session_age` old.
    pub fn issue(&self, downloader: PeerId, slice: SliceId, session_age: Duration) -> Grant {
        let expires_ms = (session_age + GRANT_LIFE).as_millis() as u64;
        Grant { expires_ms, tag: self.tag(downloader, slice, expires_ms).into() }
    }

    /// Whether `grant` is this session's, for this downloader and slice, and still holds.
    pub fn accepts(
        &self,
        grant: &Grant,
        downloader: PeerId,
        slice: SliceId,
        session_age: Duration,
    ) -> bool {
        // blake3::Hash compares in constant time.
        self.tag(downloader, slice, grant.expires_ms) == grant.tag
            && session_age.as_millis() < grant.expires_ms.into()
    }

    fn tag(&self, downloader: PeerId, slice: SliceId, expires_ms: u64) -> blake3::Hash {
        let mut mac = blake3::Hasher::new_keyed(&self.0);
        mac.update(&slice.0)
            .update(&expires_ms.to_be_bytes())
            .update(&downloader.to_bytes())
            .finalize()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_grant_is_for_one_holder_downloader_slice_and_minute() {
        let (key, downloader, slice) = (GrantKey([1; 32]), PeerId::random(), SliceId([2; 32]));
        let now = Duration::from_secs(500);
        let grant = key.issue(downloader, slice, now);
        assert!(key.accepts(&grant, downloader, slice, now));
        assert!(!GrantKey([3; 32]).accepts(&grant, downloader, slice, now));
        assert!(!key.accepts(&grant, PeerId::random(), slice, now));
        assert!(!key.accepts(&grant, downloader, SliceId([4; 32]), now));
        assert!(!key.accepts(&grant, downloader, slice, now + GRANT_LIFE));
        assert!(!key.accepts(&Grant { expires_ms: u64::MAX, ..grant }, downloader, slice, now));
    }
}
