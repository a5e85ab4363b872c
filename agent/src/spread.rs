//! `spread` eviction: asks the tracker what held slices are worth, so that the surplus goes first.

use std::sync::Arc;
use std::time::Duration;

use hearth_cache::Cache;
use hearth_http::tasks::blocking;
use hearth_overlay::message::{ToAgent, ToTracker};
use hearth_policy::Eviction;
use hearth_policy::eviction::{EvictionIndex, Worth};
use hearth_policy::spread::worth;
use hearth_store::{SliceId, Store};
use tokio::sync::Notify;

use crate::isp::TrackerClient;
use crate::settings::SharedSettings;

/// Slices asked about in a round from each of: the next to go, the newest, and all in rotation.
const SAMPLE: usize = 48;

/// Rounds are at least this far apart, which keeps the questions under 40 kbit/s.
const ROUND: Duration = Duration::from_secs(1);

/// Rates slices whenever the cache is growing and over half full. An idle router asks nothing.
/// `own_rule` is the owner's, which comes before the operator's.
pub(crate) async fn keep_rating(
    cache: Arc<Cache>,
    growing: Arc<Notify>,
    tracker: Arc<TrackerClient>,
    own_rule: Option<Eviction>,
    settings: SharedSettings,
) {
    let (mut rotation, mut rated) = (0, false);
    loop {
        growing.notified().await;
        let store = &cache.store;
        let rule = own_rule.or(settings.get().map(|settings| settings.eviction));
        if rule != Some(Eviction::Spread) {
            if std::mem::take(&mut rated) {
                let held: Vec<_> =
                    store.with_eviction_index(|index| index.in_eviction_order().collect());
                held.into_iter().for_each(|(id, _)| store.rate(id, Worth::UNRATED));
            }
            continue;
        }
        let mut slices = store.with_eviction_index(|index| sample(index, &mut rotation));
        slices.retain(|id| !cache.awaits_its_player(*id));
        if !slices.is_empty() {
            rated |= rate(&tracker, store.clone(), slices).await.is_some();
            tokio::time::sleep(ROUND).await;
        }
    }
}

fn sample(index: &EvictionIndex<SliceId>, rotation: &mut usize) -> Vec<SliceId> {
    if index.used() <= index.capacity() / 2 {
        return Vec::new();
    }
    let ends =
        index.in_eviction_order().take(SAMPLE).chain(index.in_eviction_order().rev().take(SAMPLE));
    let in_turn = (*rotation..*rotation + SAMPLE).filter_map(|at| index.key_at(at % index.len()));
    let mut slices: Vec<_> = ends.map(|(id, _)| id).chain(in_turn).collect();
    *rotation = (*rotation + SAMPLE) % index.len();
    slices.sort_unstable();
    slices.dedup();
    slices
}

async fn rate(tracker: &TrackerClient, store: Arc<Store>, slices: Vec<SliceId>) -> Option<()> {
    let question = |serial| ToTracker::Advise { serial, slices: slices.clone() };
    let ToAgent::Advice { advice, .. } = tracker.ask(question).await? else { return None };
    blocking(move || {
        for (id, advice) in slices.into_iter().zip(advice) {
            store.rate(
                id,
                advice.map_or(Worth::UNRATED, |advice| worth(advice, store.start_in_title(id))),
            );
        }
    })
    .await
}
