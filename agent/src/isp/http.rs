//! The agent's upstream: the ISP's cache over the overlay, and the origins when that is down.

use std::time::Duration;

use async_trait::async_trait;
use futures::FutureExt;
use hearth_overlay::link::{Link, Protocol, Stream};
use hearth_overlay::pool::Pool;
use hearth_overlay::site::Member;
use hearth_policy::shard;
use hearth_web::Failure;
use hearth_web::isp_client::{Lineage, NoReply, ask_in_turn};
use hearth_web::upstream::{Outbound, Reply, Upstream};
use http::HeaderMap;
use tokio::time::{Instant, timeout, timeout_at};

use super::Isp;

/// How long to wait for a free stream on the link before going to the origin.
const OPEN_PATIENCE: Duration = Duration::from_secs(2);

/// For this long after a node is lost, requests wait for the next one and spare the origin.
const FAILOVER_PATIENCE: Duration = Duration::from_secs(2);

/// The nodes of a cluster that are tried for one request, before the one in session.
const TRIED_MEMBERS: usize = 2;

#[async_trait]
impl Upstream for Isp {
    async fn send(&self, mut request: Outbound) -> Result<Reply, Failure> {
        match self.fetch(&mut request).await {
            Ok(reply) => Ok(reply),
            Err(no_reply) if no_reply.allows_resending(&request) => {
                self.origins.send(request).await
            }
            Err(_) => Err(NoReply::failure()),
        }
    }
}

impl Isp {
    /// Asks the ISP's caches, and nobody else.
    pub async fn fetch(&self, outbound: &mut Outbound) -> Result<Reply, NoReply> {
        if let Some(outcome) = self.fetch_from_holder(outbound).await {
            return outcome;
        }
        // The link may turn out to be dead, and then the second try waits for the next node.
        let tries = if self.can_fail_over() { 2 } else { 1 };
        let streams = (0..tries).map(|_| self.open_at_home().boxed()).collect();
        ask_in_turn(streams, outbound, &HeaderMap::new()).await
    }

    /// In a cluster, asks the node that holds the title; `None` if the node in session is to be asked.
    async fn fetch_from_holder(&self, outbound: &mut Outbound) -> Option<Result<Reply, NoReply>> {
        let site = Some(self.site.borrow().clone()).filter(|site| site.members.len() > 1)?;
        let (agent, pool) = self.attached.get()?;
        let agent = agent.upgrade()?;
        let lineage = Lineage::of(&agent.cache().catalog, &outbound.target);
        let shard = shard::of_title(lineage.title_or(&outbound.target));
        let order = site.order_for(shard, agent.endpoint.id());
        let up = order.into_iter().filter(|member| !pool.is_down(member.peer)).take(TRIED_MEMBERS);
        // Twice each, since a kept link may have been closed a moment ago.
        let streams = up.flat_map(|member| [member; 2]);
        let streams = streams.map(|member| self.open_at(pool, member).boxed()).collect();
        match ask_in_turn(streams, outbound, &lineage.to_headers()).await {
            Err(no_reply) if no_reply.allows_resending(outbound) => None,
            outcome => Some(outcome),
        }
    }

    async fn open_at(&self, pool: &Pool, member: &Member) -> Option<Stream> {
        match self.link().filter(|link| link.peer == member.peer) {
            Some(link) => open(&link).await,
            None => pool.open(member).await,
        }
    }

    async fn open_at_home(&self) -> Option<Stream> {
        let mut standing = self.standing.subscribe();
        loop {
            if let Some(link) = self.link() {
                return open(&link).await;
            }
            (self.can_fail_over() && standing.borrow().error.is_none()).then_some(())?;
            let since = *self.missed_since.lock().get_or_insert_with(Instant::now);
            timeout_at(since + FAILOVER_PATIENCE, standing.changed()).await.ok()?.ok()?;
        }
    }

    fn can_fail_over(&self) -> bool {
        let agent = self.attached.get().and_then(|(agent, _)| agent.upgrade());
        agent.is_some_and(|agent| agent.config.file.isp.0.len() > 1)
    }
}

async fn open(link: &Link) -> Option<Stream> {
    timeout(OPEN_PATIENCE, link.open(Protocol::Http)).await.ok()?.ok()
}
