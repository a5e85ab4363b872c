//! A slice's id for a look-up, from this node's cache or from that of the node which holds the title.

use std::sync::Arc;
use std::time::Duration;

use hearth_cache::{Cache, Described, slice_start};
use hearth_gateway::Gateway;
use hearth_http::body::{Body, own_response};
use hearth_origin::node::post;
use hearth_overlay::frame::{self, MAX_FROM_AGENT, MAX_FROM_ISP};
use hearth_overlay::message::Lookup;
use hearth_overlay::pool::Pool;
use hearth_overlay::site::Member;
use hearth_policy::units::Rate;
use hearth_store::{Head, SliceId};
use http::{Request, Response, StatusCode};
use http_body_util::{BodyExt, Limited};
use hyper::body::Incoming;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use crate::sighting::Sighting;

/// Where a node takes other nodes' look-ups, on the overlay.
pub(super) const PATH: &str = "/describe/1";

/// The most slices that an agent takes from the ISP before it looks for neighbours again.
const LONGEST_UNSHARED: u32 = 16;

/// Less than an agent waits.
pub(super) const DESCRIBE_TIMEOUT: Duration = Duration::from_millis(2500);

/// What a cache knows of a slice.
pub(crate) struct Known {
    pub slice: Described,
    /// As a manifest gives it.
    pub bitrate: Option<Rate>,
    /// Its group hashes, if they were asked for.
    pub hashes: Option<ByteBuf>,
    /// If it may be preloaded.
    pub sighting: Option<Sighting>,
}

#[derive(Serialize, Deserialize)]
struct Answer {
    head: Head,
    age_ms: u64,
    id: Option<SliceId>,
    following: Vec<Option<SliceId>>,
    bitrate: Option<Rate>,
    #[serde(default)]
    hashes: Option<ByteBuf>,
    #[serde(default)]
    sighting: Option<Sighting>,
}

/// What this node's own cache knows.
pub(crate) async fn here(gateway: &Gateway, lookup: &Lookup) -> Option<Known> {
    let request = gateway.request_from(&lookup.path, &lookup.headers, slice_start(lookup.index))?;
    let (place, may_preload) = (request.place.clone(), request.target.origin.spec.preload);
    let kept = (lookup.with_hashes || may_preload).then(|| request.clone());
    let slice =
        gateway.cache.describe(request, lookup.index, LONGEST_UNSHARED - 1, !lookup.ahead).await?;
    let bitrate = place.and_then(|place| place.bitrate(slice.record.head.length));
    let (mut hashes, mut sighting) = (None, None);
    if let Some((request, id)) = kept.zip(slice.id) {
        if lookup.with_hashes {
            hashes = gateway.cache.group_hashes(&request, lookup.index, id).await;
        }
        if may_preload && let Some(object) = gateway.cache.version_for(&request).await {
            sighting = Sighting::of(&request, &object.key, &slice.record.head, lookup.index, id);
        }
    }
    Some(Known { slice, bitrate, hashes: hashes.map(|it| ByteBuf::from(it.as_bytes())), sighting })
}

/// What `holder` knows, aged by the clock of `cache`.
pub(super) async fn at(
    pool: &Pool,
    cache: &Cache,
    holder: &Member,
    lookup: &Lookup,
) -> Option<Known> {
    let mut question = Vec::new();
    frame::send(&mut question, lookup).await.ok()?;
    let answer = post(pool.open(holder).await?, PATH, question, MAX_FROM_ISP).await?;
    let Answer { head, age_ms, id, following, bitrate, hashes, sighting } =
        frame::receive(&mut &answer[..], MAX_FROM_ISP).await.ok()??;
    let record = Arc::new(cache.aged(head, age_ms));
    Some(Known { slice: Described { record, age_ms, id, following }, bitrate, hashes, sighting })
}

/// Answers another node's look-up; with an empty body if nothing is known.
pub(super) async fn answer(gateway: &Gateway, request: Request<Incoming>) -> Response<Body> {
    let answer = async {
        let question =
            Limited::new(request.into_body(), 2 * MAX_FROM_AGENT).collect().await.ok()?;
        let lookup =
            frame::receive(&mut &question.to_bytes()[..], 2 * MAX_FROM_AGENT).await.ok()??;
        let Known { slice: Described { record, age_ms, id, following }, bitrate, hashes, sighting } =
            here(gateway, &lookup).await?;
        let mut answer = Vec::new();
        let head = record.head.clone();
        frame::send(
            &mut answer,
            &Answer { head, age_ms, id, following, bitrate, hashes, sighting },
        )
        .await
        .ok()?;
        Some(answer)
    };
    own_response(StatusCode::OK, "application/octet-stream", answer.await.unwrap_or_default())
}
