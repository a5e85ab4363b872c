//! Reads the manifests that a request names, if this node has not seen them.
//!
//! A parent, or a node that has just taken over a title, is asked for segments alone. Without their
//! manifests it would not know which title to purge them with, nor that a live one soon expires.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use hearth_policy::shard;
use hearth_web::daemon::blocking;
use hearth_web::isp_client::Lineage;
use hearth_web::origin::Target;
use hearth_web::upstream::{Outbound, Reply};
use http::{HeaderMap, Method};
use http_body_util::{BodyExt, Limited};
use tokio::sync::watch;

use super::Cluster;
use super::onward::ask_own_cache;
use crate::node::Node;

/// How long a request waits for its manifests.
const PATIENCE: Duration = Duration::from_secs(5);

/// A manifest is read at most this often, whether that helps or not.
const INTERVAL: Duration = Duration::from_secs(2);

const MAX_MANIFEST: usize = 8 << 20;

/// One reading of some manifests, which every request for their segments waits for.
#[derive(Clone)]
pub(super) struct Lesson {
    began: Instant,
    /// Closes when they have been read.
    under_way: watch::Receiver<()>,
}

impl Cluster {
    pub(super) async fn learn(&self, node: &Arc<Node>, lineage: &Lineage, target: &Target) {
        let catalog = &node.cache().catalog;
        let knows = |lineage: &Lineage| Lineage::of(catalog, target).0.len() >= lineage.0.len();
        let Some(nearest) = lineage.0.last().filter(|_| !knows(lineage)) else { return };
        let name = shard::stable_hash(nearest.as_bytes());
        let mut under_way = {
            let mut lessons = self.lessons.lock();
            let holds = |lesson: &&Lesson| {
                lesson.began.elapsed() < INTERVAL || lesson.under_way.has_changed().is_ok()
            };
            let known = lessons.get(&name).filter(holds).cloned();
            let lesson = known.unwrap_or_else(|| begin(node, lineage, target));
            lessons.put(name, lesson.clone());
            lesson.under_way
        };
        let _ = tokio::time::timeout(PATIENCE, under_way.changed()).await;
    }
}

fn begin(node: &Arc<Node>, lineage: &Lineage, target: &Target) -> Lesson {
    let manifests = lineage.0.iter().filter_map(|key| for_viewer_of(node, key, target));
    let (node, manifests) = (node.clone(), manifests.collect::<Vec<_>>());
    let (ends, under_way) = watch::channel(());
    tokio::spawn(async move {
        for manifest in manifests {
            read(&node, manifest).await;
        }
        drop(ends);
    });
    Lesson { began: Instant::now(), under_way }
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
    let text = text_of(ask_own_cache(node, request_for(&target)).await.ok()?).await?;
    let cache = node.cache().clone();
    blocking(move || cache.catalog.learn(&cache.origins, &target, &text).ok().map(drop)).await?
}

pub(super) fn request_for(manifest: &Target) -> Outbound {
    Outbound {
        method: Method::GET,
        target: manifest.clone(),
        headers: HeaderMap::new(),
        body: None,
    }
}

pub(super) async fn text_of(reply: Reply) -> Option<Bytes> {
    reply.status.is_success().then_some(())?;
    Some(Limited::new(reply.body, MAX_MANIFEST).collect().await.ok()?.to_bytes())
}
