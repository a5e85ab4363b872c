//! Hands ACME challenges to the site's other nodes, since the CA may ask any of them.

use std::time::Duration;

use futures::future::join_all;
use hearth_http::body::{Body, own_response};
use hearth_overlay::PeerId;
use hearth_overlay::site::Member;
use http::{Request, Response, StatusCode};
use http_body_util::{BodyExt, Limited};
use hyper::body::Incoming;

use super::Cluster;
use crate::challenges::{Challenges, Change};

/// Where a node takes them, on the overlay.
pub(super) const PATH: &str = "/challenge/1";

const TIMEOUT: Duration = Duration::from_secs(3);

/// A label and a digest, with room for later fields.
const MOST_BYTES: usize = 320;

impl Cluster {
    /// The records that other nodes add to.
    pub fn challenges(&self) -> Challenges {
        self.dispatcher.challenges.clone()
    }

    /// Returns once every other node of the site has made `change`, or with one that has not.
    pub async fn spread(&self, change: &Change) -> Result<(), PeerId> {
        let body = serde_json::to_vec(change).unwrap_or_default();
        let tell = async |member: Member| {
            let told = self.post(&member, PATH, &body, MOST_BYTES, TIMEOUT).await;
            told.map(drop).ok_or(member.peer)
        };
        join_all(self.others().into_iter().map(tell)).await.into_iter().collect()
    }
}

/// Answers another node of the site.
pub(super) async fn answer(challenges: &Challenges, request: Request<Incoming>) -> Response<Body> {
    let body = Limited::new(request.into_body(), MOST_BYTES).collect().await.ok();
    let change = body.and_then(|body| serde_json::from_slice(&body.to_bytes()).ok());
    let made = change.map(|change| challenges.apply(&change));
    own_response(
        made.map_or(StatusCode::BAD_REQUEST, |()| StatusCode::OK),
        "text/plain",
        Vec::new(),
    )
}
