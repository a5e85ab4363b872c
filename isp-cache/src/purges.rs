//! The log of purges, kept so that routers which were offline catch up.

use std::path::PathBuf;

use anyhow::Context;
use hearth_overlay::message::ToAgent;
use hearth_store::{Health, Purge, Scope, state_file};
use hearth_web::cache::Cache;
use hearth_web::daemon::blocking;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::node::Node;

/// Past this many, the oldest become one purge of everything older, which reaches only routers
/// that have been away for all of the others.
const MAX_PURGES: usize = 4096;

/// Purges in one message, each of up to a URL's size.
const BATCH: usize = 32;

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
struct Saved {
    purges: Vec<Purge>,
    /// The time of the last purge that this node's own disk has had.
    applied_through_ms: i64,
}

pub(crate) struct PurgeLog {
    path: PathBuf,
    saved: Mutex<Saved>,
    /// Keeps purges, and the writes of the file, in order.
    turn: tokio::sync::Mutex<()>,
}

impl PurgeLog {
    pub fn open(path: PathBuf) -> Self {
        let saved = state_file::load(&path).unwrap_or_else(|error| {
            // What was purged is no longer known, so nothing from before now can be trusted.
            tracing::warn!(%error, "cannot read the purge log; purging everything");
            let everything = Purge {
                scope: Scope::Prefix(String::new()),
                at_ms: hearth_web::clock::system_ms(),
            };
            Some(Saved { purges: vec![everything], applied_through_ms: 0 })
        });
        Self { path, saved: Mutex::new(saved.unwrap_or_default()), turn: Default::default() }
    }

    /// The purges after `through_ms`, in batches.
    pub fn since(&self, through_ms: i64) -> Vec<Vec<Purge>> {
        let purges = &self.saved.lock().purges;
        purges[purges.partition_point(|purge| purge.at_ms <= through_ms)..]
            .chunks(BATCH)
            .map(<[_]>::to_vec)
            .collect()
    }

    /// Carries out the purges that a crash or a failed disk kept from this node's own cache.
    pub async fn catch_up(&self, cache: &Cache) {
        let _turn = self.turn.lock().await;
        self.apply(cache).await;
    }

    /// Logs a purge, carries it out here, and sends it to the agents. Returns the objects removed here.
    pub async fn order(&self, node: &Node, scope: Scope) -> anyhow::Result<usize> {
        let _turn = self.turn.lock().await;
        let mut saved = self.saved.lock().clone();
        let after_last = saved.purges.last().map_or(0, |last| last.at_ms + 1);
        let purge = Purge { scope, at_ms: node.cache().clock.now_ms().max(after_last) };
        saved.purges.retain(|earlier| earlier.scope != purge.scope);
        saved.purges.push(purge.clone());
        if saved.purges.len() > MAX_PURGES {
            saved.purges.remove(0);
            saved.purges[0].scope = Scope::Prefix(String::new());
        }
        self.save(saved).await.context("cannot save the purge log, so nothing was purged")?;
        let removed = self.apply(node.cache()).await;
        node.roster.lock().tell_all(&ToAgent::Purge(vec![purge]));
        Ok(removed)
    }

    async fn apply(&self, cache: &Cache) -> usize {
        let through_ms = self.saved.lock().applied_through_ms;
        let pending = self.since(through_ms).concat();
        let Some(applied_through_ms) = pending.last().map(|purge| purge.at_ms) else { return 0 };
        let removed = cache.purge(pending).await;
        if removed.is_some() && cache.store.usage().health == Health::Ok {
            let saved = Saved { applied_through_ms, ..self.saved.lock().clone() };
            // Unsaved, they are only applied again.
            let _ = self.save(saved).await;
        }
        removed.unwrap_or(0)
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
