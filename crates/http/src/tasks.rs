//! Work beside the runtime, and the tasks that shutdown stops or waits for.

use std::time::Duration;

use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

/// Runs disk or parsing work off the runtime; `None` if the daemon is stopping.
pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Option<T> {
    tokio::task::spawn_blocking(work).await.ok()
}

/// The tasks that shutdown stops or waits for.
#[derive(Debug, Clone, Default)]
pub struct Tasks {
    transfers: TaskTracker,
    draining: CancellationToken,
}

impl Tasks {
    /// Runs a task that ends as soon as shutdown begins.
    pub fn spawn_until_draining(&self, task: impl Future<Output = ()> + Send + 'static) {
        tokio::spawn(self.draining.clone().run_until_cancelled_owned(task));
    }

    /// Runs a transfer that shutdown waits for.
    pub fn spawn_drained(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.transfers.spawn(task);
    }

    /// Waits for shutdown to begin.
    pub async fn draining(&self) {
        self.draining.cancelled().await;
    }

    /// Whether it has begun.
    pub fn is_draining(&self) -> bool {
        self.draining.is_cancelled()
    }

    /// Takes no new work, and waits up to `limit` for the transfers under way.
    pub async fn drain(&self, limit: Duration) {
        self.draining.cancel();
        self.transfers.close();
        if tokio::time::timeout(limit, self.transfers.wait()).await.is_err() {
            tracing::warn!(transfers = self.transfers.len(), "stopping with transfers unfinished");
        }
    }
}
