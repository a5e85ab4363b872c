//! Manifests, HTTP caching, tokens and failing origins, through real daemons.

mod caching;
mod failures;
mod live;
mod manifests;
mod pacing;
mod pointing;
mod privacy;
mod ranges;
mod tokens;
mod versions;

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use hearth_tests::{Answer, Asked, Reply, ScriptedOrigin, Site, count, eventually, get};

/// Keeps the ISP from hurrying a first segment, so that what peers hold comes from peers.
const PATIENT: &str = "startup = '30s'\ntheta = '0'\n";

/// An origin that follows `script`, and a site with `agents` agents in front of it.
async fn start(
    agents: usize,
    changes: &str,
    script: impl Fn(&Asked) -> Answer + Send + Sync + 'static,
) -> (ScriptedOrigin, Site) {
    let origin = ScriptedOrigin::start(script);
    let mut site =
        Site::with_agents(&origin.url("/"), &format!("{PATIENT}{changes}"), agents).await;
    site.wait_reachable().await;
    (origin, site)
}

/// A number that a test sets and its origin's script reads.
#[derive(Clone, Default)]
struct Dial(Arc<AtomicUsize>);

impl Dial {
    /// One for the test and one for the script.
    fn pair() -> (Self, Self) {
        let dial = Self::default();
        (dial.clone(), dial)
    }

    fn set(&self, value: usize) {
        self.0.store(value, SeqCst);
    }

    fn get(&self) -> usize {
        self.0.load(SeqCst)
    }
}

/// The body of a GET that must succeed.
async fn body(url: &str) -> bytes::Bytes {
    get(url).await.success().unwrap()
}

/// The status and the text of a reply.
fn summary(reply: &Reply) -> (u16, String) {
    (reply.status.as_u16(), reply.text())
}

/// Waits until the tracker knows of this many slices in agents' caches.
async fn tracked(site: &Site, slices: u64) {
    let known = async || count(&site.isp, "tracked_slices").await >= slices;
    eventually("the tracker hears of the slices", known).await;
}

async fn sleep_ms(milliseconds: u64) {
    tokio::time::sleep(std::time::Duration::from_millis(milliseconds)).await;
}
