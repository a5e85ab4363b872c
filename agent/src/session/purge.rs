//! Carries out the purges that the ISP node sends.

use hearth_cache::Cache;
use hearth_http::clock::TOLERANCE_MS;
use hearth_store::{Health, Purge};
use tokio::sync::mpsc;

use super::saved::SavedState;
use crate::isp::TrackerClient;

pub(super) async fn apply(
    cache: &Cache,
    tracker: &TrackerClient,
    saved: &SavedState,
    mut batches: mpsc::Receiver<Vec<Purge>>,
) {
    // Once one has been missed, later ones must not be recorded as done past it.
    let mut missed = false;
    while let Some(mut purges) = batches.recv().await {
        while let Ok(more) = batches.try_recv() {
            purges.extend(more);
        }
        let through_ms = purges.iter().map(|purge| purge.at_ms).max();
        // What was fetched just before a purge may bear a time just after it.
        purges
            .iter_mut()
            .for_each(|purge| purge.at_ms = purge.at_ms.saturating_add_unsigned(TOLERANCE_MS));
        missed |= cache.purge(purges).await.is_none();
        missed |= cache.store.usage().health != Health::Ok;
        tracker.update_state(|state| state.purging = !batches.is_empty());
        if let Some(through_ms) = through_ms.filter(|_| !missed) {
            saved.set_purged_through(through_ms);
            saved.save().await;
        }
    }
}
