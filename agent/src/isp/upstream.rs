//! The agent's upstream: the ISP's cache over the overlay, and the origins when that is down.

use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use async_trait::async_trait;
use hearth_cache::{Cache, Upstream};
use hearth_http::Failure;
use hearth_origin::node::{KeptConnections, Lineage, NoReply};
use hearth_origin::{OriginClient, Outbound, PACE_HEADER, Reply};
use hearth_overlay::PeerId;
use hearth_overlay::link::{Link, Protocol, Stream};
use hearth_overlay::site::Member;
use hearth_policy::shard;
use hearth_policy::tier::Tier;
use http::HeaderMap;
use tokio::time::timeout;

use super::nodes::IspNodes;
use super::tracker::TrackerClient;

/// How long to wait for a free stream on the link before going to the origin.
const OPEN_TIMEOUT: Duration = Duration::from_secs(2);

/// The nodes of a cluster that are tried for one request, before the one in session.
const TRIED_MEMBERS: usize = 2;

pub(crate) struct IspUpstream {
    /// The way to the origins when the node is down.
    pub origins: OriginClient,
    own_id: PeerId,
    kept: KeptConnections<PeerId>,
    tracker: Arc<TrackerClient>,
    nodes: Arc<IspNodes>,
    /// Whether more than one node is configured.
    can_fail_over: bool,
    /// Its catalog tells a request's title, and so the node that holds it.
    cache: OnceLock<Weak<Cache>>,
}

#[async_trait]
impl Upstream for IspUpstream {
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

impl IspUpstream {
    pub fn new(
        own_id: PeerId,
        tracker: Arc<TrackerClient>,
        nodes: Arc<IspNodes>,
        can_fail_over: bool,
    ) -> Self {
        let (origins, kept, cache) = Default::default();
        Self { origins, own_id, kept, tracker, nodes, can_fail_over, cache }
    }

    /// Names the cache whose upstream it is, which can only be made after it.
    pub fn attach(&self, cache: &Arc<Cache>) {
        let _ = self.cache.set(Arc::downgrade(cache));
    }

    /// Asks the ISP's caches, and nobody else.
    pub async fn fetch(&self, outbound: &mut Outbound) -> Result<Reply, NoReply> {
        let reply = match self.fetch_from_holder(outbound).await {
            Some(outcome) => outcome?,
            None => self.fetch_from_home(outbound).await?,
        };
        if outbound.headers.contains_key(PACE_HEADER) {
            return Ok(reply);
        }
        let is_hit = reply.tier() == Tier::Isp;
        Ok(Reply { body: self.tracker.downlink.timed(reply.body, is_hit), ..reply })
    }

    async fn fetch_from_home(&self, outbound: &mut Outbound) -> Result<Reply, NoReply> {
        let mut last = NoReply::NotSent;
        // In a rolling restart every node of a site can be passed over, just as the session moves.
        let can_fail_over = self.can_fail_over || self.nodes.site().members.len() > 1;
        // The link may turn out to be dead, and then the second try waits for the next node.
        for _ in 0..if can_fail_over { 2 } else { 1 } {
            let link = if can_fail_over {
                self.tracker.link_after_failover().await
            } else {
                self.tracker.link()
            };
            let Some(link) = link else { continue };
            match self.kept.exchange(link.peer, open(&link), outbound, &HeaderMap::new()).await {
                Err(no_reply) if no_reply.allows_resending(outbound) => last = no_reply,
                outcome => return outcome,
            }
        }
        Err(last)
    }

    /// In a cluster, asks the node that holds the title; `None` if the node in session is to be asked.
    async fn fetch_from_holder(&self, outbound: &mut Outbound) -> Option<Result<Reply, NoReply>> {
        let site = Some(self.nodes.site()).filter(|site| site.members.len() > 1)?;
        let pool = &self.nodes.pool;
        let lineage = Lineage::of(&self.cache.get()?.upgrade()?.catalog, &outbound.target);
        let shard = shard::of_title(lineage.title_or(&outbound.target));
        let order = site.order_for(shard, self.own_id);
        let up = order.into_iter().filter(|member| !pool.is_down(member.peer)).take(TRIED_MEMBERS);
        // Twice each, since a kept link may have been closed a moment ago.
        let headers = lineage.to_headers();
        for member in up.flat_map(|member| [member; 2]).collect::<Vec<_>>() {
            match self.kept.exchange(member.peer, self.open_at(member), outbound, &headers).await {
                Err(no_reply) if no_reply.allows_resending(outbound) => {}
                outcome => return Some(outcome),
            }
        }
        None
    }

    async fn open_at(&self, member: &Member) -> Option<Stream> {
        match self.tracker.link().filter(|link| link.peer == member.peer) {
            Some(link) => open(&link).await,
            None => self.nodes.pool.open(member).await,
        }
    }
}

async fn open(link: &Link) -> Option<Stream> {
    timeout(OPEN_TIMEOUT, link.open(Protocol::Http)).await.ok()?.ok()
}
