//! Store calls off the runtime, such that a slow or hung disk costs caching and never playback.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::Duration;

use bytes::Bytes;
use hearth_store::{SliceFile, SliceId, SliceName, Store};
use tokio::sync::Semaphore;
use tokio::time::timeout;

/// How long a call may wait for its turn, and then take. A sleeping disk needs longer to spin up,
/// and meanwhile the network is the quicker source.
const TIMEOUT: Duration = Duration::from_secs(3);

/// Reads at once for each of the runtime's threads.
const READS_A_THREAD: usize = 3;

pub(super) struct Disk {
    store: Arc<Store>,
    reads: Arc<Semaphore>,
    /// One at a time, so that waiting writes hold no threads and keep their order.
    writes: Arc<Semaphore>,
    /// Calls that have timed out and not yet returned.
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

    /// The id of a slice of `version`.
    pub async fn slice_id(&self, name: SliceName<'_>, version: u64) -> Option<SliceId> {
        if let Some(known) = self.store.slice_id_at_once(name, version) {
            return known;
        }
        let (key, index) = (name.key.to_owned(), name.index);
        self.read(move |store| store.slice_id(SliceName { key: &key, index }, version)).await?
    }

    pub async fn open_slice(&self, id: SliceId) -> Option<Arc<SliceFile>> {
        match self.store.open_slice_at_once(id) {
            None => self.read(move |store| store.open_slice(id)).await?,
            file => file,
        }
        .map(Arc::new)
    }

    /// The verified bytes of `groups`.
    pub async fn read_groups(&self, file: &Arc<SliceFile>, groups: Range<u32>) -> Option<Bytes> {
        if let Some(bytes) = self.store.read_at_once(file, groups.clone()) {
            return Some(bytes);
        }
        let file = file.clone();
        self.read(move |store| store.read(&file, groups)).await?
    }

    /// The outcome of `work`, which only reads; `None` if the disk is too slow for it.
    pub async fn read<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Store) -> T + Send + 'static,
    ) -> Option<T> {
        // Boxed, so that hits which never come here do not carry room for its timers.
        Box::pin(self.run(&self.reads, work)).await
    }

    /// The same for work that writes.
    pub async fn write<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Store) -> T + Send + 'static,
    ) -> Option<T> {
        Box::pin(self.run(&self.writes, work)).await
    }

    /// Does `work` in a turn for writing, however long the disk takes.
    pub async fn write_eventually(&self, work: impl FnOnce(&Store) + Send + 'static) {
        let (_turn, store) = (self.writes.acquire().await, self.store.clone());
        let _ = tokio::task::spawn_blocking(move || work(&store)).await;
    }

    async fn run<T: Send + 'static>(
        &self,
        lane: &Arc<Semaphore>,
        work: impl FnOnce(&Store) -> T + Send + 'static,
    ) -> Option<T> {
        if self.is_hung() {
            return None;
        }
        let turn = timeout(TIMEOUT, lane.clone().acquire_owned()).await.ok()?.ok()?;
        let store = self.store.clone();
        let mut call = tokio::task::spawn_blocking(move || {
            let _turn = turn;
            work(&store)
        });
        if let Ok(outcome) = timeout(TIMEOUT, &mut call).await {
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
