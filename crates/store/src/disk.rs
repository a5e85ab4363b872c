//! The cache folder: locking it, and bringing its index into line with its files.

use std::cmp::Reverse;
use std::fs::{self, File, TryLockError};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};

use hearth_policy::eviction::EvictionIndex;
use rustix::fs::{CWD, Mode, OFlags, ResolveFlags, openat2};

use crate::index::{FileEntry, Index};
use crate::slice_file::{Description, Layout};
use crate::{FORMAT_VERSION, OpenError, SliceId, StoreConfig};

/// What a file costs beyond its blocks: its folder entry and its part of the index.
const FILE_OVERHEAD: u64 = 1 << 10;

/// An open cache folder.
pub(crate) struct Folder {
    root: PathBuf,
    _lock: File,
}

/// What a cache folder held when it was opened.
pub(crate) struct Contents {
    pub index: Index,
    pub eviction: EvictionIndex<SliceId>,
    /// What is held for others.
    pub placed: EvictionIndex<SliceId>,
    pub last_use: u64,
}

pub(crate) fn size_on_disk(file_length: u64) -> u32 {
    (file_length.next_multiple_of(4096) + FILE_OVERHEAD) as u32
}

pub(crate) fn is_formatted(root: &Path) -> bool {
    root.join("FORMAT").exists()
}

/// Has the index rebuilt when the folder is next opened.
pub(crate) fn distrust_index(root: &Path) {
    let _ = File::create(root.join("opening"));
}

impl Folder {
    pub fn open(root: &Path) -> Result<Self, OpenError> {
        // The files' names and headers tell what the household watched.
        fs::DirBuilder::new().recursive(true).mode(0o700).create(root)?;
        let lock = File::options().create(true).append(true).open(root.join("lock"))?;
        match lock.try_lock() {
            Err(TryLockError::WouldBlock) => return Err(OpenError::InUse),
            // Some network file systems have no locks; sled's own then has to do.
            Ok(()) | Err(TryLockError::Error(_)) => {}
        }
        let format = fs::read_to_string(root.join("FORMAT")).unwrap_or_default();
        match format.trim().parse::<u16>() {
            Ok(FORMAT_VERSION) => {}
            Ok(other) => return Err(OpenError::Format(other.to_string())),
            Err(_) => fs::write(root.join("FORMAT"), format!("{FORMAT_VERSION}\n"))?,
        }
        let _ = fs::remove_file(root.join("incoming"));
        fs::create_dir_all(root.join("slices"))?;
        Ok(Self { root: root.to_owned(), _lock: lock })
    }

    pub fn path_of(&self, id: SliceId) -> PathBuf {
        let name = blake3::Hash::from(id.0).to_hex();
        let mut path = PathBuf::with_capacity(self.root.as_os_str().len() + 80);
        path.extend([&self.root, Path::new("slices"), name[..1].as_ref(), name.as_str().as_ref()]);
        path
    }

    /// Opens a slice's file if the kernel can do so without the disk, as Linux can from 5.12 on.
    pub fn open_at_once(&self, id: SliceId) -> Option<File> {
        let flags = OFlags::RDONLY | OFlags::CLOEXEC | OFlags::NOATIME | OFlags::NONBLOCK;
        openat2(CWD, self.path_of(id), flags, Mode::empty(), ResolveFlags::CACHED)
            .ok()
            .map(File::from)
    }

    /// Writes a slice's file whole or not at all. One write at a time.
    pub fn write(&self, id: SliceId, preamble: &[u8], body: &[u8]) -> io::Result<()> {
        let (temporary, path) = (self.root.join("incoming"), self.path_of(id));
        let written = crate::slice_file::write(&temporary, preamble, body).and_then(|()| {
            // Never the folders above: if those are gone, so is the disk.
            let _ = path.parent().map(fs::create_dir);
            fs::rename(&temporary, &path)
        });
        written.inspect_err(|_| drop(fs::remove_file(&temporary)))
    }

    /// Reads the index, or builds a new one if it cannot be read.
    pub fn load(&self, config: &StoreConfig) -> io::Result<Contents> {
        // sled may panic on a garbled index, and the router build cannot catch that. The marker
        // then outlives the process, and tells the next one.
        let (path, marker) = (self.root.join("index"), self.root.join("opening"));
        let attempt = || {
            catch_unwind(AssertUnwindSafe(|| {
                self.reconcile(Index::on_disk(&path, config.index_cache)?, config)
            }))
            .unwrap_or_else(|_| Err(io::Error::other("the index is damaged")))
        };
        let crashed_last_time = marker.exists();
        File::create(&marker)?;
        let first = if crashed_last_time {
            Err(io::Error::other("opening it failed before"))
        } else {
            attempt()
        };
        let contents = first.or_else(|error| {
            tracing::debug!(%error, "rebuilding the cache index from the files");
            remove_folder(&path)?;
            attempt()
        })?;
        fs::remove_file(marker)?;
        Ok(contents)
    }

