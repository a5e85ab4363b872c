//! The tracker's side of the agents' sessions.

mod inbox;
mod lookup;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hearth_overlay::frame;
use hearth_overlay::grant::GrantKey;
use hearth_overlay::link::{Endpoint, Kind, Link, Stream};
use hearth_overlay::message::{Hello, ToAgent, ToTracker};
use hearth_policy::tier::{Tally, Tier};
use inbox::Inbox;
use parking_lot::Mutex;
use tokio::io::split;
use tokio::sync::{Semaphore, mpsc};
use tokio::time::timeout;

use crate::config::SharedConfig;
use crate::delivery::Delivery;
use crate::home_https::HomeHttps;
use crate::homes::Home;
use crate::preload::Preloader;
use crate::purges::PurgeLog;
use crate::session_table::{AgentSession, Sessions};

/// How long an agent that has broken a limit is given to read why it is dropped.
const REFUSAL_TIMEOUT: Duration = Duration::from_secs(1);

/// Messages queued for one agent: its open look-ups, with room for a full purge log.
const OUTBOX: usize = 256;

/// Look-ups of one agent under way at once.
const LOOKUPS: usize = 64;

/// The most that one tally may add; a router cannot play more between two heartbeats.
const LARGEST_TALLY: u64 = 1 << 32;

pub(crate) struct TrackerServer {
    pub config: SharedConfig,
    pub sessions: Sessions,
    /// Names the slices that agents look up.
    pub delivery: Delivery,
    pub purges: Arc<PurgeLog>,
    pub home_https: Arc<HomeHttps>,
    /// Dials agents back.
    pub endpoint: Endpoint,
    /// What the agents say their players got from their own caches and from peers.
    pub reported: Arc<Tally>,
    pub preloader: Preloader,
}

impl TrackerServer {
    /// Whether `link` may have a session. Outside a cluster, the limit on links has seen to that.
    pub fn has_room_for(&self, link: &Link) -> bool {
        let (most, table) = (self.config.get().file.max_agents, self.sessions.lock());
        self.delivery.cluster.is_none()
            || table.tracker.agent_count() < most
            || table.by_peer(&link.peer).is_some()
    }

    /// Runs one agent's session.
    pub async fn serve(self: &Arc<Self>, link: &Link, stream: Stream) {
        let (reader, mut writer) = split(stream);
        let mut inbox = Inbox::new(reader);
        let (Ok(ToTracker::Hello(hello)), Ok(grant_key)) = (inbox.next().await, new_grant_key())
        else {
            return link.close();
        };
        let (outbox, mut queued) = mpsc::channel(OUTBOX);
        let agent = {
            // Under one lock, so that no reload or purge falls between the welcome and the joining.
            let mut table = self.sessions.lock();
            let agent = table.join(|number| AgentSession {
                number,
                link: link.clone(),
                grant_key: grant_key.clone(),
                started: Instant::now(),
                home: Mutex::new(Home {
                    seen: link.address.ip().to_canonical(),
                    reached: Vec::new(),
                    player_url: hello.player_url.clone(),
                    https: Vec::new(),
                    is_silent: false,
                }),
                addresses: Default::default(),
                outbox,
            });
            let (unix_ms, settings) =
                (self.delivery.cache().clock.now_ms(), self.config.get().settings.clone());
            agent.tell(ToAgent::Welcome { grant_key, unix_ms, settings });
            self.home_https.greet(&agent);
            self.purges
                .since(hello.purged_through_ms)
                .into_iter()
                .for_each(|batch| agent.tell(ToAgent::Purge(batch)));
            self.delivery.cluster.iter().for_each(|cluster| cluster.greet(&agent));
            agent
        };
        tracing::debug!(peer = %link.peer, address = %link.address, "an agent joined");

        let write = async {
            while let Some(message) = queued.recv().await {
                frame::send(&mut writer, &message).await?;
            }
            Ok(())
        };
        let read = async {
            let lookups = Arc::new(Semaphore::new(LOOKUPS));
            let error = loop {
                match inbox.next().await {
                    Ok(message) => self.handle(&agent, &lookups, message),
                    Err(error) => break error,
                }
            };
            if error.kind() == io::ErrorKind::InvalidData {
                agent.tell(ToAgent::Refused { reason: error.to_string() });
                let _ = timeout(REFUSAL_TIMEOUT, link.closed()).await;
            }
            Err(error)
        };
        let ended: io::Result<()> = tokio::select! {
            ended = write => ended,
            ended = read => ended,
            () = self.check_reachability(&agent, &hello) => Ok(()),
        };
        self.sessions.lock().leave(&agent);
        self.home_https.note_leaving(&link.peer);
        tracing::debug!(peer = %link.peer, ?ended, "an agent left");
        // An agent that only ends its session keeps its link, to begin another or finish its transfers.
        if ended.is_err_and(|error| {
            matches!(error.kind(), io::ErrorKind::TimedOut | io::ErrorKind::InvalidData)
        }) {
            link.close();
        }
    }

