//! The running node: how its parts are put together, and how it starts, reloads and stops.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use hearth_cache::{Cache, Profile};
use hearth_daemon::process::{Order, Signals};
use hearth_gateway::Gateway;
use hearth_http::server;
use hearth_http::tasks::{Tasks, blocking};
use hearth_origin::OriginClient;
use hearth_overlay::link::Endpoint;
use hearth_overlay::message::ToAgent;
use hearth_policy::tier::{Tally, Tier};
use hearth_store::{Health, SliceId, Store, StoreConfig};
use hearth_tracker::Rules;

use crate::access_log::AccessLog;
use crate::admin::AdminPort;
use crate::cluster::{Cluster, ClusterClient, ParentUpstream};
use crate::config::{Config, SharedConfig};
use crate::delivery::Delivery;
use crate::home_https::HomeHttps;
use crate::players::PlayerPort;
use crate::preload::Preloader;
use crate::purges::{PurgeLog, Purger};
use crate::session_table::Sessions;
use crate::status::{History, StatusSources};
use crate::steering::Steerer;
use crate::tracker::TrackerServer;
use crate::transcode::Transcoder;

const PROFILE: Profile = Profile {
    name: "hearth-isp",
    own_tier: Tier::Isp,
    buffer_bytes: 512 << 20,
    catalog_bytes: 128 << 20,
    manifest_bytes: 8 << 20,
    table_entries: 100_000,
};

const INDEX_CACHE: u64 = 64 << 20;
const PLAYER_CONNECTIONS: usize = 16_384;
const ADMIN_CONNECTIONS: usize = 64;

/// How long SIGTERM waits for transfers; below systemd's default of 90 s.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(30);

/// After a start, ids of evicted slices are kept this long unclaimed, while the agents reconnect.
const RECONNECT_GRACE: Duration = Duration::from_secs(600);

/// How often routers that have fallen silent are looked for.
const SILENCE_CHECK: Duration = Duration::from_millis(500);

/// The parts that a reload or the periodic upkeep touches.
struct Node {
    config: SharedConfig,
    delivery: Delivery,
    transcoder: Arc<Transcoder>,
    sessions: Sessions,
    purger: Arc<Purger>,
    home_https: Arc<HomeHttps>,
    /// What the `https` ports show.
    tls: Option<server::Tls>,
}

