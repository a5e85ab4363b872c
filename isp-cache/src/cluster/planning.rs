//! Each round: reports demand, plans if it is this node's turn, and follows whichever plan holds.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use hearth_cache::Cache;
use hearth_http::tasks::blocking;
use parking_lot::Mutex;
use serde::Serialize;
use tokio::sync::watch;

use super::config::{ClusterConfig, Placement, Routing, SharedConfig};
use super::demand::{Demand, Report, summed};
use super::parent::ParentUpstream;
use super::pins::Pins;
use super::round::{self, HotTitles, SitePlan};
use super::store::{ClusterStore, RedisState, SYNC_INTERVAL};

/// A plan or a report is stale after this many rounds.
const ROUNDS_VALID: u32 = 3;

/// Where a node's pins come from.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Following {
    #[default]
    Lru,
    Lfu,
    Round,
    File,
}

/// The cluster's latest plan, and what this node does about it.
#[derive(Default)]
pub(super) struct Plans {
    site_plan: Option<Arc<SitePlan>>,
    hot: HotTitles,
    expires: Option<Instant>,
    pub following: Following,
    /// The rounds that this node has planned.
    pub made: u64,
}

impl Plans {
    pub fn take(&mut self, site_plan: Option<SitePlan>, hot: HotTitles, life: Duration) {
        (self.site_plan, self.hot) = (site_plan.map(Arc::new), hot);
        self.expires = Some(Instant::now() + life);
    }

    fn holds(&self) -> bool {
        self.expires.is_some_and(|expires| Instant::now() < expires)
    }

    pub fn site_plan(&self) -> Option<Arc<SitePlan>> {
        self.site_plan.clone().filter(|_| self.holds())
    }

    pub fn hot(&self) -> HotTitles {
        if self.holds() { self.hot.clone() } else { HotTitles::new() }
    }
}

pub(super) struct Planner {
    pub config: SharedConfig,
    pub redis_state: watch::Receiver<RedisState>,
    pub cache: Arc<Cache>,
    pub demand: Arc<Mutex<Demand>>,
    /// Takes the plan's weights and pins.
    pub upstream: Arc<ParentUpstream>,
    pub plans: Mutex<Plans>,
}

impl Planner {
    pub async fn run(self: Arc<Self>) {
        tokio::join!(self.take_part_in_rounds(), self.follow_plan());
    }

    /// Follows the round's plans as they come and expire, unless the configuration says otherwise.
    async fn follow_plan(&self) {
        let mut followed = None;
        loop {
            let config = self.config.read().clone();
            let (keys, site_plan) = (&config.keys, self.plans.lock().site_plan());
            let weights = match &config.plan {
                _ if keys.routing == Routing::Shortest => None,
                Some(plan) if !plan.is_stale() => Some(&plan.weights),
                _ => site_plan
                    .as_ref()
                    .filter(|_| !keys.follows_file())
                    .map(|site_plan| &site_plan.weights),
            };
            *self.upstream.weights.write() =
                Arc::new(weights.cloned().unwrap_or_else(BTreeMap::new));

            let planned = keys.placement == Placement::Planned && !keys.follows_file();
            let current = planned.then_some(site_plan);
            if current != followed {
                match &current {
                    Some(Some(site_plan)) => {
                        self.pin_renditions(Following::Round, site_plan.pins.clone())
                    }
                    Some(None) => self.pin(Following::Lru, Pins::default()),
                    None => {}
                }
                followed = current;
            }
            tokio::time::sleep(SYNC_INTERVAL).await;
        }
    }

    async fn take_part_in_rounds(self: &Arc<Self>) {
        let started = Instant::now();
        let mut last: Option<(Instant, Arc<ClusterConfig>)> = None;
        loop {
            let config = self.config.read().clone();
            let round = config.keys.round.0;
            // Twice a round, so that whoever plans finds a recent report. A reload applies at once.
            let done = |(when, with): &(Instant, _)| {
                when.elapsed() < round / 2 && Arc::ptr_eq(with, &config)
            };
            if !last.as_ref().is_some_and(done) {
                last = Some((Instant::now(), config.clone()));
                let report = self.demand.lock().report(&config.keys.site, round, started.elapsed());
                let redis_state = self.redis_state.borrow().clone();
                let mut reports = None;
                if let RedisState::Up(store) = redis_state {
                    reports = self
                        .join_round(&config, &store, &report)
                        .await
                        .inspect_err(|error| tracing::debug!("missed a round: {error:#}"))
                        .ok();
                }
                self.follow_own_rule(config, report, reports).await;
            }
            tokio::time::sleep(SYNC_INTERVAL).await;
        }
    }

    /// Posts `report`, and plans the round if nobody has. Returns all reports if this node needed them.
    async fn join_round(
        &self,
        config: &ClusterConfig,
        store: &ClusterStore,
        report: &Report,
    ) -> Result<Vec<Report>> {
        let (keys, peer, view) =
            (&config.keys, self.upstream.client.own_id, self.upstream.client.view());
        let life = keys.round.0 * ROUNDS_VALID + 4 * SYNC_INTERVAL;
        store.post_report(peer, report, life).await?;
        let plans = store.claim_round(peer, keys.round.0).await?;
        let needed = plans || keys.follows_file();
        let reports = if needed { store.reports(&view.records).await? } else { Vec::new() };
        if !plans {
            return Ok(reports);
        }
        let hot_rate = keys.hot_rate;
        let plan = move || {
            (
                round::site_plans(&view, &reports),
                round::hot_titles(&view, &reports, hot_rate),
                reports,
            )
        };
        let (site_plan, hot, reports) = blocking(plan).await.context("the node is stopping")?;
        let site_plan =
            site_plan.inspect_err(|error| tracing::warn!(%error, "cannot plan the tree"));
        store.post_plan(&site_plan.unwrap_or_default(), &hot, life).await?;
        self.plans.lock().made += 1;
        Ok(reports)
    }

    /// Pins by LFU or by a plan file, where one of those is configured.
    async fn follow_own_rule(
        self: &Arc<Self>,
        config: Arc<ClusterConfig>,
        own: Report,
        all: Option<Vec<Report>>,
    ) {
        let planner = self.clone();
        let follow = move || match (config.keys.placement, &config.plan) {
            (Placement::Planned, _) if !config.keys.follows_file() => {}
            (Placement::Planned, Some(plan)) if !plan.is_stale() => {
                let demand = summed(&all.unwrap_or_else(|| vec![own]));
                let pins = plan.pins(&planner.cache.origins, &config.node.origin_urls, demand);
                planner.pin(Following::File, pins);
            }
            (Placement::Lfu, _) => {
                let capacity = planner.cache.usage().capacity;
                planner.pin_renditions(Following::Lfu, round::most_asked(&own, capacity));
            }
            _ => planner.pin(Following::Lru, Pins::default()),
        };
        blocking(follow).await;
    }

    fn pin_renditions(&self, following: Following, renditions: Vec<u64>) {
        self.pin(
            following,
            Pins { renditions: renditions.into_iter().collect(), ..Pins::default() },
        );
    }

    fn pin(&self, following: Following, pins: Pins) {
        let before = std::mem::replace(&mut self.plans.lock().following, following);
        if before != following {
            tracing::info!(?before, now = ?following, "the cache follows another rule");
        }
        self.upstream.pins.send_if_modified(|held| {
            let differs = **held != pins;
            *held = Arc::new(pins);
            differs
        });
    }
}
