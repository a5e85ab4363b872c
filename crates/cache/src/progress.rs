//! Tells those who wait on an object that something has changed.

use parking_lot::Mutex;
use tokio::sync::watch;

/// A channel that is made for its first waiter, since a hit has none and it is dear to make.
#[derive(Default)]
pub(super) struct Progress(Mutex<Option<watch::Sender<()>>>);

impl Progress {
    pub fn subscribe(&self) -> watch::Receiver<()> {
        self.0.lock().get_or_insert_default().subscribe()
    }

    pub fn tick(&self) {
        if let Some(waiters) = &*self.0.lock() {
            waiters.send_replace(());
        }
    }
}