/// Runs the node until it is told to stop.
pub(crate) async fn run(config: Config) -> anyhow::Result<()> {
    let mut signals = Signals::install()?;
    let file = config.file.clone();
    let addresses: Vec<_> = file.listen.0.iter().map(|address| address.0).collect();
    let endpoint = Endpoint::new(&config.identity()?, &addresses)?;
    let overlay = server::listen_on_all("listen", addresses)?;
    let players =
        hearth_daemon::ports::PlayerPorts::bind(&file.http, &file.https, config.tls.clone())?;
    let admin = server::listen("admin", file.admin.0)?;
    let access_log = Arc::new(AccessLog::open(&config)?);

    let root = file.data_dir.join("cache");
    let store = Store::open(StoreConfig {
        root: root.clone(),
        capacity: file.cache_size.0,
        index_cache: INDEX_CACHE,
    });
    let store = store.with_context(|| format!("cannot open the cache in {}", root.display()))?;
    store.keep_in_memory(file.memory_cache.0);
    let (origins, tasks) = (OriginClient::default(), Tasks::default());
    let node = Arc::new(Node::new(config, store, &endpoint, origins.clone())?);
    let Node { config, delivery, transcoder, sessions, purger, .. } = &*node;
    let (cache, reported) = (delivery.cache(), Arc::new(Tally::default()));
    let steerer = Arc::new(Steerer::new(config.clone(), sessions.lock().homes.clone()));
    delivery.gateway.set_steering(steerer.clone());
    node.apply(&config.get());
    let preloader =
        Preloader::start(&tasks, config.clone(), delivery.clone(), purger.log.clone()).await?;
    let status = Arc::new(StatusSources {
        preloader: preloader.clone(),
        steerer: steerer.clone(),
        id: endpoint.id(),
        delivery: delivery.clone(),
        transcoder: transcoder.clone(),
        sessions: sessions.clone(),
        origin_traffic: origins.traffic,
        reported: reported.clone(),
        history: Default::default(),
        losses: Default::default(),
        home_https: node.home_https.clone(),
        access_log: access_log.clone(),
    });
    delivery.gateway.monitor.set_observers(vec![status.losses.clone(), access_log.clone()]);
    node.home_https.configure(&config.get()).await?;
    purger.catch_up().await;

    let shared = node.clone();
    tokio::spawn(cache.clone().keep_tidy(move |id| shared.remembers(id)));
    let shared = sessions.clone();
    transcoder.start(cache, move |id| shared.lock().tracker.copies(id) > 0);
    tokio::spawn(node.clone().upkeep(status.clone()));
    if let Some(cluster) = &delivery.cluster {
        let transcoder = transcoder.clone();
        // What a transcoding origin keeps is its strategy's to say.
        cluster.keep_pinning(move |key| transcoder.covers_key(key));
        cluster.join(&tasks, sessions.clone(), purger.clone()).await;
        cluster.follow_homes(&tasks, config.clone());
    }
    tasks.spawn_until_draining(node.clone().watch_for_silence());

    let tracker = Arc::new(TrackerServer {
        config: config.clone(),
        sessions: sessions.clone(),
        delivery: delivery.clone(),
        purges: purger.log.clone(),
        home_https: node.home_https.clone(),
        endpoint: endpoint.clone(),
        reported,
        preloader,
    });
    crate::links::accept_agents(
        &tasks,
        overlay,
        endpoint.clone(),
        config.clone(),
        tracker,
        delivery.clone(),
    );
    let port = Arc::new(PlayerPort { config: config.clone(), steerer, delivery: delivery.clone() });
    players.serve(&tasks, file.limits(PLAYER_CONNECTIONS), move |request, client| {
        port.clone().answer(request, client)
    });
    let port = Arc::new(AdminPort {
        config: config.clone(),
        status,
        purger: purger.clone(),
        delivery: delivery.clone(),
        sessions: sessions.clone(),
    });
    server::serve(&tasks, admin, None, ADMIN_CONNECTIONS, move |request, _| {
        port.clone().answer(request)
    });
    tracing::info!(id = %endpoint.id(), policy = %file.policy, theta = %file.theta, "the ISP node is up");

    while signals.next().await == Order::Reload {
        node.reload().await;
        access_log.reopen(&config.get());
    }
    tracing::info!("draining");
    sessions.lock().tell_all(&ToAgent::Refused { reason: "the ISP node is stopping".into() });
    tasks.drain(DRAIN_TIMEOUT).await;
    access_log.close().await;
    cache.save().await;
    Ok(())
}

impl Node {
    /// Stacks the layers that a miss goes down: cache, transcoder, other nodes, origins.
    fn new(
        config: Config,
        store: Store,
        endpoint: &Endpoint,
        origins: OriginClient,
    ) -> anyhow::Result<Self> {
        let log = Arc::new(PurgeLog::open(config.file.data_dir.join("purges")));
        let origins = Arc::new(origins);
        let parents = config.cluster.as_ref().map(|_| {
            Arc::new(ParentUpstream::new(
                ClusterClient::new(endpoint, log.clone()),
                origins.clone(),
            ))
        });
        let transcoder =
            Transcoder::new(parents.clone().map_or(origins as _, |parents| parents as _));
        let cache = Cache::new(PROFILE, Arc::new(store), transcoder.clone());
        let gateway = Gateway::new(cache.clone(), None);
        let sessions = Sessions::default();
        let homes = sessions.lock().homes.clone();
        let cluster = config.cluster.clone().zip(parents);
        let cluster = cluster.map(|(config, parents)| {
            Cluster::new(config, PROFILE, gateway.clone(), &parents, homes)
        });
        let cluster = cluster.transpose()?;
        let relay = cluster.as_ref().map(|cluster| cluster.relay_cache().clone());
        Ok(Self {
            home_https: HomeHttps::new(sessions.clone(), cluster.clone()),
            delivery: Delivery { gateway, cluster },
            transcoder,
            purger: Arc::new(Purger::new(log, cache, relay, sessions.clone())),
            sessions,
            tls: config.tls.clone(),
            config: SharedConfig::new(Arc::new(config)),
        })
    }

