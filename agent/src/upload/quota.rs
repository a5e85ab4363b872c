//! The monthly quota, saved ahead of its use.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use hearth_http::tasks::blocking;
use hearth_policy::GROUP_BYTES;
use hearth_policy::quota::Usage;
use hearth_policy::units::Size;
use hearth_store::state_file;
use parking_lot::Mutex;

/// How long sharing pauses after the count could not be saved.
const RETRY: Duration = Duration::from_secs(60);

pub(crate) struct Quota {
    pub limit: Option<u64>,
    path: PathBuf,
    used: Mutex<Usage>,
    /// What the file says. Held while writing it.
    saved: tokio::sync::Mutex<Usage>,
    /// When the last save failed, if it did.
    failed: Mutex<Option<Instant>>,
}

impl Quota {
    pub fn load(path: PathBuf, limit: Option<Size>) -> Self {
        let limit = limit.map(|size| size.0);
        let used = limit.and_then(|limit| {
            state_file::load(&path).unwrap_or_else(|error| {
                tracing::warn!(%error, "cannot read the quota used; taking this month's as spent");
                // Any true month is earlier, and going back keeps the count.
                Some(Usage { month: u32::MAX, bytes: limit })
            })
        });
        let used = used.unwrap_or_default();
        Self { limit, path, used: Mutex::new(used), saved: used.into(), failed: Mutex::new(None) }
    }

    pub fn used(&self) -> u64 {
        self.used.lock().bytes
    }

    /// As much of `wanted` as is left, or one byte, which is then refused.
    pub fn clip(&self, wanted: usize) -> usize {
        let left = self.limit.map_or(u64::MAX, |limit| limit.saturating_sub(self.used()));
        wanted.min(usize::try_from(left).unwrap_or(usize::MAX).max(1))
    }

    /// Whether too little is left to send a group.
    pub fn is_spent(&self) -> bool {
        self.limit.is_some_and(|limit| self.used().saturating_add(GROUP_BYTES as u64) > limit)
    }

    /// Whether the count cannot be saved. A quota that cannot be kept allows nothing.
    pub fn is_unsaved(&self) -> bool {
        self.failed.lock().is_some_and(|when| when.elapsed() < RETRY)
    }

    /// Takes the ISP's time, by which months begin.
    pub fn set_time(&self, unix_ms: i64) {
        self.used.lock().roll_to(unix_ms.max(0) as u64 / 1000);
    }

    /// Counts `bytes` that are about to be sent, and tells whether they may be.
    pub async fn spend(&self, bytes: usize) -> bool {
        let Some(limit) = self.limit else { return self.used.lock().spend(bytes as u64, None) };
        let mut saved = self.saved.lock().await;
        let mut after = *self.used.lock();
        if !after.spend(bytes as u64, self.limit) {
            return false;
        }
        if after.month != saved.month || after.bytes > saved.bytes {
            let reserved = after.reserved(limit);
            if !self.write(reserved).await {
                return false;
            }
            *saved = reserved;
        }
        self.used.lock().spend(bytes as u64, self.limit)
    }

    /// Gives back what was reserved and not used, before the agent exits.
    pub async fn save_exactly(&self) {
        let mut saved = self.saved.lock().await;
        let used = *self.used.lock();
        if self.limit.is_some() && used.bytes > 0 && used != *saved && self.write(used).await {
            *saved = used;
        }
    }

    async fn write(&self, usage: Usage) -> bool {
        let path = self.path.clone();
        let written = blocking(move || state_file::save(&path, &usage)).await;
        let failed = !matches!(written, Some(Ok(())));
        if std::mem::replace(&mut *self.failed.lock(), failed.then(Instant::now)).is_none()
            && let Some(Err(error)) = written
        {
            tracing::warn!(%error, "cannot save the quota used, so nothing is uploaded");
        }
        !failed
    }
}
