//! Store calls off the runtime, such that a slow or hung disk costs caching and never playback.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use hearth_store::Store;
use tokio::sync::Semaphore;
use tokio::time::timeout;

/// How long a call may wait for its turn, and then take. A sleeping disk needs longer to spin up,
/// and meanwhile the network is the quicker source.
const PATIENCE: Duration = Duration::from_secs(3);

/// Reads at once for each of the runtime's threads.
const READS_A_THREAD: usize = 3;

pub(super) struct Disk {
    store: Arc<Store>,
    reads: Arc<Semaphore>,
    /// One at a time, so that waiting writes hold no threads and keep their order.
    writes: Arc<Semaphore>,
    /// Calls that have outlasted the patience and not yet returned.
    overdue: Arc<AtomicUsize>,
    reported: AtomicBool,
}

impl Disk {
    pub fn new(store: Arc<Store>) -> Self {
        let threads = tokio::runtime::Handle::try_current()
            .map_or(1, |runtime| runtime.metrics().num_workers());
        let (reads, writes) =
            (Semaphore::new(READS_A_THREAD * threads).into(), Semaphore::new(1).into());
        Self { store, reads, writes, overdue: Arc::default(), reported: AtomicBool::new(false) }
    }

    /// Whether a call is stuck. All others are then skipped.
    pub fn is_hung(&self) -> bool {
        self.overdue.load(Relaxed) > 0
    }

    /// The outcome of `work`, which only reads; `None` if the disk is too slow for it.
    pub async fn read<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Store) -> T + Send + 'static,
    ) -> Option<T> {
        self.run(&self.reads, work).await
    }

    /// The same for work that writes.
    pub async fn write<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Store) -> T + Send + 'static,
    ) -> Option<T> {
        self.run(&self.writes, work).await
    }

    async fn run<T: Send + 'static>(
        &self,
        lane: &Arc<Semaphore>,
        work: impl FnOnce(&Store) -> T + Send + 'static,
    ) -> Option<T> {
        if self.is_hung() {
            return None;
        }
        let turn = timeout(PATIENCE, lane.clone().acquire_owned()).await.ok()?.ok()?;
        let store = self.store.clone();
        let mut call = tokio::task::spawn_blocking(move || {
            let _turn = turn;
            work(&store)
        });
        if let Ok(outcome) = timeout(PATIENCE, &mut call).await {
            return outcome.ok();
        }
        if !self.reported.swap(true, Relaxed) {
            tracing::warn!("the disk is slow to answer; playing without it whenever it is");
        }
        let overdue = self.overdue.clone();
        overdue.fetch_add(1, Relaxed);
        tokio::spawn(async move {
            let _ = call.await;
            overdue.fetch_sub(1, Relaxed);
        });
        None
    }
}
