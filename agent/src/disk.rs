//! What kind of storage a folder is on. A router's RAM and internal flash must not fill with video.

use std::os::unix::fs::MetadataExt;
use std::path::Path;

/// Filesystem types as `statfs` reports them.
const TMPFS: u32 = 0x0102_1994;
const RAMFS: u32 = 0x8584_58f6;
const JFFS2: u32 = 0x72b6;
const UBIFS: u32 = 0x2405_1905;
const SQUASHFS: u32 = 0x7371_7368;
const AUTOFS: u32 = 0x0187;
const FAT: u32 = 0x4d44;
const EXFAT: u32 = 0x2011_bab0;

/// What would hold a folder's files.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Medium {
    /// A filesystem mounted beside the system's.
    Disk,
    /// The same with FAT or exFAT, which have no owners and no journal.
    FatDisk,
    /// The system's own storage, which is also what lies under an unused mount point.
    Internal,
    Ram,
}

impl Medium {
    /// The medium of `folder`, which need not exist yet.
    pub fn of(folder: &Path) -> Self {
        let existing = nearest_existing(folder);
        let device = |path: &Path| path.metadata().ok().map(|metadata| metadata.dev());
        // `/overlay` is where OpenWrt mounts the writable half of `/`.
        let is_system =
            ["/", "/overlay"].iter().any(|root| device(root.as_ref()) == device(existing));
        // The field's width and sign differ between architectures.
        match rustix::fs::statfs(existing).map(|filesystem| filesystem.f_type as u32) {
            Ok(TMPFS | RAMFS) => Self::Ram,
            Ok(JFFS2 | UBIFS | SQUASHFS | AUTOFS) | Err(_) => Self::Internal,
            _ if is_system => Self::Internal,
            Ok(FAT | EXFAT) => Self::FatDisk,
            Ok(_) => Self::Disk,
        }
    }

    pub fn is_disk(self) -> bool {
        matches!(self, Self::Disk | Self::FatDisk)
    }
}

/// `folder`, or the folder in which it would be made.
pub(crate) fn nearest_existing(folder: &Path) -> &Path {
    folder.ancestors().find(|path| path.exists()).unwrap_or(Path::new("."))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_unused_mount_point_is_internal_and_shared_memory_is_ram() {
        assert_eq!(Medium::of("/no-disk-here/sda1/hearth".as_ref()), Medium::Internal);
        assert_eq!(Medium::of("/dev/shm/hearth".as_ref()), Medium::Ram);
    }
}
