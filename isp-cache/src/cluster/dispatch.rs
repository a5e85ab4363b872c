//! Sends each request to the cache that should answer it: this node's own, or through the relay another's.

use std::net::IpAddr;
use std::sync::Arc;

use bytes::Bytes;
use hearth_overlay::link::Link;
use hearth_overlay::site::Member;
use hearth_policy::shard;
use hearth_policy::units::Rate;
use hearth_web::body::Body;
use hearth_web::gateway::Audience;
use hearth_web::isp_client::Lineage;
use hearth_web::origin::Target;
use http::header::{CONTENT_LENGTH, CONTENT_RANGE};
use http::{Method, Request, Response};
use http_body_util::BodyExt;
use hyper::body::{Frame, Incoming};

use super::demand::Served;
use super::view::View;
use super::{Cluster, describe};
use crate::node::Node;

/// A reply up to this long counts whole. Players ask for the rest of a large file, and read a part.
const SHORT_REPLY: u64 = 4 << 20;

/// Counts a reply as demand: a long one as it goes, and what is left when dropped.
struct Sending {
    node: Arc<Node>,
    target: Target,
    served: Served,
}

impl Sending {
    fn add(&mut self, frame: &Frame<Bytes>) {
        self.served.bytes += frame.data_ref().map_or(0, |data| data.len() as u64);
        if self.served.bytes > SHORT_REPLY {
            self.count();
        }
    }

    fn count(&mut self) {
        let Self { node, target, served } = self;
        let bitrate = || node.cache().catalog.place(target, 0)?.bitrate(Some(served.length));
        if let Some(cluster) = &node.cluster {
            cluster.demand.lock().count(served, || bitrate().map(Rate::bits_per_second));
        }
        served.bytes = 0;
    }
}

impl Drop for Sending {
    fn drop(&mut self) {
        self.count();
    }
}

impl Node {
    /// Whether another node of the cluster is at `address`.
    pub fn has_member_at(&self, address: IpAddr) -> bool {
        self.cluster.as_ref().is_some_and(|cluster| {
            let view = cluster.view();
            let others = view.cards.iter().filter(|card| card.member.peer != self.endpoint.id());
            let mut addresses = others.flat_map(|card| &card.member.addresses);
            addresses.any(|known| known.ip() == address.to_canonical())
        })
    }

    /// Answers a request that came over `link`.
    pub async fn answer_overlay(
        self: Arc<Self>,
        mut request: Request<Incoming>,
        link: Link,
    ) -> Response<Body> {
        let Some(cluster) = &self.cluster else {
            return self.gateway.handle(request, Audience::Agent).await;
        };
        let view = cluster.view();
        let sender = view.card_of(link.peer);
        if sender.is_none() && !self.config().settings.networks.contains(link.address.ip()) {
            return hearth_web::isp_client::declined("stranger");
        }
        if sender.is_some() && request.uri().path() == describe::PATH {
            return describe::answer(&self, request).await;
        }
        let to_child = sender.is_some() && !view.site.has(link.peer);
        let chosen = Lineage::take_from(request.headers_mut());
        cluster.answer(&self, request, Audience::Agent, chosen, to_child).await
    }

    /// Answers a player's request for video.
    pub async fn answer_video(
        self: &Arc<Self>,
        request: Request<Incoming>,
        audience: Audience,
    ) -> Response<Body> {
        match &self.cluster {
            // Boxed, so that a node on its own does not carry this future's size.
            Some(cluster) => Box::pin(cluster.answer(self, request, audience, None, false)).await,
            None => self.gateway.handle(request, audience).await,
        }
    }
}

impl Cluster {
    /// `chosen` is the sender's word on the title, if it chose this node for it.
    async fn answer(
        &self,
        node: &Arc<Node>,
        request: Request<Incoming>,
        audience: Audience,
        chosen: Option<Lineage>,
        to_child: bool,
    ) -> Response<Body> {
        let Ok(target) = node.gateway.route(request.uri(), request.headers()) else {
            return node.gateway.handle(request, audience).await;
        };
        let was_chosen = chosen.is_some();
        let lineage = chosen.unwrap_or_else(|| self.lineage(node, &target));
        let shard = shard::of_title(lineage.title_or(&target));
        if !was_chosen && self.other_holder(node, &self.view(), shard).is_some() {
            return self.relay.handle(request, audience).await;
        }
        self.learn(node, &lineage, &target).await;
        let counts = request.method() == Method::GET && !shard::is_manifest(&target.key);
        let response = node.gateway.handle(request, audience).await;
        let Some((bytes, length)) = extent_of(&response).filter(|_| counts) else {
            return response;
        };
        let (rendition, object) =
            (shard::of_rendition(&target.key), shard::stable_hash(target.key.as_bytes()));
        let served = Served { rendition, object, shard, length, bytes, to_child };
        let mut sending = Sending { node: node.clone(), target, served };
        if bytes <= SHORT_REPLY {
            return response;
        }
        sending.served.bytes = 0;
        response.map(|body| body.inspect_frame(move |frame| sending.add(frame)).boxed_unsync())
    }

    /// The node that serves a title, unless that is this one.
    pub(super) fn other_holder<'a>(
        &self,
        node: &Node,
        view: &'a View,
        shard: u64,
    ) -> Option<&'a Member> {
        let own = node.endpoint.id();
        let order = view.site.order_for(shard, own).into_iter();
        order.take_while(|member| member.peer != own).find(|member| !self.pool.is_down(member.peer))
    }

    /// The manifests that lead to `target`, whether they were served here or relayed.
    pub(super) fn lineage(&self, node: &Node, target: &Target) -> Lineage {
        let known =
            [node.cache(), &self.relay.cache].map(|cache| Lineage::of(&cache.catalog, target));
        known.into_iter().max_by_key(|lineage| lineage.0.len()).unwrap_or_default()
    }
}

/// The bytes in a reply of video, and the length of its object.
fn extent_of(response: &Response<Body>) -> Option<(u64, u64)> {
    let text = |name| response.headers().get(name)?.to_str().ok();
    let bytes = text(CONTENT_LENGTH).filter(|_| response.status().is_success())?.parse().ok()?;
    let length =
        text(CONTENT_RANGE).map_or(Some(bytes), |range| range.rsplit('/').next()?.parse().ok())?;
    Some((bytes, length))
}
