//! Answers to one request that cannot be stored or have yet to come, kept for its next step.
//!
//! An agent's look-up is followed by its request, and a reader's failure by the player's answer.
//! Without these, each would cost the origin a second request.

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use futures::future::BoxFuture;
use hearth_http::Failure;
use hearth_origin::VERSION_HEADER;
use parking_lot::Mutex;

use crate::{Cache, Opened, Request};

/// More than a round trip to a router, and less than the half second that an unwanted fetch may last.
const KEPT_FOR: Duration = Duration::from_millis(400);

/// Each may hold a connection or a manifest.
const MOST: usize = 64;

/// An answer, which may still be on its way.
pub(super) type Handover = BoxFuture<'static, Result<Opened, Failure>>;

pub(super) type Handovers = Mutex<HashMap<blake3::Hash, Handover>>;

/// Covers every header, since any of them may be what the origin has answered to.
fn identity(request: &Request) -> blake3::Hash {
    let mut headers: Vec<_> = request.headers.iter().filter(|it| it.0 != VERSION_HEADER).collect();
    headers.sort_by_key(|(name, _)| name.as_str());
    let mut hasher = blake3::Hasher::new();
    for (name, value) in headers {
        hasher.update(name.as_ref()).update(b":").update(value.as_bytes()).update(b"\n");
    }
    hasher.update(request.target.local_path().as_bytes()).finalize()
}

impl Cache {
    pub(super) fn hand_over(self: &Arc<Self>, request: &Request, answer: Handover) {
        if self.handovers.lock().len() >= MOST {
            return;
        }
        let (cache, identity) = (self.clone(), identity(request));
        let _earlier = self.handovers.lock().insert(identity, answer);
        tokio::spawn(async move {
            tokio::time::sleep(KEPT_FOR).await;
            let _unclaimed = cache.handovers.lock().remove(&identity);
        });
    }

    /// The answer that an earlier step of `request` has got, if there is one.
    pub async fn take_over(&self, request: &Request) -> Option<Result<Opened, Failure>> {
        (!self.handovers.lock().is_empty()).then_some(())?;
        let answer = self.handovers.lock().remove(&identity(request))?;
        Some(answer.await)
    }
}
