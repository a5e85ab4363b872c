//! More than one node: sites that spread titles between their nodes, and trees of sites.
//!
//! Requests use only the [`View`] and the orders in memory. Background tasks keep those current from
//! Redis, so delivery goes on without it.

mod board;
pub(crate) mod config;
mod demand;
mod describe;
mod dispatch;
mod lessons;
mod onward;
mod pins;
mod plan_file;
mod planning;
mod round;
pub(crate) mod status;
mod sync;
mod titles;
mod view;

use std::collections::BTreeMap;
use std::num::NonZeroUsize;
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use hearth_overlay::link::Endpoint;
use hearth_overlay::message::ToAgent;
use hearth_overlay::pool::Pool;
use hearth_policy::shard;
use hearth_store::{Store, StoreConfig};
use hearth_web::cache::{Cache, Profile};
use hearth_web::gateway::Gateway;
use hearth_web::upstream::Upstream;
use lru::LruCache;
use parking_lot::{Mutex, RwLock};
use tokio::sync::{Notify, watch};

use self::demand::Demand;
use self::onward::{Onward, Relayed};
use self::pins::Pins;
use self::planning::Plans;
use self::sync::Contact;
use self::view::View;
use crate::node::Node;
use crate::roster::Member;

/// Links to one other node, each good for a few dozen transfers at once.
const LINKS_A_NODE: usize = 64;

/// Memory for the relay's records of objects.
const RELAY_INDEX: u64 = 16 << 20;

/// Manifests whose last reading on another's word is remembered.
const LESSONS: NonZeroUsize = NonZeroUsize::new(4096).unwrap();

/// How long a starting node waits to hear of the others, and a stopping one to tell them.
const PATIENCE: Duration = Duration::from_secs(3);

pub(crate) struct Cluster {
    node: OnceLock<Weak<Node>>,
    /// Serves the titles that live on other nodes, and stores nothing.
    pub relay: Arc<Gateway>,
    /// Woken when there is a purge to share.
    pub purged: Notify,
    origins: Arc<dyn Upstream>,
    pool: Pool,
    view: RwLock<Arc<View>>,
    contact: watch::Sender<Contact>,
    demand: Mutex<Demand>,
    plans: Mutex<Plans>,
    pins: watch::Sender<Arc<Pins>>,
    /// The share of the misses for each parent; empty while the nearest takes all.
    weights: RwLock<Arc<BTreeMap<String, f64>>>,
    /// The last reading of each manifest that a request has named.
    lessons: Mutex<LruCache<u64, lessons::Lesson>>,
    /// The misses that each parent site has answered.
    parent_requests: Mutex<BTreeMap<String, u64>>,
    /// Times that no other node answered, so that this node's cache or the origin had to.
    fallbacks: AtomicU64,
}

impl Cluster {
    /// `origins` is where misses go when there is no other node to ask.
    pub fn new(
        profile: Profile,
        endpoint: &Endpoint,
        origins: Arc<dyn Upstream>,
    ) -> anyhow::Result<Arc<Self>> {
        let diskless =
            StoreConfig { root: Default::default(), capacity: 0, index_cache: RELAY_INDEX };
        let store = Arc::new(Store::open(diskless)?);
        let profile = Profile { name: "hearth-relay", ..profile };
        Ok(Arc::new_cyclic(|cluster| Self {
            node: OnceLock::new(),
            relay: Gateway::new(
                Cache::new(profile, store, Arc::new(Relayed(cluster.clone()))),
                None,
            ),
            purged: Notify::new(),
            origins,
            pool: Pool::new(endpoint.clone(), LINKS_A_NODE),
            view: RwLock::default(),
            contact: Default::default(),
            demand: Mutex::default(),
            plans: Mutex::default(),
            pins: Default::default(),
            weights: RwLock::default(),
            lessons: Mutex::new(LruCache::new(LESSONS)),
            parent_requests: Mutex::default(),
            fallbacks: AtomicU64::new(0),
        }))
    }

    /// Where this node's own cache sends its misses.
    pub fn upstream(self: &Arc<Self>) -> Arc<dyn Upstream> {
        Arc::new(Onward(self.clone()))
    }

    /// Starts the background tasks, and waits briefly to hear of the other nodes and their purges.
    pub async fn join(self: &Arc<Self>, node: &Arc<Node>) {
        let _ = self.node.set(Arc::downgrade(node));
        tokio::spawn(pins::keep_pinning(node.clone(), self.pins.subscribe()));
        node.tasks.spawn_until_draining(planning::keep_planning(self.clone(), node.clone()));
        if node.config().cluster.as_ref().is_some_and(|cluster| cluster.keys.redis.is_some()) {
            sync::recall(self, node).await;
            node.tasks.spawn_drained(sync::keep_in_touch(self.clone(), node.clone()));
            let mut contact = self.contact.subscribe();
            let settled = contact.wait_for(|contact| !matches!(contact, Contact::None));
            let _ = tokio::time::timeout(PATIENCE, settled).await;
        }
    }

    /// Tells an agent that has just joined which nodes there are.
    pub fn greet(&self, agent: &Member) {
        agent.tell(ToAgent::Neighbourhood(shard::of_neighbourhood(agent.link.address.ip())));
        agent.tell(ToAgent::Site(self.view().site.clone()));
    }

    fn view(&self) -> Arc<View> {
        self.view.read().clone()
    }

    fn node(&self) -> Option<Arc<Node>> {
        self.node.get()?.upgrade()
    }
}
