//! Keeps membership and purges in step with Redis, and carries on with what it knows when that is down.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use hearth_http::tasks::{Tasks, blocking};
use hearth_overlay::message::ToAgent;
use hearth_overlay::site::Member;
use hearth_store::state_file;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use super::client::ClusterClient;
use super::config::{ClusterConfig, ORIGIN, SharedConfig};
use super::planning::Planner;
use super::store::{ClusterStore, RECORD_TTL, RedisState, SYNC_INTERVAL};
use super::view::{NodeRecord, SAMPLED_PREFIXES, View};
use crate::purges::Purger;
use crate::session_table::Sessions;

/// How long a starting node waits to hear of the others, and a stopping one to tell them.
pub(super) const SYNC_TIMEOUT: Duration = Duration::from_secs(3);

pub(super) struct Synchronizer {
    pub config: SharedConfig,
    pub client: Arc<ClusterClient>,
    pub planner: Arc<Planner>,
    pub redis_state: watch::Sender<RedisState>,
    pub sessions: Sessions,
    pub purger: Arc<Purger>,
}

/// The parents on this node's record, and since when.
type Parents = Option<(Vec<String>, u64)>;

impl Synchronizer {
    /// Takes up the nodes of the last run, for a start while Redis is down.
    pub async fn restore(&self) {
        let config = self.config.read().clone();
        let path = config.node.state_file.clone();
        let saved =
            blocking(move || state_file::load::<(u32, Vec<NodeRecord>)>(&path).ok().flatten())
                .await;
        let saved = saved.flatten().filter(|(asn, _)| *asn == config.keys.asn);
        let records = saved.map(|(_, records)| records).unwrap_or_default();
        // Until Redis says otherwise, its own links are the newest.
        self.take_records(&self.own_record(&config, u64::MAX), records).await;
    }

    /// Runs until the node drains, and then withdraws its record.
    pub async fn run(self, tasks: Tasks) {
        let mut parents = None;
        let stay = async {
            loop {
                let Err(error) = self.connect_and_follow(&mut parents).await;
                // The client's errors repeat their causes.
                let reason = error.to_string();
                if !matches!(
                    self.redis_state.send_replace(RedisState::Down(reason.clone())),
                    RedisState::Down(_)
                ) {
                    tracing::warn!(
                        reason,
                        "cannot use Redis; carrying on with the nodes last known"
                    );
                }
                sleep(SYNC_INTERVAL).await;
            }
        };
        tokio::select! {
            () = stay => {}
            () = tasks.draining() => {}
        }
        if let RedisState::Up(store) = self.redis_state.send_replace(RedisState::None) {
            let _ = timeout(SYNC_TIMEOUT, store.withdraw(self.client.own_id)).await;
        }
    }

    async fn connect_and_follow(&self, parents: &mut Parents) -> Result<Infallible> {
        let config = self.config.read().clone();
        let store = ClusterStore::connect(&config).await?;
        // Before its record is published, so that nobody is sent here for what was purged meanwhile.
        let stamp = watch::Sender::new(store.snapshot().await?.purges_stamp);
        let mut news = stamp.subscribe();
        self.share_purges(&store).await?;
        let purges = async {
            loop {
                tokio::select! {
                    _ = news.changed() => {}
                    () = self.purger.ordered.notified() => {}
                }
                self.share_purges(&store).await?;
            }
        };
        tokio::select! {
            ended = purges => ended,
            ended = self.poll(&store, &config, &stamp, parents) => ended,
        }
    }

