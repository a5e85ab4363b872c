//! The node's status.

pub(crate) mod page;
mod plot;

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use hearth_daemon::status::{CommonStatus, Snapshot};
use hearth_gateway::Monitor;
use hearth_http::metrics::Metrics;
use hearth_origin::OriginTraffic;
use hearth_overlay::PeerId;
use hearth_policy::Policy;
use hearth_policy::tier::{ByTier, Tally};
use parking_lot::Mutex;
use serde::Serialize;

use crate::access_log::AccessLog;
use crate::cluster::status::ClusterStatus;
use crate::delivery::Delivery;
use crate::home_https::{self, HomeHttps};
use crate::losses::{self, Losses};
use crate::preload::{self, Preloader};
use crate::session_table::Sessions;
use crate::steering::{self, Steerer};
use crate::transcode::Transcoder;

/// The most swarms listed: the latest.
const LISTED_SWARMS: usize = 100;

/// The running totals at one time.
#[derive(Debug, Clone, Copy, Serialize)]
pub(crate) struct Sample {
    uptime_seconds: u64,
    bytes: ByTier,
    origin_bytes: u64,
}

/// The last hour's samples.
#[derive(Debug, Default)]
pub(crate) struct History(VecDeque<Sample>);

impl History {
    pub const STEP: Duration = Duration::from_secs(10);
    const SAMPLES: usize = 360;
}

#[derive(Debug, Serialize)]
struct Swarm {
    title: String,
    peers: usize,
    peer_bps: u64,
    theta_bps: u64,
    assisting: bool,
}

#[derive(Serialize)]
pub(crate) struct Status {
    #[serde(flatten)]
    common: CommonStatus,
    /// Segments derived by transcoding.
    transcoded: u64,
    transcoding: crate::transcode::Status,
    policy: Policy,
    theta: String,
    agents: u64,
    sharing_agents: u64,
    tracked_slices: u64,
    origin: Arc<OriginTraffic>,
    swarms_active: u64,
    swarms_assisted: u64,
    swarms: Vec<Swarm>,
    losses: losses::Report,
    history: Vec<Sample>,
    cluster: Option<ClusterStatus>,
    steering: steering::Status,
    pub preload: preload::Status,
    home_https: Option<home_https::Status>,
    /// Endless channels that are open, and the players and routers that follow them.
    channels: u64,
    channel_viewers: u64,
    #[serde(skip)]
    monitor: Arc<Monitor>,
    #[serde(skip)]
    access_log: Arc<AccessLog>,
}

/// The parts whose counters the status shows.
pub(crate) struct StatusSources {
    pub id: PeerId,
    pub delivery: Delivery,
    pub transcoder: Arc<Transcoder>,
    pub sessions: Sessions,
    pub origin_traffic: Arc<OriginTraffic>,
    pub reported: Arc<Tally>,
    pub steerer: Arc<Steerer>,
    pub preloader: Preloader,
    pub history: Mutex<History>,
    pub losses: Arc<Losses>,
    pub home_https: Arc<HomeHttps>,
    pub access_log: Arc<AccessLog>,
}

impl StatusSources {
    /// Bytes for the whole AS: what this node delivered, and what the agents report of the other tiers.
    fn bytes(&self) -> ByTier {
        let reported = self.reported.read();
        ByTier {
            local: reported.local,
            peer: reported.peer,
            ..self.delivery.cache().counters.delivered.read()
        }
    }

    /// A title's key as the status shows it.
    pub fn shown(&self, title: &str) -> String {
        self.losses.report(&self.delivery.cache().origins).shown(title)
    }

    pub fn record_history(&self) {
        let (uptime_seconds, origin_bytes) =
            (self.sessions.lock().now().as_secs(), self.origin_traffic.bytes.load(Relaxed));
        let history = &mut self.history.lock().0;
        history.push_back(Sample { uptime_seconds, bytes: self.bytes(), origin_bytes });
        history.drain(..history.len().saturating_sub(History::SAMPLES));
    }

    pub fn snapshot(&self) -> Status {
        let mut common = CommonStatus {
            bytes: self.bytes(),
            ..self.delivery.gateway.status(self.id.to_string())
        };
        let cluster = self.delivery.cluster.as_ref().map(|cluster| cluster.status());
        if let Some(cluster) = &cluster {
            common.requests += cluster.relayed_requests;
            common.failed_requests += cluster.failed_requests;
        }
        let history = self.history.lock().0.iter().copied().collect();
        let transcoding = self.transcoder.status();
        let (channels, channel_viewers) = self.delivery.cache().channels_and_viewers();
        let losses = self.losses.report(&self.delivery.cache().origins);
        let home_https = self.home_https.status();
        let mut preload = self.preloader.status();
        preload.titles.iter_mut().for_each(|it| it.title = losses.shown(&it.title));
        let table = self.sessions.lock();
        let mut swarms: Vec<_> = table.swarms.iter().collect();
        swarms.sort_by_key(|swarm| std::cmp::Reverse(swarm.updated));
        let listed = swarms.iter().take(LISTED_SWARMS).map(|swarm| Swarm {
            title: swarm.title.clone(),
            peers: swarm.peers,
            peer_bps: swarm.peer_rate.bits_per_second(),
            theta_bps: swarm.theta.bits_per_second(),
            assisting: swarm.assisting,
        });
        let mut status = Status {
            common,
            transcoded: transcoding.transcoded(),
            transcoding,
            policy: table.tracker.rules.policy,
            theta: table.tracker.rules.theta.to_string(),
            agents: table.tracker.agent_count() as u64,
            sharing_agents: table.tracker.sharing_count(),
            tracked_slices: table.tracker.content_count() as u64,
            origin: self.origin_traffic.clone(),
            swarms_active: swarms.len() as u64,
            swarms_assisted: swarms.iter().filter(|swarm| swarm.assisting).count() as u64,
            swarms: listed.collect(),
            losses,
            history,
            cluster,
            steering: self.steerer.status(),
            preload,
            home_https,
            channels,
            channel_viewers,
            monitor: self.delivery.gateway.monitor.clone(),
            access_log: self.access_log.clone(),
        };
        drop(table);
        for swarm in &mut status.swarms {
            swarm.title = status.losses.shown(&swarm.title);
        }
        status
    }
}

impl Snapshot for Status {
    fn trouble(&self) -> Option<&'static str> {
        None
    }

    fn write_metrics(&self, metrics: &mut Metrics) {
        self.common.write_metrics(metrics);
        self.origin.write_metrics(metrics);
        self.monitor.write_metrics(metrics);
        self.steering.write_metrics(metrics);
        self.preload.write_metrics(metrics);
        self.access_log.write_metrics(metrics);
        metrics.add("channels", "Endless channels that are open", self.channels);
        metrics.add(
            "channel_viewers",
            "Players and routers that follow them",
            self.channel_viewers,
        );
        self.cluster.iter().for_each(|cluster| cluster.write_metrics(metrics));
        self.home_https.iter().for_each(|status| status.write_metrics(metrics));
        metrics.add("transcoded_total", "Segments derived by transcoding", self.transcoded);
        self.transcoding.write_metrics(metrics);
        metrics.add("agents", "Agents in session", self.agents);
        metrics.add("sharing_agents", "Agents that offer uplink", self.sharing_agents);
        metrics.add("tracked_slices", "Distinct slices that agents hold", self.tracked_slices);
        metrics.add("swarms_active", "Titles asked for in the last minute", self.swarms_active);
        metrics.add(
            "swarms_assisted",
            "Those whose peers offer less than theta",
            self.swarms_assisted,
        );
    }
}
