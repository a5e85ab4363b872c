//! The upstream of the relay, which serves the titles that live on other nodes and stores nothing.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use async_trait::async_trait;
use hearth_cache::Upstream;
use hearth_gateway::Gateway;
use hearth_origin::Outbound;
use hearth_policy::shard;

use super::backfill::{Backfill, ask_own_cache};
use super::client::{ClusterClient, Outcome, TRIED};

/// Asks the nodes that come before this one for the title, then this node's own cache.
pub(super) struct RelayUpstream {
    pub client: Arc<ClusterClient>,
    pub gateway: Arc<Gateway>,
    pub backfill: Arc<Backfill>,
}

#[async_trait]
impl Upstream for RelayUpstream {
    async fn send(&self, mut request: Outbound) -> Outcome {
        let (client, view) = (&self.client, self.client.view());
        let (own, lineage) = (client.own_id, client.lineage(&request.target));
        let mut order =
            view.site.order_for(shard::of_title(lineage.title_or(&request.target)), own);
        order.truncate(order.iter().position(|member| member.peer == own).unwrap_or(TRIED));
        if let Some(outcome) = client.ask(&order, &mut request, &lineage).await {
            return outcome;
        }
        client.fallbacks.fetch_add(1, Relaxed);
        self.backfill.ensure(&lineage, &request.target).await;
        ask_own_cache(&self.gateway, request).await
    }
}
