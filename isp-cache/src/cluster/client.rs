//! This node's way to the others: who they are, which holds a title, and asking them.

use std::sync::atomic::AtomicU64;
use std::sync::{Arc, OnceLock, Weak};

use futures::FutureExt;
use hearth_cache::Cache;
use hearth_http::Failure;
use hearth_origin::node::{Lineage, NoReply, ask_in_turn};
use hearth_origin::{Answerer, Outbound, Reply, Target};
use hearth_overlay::PeerId;
use hearth_overlay::link::Endpoint;
use hearth_overlay::pool::Pool;
use hearth_overlay::site::Member;
use http::StatusCode;
use parking_lot::RwLock;

use super::view::View;
use crate::purges::PurgeLog;

/// Links to one other node, each good for a few dozen transfers at once.
const LINKS_A_NODE: usize = 64;

/// The nodes of one site that are tried for one request.
pub(super) const TRIED: usize = 2;

pub(super) type Outcome = Result<Reply, Failure>;

pub(crate) struct ClusterClient {
    pub(super) own_id: PeerId,
    pub(super) pool: Pool,
    /// Times that no other node answered, so that this node's cache or the origin had to.
    pub(super) fallbacks: AtomicU64,
    view: RwLock<Arc<View>>,
    purges: Arc<PurgeLog>,
    /// This node's own cache and the relay's. Their upstreams use the client, so they come later.
    caches: OnceLock<[Weak<Cache>; 2]>,
}

impl ClusterClient {
    pub fn new(endpoint: &Endpoint, purges: Arc<PurgeLog>) -> Arc<Self> {
        let (fallbacks, view, caches) = Default::default();
        let (own_id, pool) = (endpoint.id(), Pool::new(endpoint.clone(), LINKS_A_NODE));
        Arc::new(Self { own_id, pool, fallbacks, view, purges, caches })
    }

    pub(super) fn attach(&self, own: &Arc<Cache>, relay: &Arc<Cache>) {
        let _ = self.caches.set([own, relay].map(Arc::downgrade));
    }

    pub(super) fn own_cache(&self) -> Option<Arc<Cache>> {
        self.caches.get()?[0].upgrade()
    }

    pub(super) fn view(&self) -> Arc<View> {
        self.view.read().clone()
    }

    pub(super) fn set_view(&self, view: Arc<View>) {
        *self.view.write() = view;
    }

    /// The node that serves a title, unless that is this one.
    pub(super) fn other_holder<'a>(&self, view: &'a View, shard: u64) -> Option<&'a Member> {
        let order = view.site.order_for(shard, self.own_id).into_iter();
        order
            .take_while(|member| member.peer != self.own_id)
            .find(|member| !self.pool.is_down(member.peer))
    }

    /// The manifests that lead to `target`, whether they were served here or relayed.
    pub(super) fn lineage(&self, target: &Target) -> Lineage {
        let caches = self.caches.get().into_iter().flatten().filter_map(Weak::upgrade);
        let known = caches.map(|cache| Lineage::of(&cache.catalog, target));
        known.max_by_key(|lineage| lineage.0.len()).unwrap_or_default()
    }

    fn is_purged(&self, key: &str, reply: &Reply) -> bool {
        let (Answerer::Isp(Some(sent)), Some(cache)) = (&reply.from, self.own_cache()) else {
            return false;
        };
        self.purges.still_covers(key, &cache.aged(sent.head.clone(), sent.age_ms))
    }

    /// Asks the first of `members` that are up; `None` if none answered, and someone else may be asked.
    pub(super) async fn ask(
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
