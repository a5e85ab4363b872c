//! The agent's status.

mod page;

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use hearth_daemon::status;
use hearth_daemon::status::{CommonStatus, Snapshot};
use hearth_gateway::{Gateway, Monitor};
use hearth_http::body::{Body, text_response};
use hearth_http::metrics::Metrics;
use hearth_http::rules::headers::authority_of;
use hearth_origin::OriginTraffic;
use hearth_overlay::PeerId;
use hearth_policy::tier::ByTier;
use http::{Request, Response, StatusCode};
use serde::Serialize;

use crate::certificate::{CertificateStatus, Certifier, State};
use crate::download::Downloads;
use crate::isp::{IspNodes, TrackerClient};
use crate::neighbours::Neighbours;
use crate::preload::{PreloadStatus, Preloader};
use crate::settings::SharedSettings;
use crate::upload::Uploads;
use crate::viewing::Household;

const NO_ORIGINS: &str = "the ISP node has not been reached yet, so no origins are known";

/// Whether the agent is sharing, or the first reason why not.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
enum SharingState {
    On,
    Off,
    NoIsp,
    NoCache,
    QuotaSpent,
    QuotaUnsaved,
    Yielding,
}

impl SharingState {
    fn reason(self) -> &'static str {
        match self {
            Self::On => "Sharing with neighbours.",
            Self::Off => "Sharing is switched off: the upload limit is 0.",
            Self::NoIsp => "The ISP node cannot be reached, so neighbours cannot find this router.",
            Self::NoCache => "There is no disk cache to share from.",
            Self::QuotaSpent => "This month's upload quota is used up.",
            Self::QuotaUnsaved => "The quota used cannot be saved to disk, so nothing is uploaded.",
            Self::Yielding => "The household is using the uplink, so sharing has slowed down.",
        }
    }
}

#[derive(Debug, Serialize)]
struct Sharing {
    state: SharingState,
    reason: &'static str,
    limit_bps: u64,
    downloaders: u64,
    /// Whether neighbours can dial it; null until the ISP node has tried.
    reachable: Option<bool>,
    quota: Option<u64>,
    quota_used: u64,
}

#[derive(Debug, Serialize)]
struct ReadAhead {
    fetched: u64,
    played: u64,
}

#[derive(Debug, Serialize)]
struct Watched {
    title: String,
    bytes: ByTier,
}

#[derive(Serialize)]
pub(crate) struct Status {
    #[serde(flatten)]
    common: CommonStatus,
    connected: bool,
    isp_error: Option<String>,
    /// The peer id of the node in session.
    isp_node: Option<String>,
    /// The nodes of its site; 0 if it stands alone.
    cluster_nodes: u64,
    origins: Option<Vec<String>>,
    /// The folder that is not used because no disk is mounted there.
    missing_disk: Option<String>,
    /// Where the ISP node sends this home's players; null while it serves them itself.
    player_url: Option<String>,
    https: Vec<SocketAddr>,
    certificate: CertificateStatus,
    sharing: Sharing,
    preload: PreloadStatus,
    neighbours: u64,
    corrupt_transfers: u64,
    read_ahead: ReadAhead,
    /// What it has fetched from origins itself, while the ISP node was down.
    origin: Arc<OriginTraffic>,
    watched: Vec<Watched>,
    #[serde(skip)]
    monitor: Arc<Monitor>,
}

/// The parts whose counters the status shows.
pub(crate) struct StatusSources {
    pub id: PeerId,
    pub missing_disk: Option<String>,
    pub https: Vec<SocketAddr>,
    pub settings: SharedSettings,
    pub gateway: Arc<Gateway>,
    pub tracker: Arc<TrackerClient>,
    pub nodes: Arc<IspNodes>,
    pub origin_traffic: Arc<OriginTraffic>,
    pub neighbours: Arc<Neighbours>,
    pub downloads: Arc<Downloads>,
    pub uploads: Arc<Uploads>,
    pub household: Arc<Household>,
    pub certifier: Arc<Certifier>,
    pub preloader: Arc<Preloader>,
}

impl StatusSources {
    /// Answers what is not a request for video; `None` if this is one.
    pub fn answer<B>(&self, request: &Request<B>) -> Option<Response<Body>> {
        let (path, authority) =
            (request.uri().path(), authority_of(request.uri(), request.headers()));
        if authority
            .is_some_and(|authority| self.gateway.cache.origins.serves_host(authority.host()))
        {
            return None;
        }
        if path.starts_with("/v/") {
            return self
                .settings
                .get()
                .is_none()
                .then(|| text_response(StatusCode::SERVICE_UNAVAILABLE, NO_ORIGINS));
        }
        // A web page could point a name of its own at the router, and read what the household watches.
        // The name from the ISP is no exception: it is the ISP who says where that one leads.
        if matches!(path, "/" | "/status.json")
            && !status::is_local_name(request.uri(), request.headers())
        {
            return Some(text_response(
                StatusCode::FORBIDDEN,
                "ask for the status by the router's address or local name",
            ));
        }
        if path == "/" {
            return Some(page::respond(&self.snapshot()));
        }
        status::respond(path, || self.snapshot())
    }

