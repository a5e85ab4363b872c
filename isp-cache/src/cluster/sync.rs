//! Keeps membership and purges in step with Redis, and carries on with what it knows when that is down.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use hearth_overlay::message::ToAgent;
use hearth_overlay::site::Member;
use hearth_store::state_file;
use hearth_web::daemon::{Tasks, blocking};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use super::client::ClusterClient;
use super::config::{ClusterConfig, ORIGIN, SharedConfig};
use super::planning::Planner;
use super::store::{BEAT, Board, CARD_LIFE, Contact};
use super::view::{Card, SAMPLED_PREFIXES, View};
use crate::purges::Purger;
use crate::session_table::Sessions;

/// How long a starting node waits to hear of the others, and a stopping one to tell them.
pub(super) const SYNC_TIMEOUT: Duration = Duration::from_secs(3);

pub(super) struct Synchronizer {
    pub config: SharedConfig,
    pub client: Arc<ClusterClient>,
    pub planner: Arc<Planner>,
    pub contact: watch::Sender<Contact>,
    pub sessions: Sessions,
    pub purger: Arc<Purger>,
}

/// The parents on this node's card, and since when.
type Parents = Option<(Vec<String>, u64)>;

impl Synchronizer {
    /// Takes up the nodes of the last run, for a start while Redis is down.
    pub async fn restore(&self) {
        let config = self.config.read().clone();
        let path = config.node.state_file.clone();
        let saved =
            blocking(move || state_file::load::<(u32, Vec<Card>)>(&path).ok().flatten()).await;
        let saved = saved.flatten().filter(|(asn, _)| *asn == config.keys.asn);
        let cards = saved.map(|(_, cards)| cards).unwrap_or_default();
        // Until Redis says otherwise, its own links are the newest.
        self.take_cards(&self.own_card(&config, u64::MAX), cards).await;
    }

    /// Runs until the node drains, and then withdraws its card.
    pub async fn run(self, tasks: Tasks) {
        let mut parents = None;
        let stay = async {
            loop {
                let Err(error) = self.connect_and_follow(&mut parents).await;
                // The client's errors repeat their causes.
                let reason = error.to_string();
                if !matches!(
                    self.contact.send_replace(Contact::Down(reason.clone())),
                    Contact::Down(_)
                ) {
                    tracing::warn!(
                        reason,
                        "cannot use Redis; carrying on with the nodes last known"
                    );
                }
                sleep(BEAT).await;
            }
        };
        tokio::select! {
            () = stay => {}
            () = tasks.draining() => {}
        }
        if let Contact::Up(board) = self.contact.send_replace(Contact::None) {
            let _ = timeout(SYNC_TIMEOUT, board.withdraw(self.client.own_id)).await;
        }
    }

    async fn connect_and_follow(&self, parents: &mut Parents) -> Result<Infallible> {
        let config = self.config.read().clone();
        let board = Board::connect(&config).await?;
        // Before its card shows, so that nobody is sent here for what was purged meanwhile.
        let stamp = watch::Sender::new(board.glance().await?.purges_stamp);
        let mut news = stamp.subscribe();
        self.share_purges(&board).await?;
        let purges = async {
            loop {
                tokio::select! {
                    _ = news.changed() => {}
                    () = self.purger.ordered.notified() => {}
                }
                self.share_purges(&board).await?;
            }
        };
        tokio::select! {
            ended = purges => ended,
            ended = self.beat(&board, &config, &stamp, parents) => ended,
        }
    }

    async fn beat(
        &self,
        board: &Board,
        connected_with: &ClusterConfig,
        purges_stamp: &watch::Sender<Option<u64>>,
        shown: &mut Parents,
    ) -> Result<Infallible> {
        let (began, mut plan_stamp) = (Instant::now(), None);
        let was_down = matches!(*self.contact.borrow(), Contact::Down(_));
        loop {
            let config = self.config.read().clone();
            let way = |config: &ClusterConfig| {
                (config.keys.redis.clone(), config.keys.sentinels.clone(), config.ca_pem.clone())
            };
            if way(&config) != way(connected_with) {
                bail!("its address has been changed");
            }
            let mut glance = board.glance().await?;
            let parents = shown.take().filter(|(parents, _)| *parents == config.keys.parents.0);
            let parents = parents.unwrap_or_else(|| (config.keys.parents.0.clone(), glance.now_ms));
            let own = self.own_card(&config, shown.insert(parents).1);
            board.show(&own, glance.now_ms).await?;

            let stamp = glance.purges_stamp;
            purges_stamp.send_if_modified(|known| std::mem::replace(known, stamp) != stamp);
            if glance.plan_stamp.is_some() && glance.plan_stamp != plan_stamp {
                let (orders, hot, life) = board.plan(&config.keys.site).await?;
                self.planner.plans.lock().take(orders, hot, life);
                plan_stamp = glance.plan_stamp;
            }
            // Redis may have come back empty, and the others need a moment to show their cards again.
            if was_down && began.elapsed() < CARD_LIFE {
                let view = self.client.view();
                let is_absent = |old: &&Card| {
                    glance.cards.iter().all(|card| card.member.peer != old.member.peer)
                };
                let absent: Vec<_> = view.cards.iter().filter(is_absent).cloned().collect();
                glance.cards.extend(absent);
            }
            self.take_cards(&own, glance.cards).await;
            if !matches!(self.contact.send_replace(Contact::Up(board.clone())), Contact::Up(_)) {
                tracing::info!("connected to Redis");
            }
            sleep(BEAT).await;
        }
    }

    fn own_card(&self, config: &ClusterConfig, parents_since_ms: u64) -> Card {
        let ClusterConfig { keys, node, .. } = config;
        let link = |name: &String| (name.clone(), keys.link_rate(name).bits_per_second());
        Card {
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

    /// Makes `cards` the view, and tells whoever has to know.
    async fn take_cards(&self, own: &Card, cards: Vec<Card>) {
        let (config, hot) = (self.config.read().clone(), self.planner.plans.lock().hot());
        let new = Arc::new(View::new(own, &config.node.networks.0, cards, &hot));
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
        self.client.pool.retain(|peer| new.card_of(peer).is_some());
        for parent in new.refused.iter().filter(|parent| !old.refused.contains(parent)) {
            tracing::error!(parent, "refusing this parent, since the parents would form a loop");
        }
        if new.foreign > old.foreign {
            tracing::warn!(
                "ignoring a node of this site that shares none of its `networks`; give each AS its own `asn`"
            );
        }
        if new.cards.len() != old.cards.len().max(1) {
            tracing::info!(
                nodes = new.cards.len(),
                in_site = new.site.members.len(),
                "the cluster has changed"
            );
        }
        if new.cards != old.cards {
            let (asn, path) = (config.keys.asn, config.node.state_file.clone());
            // Unsaved, they are only missed by a start while Redis is down.
            let _ =
                timeout(BEAT, blocking(move || state_file::save(&path, &(asn, &new.cards)))).await;
        }
    }

    /// Gives Redis the purges that it lacks, and takes from it those that this node does.
    async fn share_purges(&self, board: &Board) -> Result<()> {
        let theirs = board.purges().await?;
        let (unsettled, ours) = (self.purger.log.unsettled(), self.purger.log.unknown_to(&theirs));
        if !ours.is_empty() {
            board.add_purges(&ours).await?;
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
