//! Keeps membership and purges in step with Redis, and carries on with what it knows when that is down.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use hearth_overlay::message::ToAgent;
use hearth_overlay::site::Member;
use hearth_store::state_file;
use hearth_web::daemon::blocking;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use super::board::{Board, CARD_LIFE};
use super::config::{ClusterConfig, ORIGIN};
use super::view::{Card, SAMPLED_PREFIXES, View};
use super::{Cluster, PATIENCE};
use crate::node::Node;

/// How often a node shows its card and looks at the others'.
pub(super) const BEAT: Duration = Duration::from_millis(500);

/// How a node stands with Redis.
#[derive(Clone, Default)]
pub(super) enum Contact {
    /// It has not tried yet, or has no Redis.
    #[default]
    None,
    Up(Board),
    Down(String),
}

/// Takes up the nodes of the last run, for a start while Redis is down.
pub(super) async fn recall(cluster: &Cluster, node: &Node) {
    let Some(config) = node.config().cluster.clone() else { return };
    let path = node.config().file.data_dir.join("cluster");
    let saved = blocking(move || state_file::load::<(u32, Vec<Card>)>(&path).ok().flatten()).await;
    let saved = saved.flatten().filter(|(asn, _)| *asn == config.keys.asn);
    let cards = saved.map(|(_, cards)| cards).unwrap_or_default();
    // Until Redis says otherwise, its own links are the newest.
    take_cards(cluster, node, &own_card(node, &config, u64::MAX), cards).await;
}

/// Runs until the node drains, and then withdraws its card.
pub(super) async fn keep_in_touch(cluster: Arc<Cluster>, node: Arc<Node>) {
    let mut sync = Sync { cluster: &cluster, node: &node, parents: None };
    let stay = async {
        loop {
            let Err(error) = sync.connect_and_follow().await;
            // The client's errors repeat their causes.
            let reason = error.to_string();
            if !matches!(
                cluster.contact.send_replace(Contact::Down(reason.clone())),
                Contact::Down(_)
            ) {
                tracing::warn!(reason, "cannot use Redis; carrying on with the nodes last known");
            }
            sleep(BEAT).await;
        }
    };
    tokio::select! {
        () = stay => {}
        () = node.tasks.draining() => {}
    }
    if let Contact::Up(board) = cluster.contact.send_replace(Contact::None) {
        let _ = timeout(PATIENCE, board.withdraw(node.endpoint.id())).await;
    }
}

struct Sync<'a> {
    cluster: &'a Arc<Cluster>,
    node: &'a Arc<Node>,
    /// The parents on its card, and since when.
    parents: Option<(Vec<String>, u64)>,
}