    async fn poll(
        &self,
        store: &ClusterStore,
        connected_with: &ClusterConfig,
        purges_stamp: &watch::Sender<Option<u64>>,
        shown: &mut Parents,
    ) -> Result<Infallible> {
        let (began, mut plan_stamp) = (Instant::now(), None);
        let was_down = matches!(*self.redis_state.borrow(), RedisState::Down(_));
        loop {
            let config = self.config.read().clone();
            let way = |config: &ClusterConfig| {
                (config.keys.redis.clone(), config.keys.sentinels.clone(), config.ca_pem.clone())
            };
            if way(&config) != way(connected_with) {
                bail!("its address has been changed");
            }
            let mut snapshot = store.snapshot().await?;
            let parents = shown.take().filter(|(parents, _)| *parents == config.keys.parents.0);
            let parents =
                parents.unwrap_or_else(|| (config.keys.parents.0.clone(), snapshot.now_ms));
            let own = self.own_record(&config, shown.insert(parents).1);
            store.publish(&own, snapshot.now_ms).await?;

            let stamp = snapshot.purges_stamp;
            purges_stamp.send_if_modified(|known| std::mem::replace(known, stamp) != stamp);
            if snapshot.plan_stamp.is_some() && snapshot.plan_stamp != plan_stamp {
                let (site_plan, hot, life) = store.plan(&config.keys.site).await?;
                self.planner.plans.lock().take(site_plan, hot, life);
                plan_stamp = snapshot.plan_stamp;
            }
            // Redis may have come back empty, and the others need a moment to publish their records
            // again.
            if was_down && began.elapsed() < RECORD_TTL {
                let view = self.client.view();
                let is_absent = |old: &&NodeRecord| {
                    snapshot.records.iter().all(|record| record.member.peer != old.member.peer)
                };
                let absent: Vec<_> = view.records.iter().filter(is_absent).cloned().collect();
                snapshot.records.extend(absent);
            }
            self.take_records(&own, snapshot.records).await;
            if !matches!(
                self.redis_state.send_replace(RedisState::Up(store.clone())),
                RedisState::Up(_)
            ) {
                tracing::info!("connected to Redis");
            }
            sleep(SYNC_INTERVAL).await;
        }
    }

    fn own_record(&self, config: &ClusterConfig, parents_since_ms: u64) -> NodeRecord {
        let ClusterConfig { keys, node, .. } = config;
        let link = |name: &String| (name.clone(), keys.link_rate(name).bits_per_second());
        NodeRecord {
            member: Member {
                peer: self.client.own_id,
                addresses: config.addresses.clone(),
                cache_bytes: node.cache_bytes,
            },
            site: keys.site.clone(),
            networks: node.networks.0.iter().take(SAMPLED_PREFIXES).copied().collect(),
            parents: keys.parents.0.iter().map(link).collect(),
            origin_rate: keys.link_rate(ORIGIN).bits_per_second(),
            parents_since_ms,
        }
    }

    /// Makes `records` the view, and tells whoever has to know.
    async fn take_records(&self, own: &NodeRecord, records: Vec<NodeRecord>) {
        let (config, hot) = (self.config.read().clone(), self.planner.plans.lock().hot());
        let new = Arc::new(View::new(own, &config.node.networks.0, records, &hot));
        let old = self.client.view();
        if new == old {
            return;
        }
        {
            // Under the session table's lock, so that an agent which joins meanwhile misses nothing.
            let table = self.sessions.lock();
            self.client.set_view(new.clone());
            if new.site != old.site {
                table.tell_all(&ToAgent::Site(new.site.clone()));
            }
        }
        self.client.pool.retain(|peer| new.record_of(peer).is_some());
        for parent in new.refused.iter().filter(|parent| !old.refused.contains(parent)) {
            tracing::error!(parent, "refusing this parent, since the parents would form a loop");
        }
        if new.foreign > old.foreign {
            tracing::warn!(
                "ignoring a node of this site that shares none of its `networks`; give each AS its own `asn`"
            );
        }
        if new.records.len() != old.records.len().max(1) {
            tracing::info!(
                nodes = new.records.len(),
                in_site = new.site.members.len(),
                "the cluster has changed"
            );
        }
        if new.records != old.records {
            let (asn, path) = (config.keys.asn, config.node.state_file.clone());
            // Unsaved, they are only missed by a start while Redis is down.
            let _ = timeout(
                SYNC_INTERVAL,
                blocking(move || state_file::save(&path, &(asn, &new.records))),
            )
            .await;
        }
    }

    /// Gives Redis the purges that it lacks, and takes from it those that this node does.
    async fn share_purges(&self, store: &ClusterStore) -> Result<()> {
        let theirs = store.purges().await?;
        let (unsettled, ours) = (self.purger.log.unsettled(), self.purger.log.unknown_to(&theirs));
        if !ours.is_empty() {
            store.add_purges(&ours).await?;
        }
        if !unsettled.is_empty() {
            let purger = self.purger.clone();
            tokio::spawn(async move { purger.settle(unsettled).await });
        }
        // Spawned, so that losing Redis halfway does not leave the routers untold.
        let purger = self.purger.clone();
        tokio::spawn(async move { purger.adopt(theirs).await }).await?
    }
}