    fn apply(&self, config: &Config) {
        for warning in config.warnings() {
            tracing::warn!("{warning}");
        }
        for cache in self.delivery.caches() {
            cache.clock.set(hearth_http::clock::system_ms());
            cache.origins.set(&config.settings.origins);
        }
        self.delivery.gateway.monitor.set_thresholds(config.settings.thresholds);
        self.transcoder.configure(&config.transcoding);
        if let Some((cluster, config)) = self.delivery.cluster.as_ref().zip(config.cluster.clone())
        {
            cluster.configure(config);
        }
        let mut table = self.sessions.lock();
        table.tracker.rules = Rules { policy: config.file.policy, theta: config.file.theta };
        table.tell_all(&ToAgent::Settings(config.settings.clone()));
        table.dismiss_outside(&config.settings.networks);
    }

    async fn reload(&self) {
        let old = self.config.get();
        let path = old.path.clone();
        let new = match blocking(move || Config::load(&path)).await {
            Some(Ok(config)) => Arc::new(config),
            Some(Err(error)) => return tracing::error!("keeping the old configuration: {error:#}"),
            None => return,
        };
        let fixed = |config: &Config| {
            let file = config.file.clone();
            (
                file.data_dir,
                file.listen,
                file.http,
                file.https,
                file.admin,
                (file.cache_size, file.memory_cache, config.file.limits(0).proxies),
                file.threads,
                file.log,
            )
        };
        if fixed(&old) != fixed(&new) {
            tracing::warn!(
                "addresses, data_dir, cache_size, memory_cache, proxies, threads and log change only with a restart"
            );
        }
        // The admin port stays where it is, so it must not lose the token that guards it there.
        if old.file.admin != new.file.admin
            && old.file.admin_token.is_some()
            && new.file.admin_token.is_none()
        {
            return tracing::error!(
                "keeping the old configuration: restart to move `admin` and drop its token"
            );
        }
        let membership = |config: &Config| {
            config.cluster.as_ref().map(|cluster| (cluster.keys.redis.is_some(), cluster.keys.asn))
        };
        if membership(&old) != membership(&new) {
            return tracing::error!(
                "keeping the old configuration: restart to join or leave a cluster"
            );
        }
        if let Err(error) = self.home_https.configure(&new).await {
            return tracing::error!(
                "keeping the old configuration: {error:#}; restart if this node holds the port"
            );
        }
        if let Some((shown, renewed)) = self.tls.as_ref().zip(new.tls.as_ref()) {
            shown.renew(renewed);
        }
        self.config.set(new.clone());
        self.apply(&new);
        tracing::info!(policy = %new.file.policy, theta = %new.file.theta, origins = new.file.origins.len(), "reloaded");
    }

    fn remembers(&self, id: SliceId) -> bool {
        let just_dropped = self.transcoder.has_just_dropped(id);
        let table = self.sessions.lock();
        just_dropped || table.now() < RECONNECT_GRACE || table.tracker.copies(id) > 0
    }

    async fn watch_for_silence(self: Arc<Self>) {
        loop {
            tokio::time::sleep(SILENCE_CHECK).await;
            if self.config.get().needs_homes() {
                self.sessions.lock().note_silence();
            }
        }
    }

    async fn upkeep(self: Arc<Self>, status: Arc<StatusSources>) {
        let mut ticks = tokio::time::interval(History::STEP);
        loop {
            ticks.tick().await;
            self.delivery
                .caches()
                .for_each(|cache| cache.clock.set(hearth_http::clock::system_ms()));
            let now = self.sessions.lock().now();
            self.sessions.lock().swarms.expire(now);
            status.record_history();
            if self.delivery.cache().store.usage().health == Health::Ok {
                self.purger.catch_up().await;
            }
        }
    }
}
