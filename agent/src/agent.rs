//! The running agent: what its parts share, and how it starts and stops.

mod heap;

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Context;
use hearth_overlay::link::Endpoint;
use hearth_overlay::message::Settings;
use hearth_overlay::{Keypair, identity};
use hearth_store::{Store, StoreConfig};
use hearth_web::body::Body;
use hearth_web::cache::{Cache, Profile};
use hearth_web::daemon::{Order, Signals, Tasks};
use hearth_web::gateway::{Audience, Gateway};
use hearth_web::server::{self, Client};
use hearth_web::status::Tier;
use http::{Request, Response};
use hyper::body::Incoming;
use parking_lot::RwLock;

use crate::config::Config;
use crate::download::Downloads;
use crate::isp::Isp;
use crate::memory::Memory;
use crate::neighbours::Neighbours;
use crate::upload::Uploads;
use crate::viewing::Household;

const PROFILE: Profile = Profile {
    name: "hearth-agent",
    own_tier: Tier::Local,
    buffer_bytes: 24 << 20,
    catalog_bytes: 2 << 20,
    manifest_bytes: 4 << 20,
    table_entries: 1024,
};

const INDEX_CACHE: u64 = 512 << 10;

/// Room for a household's browsers, which open six each.
const PLAYER_CONNECTIONS: usize = 128;

/// How long the first players wait for the ISP node, so that they are not sent to the origin needlessly.
const FIRST_CONTACT: Duration = Duration::from_millis(1500);

/// procd kills 5 s after SIGTERM.
const DRAIN_PATIENCE: Duration = Duration::from_secs(3);

pub(crate) struct Agent {
    pub config: Config,
    pub gateway: Arc<Gateway>,
    pub endpoint: Endpoint,
    pub isp: Arc<Isp>,
    pub neighbours: Neighbours,
    pub downloads: Downloads,
    pub uploads: Uploads,
    pub household: Arc<Household>,
    pub memory: Memory,
    /// Woken when the cache is about to grow, and so perhaps to evict.
    pub cache_growing: tokio::sync::Notify,
    pub started: Instant,
    /// `None` until an ISP node has been heard from, in this run or an earlier one.
    settings: RwLock<Option<Arc<Settings>>>,
}

/// Runs the agent until it is told to stop.
pub(crate) async fn run(config: Config) -> anyhow::Result<()> {
    heap::keep_small();
    let mut signals = Signals::install()?;
    let file = &config.file;
    let overlay = server::listen_on_all("listen", config.listen_addresses())?;
    let players = server::PlayerPorts::bind(&file.http, &file.https, config.tls.clone())?;
    let root = file.data_dir.join("cache");
    let store = Store::open(StoreConfig {
        root: root.clone(),
        capacity: file.cache_size.0,
        index_cache: INDEX_CACHE,
    });
    let store = store.with_context(|| format!("cannot open the cache in {}", root.display()))?;
    let agent = Agent::new(config, store)?;

    let (tasks, cache) = (Tasks::default(), agent.cache().clone());
    tokio::spawn(cache.clone().keep_tidy(|_| false));
    tasks.spawn_until_draining(crate::isp::stay_connected(agent.clone()));
    tasks.spawn_until_draining(crate::spread::keep_rating(agent.clone()));
    for listener in overlay {
        tasks.spawn_until_draining(crate::neighbours::accept(agent.clone(), listener));
    }
    tracing::info!(id = %agent.endpoint.id(), "the agent is up");
    let _ = tokio::time::timeout(FIRST_CONTACT, agent.isp.first_contact()).await;
    let shared = agent.clone();
    players.serve(&tasks, PLAYER_CONNECTIONS, move |request, client| {
        shared.clone().answer(request, client)
    });

    while signals.next().await == Order::Reload {
        tracing::info!("SIGHUP changes nothing; restart the agent to apply a new configuration");
    }
    tasks.drain(DRAIN_PATIENCE).await;
    agent.uploads.quota.save_exactly().await;
    cache.save().await;
    Ok(())
}

/// The saved key. A router without a working disk still plays, under a key for this run alone.
fn identity_of(config: &Config) -> Keypair {
    let path = config.identity_path();
    identity::load_or_create(&path).unwrap_or_else(|error| {
        tracing::warn!(path = %path.display(), %error, "using a temporary identity");
        Keypair::generate_ed25519()
    })
}

impl Agent {
    fn new(config: Config, store: Store) -> anyhow::Result<Arc<Self>> {
        let endpoint = Endpoint::new(&identity_of(&config), &config.listen_addresses())?;
        let isp = Arc::new(Isp::default());
        let cache = Cache::new(PROFILE, Arc::new(store), isp.clone());
        let household = Arc::new(Household::new(cache.clone()));
        let memory = Memory::load(&config);
        let agent = Arc::new(Self {
            gateway: Gateway::new(cache.clone(), Some(household.clone())),
            endpoint,
            isp: isp.clone(),
            neighbours: Neighbours::default(),
            downloads: Downloads::default(),
            uploads: Uploads::new(&config),
            household,
            memory,
            cache_growing: Default::default(),
            started: Instant::now(),
            settings: RwLock::default(),
            config,
        });
        if let Some(settings) = agent.memory.settings() {
            agent.follow(settings);
        }
        cache.set_neighbours(Box::new(crate::download::Locator(Arc::downgrade(&agent))));
        if agent.uploads.is_enabled() {
            cache.store.watch(move |change| isp.note(change));
        } else {
            cache.store.watch(move |change| {
                if change == hearth_store::Change::Reset {
                    isp.note(change);
                }
            });
        }
        Ok(agent)
    }

    pub fn cache(&self) -> &Arc<Cache> {
        &self.gateway.cache
    }

    pub fn settings(&self) -> Option<Arc<Settings>> {
        self.settings.read().clone()
    }

    /// Takes the operator's settings.
    pub fn follow(&self, settings: Settings) {
        self.cache().origins.set(&settings.origins);
        *self.settings.write() = Some(Arc::new(settings));
    }

    async fn answer(self: Arc<Self>, request: Request<Incoming>, client: Client) -> Response<Body> {
        match crate::status::answer(&self, &request) {
            Some(response) => response,
            None => self.gateway.handle(request, Audience::Player(client)).await,
        }
    }
}
