//! The running node: what its parts share, and how it starts, reloads and stops.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Context;
use hearth_overlay::link::Endpoint;
use hearth_overlay::message::ToAgent;
use hearth_store::{Health, SliceId, Store, StoreConfig};
use hearth_tracker::Rules;
use hearth_web::body::{Body, text_response};
use hearth_web::cache::{Cache, Profile};
use hearth_web::daemon::{Order, Signals, Tasks, blocking};
use hearth_web::gateway::{Audience, Gateway};
use hearth_web::origin::OriginClient;
use hearth_web::server::{self, Client};
use hearth_web::status::{self, Tally, Tier};
use http::header::{ACCESS_CONTROL_ALLOW_ORIGIN, LOCATION};
use http::{HeaderValue, Method, Request, Response, StatusCode};
use hyper::body::Incoming;
use parking_lot::{Mutex, RwLock};

use crate::cluster::Cluster;
use crate::config::Config;
use crate::purges::PurgeLog;
use crate::roster::Roster;
use crate::status::History;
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
const DRAIN_PATIENCE: Duration = Duration::from_secs(30);

/// After a start, ids of evicted slices are kept this long unclaimed, while the agents reconnect.
const RECONNECT_GRACE: Duration = Duration::from_secs(600);

pub(crate) struct Node {
    pub gateway: Arc<Gateway>,
    pub origins: OriginClient,
    pub cluster: Option<Arc<Cluster>>,
    pub transcoder: Arc<Transcoder>,
    pub endpoint: Endpoint,
    pub tasks: Tasks,
    pub roster: Mutex<Roster>,
    pub purges: PurgeLog,
    /// What the agents say their players got from their own caches and from peers.
    pub reported: Tally,
    pub history: Mutex<History>,
    pub started: Instant,
    config: RwLock<Arc<Config>>,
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
    let players = server::PlayerPorts::bind(&file.http, &file.https, config.tls.clone())?;
    let admin = server::listen("admin", file.admin.0)?;

    let root = file.data_dir.join("cache");
    let store = Store::open(StoreConfig {
        root: root.clone(),
        capacity: file.cache_size.0,
        index_cache: INDEX_CACHE,
    });
    let store = store.with_context(|| format!("cannot open the cache in {}", root.display()))?;
    store.keep_in_memory(file.memory_cache.0);
    let origins = OriginClient::default();
    let to_origins = Arc::new(origins.clone());
    let cluster =
        config.cluster.as_ref().map(|_| Cluster::new(PROFILE, &endpoint, to_origins.clone()));
    let cluster = cluster.transpose()?;
    let upstream = cluster.as_ref().map_or(to_origins as _, Cluster::upstream);
    let transcoder = Transcoder::new(upstream);
    let cache = Cache::new(PROFILE, Arc::new(store), transcoder.clone());
    let node = Arc::new(Node {
        gateway: Gateway::new(cache.clone(), None),
        origins,
        cluster,
        transcoder,
        endpoint,
        tasks: Tasks::default(),
        roster: Mutex::default(),
        purges: PurgeLog::open(file.data_dir.join("purges")),
        reported: Tally::default(),
        history: Mutex::default(),
        started: Instant::now(),
        tls: config.tls.clone(),
        config: RwLock::new(Arc::new(config)),
    });
    node.apply(&node.config());
    node.purges.catch_up(&cache).await;

    let shared = node.clone();
    tokio::spawn(cache.clone().keep_tidy(move |id| shared.remembers(id)));
    let shared = node.clone();
    node.transcoder.start(&cache, move |id| shared.roster.lock().tracker.copies(id) > 0);
    tokio::spawn(node.clone().keep_house());
    if let Some(cluster) = &node.cluster {
        cluster.join(&node).await;
    }
    crate::links::accept_agents(&node, overlay);
    let shared = node.clone();
    players.serve(&node.tasks, file.limits(PLAYER_CONNECTIONS), move |request, client| {
        shared.clone().answer_player(request, client)
    });
    let shared = node.clone();
    server::serve(&node.tasks, admin, None, ADMIN_CONNECTIONS, move |request, _| {
        crate::admin::answer(shared.clone(), request)
    });
    tracing::info!(id = %node.endpoint.id(), policy = %file.policy, theta = %file.theta, "the ISP node is up");

