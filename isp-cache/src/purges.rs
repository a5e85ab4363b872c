//! The log of purges, kept so that routers which were offline, and nodes which were cut off, catch up.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Context;
use hearth_cache::Cache;
use hearth_http::tasks::blocking;
use hearth_overlay::message::ToAgent;
use hearth_store::{Health, Purge, Record, Scope, state_file};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;

use crate::session_table::Sessions;

/// Past this many, the oldest become one purge of everything older, which reaches only routers
/// that have been away for all of the others.
pub(crate) const MAX_PURGES: usize = 4096;

/// Purges in one message, each of up to a URL's size.
const BATCH: usize = 32;

/// By this time every node of a cluster has either had a purge or is no longer asked for anything.
const SETTLING: Duration = Duration::from_secs(7);

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
struct Saved {
    /// In the order in which this node learnt of them, each with a later time than the last.
    purges: Vec<Purge>,
    /// The time of the last purge that this node's own disk has had.
    applied_through_ms: i64,
    /// The latest purge of each scope with its own time, oldest first, as a cluster's nodes share them.
    #[serde(default)]
    shared: Vec<Purge>,
    /// Those ordered here that the other nodes of a cluster may not have had yet.
    #[serde(default)]
    unsettled: Vec<Purge>,
}

impl Saved {
    /// Logs a purge, and returns it as logged. Routers remember only the time of their last, so one
    /// that arrives late is given a later time: it then covers more, and never less.
    fn log(&mut self, Purge { scope, at_ms }: Purge) -> Purge {
        let after_last = self.purges.last().map_or(0, |last| last.at_ms.saturating_add(1));
        let purge = Purge { scope, at_ms: at_ms.max(after_last) };
        self.purges.retain(|earlier| earlier.scope != purge.scope);
        self.purges.push(purge.clone());
        if self.purges.len() > MAX_PURGES {
            self.purges.remove(0);
            self.purges[0].scope = Scope::default();
        }
        purge
    }

    fn share(&mut self, purge: Purge) {
        self.shared.retain(|earlier| earlier.scope != purge.scope);
        let place = self.shared.partition_point(|earlier| earlier.at_ms <= purge.at_ms);
        self.shared.insert(place, purge);
        self.shared.drain(..self.shared.len().saturating_sub(MAX_PURGES));
    }
}

/// Those of `purges` that `known` neither has nor has outgrown. Both are oldest first.
fn news_to(known: &[Purge], purges: &[Purge]) -> Vec<Purge> {
    let times: HashMap<_, _> = known.iter().map(|purge| (&purge.scope, purge.at_ms)).collect();
    let floor = known.first().filter(|_| known.len() >= MAX_PURGES).map(|oldest| &oldest.at_ms);
    let is_news =
        |purge: &&Purge| times.get(&purge.scope).or(floor).is_none_or(|at| *at < purge.at_ms);
    purges.iter().filter(is_news).cloned().collect()
}

pub(crate) struct PurgeLog {
    path: PathBuf,
    saved: Mutex<Saved>,
}

impl PurgeLog {
    pub fn open(path: PathBuf) -> Self {
        let saved = state_file::load(&path).unwrap_or_else(|error| {
            // What was purged is no longer known, so nothing from before now can be trusted.
            tracing::warn!(%error, "cannot read the purge log; purging everything");
            let everything =
                Purge { scope: Scope::default(), at_ms: hearth_http::clock::system_ms() };
            Some(Saved { purges: vec![everything], ..Saved::default() })
        });
        Self { path, saved: Mutex::new(saved.unwrap_or_default()) }
    }

    /// The purges after `through_ms`, in batches.
    pub fn since(&self, through_ms: i64) -> Vec<Vec<Purge>> {
        let purges = &self.saved.lock().purges;
        purges[purges.partition_point(|purge| purge.at_ms <= through_ms)..]
            .chunks(BATCH)
            .map(<[_]>::to_vec)
            .collect()
    }

    /// The purges that the cluster, which has `theirs`, has yet to hear of.
    pub fn unknown_to(&self, theirs: &[Purge]) -> Vec<Purge> {
        news_to(theirs, &self.saved.lock().shared)
    }

    /// Whether an object, which another node has sent, falls under a purge that may not have reached it.
    pub fn still_covers(&self, key: &str, record: &Record) -> bool {
        self.saved.lock().unsettled.iter().any(|purge| purge.covers(key, record))
    }

    /// The purges to [`Purger::settle`] once the cluster has them.
    pub fn unsettled(&self) -> Vec<Purge> {
        self.saved.lock().unsettled.clone()
    }

    async fn save(&self, saved: Saved) -> anyhow::Result<()> {
        let path = self.path.clone();
        let saved = blocking(move || state_file::save(&path, &saved).map(|()| saved))
            .await
            .context("the node is stopping")??;
        *self.saved.lock() = saved;
        Ok(())
    }
}

/// Carries purges out on this node and its routers, and is the only writer of the log.
pub(crate) struct Purger {
    pub log: Arc<PurgeLog>,
    /// Woken when there is a purge for the cluster.
    pub ordered: Notify,
    cache: Arc<Cache>,
    /// In a cluster, the cache of the relay.
    relay: Option<Arc<Cache>>,
    sessions: Sessions,
    /// Keeps purges, and the writes of the file, in order.
    turn: tokio::sync::Mutex<()>,
}

impl Purger {
    pub fn new(
        log: Arc<PurgeLog>,
        cache: Arc<Cache>,
        relay: Option<Arc<Cache>>,
        sessions: Sessions,
    ) -> Self {
        Self { log, ordered: Notify::new(), cache, relay, sessions, turn: Default::default() }
    }