    fn reconcile(&self, index: Index, config: &StoreConfig) -> io::Result<Contents> {
        let mut files = self.list_files()?;
        files.sort_unstable_by_key(|file| file.0);
        let mut placed = EvictionIndex::new(u64::MAX);
        let mut take_in = |file: &mut (SliceId, u64, u32), entry: FileEntry| {
            (file.1, file.2) = (entry.used, entry.size);
            if entry.placed {
                placed.insert(file.0, entry.size.into());
            }
        };
        index.for_each_file(|id, entry| {
            match files.binary_search_by_key(&id, |file| file.0) {
                Ok(at) => take_in(&mut files[at], entry),
                Err(_) => index.remove_file(id)?,
            }
            Ok(())
        })?;
        // Files that the index missed were the last to be written.
        let last_use = files.iter().map(|file| file.1).max().unwrap_or(0) + 1;
        for file in files.iter_mut().filter(|file| file.2 == 0) {
            if let Some(entry) = self.adopt(&index, file.0, last_use)? {
                take_in(file, entry);
            }
        }
        let held = files.iter().map(|file| u64::from(file.2)).sum();
        files.retain(|file| file.2 > 0 && !placed.contains(&file.0));
        files.sort_unstable_by_key(|file| Reverse(file.1));

        let mut eviction = EvictionIndex::new(config.capacity.min(self.room(held)?));
        while let Some((id, _, size)) = files.pop() {
            // The list gives its memory back as the eviction index takes more.
            if files.len().is_multiple_of(8192) {
                files.shrink_to_fit();
            }
            for evicted in eviction.insert(id, size.into()) {
                let _ = fs::remove_file(self.path_of(evicted));
                index.remove_file(evicted)?;
            }
        }
        index.flush()?;
        Ok(Contents { index, eviction, placed, last_use })
    }

    /// Each slice on disk, with room for its last use and size.
    fn list_files(&self) -> io::Result<Vec<(SliceId, u64, u32)>> {
        let mut files = Vec::new();
        for shard in fs::read_dir(self.root.join("slices"))? {
            for file in fs::read_dir(shard?.path()).into_iter().flatten() {
                files.extend(
                    file?.file_name().to_str().and_then(SliceId::from_hex).map(|id| (id, 0, 0)),
                );
            }
        }
        Ok(files)
    }

    /// Indexes a file from its own description, or removes it.
    fn adopt(&self, index: &Index, id: SliceId, used: u64) -> io::Result<Option<FileEntry>> {
        let entry = match Layout::open(&self.path_of(id), id) {
            Ok((_, layout, description))
                if description.placed || link(index, &description, id)? =>
            {
                let (size, start_ms) = (size_on_disk(layout.file_length()), description.start_ms());
                FileEntry { used, size, start_ms, placed: description.placed }
            }
            _ => {
                let _ = fs::remove_file(self.path_of(id));
                return Ok(None);
            }
        };
        index.put_file(id, entry).map(|()| Some(entry))
    }

    /// The most that the cache can hold and still leave the disk some room.
    pub fn room(&self, held: u64) -> io::Result<u64> {
        let disk = rustix::fs::statvfs(&self.root)?;
        if disk.f_blocks == 0 {
            return Ok(u64::MAX);
        }
        let spare = (disk.f_blocks.saturating_mul(disk.f_frsize) / 20).clamp(1 << 20, 256 << 20);
        match disk.f_bavail.saturating_mul(disk.f_frsize).saturating_add(held).saturating_sub(spare)
        {
            0 => Err(io::ErrorKind::StorageFull.into()),
            room => Ok(room),
        }
    }
}

/// Makes a file its object's slice, unless a later version's has that place. Tells whether it did.
fn link(index: &Index, description: &Description, id: SliceId) -> io::Result<bool> {
    let record = &description.record;
    let rank = |record: &crate::Record| (record.born_ms, record.head.length);
    let known = index.record(&description.key)?;
    if known.as_ref().is_none_or(|known| rank(known) < rank(record)) {
        index.put_record(&description.key, record)?;
    }
    let superseded = known.is_some_and(|known| rank(&known) > rank(record));
    if superseded && index.link(description.name())?.is_some_and(|(_, other)| other != id) {
        return Ok(false);
    }
    index.put_link(description.name(), record.head.version, id).map(|_| true)
}

fn remove_folder(path: &Path) -> io::Result<()> {
    match fs::remove_dir_all(path) {
        Err(error) if error.kind() == io::ErrorKind::NotADirectory => fs::remove_file(path),
        Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error),
        _ => Ok(()),
    }
}
