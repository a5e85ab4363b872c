//! Asking other nodes: for titles that live on them, and for this node's misses.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use async_trait::async_trait;
use futures::FutureExt;
use hearth_overlay::PeerId;
use hearth_overlay::site::{Member, Site};
use hearth_policy::shard;
use hearth_web::gateway::Audience;
use hearth_web::isp_client::{Lineage, NoReply, ask_in_turn, exchange};
use hearth_web::origin::Target;
use hearth_web::upstream::{Answerer, Outbound, Reply, Upstream};
use hearth_web::{Failure, server};
use http::{HeaderMap, StatusCode};

use super::Cluster;
use crate::node::Node;

/// The nodes of one site that are tried for one request.
const TRIED: usize = 2;

/// Bytes under way between the relay and this node's own cache.
const PIPE_BYTES: usize = 128 << 10;

type Outcome = Result<Reply, Failure>;

impl Cluster {
    fn is_purged(&self, key: &str, reply: &Reply) -> bool {
        let (Answerer::Isp(Some(sent)), Some(node)) = (&reply.from, self.node()) else {
            return false;
        };
        node.purges.still_covers(key, &node.cache().aged(sent.head.clone(), sent.age_ms))
    }

    /// Asks the first of `members` that are up; `None` if none answered, and someone else may be asked.
    async fn ask(
        &self,
        members: &[&Member],
        request: &mut Outbound,
        lineage: &Lineage,
    ) -> Option<Outcome> {
        let up = members.iter().filter(|member| !self.pool.is_down(member.peer)).take(TRIED);
        // Twice each, since a kept link may have been closed a moment ago.
        let streams =
            up.flat_map(|member| [member; 2]).map(|member| self.pool.open(member).boxed());
        match ask_in_turn(streams.collect(), request, &lineage.to_headers()).await {
            // While the parents are being changed, two nodes may briefly each take the other for one.
            Ok(reply) if reply.status == StatusCode::LOOP_DETECTED && request.method.is_safe() => {
                None
            }
            Ok(reply) if self.is_purged(&request.target.key, &reply) => None,
            Ok(reply) => Some(Ok(reply)),
            Err(no_reply) if no_reply.allows_resending(request) => None,
            Err(_) => Some(Err(NoReply::failure())),
        }
    }
}

/// The upstream of a node's own cache: a hot title's first holder, then the parents, then the origin.
pub(super) struct Onward(pub Arc<Cluster>);

#[async_trait]
impl Upstream for Onward {
    async fn send(&self, mut request: Outbound) -> Outcome {
        let (cluster, view) = (&self.0, self.0.view());
        let has_others = !view.parents.is_empty() || !view.site.hot.is_empty();
        let Some(node) = cluster.node().filter(|_| has_others) else {
            return cluster.origins.send(request).await;
        };
        let (own, lineage) =
            (node.endpoint.id(), Lineage::of(&node.cache().catalog, &request.target));
        let shard = shard::of_title(lineage.title_or(&request.target));
        if let Some(first) = first_holder(&view.site, shard, own)
            && let Some(outcome) = cluster.ask(&[first], &mut request, &lineage).await
        {
            return outcome;
        }
        let weights = cluster.weights.read().clone();
        let mut failed = None;
        for (name, site) in view.parents_for(&request.target.key, &weights) {
            let members = site.order_for(shard, own);
            let Some(outcome) = cluster.ask(&members, &mut request, &lineage).await else {
                continue;
            };
            *cluster.parent_requests.lock().entry(name.clone()).or_default() += 1;
            // Another parent may have another way to the origin.
            let cut_off = |reply: &Reply| matches!(reply.status.as_u16(), 502 | 504);
            if !(request.method.is_safe() && outcome.as_ref().is_ok_and(cut_off)) {
                return outcome;
            }
            failed = Some(outcome);
        }
        if let Some(outcome) = failed {
            return outcome;
        }
        cluster.fallbacks.fetch_add(u64::from(!view.parents.is_empty()), Relaxed);
        cluster.origins.send(request).await
    }

    fn asks_another_cache(&self, target: &Target) -> bool {
        let (Some(node), view) = (self.0.node(), self.0.view()) else { return false };
        let shard = shard::of_title(Lineage::of(&node.cache().catalog, target).title_or(target));
        let parents = view.parents.iter().flat_map(|(_, site)| &site.members);
        let mut others = parents.chain(first_holder(&view.site, shard, node.endpoint.id()));
        others.any(|member| !self.0.pool.is_down(member.peer))
    }
}

/// The node that fetches a hot title for its other holders, if `own` is one of those.
fn first_holder(site: &Site, shard: u64, own: PeerId) -> Option<&Member> {
    let (order, copies) = site.holders(shard);
    order.iter().take(copies).skip(1).any(|member| member.peer == own).then(|| order[0])
}

/// The upstream of the relay: the nodes that come before this one for the title, then its own cache.
pub(super) struct Relayed(pub Weak<Cluster>);

#[async_trait]
impl Upstream for Relayed {
    async fn send(&self, mut request: Outbound) -> Outcome {
        let cluster = self.0.upgrade().ok_or_else(NoReply::failure)?;
        let (node, view) = (cluster.node().ok_or_else(NoReply::failure)?, cluster.view());
        let (own, lineage) = (node.endpoint.id(), cluster.lineage(&node, &request.target));
        let mut order =
            view.site.order_for(shard::of_title(lineage.title_or(&request.target)), own);
        order.truncate(order.iter().position(|member| member.peer == own).unwrap_or(TRIED));
        if let Some(outcome) = cluster.ask(&order, &mut request, &lineage).await {
            return outcome;
        }
        cluster.fallbacks.fetch_add(1, Relaxed);
        cluster.learn(&node, &lineage, &request.target).await;
        ask_own_cache(&node, request).await
    }
}

/// Asks this node's own cache as another node would.
pub(super) async fn ask_own_cache(node: &Node, mut request: Outbound) -> Outcome {
    let ((near, far), gateway) = (tokio::io::duplex(PIPE_BYTES), node.gateway.clone());
    let handler = move |request| {
        let gateway = gateway.clone();
        async move { gateway.handle(request, Audience::Agent).await }
    };
    // Under tasks of its own: a node that drains still finishes what its relay has begun.
    tokio::spawn(async move { server::serve_connection(&Default::default(), far, handler).await });
    exchange(near, &mut request, &HeaderMap::new()).await.map_err(|_| Failure::Overloaded)
}
