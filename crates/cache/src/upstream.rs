//! Where a cache gets what it lacks.

use async_trait::async_trait;
use hearth_http::Failure;
use hearth_origin::{OriginClient, Outbound, Reply, Target};
use hearth_policy::eviction::Worth;

use crate::request::Request;

/// Sends requests toward the origins.
#[async_trait]
pub trait Upstream: Send + Sync {
    /// Returns once the reply's headers have come.
    async fn send(&self, request: Outbound) -> Result<Reply, Failure>;

    /// Whether a request for `target` would go to another cache before the origin.
    fn asks_another_cache(&self, _target: &Target) -> bool {
        false
    }

    /// The cache is about to serve `request` from the start of an object of `length` bytes.
    fn opened(&self, _request: &Request, _length: Option<u64>) {}

    /// What the object at `key`, which the cache has just stored, is worth keeping.
    fn worth(&self, _key: &str) -> Option<Worth> {
        None
    }
}

#[async_trait]
impl Upstream for OriginClient {
    async fn send(&self, request: Outbound) -> Result<Reply, Failure> {
        self.fetch(request).await
    }
}
