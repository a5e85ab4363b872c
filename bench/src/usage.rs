//! What a process has used, from `/proc`.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use hearth_lab::rig::Daemon;

#[derive(Debug, Clone, Copy)]
pub struct Usage(pub u32);

impl Usage {
    pub fn of(daemon: &Daemon) -> Result<Self> {
        daemon.pid().map(Self).context("the daemon is not running")
    }

    /// Resident bytes, its program's pages included.
    pub fn resident(self) -> Result<u64> {
        Ok(self.field("status", "VmRSS:")? << 10)
    }

    /// The most that it has had resident.
    pub fn peak(self) -> Result<u64> {
        Ok(self.field("status", "VmHWM:")? << 10)
    }

    /// Bytes that it has sent toward a disk, in whole pages.
    pub fn written(self) -> Result<u64> {
        self.field("io", "write_bytes:")
    }

    /// Processor time of its living threads, and of its children's.
    pub fn processor_time(self) -> Result<Duration> {
        let mut total = Duration::ZERO;
        for thread in fs::read_dir(self.path("task"))? {
            let thread = thread?.path();
            let numbers = |file| {
                let text = fs::read_to_string(thread.join(file)).unwrap_or_default();
                text.split_whitespace().filter_map(|word| word.parse().ok()).collect::<Vec<u64>>()
            };
            total += Duration::from_nanos(numbers("schedstat").first().copied().unwrap_or(0));
            for child in numbers("children") {
                total += Self(child as u32).processor_time().unwrap_or_default();
            }
        }
        Ok(total)
    }

    fn field(self, file: &str, name: &str) -> Result<u64> {
        let text = fs::read_to_string(self.path(file))?;
        let rest = text.lines().find_map(|line| line.strip_prefix(name));
        let number = rest.and_then(|rest| rest.split_whitespace().next()?.parse().ok());
        number.with_context(|| format!("no {name} in {}", self.path(file).display()))
    }

    fn path(self, file: &str) -> PathBuf {
        format!("/proc/{}/{file}", self.0).into()
    }
}

/// The blocks that a folder takes with all in it, in bytes.
pub fn disk_used(path: &Path) -> Result<u64> {
    let mut used = path.metadata()?.blocks() * 512;
    for entry in fs::read_dir(path).into_iter().flatten() {
        used += disk_used(&entry?.path())?;
    }
    Ok(used)
}