    fn snapshot(&self) -> Status {
        let (uploads, session, counters) =
            (&self.uploads, self.tracker.state(), &self.gateway.cache.counters);
        let uploaded = uploads.uploaded.load(Relaxed);
        let common = CommonStatus { uploaded, ..self.gateway.status(self.id.to_string()) };
        let reasons = [
            (!uploads.is_enabled(), SharingState::Off),
            (!session.connected, SharingState::NoIsp),
            (common.cache.capacity == 0, SharingState::NoCache),
            (uploads.quota.is_spent(), SharingState::QuotaSpent),
            (uploads.quota.is_unsaved(), SharingState::QuotaUnsaved),
            (uploads.is_yielding(), SharingState::Yielding),
        ];
        let state = reasons
            .into_iter()
            .find(|(applies, _)| *applies)
            .map_or(SharingState::On, |(_, state)| state);
        Status {
            common,
            monitor: self.gateway.monitor.clone(),
            connected: session.connected,
            isp_error: session.error,
            isp_node: self.tracker.link().map(|link| link.peer.to_string()),
            cluster_nodes: self.nodes.site().members.len() as u64,
            origins: self.settings.get().map(|settings| {
                settings.origins.iter().map(|origin| origin.name.clone()).collect()
            }),
            missing_disk: self.missing_disk.clone(),
            player_url: self.certifier.player_url(),
            https: self.https.clone(),
            certificate: self.certifier.status(),
            sharing: Sharing {
                state,
                reason: state.reason(),
                limit_bps: uploads.limit().bits_per_second(),
                downloaders: uploads.downloader_count() as u64,
                reachable: session.reachable,
                quota: uploads.quota.limit,
                quota_used: uploads.quota.used(),
            },
            preload: self.preloader.status(),
            neighbours: self.neighbours.link_count() as u64,
            corrupt_transfers: self.downloads.corrupt_transfers(),
            read_ahead: ReadAhead {
                fetched: counters.read_ahead.load(Relaxed),
                played: counters.read_ahead_played.load(Relaxed),
            },
            origin: self.origin_traffic.clone(),
            watched: self
                .household
                .watched()
                .into_iter()
                .map(|(title, bytes)| Watched { title, bytes })
                .collect(),
        }
    }
}

impl Snapshot for Status {
    fn trouble(&self) -> Option<&'static str> {
        self.origins.is_none().then_some(NO_ORIGINS)
    }

    fn write_metrics(&self, metrics: &mut Metrics) {
        self.common.write_metrics(metrics);
        self.origin.write_metrics(metrics);
        self.monitor.write_metrics(metrics);
        self.preload.write_metrics(metrics);
        metrics.add(
            "connected",
            "Whether it is in session with the ISP node",
            self.connected.into(),
        );
        metrics.add(
            "reachable",
            "Whether neighbours can dial it",
            (self.sharing.reachable == Some(true)).into(),
        );
        metrics.add(
            "certificate_valid",
            "Whether it holds a valid certificate from the ISP node",
            (self.certificate.state == State::Valid).into(),
        );
        metrics.add(
            "certificate_expiry_timestamp_seconds",
            "When that certificate ends, or 0",
            self.certificate.expires.unwrap_or(0).max(0) as u64,
        );
        metrics.add(
            "upload_limit_bits_per_second",
            "The upload limit of the moment",
            self.sharing.limit_bps,
        );
        metrics.add("quota_used_bytes", "Bytes uploaded this month", self.sharing.quota_used);
        metrics.add("downloaders", "Neighbours downloading from it", self.sharing.downloaders);
        metrics.add("neighbours", "Links to neighbours", self.neighbours);
        metrics.add(
            "corrupt_transfers_total",
            "Transfers from neighbours that failed verification",
            self.corrupt_transfers,
        );
        metrics.add(
            "read_ahead_bytes_total",
            "Bytes fetched before a player asked",
            self.read_ahead.fetched,
        );
        metrics.add(
            "read_ahead_played_bytes_total",
            "Those that a player then got",
            self.read_ahead.played,
        );
    }
}