impl Sync<'_> {
    async fn connect_and_follow(&mut self) -> Result<Infallible> {
        let (cluster, node) = (self.cluster, self.node);
        let config = node.config().cluster.clone().context("[cluster] is gone")?;
        let board = Board::connect(&config).await?;
        // Before its card shows, so that nobody is sent here for what was purged meanwhile.
        let stamp = watch::Sender::new(board.glance().await?.purges_stamp);
        let mut news = stamp.subscribe();
        share_purges(node, &board).await?;
        let purges = async {
            loop {
                tokio::select! {
                    _ = news.changed() => {}
                    () = cluster.purged.notified() => {}
                }
                share_purges(node, &board).await?;
            }
        };
        tokio::select! {
            ended = purges => ended,
            ended = self.beat(&board, &config, &stamp) => ended,
        }
    }

    async fn beat(
        &mut self,
        board: &Board,
        connected_with: &ClusterConfig,
        purges_stamp: &watch::Sender<Option<u64>>,
    ) -> Result<Infallible> {
        let (cluster, began, mut plan_stamp) = (self.cluster, Instant::now(), None);
        let was_down = matches!(*cluster.contact.borrow(), Contact::Down(_));
        loop {
            let config = self.node.config().cluster.clone().context("[cluster] is gone")?;
            let way = |config: &ClusterConfig| {
                (config.keys.redis.clone(), config.keys.sentinels.clone(), config.ca_pem.clone())
            };
            if way(&config) != way(connected_with) {
                bail!("its address has been changed");
            }
            let mut glance = board.glance().await?;
            let parents =
                self.parents.take().filter(|(parents, _)| *parents == config.keys.parents.0);
            let parents = parents.unwrap_or_else(|| (config.keys.parents.0.clone(), glance.now_ms));
            let own = own_card(self.node, &config, self.parents.insert(parents).1);
            board.show(&own, glance.now_ms).await?;

            let stamp = glance.purges_stamp;
            purges_stamp.send_if_modified(|known| std::mem::replace(known, stamp) != stamp);
            if glance.plan_stamp.is_some() && glance.plan_stamp != plan_stamp {
                let (orders, hot, life) = board.plan(&config.keys.site).await?;
                cluster.plans.lock().take(orders, hot, life);
                plan_stamp = glance.plan_stamp;
            }
            // Redis may have come back empty, and the others need a moment to show their cards again.
            if was_down && began.elapsed() < CARD_LIFE {
                let view = cluster.view();
                let is_absent = |old: &&Card| {
                    glance.cards.iter().all(|card| card.member.peer != old.member.peer)
                };
                let absent: Vec<_> = view.cards.iter().filter(is_absent).cloned().collect();
                glance.cards.extend(absent);
            }
            take_cards(cluster, self.node, &own, glance.cards).await;
            if !matches!(cluster.contact.send_replace(Contact::Up(board.clone())), Contact::Up(_)) {
                tracing::info!("connected to Redis");
            }
            sleep(BEAT).await;
        }
    }
}

fn own_card(node: &Node, config: &ClusterConfig, parents_since_ms: u64) -> Card {
    let (keys, all) = (&config.keys, node.config());
    let link = |name: &String| (name.clone(), keys.link_rate(name).bits_per_second());
    Card {
        member: Member {
            peer: node.endpoint.id(),
            addresses: config.addresses.clone(),
            cache_bytes: all.file.cache_size.0,
        },
        site: keys.site.clone(),
        networks: all.settings.networks.0.iter().take(SAMPLED_PREFIXES).copied().collect(),
        parents: keys.parents.0.iter().map(link).collect(),
        origin_rate: keys.link_rate(ORIGIN).bits_per_second(),
        parents_since_ms,
    }
}

/// Makes `cards` the view, and tells whoever has to know.
async fn take_cards(cluster: &Cluster, node: &Node, own: &Card, cards: Vec<Card>) {
    let (config, hot) = (node.config(), cluster.plans.lock().hot());
    let new = Arc::new(View::new(own, &config.settings.networks.0, cards, &hot));
    let old = cluster.view();
    if new == old {
        return;
    }
    {
        // Under the roster's lock, so that an agent which joins meanwhile misses nothing.
        let roster = node.roster.lock();
        *cluster.view.write() = new.clone();
        if new.site != old.site {
            roster.tell_all(&ToAgent::Site(new.site.clone()));
        }
    }
    cluster.pool.retain(|peer| new.card_of(peer).is_some());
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
        let asn = config.cluster.as_ref().map_or(0, |cluster| cluster.keys.asn);
        let path = config.file.data_dir.join("cluster");
        // Unsaved, they are only missed by a start while Redis is down.
        let _ = timeout(BEAT, blocking(move || state_file::save(&path, &(asn, &new.cards)))).await;
    }
}

/// Gives Redis the purges that it lacks, and takes from it those that this node does.
async fn share_purges(node: &Arc<Node>, board: &Board) -> Result<()> {
    let theirs = board.purges().await?;
    let (unsettled, ours) = (node.purges.unsettled(), node.purges.unknown_to(&theirs));
    if !ours.is_empty() {
        board.add_purges(&ours).await?;
    }
    if !unsettled.is_empty() {
        let node = node.clone();
        tokio::spawn(async move { node.purges.settle(&node, unsettled).await });
    }
    // Spawned, so that losing Redis halfway does not leave the routers untold.
    let node = node.clone();
    tokio::spawn(async move { node.purges.adopt(&node, theirs).await }).await?
}
