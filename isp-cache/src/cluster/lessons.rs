//! Reads the manifests that a request names, if this node has not seen them.
//!
//! A parent, or a node that has just taken over a title, is asked for segments alone. Without their
//! manifests it would not know which title to purge them with, nor that a live one soon expires.

use std::sync::Arc;
use std::time::{Duration, Instant};

use hearth_policy::shard;
use hearth_web::daemon::blocking;
use hearth_web::isp_client::Lineage;
use hearth_web::origin::Target;
use hearth_web::upstream::Outbound;
use http::{HeaderMap, Method};
use http_body_util::{BodyExt, Limited};

use super::Cluster;
use super::onward::ask_own_cache;
use crate::node::Node;

/// How long a request waits for its manifests.
const PATIENCE: Duration = Duration::from_millis(500);

/// A manifest is read at most this often, whether that helps or not.
const INTERVAL: Duration = Duration::from_secs(2);

const MAX_MANIFEST: usize = 8 << 20;

impl Cluster {
    pub(super) async fn learn(&self, node: &Arc<Node>, lineage: &Lineage, target: &Target) {
        let catalog = &node.cache().catalog;
        let knows = |lineage: &Lineage| Lineage::of(catalog, target).0.len() >= lineage.0.len();
        let Some(nearest) = lineage.0.last().filter(|_| !knows(lineage)) else { return };
        let (name, now) = (shard::stable_hash(nearest.as_bytes()), Instant::now());
        {
            let mut lessons = self.lessons.lock();
            if lessons.get(&name).is_some_and(|when| now < *when + INTERVAL) {
                return;
            }
            lessons.put(name, now);
        }
        let manifests = lineage.0.iter().filter_map(|key| for_viewer_of(node, key, target));
        let (node, manifests) = (node.clone(), manifests.collect::<Vec<_>>());
        let reading = tokio::spawn(async move {
            for manifest in manifests {
                read(&node, manifest).await;
            }
        });
        let _ = tokio::time::timeout(PATIENCE, reading).await;
    }
}

/// The manifest at `key`, with the token that came with the request for `target`.
fn for_viewer_of(node: &Node, key: &str, target: &Target) -> Option<Target> {
    let (own_path, mut parts) = (target.local_path(), key.split('/').collect::<Vec<_>>());
    (parts.first() == Some(&target.origin.spec.name.as_str())).then_some(())?;
    if let Some(at) = target.origin.spec.token_segment.filter(|at| at + 1 < parts.len()) {
        parts[at] = own_path.split('/').nth(at + 2)?;
    }
    let manifest = node.cache().origins.route(None, &format!("/v/{}", parts.join("/")));
    Some(manifest.ok()?.with_token_of(target))
}

async fn read(node: &Arc<Node>, target: Target) -> Option<()> {
    let request = Outbound {
        method: Method::GET,
        target: target.clone(),
        headers: HeaderMap::new(),
        body: None,
    };
    let reply =
        ask_own_cache(node, request).await.ok().filter(|reply| reply.status.is_success())?;
    let text = Limited::new(reply.body, MAX_MANIFEST).collect().await.ok()?.to_bytes();
    let cache = node.cache().clone();
    blocking(move || cache.catalog.learn(&cache.origins, &target, &text).ok().map(drop)).await?
}
