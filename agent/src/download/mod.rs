//! Downloading from neighbours: look-ups at the tracker, and the scheduler that all downloads share.

mod job;

use std::collections::HashMap;
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, Weak};
use std::time::Duration;

use async_trait::async_trait;
use hearth_overlay::PeerId;
use hearth_overlay::message::{Found, Lookup, ToAgent, ToTracker};
use hearth_policy::schedule::{Action, JobId, RequestId, Scheduler};
use hearth_policy::{Moment, Policy};
use hearth_store::{Change, SliceId};
use hearth_web::cache::{Feed, Located, Neighbours, Request, Swarm};
use hearth_web::catalog::Place;
use parking_lot::Mutex;
use tokio::sync::mpsc;

use crate::agent::Agent;

/// The most holders that a look-up names in each of its lists.
const MAX_NAMED: usize = 64;

#[derive(Default)]
struct Board {
    scheduler: Scheduler<PeerId>,
    /// Where each job takes its orders. The scheduler's pipelines bound what waits in them.
    jobs: HashMap<JobId, mpsc::UnboundedSender<Action<PeerId>>>,
    requests: HashMap<RequestId, JobId>,
    last_job: u64,
}

#[derive(Default)]
pub(crate) struct Downloads {
    board: Mutex<Board>,
    /// For each peer, the requests that wait to be sent until the one before has been answered.
    queues: Mutex<HashMap<PeerId, Arc<tokio::sync::Mutex<()>>>>,
    /// Times that a peer sent bytes which failed verification.
    pub corrupt: AtomicU64,
}

impl Downloads {
    fn queue_for(&self, peer: PeerId) -> Arc<tokio::sync::Mutex<()>> {
        let mut queues = self.queues.lock();
        queues.retain(|_, queue| Arc::strong_count(queue) > 1);
        queues.entry(peer).or_default().clone()
    }
}

impl Board {
    /// Lets the scheduler decide, and hands each action to its job. Returns when to do so again.
    fn dispatch(&mut self, now: Moment) -> Option<Duration> {
        for action in self.scheduler.poll(now) {
            let job = match &action {
                Action::Ask { request, job, .. } => {
                    Some(*self.requests.entry(*request).or_insert(*job))
                }
                Action::Cancel(request) => self.requests.remove(request),
                Action::FindPeers(job) => Some(*job),
            };
            if let Some(orders) = job.and_then(|job| self.jobs.get(&job)) {
                let _ = orders.send(action);
            }
        }
        self.scheduler.poll_again_in()
    }
}

/// The cache's way to the tracker.
pub(crate) struct Locator(pub Weak<Agent>);

#[async_trait]
impl Neighbours for Locator {
    async fn locate(&self, request: &Arc<Request>, index: u32, ahead: bool) -> Option<Located> {
        let agent = self.0.upgrade()?;
        if ahead && agent.settings()?.policy != Policy::Topup {
            return None;
        }
        agent.cache_growing.notify_one();
        let found = look_up(&agent, request, Lookup { index, ahead, ..Lookup::default() }).await?;
        let record = agent.cache().aged(found.head.clone(), found.age_ms);
        let (id, unshared) = (found.id, found.unshared);
        Some(Located {
            record,
            id,
            unshared,
            swarm: Box::new(SliceSwarm { agent, request: request.clone(), index, found }),
        })
    }
}

/// Asks the tracker, adding to `lookup` what follows from the request and the agent.
async fn look_up(agent: &Agent, request: &Request, mut lookup: Lookup) -> Option<Box<Found>> {
    {
        let (scheduler, now) = (&agent.downloads.board.lock().scheduler, agent.started.elapsed());
        lookup.avoid.extend(scheduler.shunned(now));
        lookup.avoid.truncate(MAX_NAMED);
        lookup.measured.extend(scheduler.overstating(now).take(MAX_NAMED));
    }
    let lookup = Lookup {
        path: request.target.local_path(),
        title: request.place.as_ref().map(|place| place.title().to_owned()),
        headers: request.header_pairs(),
        bitrate: request.place.as_ref().and_then(|place| place.bitrate(None)),
        live: request.place.as_ref().is_some_and(Place::is_live),
        will_share: agent.uploads.is_enabled(),
        ..lookup
    };
    match agent.isp.ask(|serial| ToTracker::Lookup { serial, lookup }).await? {
        ToAgent::Found { found, .. } => found,
        _ => None,
    }
}

/// Tells the tracker how a download that it was counting on has ended.
pub(crate) fn settle_with_tracker(agent: &Agent, id: SliceId) {
    let cache = agent.cache();
    if agent.uploads.is_enabled() && !cache.is_filling(id) {
        agent.isp.note(if cache.store.contains(id) {
            Change::Added(id)
        } else {
            Change::Removed(id)
        });
    }
}

/// The tracker's answer on one slice.
struct SliceSwarm {
    agent: Arc<Agent>,
    request: Arc<Request>,
    index: u32,
    found: Box<Found>,
}

#[async_trait]
impl Swarm for SliceSwarm {
    fn has_holders(&self) -> bool {
        !self.found.holders.is_empty()
    }

    async fn download(&self, feed: &Feed) {
        job::run(self, feed).await;
    }
}

impl Drop for SliceSwarm {
    fn drop(&mut self) {
        if let Some(id) = self.found.id {
            settle_with_tracker(&self.agent, id);
        }
    }
}