    fn handle(
        self: &Arc<Self>,
        agent: &Arc<AgentSession>,
        lookups: &Arc<Semaphore>,
        message: ToTracker,
    ) {
        let number = agent.number;
        match message {
            ToTracker::Hello(_) => {}
            ToTracker::Ping { sent } => agent.tell(ToAgent::Pong {
                sent,
                arrived: agent.started.elapsed(),
                unix_ms: self.delivery.cache().clock.now_ms(),
            }),
            ToTracker::Offer { uplink, downloaders } => {
                let mut table = self.sessions.lock();
                let downloaders = table.numbers_of(&downloaders);
                table.tracker.set_uplink(number, uplink);
                table.tracker.set_downloaders(number, downloaders.into_iter());
            }
            ToTracker::Announce(slices) => {
                self.sessions.lock().tracker.announce_all(number, &slices)
            }
            ToTracker::Withdraw(slices) => {
                let tracker = &mut self.sessions.lock().tracker;
                slices.into_iter().for_each(|id| tracker.withdraw(number, id));
            }
            ToTracker::Lookup { serial, lookup } => {
                let Ok(slot) = lookups.clone().try_acquire_owned() else {
                    return agent.tell(ToAgent::Found { serial, found: None });
                };
                let (server, agent) = (self.clone(), agent.clone());
                tokio::spawn(async move {
                    let Self { delivery, sessions, config, preloader, .. } = &*server;
                    let found = lookup::find(delivery, sessions, config, preloader, &agent, lookup)
                        .await
                        .map(Box::new);
                    agent.tell(ToAgent::Found { serial, found });
                    drop(slot);
                });
            }
            ToTracker::Advise { serial, slices } => {
                let table = self.sessions.lock();
                let (tracker, now) = (&table.tracker, table.now());
                let advice = slices.into_iter().map(|id| tracker.advise(number, id, now)).collect();
                agent.tell(ToAgent::Advice { serial, advice });
            }
            ToTracker::Introduce { holder } => {
                let addresses = agent.addresses.lock().clone();
                if let Some(holder) = self.sessions.lock().by_peer(&holder)
                && !addresses.is_empty()
                // One agent's requests must never fill another's queue.
                && holder.outbox.capacity() > OUTBOX * 3 / 4
                {
                    holder.tell(ToAgent::DialOut { peer: agent.link.peer, addresses });
                }
            }
            ToTracker::Quality(report) => self.delivery.gateway.monitor.quality.add(&report),
            ToTracker::Players { url, mut https } => {
                // Unspecified stands for the router's own address, whatever that is.
                for address in https.iter_mut().filter(|it| it.is_unspecified()) {
                    *address = agent.link.address.ip().to_canonical();
                }
                self.sessions
                    .lock()
                    .update_home(agent, |home| (home.player_url, home.https) = (url, https));
            }
            ToTracker::Certify { request } => {
                self.home_https.certify(agent, request, &self.config.get())
            }
            ToTracker::Preload(report) => self.preloader.report(agent, report),
            ToTracker::Tally { local, peer } => {
                self.reported.add(Tier::Local, local.min(LARGEST_TALLY));
                self.reported.add(Tier::Peer, peer.min(LARGEST_TALLY));
            }
        }
    }

    /// Dials the agent back, now and from time to time. It never returns.
    async fn check_reachability(&self, agent: &AgentSession, hello: &Hello) {
        let (seen, peer) = (agent.link.address, agent.link.peer);
        // In the family that it came by, only the address that it came from counts: no agent can point
        // the node, or its neighbours, at someone else.
        let candidate = |listen: &SocketAddr| {
            let ip = if listen.is_ipv4() == seen.is_ipv4() { seen.ip() } else { listen.ip() };
            (!ip.is_unspecified() && self.config.get().settings.networks.contains(ip))
                .then(|| SocketAddr::new(ip, listen.port()))
        };
        let mut pause = Duration::from_secs(5);
        loop {
            let dials = hello.listen.iter().filter_map(candidate).map(|address| async move {
                self.endpoint.dial(address, peer, Kind::Neighbours).await.ok().map(|_| address)
            });
            let reached: Vec<_> =
                futures::future::join_all(dials).await.into_iter().flatten().collect();
            let reachable = !reached.is_empty();
            let addresses = reached.iter().map(|it| it.ip().to_canonical()).collect();
            self.sessions.lock().update_home(agent, |home| home.reached = addresses);
            *agent.addresses.lock() = reached;
            self.sessions.lock().tracker.set_reachable(agent.number, reachable);
            agent.tell(ToAgent::Reachable(reachable));
            let longest = Duration::from_secs(900);
            tokio::time::sleep(if reachable { longest } else { pause }).await;
            pause = (pause * 2).min(longest);
        }
    }
}

fn new_grant_key() -> Result<GrantKey, getrandom::Error> {
    let mut secret = [0; 32];
    getrandom::fill(&mut secret).map(|()| GrantKey(secret))
}
