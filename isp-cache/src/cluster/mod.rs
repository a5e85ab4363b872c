//! More than one node: sites that spread titles between their nodes, and trees of sites.
//!
//! Requests use only the view and the plan in memory. Background tasks keep those current from
//! Redis, so delivery goes on without it.

mod backfill;
mod challenges;
mod client;
pub(crate) mod config;
mod demand;
pub(crate) mod describe;
mod dispatch;
mod homes;
mod parent;
mod pins;
mod plan_file;
mod planning;
mod relay;
mod round;
pub(crate) mod status;
mod store;
mod sync;
mod titles;
mod view;

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use hearth_cache::{Cache, Profile};
use hearth_gateway::Gateway;
use hearth_http::tasks::Tasks;
use hearth_origin::node::post;
use hearth_overlay::message::ToAgent;
use hearth_overlay::site::Member;
use hearth_policy::shard;
use hearth_store::{Store, StoreConfig};
use parking_lot::{Mutex, RwLock};
use tokio::sync::watch;
use tokio::time::timeout;

use self::backfill::Backfill;
pub(crate) use self::client::ClusterClient;
use self::config::{ClusterConfig, SharedConfig};
use self::demand::Demand;
use self::dispatch::Dispatcher;
pub(crate) use self::parent::ParentUpstream;
use self::planning::Planner;
use self::relay::RelayUpstream;
use self::status::ClusterStatus;
use self::store::RedisState;
use self::sync::{SYNC_TIMEOUT, Synchronizer};
use crate::homes::Homes;
use crate::purges::Purger;
use crate::session_table::{AgentSession, Sessions};

/// Memory for the relay's records of objects.
const RELAY_INDEX: u64 = 16 << 20;

/// Puts the cluster's parts together, and is all that the rest of the node sees of them.
pub(crate) struct Cluster {
    pub dispatcher: Dispatcher,
    config: SharedConfig,
    client: Arc<ClusterClient>,
    relay_upstream: Arc<RelayUpstream>,
    planner: Arc<Planner>,
    redis_state: watch::Sender<RedisState>,
}

impl Cluster {
    /// `gateway` serves this node's own cache, whose misses end up at `upstream`.
    pub fn new(
        config: Arc<ClusterConfig>,
        profile: Profile,
        gateway: Arc<Gateway>,
        upstream: &Arc<ParentUpstream>,
        homes: Homes,
    ) -> anyhow::Result<Arc<Self>> {
        let (config, client) = (Arc::new(RwLock::new(config)), upstream.client.clone());
        let backfill = Arc::new(Backfill::new(gateway.clone()));
        let relay_upstream = Arc::new(RelayUpstream {
            client: client.clone(),
            gateway: gateway.clone(),
            backfill: backfill.clone(),
        });
        let diskless =
            StoreConfig { root: Default::default(), capacity: 0, index_cache: RELAY_INDEX };
        let profile = Profile { name: "hearth-relay", ..profile };
        let relay = Cache::new(profile, Arc::new(Store::open(diskless)?), relay_upstream.clone());
        client.attach(&gateway.cache, &relay);

        let (redis_state, demand) = (watch::Sender::default(), Arc::<Mutex<Demand>>::default());
        let planner = Arc::new(Planner {
            config: config.clone(),
            redis_state: redis_state.subscribe(),
            cache: gateway.cache.clone(),
            demand: demand.clone(),
            upstream: upstream.clone(),
            plans: Mutex::default(),
        });
        let dispatcher = Dispatcher {
            config: config.clone(),
            client: client.clone(),
            relay: gateway.beside(relay),
            gateway,
            backfill,
            demand,
            homes,
            challenges: Default::default(),
        };
        Ok(Arc::new(Self { dispatcher, config, client, relay_upstream, planner, redis_state }))
    }

    pub fn configure(&self, config: Arc<ClusterConfig>) {
        *self.config.write() = config;
    }

    /// Has the store follow the pins from now on, but for the keys that are `exempt`.
    pub fn keep_pinning(&self, exempt: impl Fn(&str) -> bool + Clone + Send + 'static) {
        let Planner { cache, upstream, .. } = &*self.planner;
        tokio::spawn(pins::keep_pinning(cache.store.clone(), upstream.pins.subscribe(), exempt));
    }

    /// Starts the background tasks, and waits briefly to hear of the other nodes and their purges.
    pub async fn join(&self, tasks: &Tasks, sessions: Sessions, purger: Arc<Purger>) {
        tasks.spawn_until_draining(self.planner.clone().run());
        if self.config.read().keys.redis.is_none() {
            return;
        }
        let synchronizer = Synchronizer {
            config: self.config.clone(),
            client: self.client.clone(),
            planner: self.planner.clone(),
            redis_state: self.redis_state.clone(),
            sessions,
            purger,
        };
        synchronizer.restore().await;
        tasks.spawn_drained(synchronizer.run(tasks.clone()));
        let mut redis_state = self.redis_state.subscribe();
        let settled = redis_state.wait_for(|redis_state| !matches!(redis_state, RedisState::None));
        let _ = tokio::time::timeout(SYNC_TIMEOUT, settled).await;
    }

    /// Follows the other nodes' routers, while `config` has a use for them.
    pub fn follow_homes(&self, tasks: &Tasks, config: crate::config::SharedConfig) {
        tasks.spawn_until_draining(homes::follow(
            self.client.clone(),
            self.dispatcher.homes.clone(),
            config,
        ));
    }

    /// Tells an agent that has just joined which nodes there are.
    pub fn greet(&self, agent: &AgentSession) {
        agent.tell(ToAgent::Neighbourhood(shard::of_neighbourhood(agent.link.address.ip())));
        agent.tell(ToAgent::Site(self.client.view().site.clone()));
    }

    /// Whether another node is at `address`.
    pub fn has_member_at(&self, address: IpAddr) -> bool {
        let view = self.client.view();
        let others = view.records.iter().filter(|record| record.member.peer != self.client.own_id);
        let mut addresses = others.flat_map(|record| &record.member.addresses);
        addresses.any(|known| known.ip() == address.to_canonical())
    }

    /// The site's other nodes.
    pub fn others(&self) -> Vec<Member> {
        let view = self.client.view();
        view.site.members.iter().filter(|it| it.peer != self.client.own_id).cloned().collect()
    }

    /// The node that serves the titles of `shard`, unless that is this one.
    pub fn other_holder(&self, shard: u64) -> Option<Member> {
        self.client.other_holder(&self.client.view(), shard).cloned()
    }

    /// Asks another node something that may be asked twice, and reads up to `limit` of its answer.
    pub async fn post(
        &self,
        member: &Member,
        path: &str,
        question: &[u8],
        limit: usize,
        each_try: Duration,
    ) -> Option<Bytes> {
        let once = async || {
            let answer = async {
                post(self.client.pool.open(member).await?, path, question.to_vec(), limit).await
            };
            timeout(each_try, answer).await.ok()?
        };
        // A kept link may have been closed a moment ago.
        match once().await {
            None => once().await,
            answer => answer,
        }
    }

    pub fn relay_cache(&self) -> &Arc<Cache> {
        &self.dispatcher.relay.cache
    }

    /// The playlists and folders that the manifest at `key` leads to.
    pub async fn aliases_of(&self, key: &str) -> BTreeSet<String> {
        titles::aliases_of(self.relay_cache().clone(), &*self.relay_upstream, key).await
    }

    pub fn status(&self) -> ClusterStatus {
        ClusterStatus::new(&self.planner, &self.dispatcher.relay)
    }
}
