//! Reads the manifests that a request names, if this node has not seen them.
//!
//! A parent, or a node that has just taken over a title, is asked for segments alone. Without their
//! manifests it would not know which title to purge them with, nor that a live one soon expires.

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use hearth_gateway::{Audience, Gateway};
use hearth_http::tasks::blocking;
use hearth_http::{Failure, server};
use hearth_origin::node::{Lineage, exchange};
use hearth_origin::{Outbound, Reply, Target};
use hearth_policy::shard;
use http::{HeaderMap, Method};
use http_body_util::{BodyExt, Limited};
use lru::LruCache;
use parking_lot::Mutex;
use tokio::sync::watch;

/// How long a request waits for its manifests.
const BACKFILL_TIMEOUT: Duration = Duration::from_secs(5);

/// A manifest is read at most this often, whether that helps or not.
const INTERVAL: Duration = Duration::from_secs(2);

const MAX_MANIFEST: usize = 8 << 20;

/// Manifests whose last reading is remembered.
const REMEMBERED: NonZeroUsize = NonZeroUsize::new(4096).unwrap();

/// Bytes under way from this node's own cache.
const PIPE_BYTES: usize = 128 << 10;

/// One reading of some manifests, which every request for their segments waits for.
#[derive(Clone)]
struct Reading {
    began: Instant,
    /// Closes when they have been read.
    under_way: watch::Receiver<()>,
}

pub(super) struct Backfill {
    gateway: Arc<Gateway>,
    /// The last reading of each manifest that a request has named.
    readings: Mutex<LruCache<u64, Reading>>,
}

impl Backfill {
    pub fn new(gateway: Arc<Gateway>) -> Self {
        Self { gateway, readings: Mutex::new(LruCache::sparse(REMEMBERED)) }
    }

    /// Waits until the catalog has had the manifests of `lineage`, or that has been tried.
    pub async fn ensure(&self, lineage: &Lineage, target: &Target) {
        let catalog = &self.gateway.cache.catalog;
        let knows = |lineage: &Lineage| Lineage::of(catalog, target).0.len() >= lineage.0.len();
        let Some(nearest) = lineage.0.last().filter(|_| !knows(lineage)) else { return };
        let name = shard::stable_hash(nearest.as_bytes());
        let mut under_way = {
            let mut readings = self.readings.lock();
            let holds = |reading: &&Reading| {
                reading.began.elapsed() < INTERVAL || reading.under_way.has_changed().is_ok()
            };
            let known = readings.get(&name).filter(holds).cloned();
            let reading = known.unwrap_or_else(|| begin(&self.gateway, lineage, target));
            readings.put(name, reading.clone());
            reading.under_way
        };
        let _ = tokio::time::timeout(BACKFILL_TIMEOUT, under_way.changed()).await;
    }
}

fn begin(gateway: &Arc<Gateway>, lineage: &Lineage, target: &Target) -> Reading {
    let manifests = lineage.0.iter().filter_map(|key| for_viewer_of(gateway, key, target));
    let (gateway, manifests) = (gateway.clone(), manifests.collect::<Vec<_>>());
    let (ends, under_way) = watch::channel(());
    tokio::spawn(async move {
        for manifest in manifests {
            read(&gateway, manifest).await;
        }
        drop(ends);
    });
    Reading { began: Instant::now(), under_way }
}

/// The manifest at `key`, with the token that came with the request for `target`.
fn for_viewer_of(gateway: &Arc<Gateway>, key: &str, target: &Target) -> Option<Target> {
    let (own_path, mut parts) = (target.local_path(), key.split('/').collect::<Vec<_>>());
    (parts.first() == Some(&target.origin.spec.name.as_str())).then_some(())?;
    if let Some(at) = target.origin.spec.token_segment.filter(|at| at + 1 < parts.len()) {
        parts[at] = own_path.split('/').nth(at + 2)?;
    }
    let manifest = gateway.cache.origins.route(None, &format!("/v/{}", parts.join("/")));
    Some(manifest.ok()?.with_token_of(target))
}

async fn read(gateway: &Arc<Gateway>, target: Target) -> Option<()> {
    let text = text_of(ask_own_cache(gateway, request_for(&target)).await.ok()?).await?;
    let cache = gateway.cache.clone();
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

/// Asks this node's own cache as another node would.
pub(super) async fn ask_own_cache(
    gateway: &Arc<Gateway>,
    mut request: Outbound,
) -> Result<Reply, Failure> {
    let ((near, far), gateway) = (tokio::io::duplex(PIPE_BYTES), gateway.clone());
    let handler = move |request| {
        let gateway = gateway.clone();
        async move { gateway.handle(request, Audience::Agent).await }
    };
    // Under tasks of its own: a node that drains still finishes what its relay has begun.
    tokio::spawn(async move { server::serve_connection(&Default::default(), far, handler).await });
    exchange(near, &mut request, &HeaderMap::new()).await.map_err(|_| Failure::Overloaded)
}
