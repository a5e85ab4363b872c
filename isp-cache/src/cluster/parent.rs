//! The upstream of a node's own cache: a hot title's first holder, then the parents, then the origin.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use async_trait::async_trait;
use hearth_cache::Upstream;
use hearth_origin::node::Lineage;
use hearth_origin::{Outbound, Reply, Target};
use hearth_overlay::PeerId;
use hearth_overlay::site::{Member, Site};
use hearth_policy::eviction::Worth;
use hearth_policy::shard;
use parking_lot::{Mutex, RwLock};
use tokio::sync::watch;

use super::client::{ClusterClient, Outcome};
use super::pins::Pins;
use super::view::View;

pub(crate) struct ParentUpstream {
    pub(super) client: Arc<ClusterClient>,
    /// The share of the misses for each parent; empty while the nearest takes all.
    pub(super) weights: RwLock<Arc<BTreeMap<String, f64>>>,
    pub(super) pins: watch::Sender<Arc<Pins>>,
    /// The misses that each parent site has answered.
    pub(super) requests: Mutex<BTreeMap<String, u64>>,
    origins: Arc<dyn Upstream>,
}

/// The caches that a miss is put to before the origin, in order.
struct Route<'a> {
    lineage: Lineage,
    first_holder: Option<&'a Member>,
    /// Each parent site's name, and its nodes.
    parents: Vec<(&'a String, Vec<&'a Member>)>,
}

impl ParentUpstream {
    /// `origins` is where misses go when there is no other node to ask.
    pub fn new(client: Arc<ClusterClient>, origins: Arc<dyn Upstream>) -> Self {
        let (weights, pins, requests) = Default::default();
        Self { client, weights, pins, requests, origins }
    }

    /// `None` if there is nobody but the origin.
    fn route<'a>(&self, view: &'a View, target: &Target) -> Option<Route<'a>> {
        let has_others = !view.parents.is_empty() || !view.site.hot.is_empty();
        let cache = self.client.own_cache().filter(|_| has_others)?;
        let (own, lineage) = (self.client.own_id, Lineage::of(&cache.catalog, target));
        let shard = shard::of_title(lineage.title_or(target));
        let weights = self.weights.read().clone();
        let parents = view.parents_for(&target.key, &weights).into_iter();
        let parents = parents.map(|(name, site)| (name, site.order_for(shard, own))).collect();
        Some(Route { lineage, first_holder: first_holder(&view.site, shard, own), parents })
    }
}

#[async_trait]
impl Upstream for ParentUpstream {
    async fn send(&self, mut request: Outbound) -> Outcome {
        let (client, view) = (&self.client, self.client.view());
        let Some(Route { lineage, first_holder, parents }) = self.route(&view, &request.target)
        else {
            return self.origins.send(request).await;
        };
        if let Some(first) = first_holder
            && let Some(outcome) = client.ask(&[first], &mut request, &lineage).await
        {
            return outcome;
        }
        let mut failed = None;
        for (name, members) in parents {
            let Some(outcome) = client.ask(&members, &mut request, &lineage).await else {
                continue;
            };
            *self.requests.lock().entry(name.clone()).or_default() += 1;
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
        client.fallbacks.fetch_add(u64::from(!view.parents.is_empty()), Relaxed);
        self.origins.send(request).await
    }

    fn asks_another_cache(&self, target: &Target) -> bool {
        self.route(&self.client.view(), target).is_some_and(|route| {
            let parents = route.parents.into_iter().flat_map(|(_, members)| members);
            parents.chain(route.first_holder).any(|member| !self.client.pool.is_down(member.peer))
        })
    }

    fn worth(&self, key: &str) -> Option<Worth> {
        let pins = self.pins.borrow();
        (pins.len() > 0).then(|| pins.worth(key, shard::is_manifest(key)))
    }
}

/// The node that fetches a hot title for its other holders, if `own` is one of those.
fn first_holder(site: &Site, shard: u64, own: PeerId) -> Option<&Member> {
    let (order, copies) = site.holders(shard);
    order.iter().take(copies).skip(1).any(|member| member.peer == own).then(|| order[0])
}
