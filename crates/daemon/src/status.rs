//! Counters, and the routes that show them.

use hearth_http::body::{Body, own_response, text_response};
use hearth_http::metrics::Metrics;
use hearth_policy::tier::ByTier;
use hearth_store::{Health, Usage};
use http::{Response, StatusCode};
use serde::Serialize;

/// The disk cache.
#[derive(Debug, Clone, Serialize)]
pub struct CacheStatus {
    /// `ok`, `off` or `failed`.
    pub state: &'static str,
    /// Why it failed.
    pub error: Option<String>,
    /// Bytes on disk.
    pub bytes: u64,
    /// Slices held.
    pub slices: u64,
    /// The most that it will hold.
    pub capacity: u64,
    /// Damaged files discarded.
    pub damaged: u64,
}

impl From<Usage> for CacheStatus {
    fn from(Usage { bytes, slices, capacity, damaged, health }: Usage) -> Self {
        let (state, error) = match health {
            Health::Ok => ("ok", None),
            Health::Off => ("off", None),
            Health::Failed(error) => ("failed", Some(error)),
        };
        Self { state, error, bytes, slices: slices as u64, capacity, damaged }
    }
}

/// The fields that both daemons' status has.
#[derive(Debug, Clone, Serialize)]
pub struct CommonStatus {
    /// The release.
    pub version: &'static str,
    /// The daemon's peer id.
    pub peer_id: String,
    /// Seconds since it started.
    pub uptime_seconds: u64,
    /// Object bytes delivered to players.
    pub bytes: ByTier,
    /// Object bytes sent over the overlay.
    pub uploaded: u64,
    /// The disk cache.
    pub cache: CacheStatus,
    /// Requests from players, and on the ISP node from agents.
    pub requests: u64,
    /// Those that Hearth could not serve, or had to cut short.
    pub failed_requests: u64,
    /// Manifests passed through unread.
    pub manifests_unreadable: u64,
    /// Tasks alive in the daemon.
    pub tasks: u64,
}

impl CommonStatus {
    /// Adds these fields to `metrics`.
    pub fn write_metrics(&self, metrics: &mut Metrics) {
        let ByTier { local, peer, isp, origin } = self.bytes;
        let tiers = [("local", local), ("peer", peer), ("isp", isp), ("origin", origin)];
        metrics.labelled("bytes_total", "Object bytes delivered to players", "tier", &tiers);
        metrics.add("uploaded_bytes_total", "Object bytes sent over the overlay", self.uploaded);
        metrics.add("uptime_seconds", "Time since the daemon started", self.uptime_seconds);
        metrics.add("tasks", "Tasks alive in the daemon", self.tasks);
        metrics.add("requests_total", "Requests for video", self.requests);
        metrics.add(
            "failed_requests_total",
            "Requests that failed or were cut short",
            self.failed_requests,
        );
        metrics.add(
            "manifests_unreadable_total",
            "Manifests passed through unread",
            self.manifests_unreadable,
        );
        metrics.add(
            "cache_up",
            "Whether the disk cache works",
            u64::from(self.cache.state == "ok"),
        );
        metrics.add("cache_bytes", "Bytes in the disk cache", self.cache.bytes);
        metrics.add(
            "cache_capacity_bytes",
            "The most that the disk cache holds",
            self.cache.capacity,
        );
        metrics.add("cache_slices", "Slices in the disk cache", self.cache.slices);
        metrics.add("cache_damaged_total", "Damaged cache files discarded", self.cache.damaged);
    }
}

/// One reading of a daemon, which stands behind all three status routes.
pub trait Snapshot: Serialize {
    /// Why the daemon cannot serve, if it cannot.
    fn trouble(&self) -> Option<&'static str>;
    /// The same figures for Prometheus.
    fn write_metrics(&self, metrics: &mut Metrics);
}

/// The answer to `/healthz`.
pub fn health(trouble: Option<&str>) -> Response<Body> {
    match trouble {
        None => text_response(StatusCode::OK, "ok"),
        Some(trouble) => text_response(StatusCode::SERVICE_UNAVAILABLE, trouble),
    }
}

/// Whether a request names this host by an address, or by a name that no public DNS can give out.
pub fn is_local_name(uri: &http::Uri, headers: &http::HeaderMap) -> bool {
    let Some(authority) = hearth_http::rules::headers::authority_of(uri, headers) else {
        return !headers.contains_key(http::header::HOST);
    };
    let host = authority.host().trim_end_matches('.').to_ascii_lowercase();
    let local = [".lan", ".local", ".localhost", ".internal", ".home.arpa"]
        .iter()
        .any(|end| host.ends_with(end));
    local
        || !host.contains('.')
        || host.trim_matches(['[', ']']).parse::<std::net::IpAddr>().is_ok()
}

/// Answers `/healthz`, `/status.json` and `/metrics`; `None` for any other path.
pub fn respond<S: Snapshot>(path: &str, snapshot: impl FnOnce() -> S) -> Option<Response<Body>> {
    Some(match path {
        "/healthz" => health(snapshot().trouble()),
        "/status.json" => own_response(
            StatusCode::OK,
            "application/json",
            serde_json::to_vec_pretty(&snapshot()).ok()?,
        ),
        "/metrics" => {
            let mut metrics = Metrics::default();
            snapshot().write_metrics(&mut metrics);
            own_response(
                StatusCode::OK,
                "text/plain; version=0.0.4; charset=utf-8",
                metrics.into_text(),
            )
        }
        _ => return None,
    })
}
