//! `spread` eviction: asks the tracker what held slices are worth, so that the surplus goes first.

use std::sync::Arc;
use std::time::Duration;

use hearth_overlay::message::{ToAgent, ToTracker};
use hearth_policy::Eviction;
use hearth_policy::shelf::{Shelf, Worth};
use hearth_policy::spread::worth;
use hearth_store::SliceId;
use hearth_web::daemon::blocking;

use crate::agent::Agent;

/// Slices asked about in a round from each of: the next to go, the newest, and all in rotation.
const SAMPLE: usize = 48;

/// Rounds are at least this far apart, which keeps the questions under 40 kbit/s.
const ROUND: Duration = Duration::from_secs(1);

/// Rates slices whenever the cache is growing and over half full. An idle router asks nothing.
pub(crate) async fn keep_rating(agent: Arc<Agent>) {
    let (mut rotation, mut rated) = (0, false);
    loop {
        agent.cache_growing.notified().await;
        let store = &agent.cache().store;
        let rule =
            agent.config.file.eviction.or(agent.settings().map(|settings| settings.eviction));
        // What a router keeps matters to the AS only if it shares.
        if rule != Some(Eviction::Spread) || !agent.uploads.is_enabled() {
            if std::mem::take(&mut rated) {
                let held: Vec<_> = store.with_shelf(|shelf| shelf.in_eviction_order().collect());
                held.into_iter().for_each(|(id, _)| store.rate(id, Worth::UNRATED));
            }
            continue;
        }
        let mut slices = store.with_shelf(|shelf| sample(shelf, &mut rotation));
        slices.retain(|id| !agent.cache().awaits_its_player(*id));
        if !slices.is_empty() {
            rated |= rate(&agent, slices).await.is_some();
            tokio::time::sleep(ROUND).await;
        }
    }
}

fn sample(shelf: &Shelf<SliceId>, rotation: &mut usize) -> Vec<SliceId> {
    if shelf.used() <= shelf.capacity() / 2 {
        return Vec::new();
    }
    let ends =
        shelf.in_eviction_order().take(SAMPLE).chain(shelf.in_eviction_order().rev().take(SAMPLE));
    let in_turn = (*rotation..*rotation + SAMPLE).filter_map(|at| shelf.key_at(at % shelf.len()));
    let mut slices: Vec<_> = ends.map(|(id, _)| id).chain(in_turn).collect();
    *rotation = (*rotation + SAMPLE) % shelf.len();
    slices.sort_unstable();
    slices.dedup();
    slices
}

async fn rate(agent: &Agent, slices: Vec<SliceId>) -> Option<()> {
    let question = |serial| ToTracker::Advise { serial, slices: slices.clone() };
    let ToAgent::Advice { advice, .. } = agent.isp.ask(question).await? else { return None };
    let store = agent.cache().store.clone();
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