    /// Carries out the purges that a crash or a failed disk kept from this node's own cache.
    pub async fn catch_up(&self) {
        let _turn = self.turn.lock().await;
        self.apply().await;
    }

    /// Logs purges, carries them out here, and sends them to the agents. Returns the objects removed here.
    pub async fn order(&self, scopes: Vec<Scope>) -> anyhow::Result<usize> {
        let _turn = self.turn.lock().await;
        let (mut saved, at_ms) = (self.log.saved.lock().clone(), self.cache.clock.now_ms());
        let purges: Vec<_> =
            scopes.into_iter().map(|scope| saved.log(Purge { scope, at_ms })).collect();
        purges.iter().for_each(|purge| saved.share(purge.clone()));
        saved.unsettled.extend(purges.iter().filter(|_| self.relay.is_some()).cloned());
        saved.unsettled.drain(..saved.unsettled.len().saturating_sub(MAX_PURGES));
        self.log.save(saved).await.context("cannot save the purge log, so nothing was purged")?;
        self.ordered.notify_one();
        let removed = self.apply().await;
        self.pass_on(&purges).await;
        Ok(removed)
    }

    /// Repeats purges that the cluster has just been given, when all nodes have had them. Until then,
    /// and for as long as Redis was down, routers could fetch the old copies from the others.
    pub async fn settle(&self, mut purges: Vec<Purge>) {
        tokio::time::sleep(SETTLING).await;
        let _turn = self.turn.lock().await;
        let mut saved = self.log.saved.lock().clone();
        purges.retain(|purge| saved.unsettled.contains(purge));
        saved.unsettled.retain(|purge| !purges.contains(purge));
        let again: Vec<_> = purges.into_iter().map(|purge| saved.log(purge)).collect();
        if !again.is_empty() && self.log.save(saved).await.is_ok() {
            self.apply().await;
            self.pass_on(&again).await;
        }
    }

    /// Logs and carries out those of the cluster's purges that are news here.
    pub async fn adopt(self: &Arc<Self>, theirs: Vec<Purge>) -> anyhow::Result<()> {
        if news_to(&self.log.saved.lock().shared, &theirs).is_empty() {
            return Ok(());
        }
        let _turn = self.turn.lock().await;
        let mut saved = self.log.saved.lock().clone();
        let (news, mut logged) = (news_to(&saved.shared, &theirs), Vec::new());
        // With all of a full list new, older ones have been missed too.
        if let Some(oldest) = news.first().filter(|_| news.len() >= MAX_PURGES) {
            logged.push(saved.log(Purge { scope: Scope::default(), at_ms: oldest.at_ms }));
        }
        let adopted = blocking(move || {
            for purge in news {
                logged.push(saved.log(purge.clone()));
                saved.share(purge);
            }
            (saved, logged)
        });
        let (saved, logged) = adopted.await.context("the node is stopping")?;
        // Redis still has them after a restart, so a failed disk must not hold them up.
        if self.log.save(saved.clone()).await.is_err() {
            *self.log.saved.lock() = saved;
        }
        let began = Instant::now();
        self.apply().await;
        self.pass_on(&logged).await;
        // Meanwhile old copies can come back from nodes that have not had it yet, so it is done twice.
        let (purger, pause) = (self.clone(), SETTLING + began.elapsed());
        tokio::spawn(async move {
            tokio::time::sleep(pause).await;
            purger.cache.purge(logged.clone()).await;
            purger.pass_on(&logged).await;
        });
        Ok(())
    }

    async fn apply(&self) -> usize {
        let through_ms = self.log.saved.lock().applied_through_ms;
        let pending = self.log.since(through_ms).concat();
        let Some(applied_through_ms) = pending.last().map(|purge| purge.at_ms) else { return 0 };
        let removed = self.cache.purge(pending).await;
        if removed.is_some() && self.cache.store.usage().health == Health::Ok {
            let saved = Saved { applied_through_ms, ..self.log.saved.lock().clone() };
            // Unsaved, they are only applied again.
            let _ = self.log.save(saved).await;
        }
        removed.unwrap_or(0)
    }

    /// Gives purges to the relay and the agents.
    async fn pass_on(&self, purges: &[Purge]) {
        if let Some(relay) = &self.relay {
            relay.purge(purges.to_vec()).await;
        }
        let sessions = self.sessions.lock();
        purges.chunks(BATCH).for_each(|batch| sessions.tell_all(&ToAgent::Purge(batch.to_vec())));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn purge(name: impl ToString, at_ms: i64) -> Purge {
        Purge { scope: Scope::Key(name.to_string()), at_ms }
    }

    #[test]
    fn a_purge_that_arrives_late_still_reaches_routers_that_have_had_later_ones() {
        let mut saved = Saved::default();
        saved.log(purge("a", 100));
        assert_eq!(saved.log(purge("b", 50)), purge("b", 101));
    }

    #[test]
    fn only_newer_purges_are_news_and_a_full_list_takes_no_older_ones_back() {
        let known = [purge("a", 5), purge("b", 9)];
        let others = [purge("c", 1), purge("a", 7), purge("b", 9)];
        assert_eq!(news_to(&known, &others), others[..2]);
        let full: Vec<_> = (10..).take(MAX_PURGES).map(|at| purge(at, at)).collect();
        assert_eq!(news_to(&full, &[purge("c", 1), purge("d", 11)]), [purge("d", 11)]);
    }
}
