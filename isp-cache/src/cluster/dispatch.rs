//! Sends each request to the cache that should answer it.

use std::net::IpAddr;
use std::sync::Arc;

use hearth_overlay::link::Link;
use hearth_overlay::message::Lookup;
use hearth_policy::units::Rate;
use hearth_web::body::Body;
use hearth_web::cache::{Described, slice_start};
use hearth_web::gateway::Audience;
use http::{Request, Response};
use hyper::body::Incoming;

use crate::node::Node;

/// The most slices that an agent takes from the ISP before it looks for neighbours again.
const LONGEST_UNSHARED: u32 = 16;

impl Node {
    /// Whether another node of the cluster is at `address`.
    pub fn has_member_at(&self, _address: IpAddr) -> bool {
        false
    }

    /// Answers a request that came over `link`.
    pub async fn answer_overlay(
        self: Arc<Self>,
        request: Request<Incoming>,
        _link: Link,
    ) -> Response<Body> {
        self.gateway.handle(request, Audience::Agent).await
    }

    /// What the cache knows of the slice, and the bitrate that a manifest gives it.
    pub async fn describe(&self, lookup: &Lookup) -> Option<(Described, Option<Rate>)> {
        let request =
            self.gateway.request_from(&lookup.path, &lookup.headers, slice_start(lookup.index))?;
        let place = request.place.clone();
        let slice = self
            .cache()
            .describe(request, lookup.index, LONGEST_UNSHARED - 1, !lookup.ahead)
            .await?;
        let bitrate = place.and_then(|place| place.bitrate(slice.record.head.length));
        Some((slice, bitrate))
    }
}