    while signals.next().await == Order::Reload {
        node.reload().await;
    }
    tracing::info!("draining");
    node.roster.lock().tell_all(&ToAgent::Refused { reason: "the ISP node is stopping".into() });
    node.tasks.drain(DRAIN_PATIENCE).await;
    cache.save().await;
    Ok(())
}

impl Node {
    pub fn config(&self) -> Arc<Config> {
        self.config.read().clone()
    }

    pub fn cache(&self) -> &Arc<Cache> {
        &self.gateway.cache
    }

    /// Its own cache, and in a cluster the relay's.
    fn caches(&self) -> impl Iterator<Item = &Arc<Cache>> {
        self.cluster.iter().map(|cluster| &cluster.relay.cache).chain([self.cache()])
    }

    fn apply(&self, config: &Config) {
        for warning in config.warnings() {
            tracing::warn!("{warning}");
        }
        for cache in self.caches() {
            cache.clock.set(hearth_web::clock::system_ms());
            cache.origins.set(&config.settings.origins);
        }
        self.transcoder.configure(&config.transcoding);
        let mut roster = self.roster.lock();
        roster.tracker.rules = Rules { policy: config.file.policy, theta: config.file.theta };
        roster.tell_all(&ToAgent::Settings(config.settings.clone()));
        roster.dismiss_outside(&config.settings.networks);
    }

    async fn reload(&self) {
        let old = self.config();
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
        if let Some((shown, renewed)) = self.tls.as_ref().zip(new.tls.as_ref()) {
            shown.renew(renewed);
        }
        *self.config.write() = new.clone();
        self.apply(&new);
        tracing::info!(policy = %new.file.policy, theta = %new.file.theta, origins = new.file.origins.len(), "reloaded");
    }

    fn remembers(&self, id: SliceId) -> bool {
        self.started.elapsed() < RECONNECT_GRACE
            || self.transcoder.has_just_dropped(id)
            || self.roster.lock().tracker.copies(id) > 0
    }

    async fn keep_house(self: Arc<Self>) {
        let mut ticks = tokio::time::interval(History::STEP);
        loop {
            ticks.tick().await;
            self.caches().for_each(|cache| cache.clock.set(hearth_web::clock::system_ms()));
            self.roster.lock().swarms.expire(self.started.elapsed());
            self.record_history();
            if self.cache().store.usage().health == Health::Ok {
                self.purges.catch_up(self.cache()).await;
            }
        }
    }

    async fn answer_player(
        self: Arc<Self>,
        request: Request<Incoming>,
        client: Client,
    ) -> Response<Body> {
        if request.uri().path() == "/healthz" {
            return status::health(None);
        }
        match self.home_agent(&request, client) {
            Some(location) => {
                let mut response = text_response(
                    StatusCode::TEMPORARY_REDIRECT,
                    "this home has its own Hearth agent",
                );
                response.headers_mut().insert(LOCATION, location);
                response
                    .headers_mut()
                    .insert(ACCESS_CONTROL_ALLOW_ORIGIN, HeaderValue::from_static("*"));
                response
            }
            None => self.answer_video(request, Audience::Player(client)).await,
        }
    }

    /// The address of the same request at the agent in the player's home.
    fn home_agent(&self, request: &Request<Incoming>, client: Client) -> Option<HeaderValue> {
        if !self.config().file.redirect || request.method() != Method::GET {
            return None;
        }
        let agent = self.roster.lock().player_url_at(client.address.ip())?;
        // A page on HTTPS cannot load from plain HTTP.
        if client.secure && !agent.starts_with("https://") {
            return None;
        }
        let target = self.gateway.route(request.uri(), request.headers()).ok()?;
        HeaderValue::try_from(format!("{}{}", agent.trim_end_matches('/'), target.local_path()))
            .ok()
    }
}
