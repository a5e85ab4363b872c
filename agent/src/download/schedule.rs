//! The scheduler that all downloads share, and the way from its decisions to their jobs.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hearth_overlay::PeerId;
use hearth_policy::Moment;
use hearth_policy::schedule::{Action, JobId, RequestId, Scheduler};
use parking_lot::Mutex;
use tokio::sync::mpsc;

#[derive(Default)]
struct State {
    scheduler: Scheduler<PeerId>,
    /// Where each job takes its actions. The scheduler's pipelines bound what waits in them.
    jobs: HashMap<JobId, mpsc::UnboundedSender<Action<PeerId>>>,
    requests: HashMap<RequestId, JobId>,
    last_job: u64,
}

pub(super) struct SharedScheduler {
    started: Instant,
    state: Mutex<State>,
    /// For each peer, the requests that wait to be sent after the one before.
    queues: Mutex<HashMap<PeerId, Arc<tokio::sync::Mutex<()>>>>,
}

impl SharedScheduler {
    pub fn new() -> Self {
        Self { started: Instant::now(), state: Mutex::default(), queues: Mutex::default() }
    }

    /// `instant` on the scheduler's clock.
    pub fn moment(&self, instant: Instant) -> Moment {
        instant.saturating_duration_since(self.started)
    }

    /// Calls `act` with the scheduler and the time.
    pub fn with<T>(&self, act: impl FnOnce(&mut Scheduler<PeerId>, Moment) -> T) -> T {
        act(&mut self.state.lock().scheduler, self.started.elapsed())
    }

    /// Numbers a job, which `describe` adds to the scheduler. Its actions come on the receiver.
    pub fn add_job(
        &self,
        describe: impl FnOnce(&mut Scheduler<PeerId>, JobId),
    ) -> (JobId, mpsc::UnboundedReceiver<Action<PeerId>>) {
        let (mut state, (actions, inbox)) = (self.state.lock(), mpsc::unbounded_channel());
        state.last_job += 1;
        let job = JobId(state.last_job);
        state.jobs.insert(job, actions);
        describe(&mut state.scheduler, job);
        (job, inbox)
    }

    /// Ends a job. The rates of its `partial` holders were those of their own downloads.
    pub fn remove_job(&self, job: JobId, partial: impl Iterator<Item = PeerId>) {
        let (mut state, now) = (self.state.lock(), self.started.elapsed());
        state.jobs.remove(&job);
        state.requests.retain(|_, other| *other != job);
        state.scheduler.remove_job(job, now);
        partial.for_each(|peer| state.scheduler.forget_rate(peer));
        state.dispatch(now);
    }

    pub fn request_ended(&self, request: RequestId) {
        self.state.lock().requests.remove(&request);
    }

    /// Lets the scheduler decide, and hands each action to its job. Returns when to do so again.
    pub fn dispatch(&self) -> Option<Duration> {
        self.state.lock().dispatch(self.started.elapsed())
    }

    pub fn queue_for(&self, peer: PeerId) -> Arc<tokio::sync::Mutex<()>> {
        let mut queues = self.queues.lock();
        queues.retain(|_, queue| Arc::strong_count(queue) > 1);
        queues.entry(peer).or_default().clone()
    }
}

impl State {
    fn dispatch(&mut self, now: Moment) -> Option<Duration> {
        for action in self.scheduler.poll(now) {
            let job = match &action {
                Action::Ask { request, job, .. } => {
                    Some(*self.requests.entry(*request).or_insert(*job))
                }
                Action::Cancel(request) => self.requests.remove(request),
                Action::FindPeers(job) => Some(*job),
            };
            if let Some(actions) = job.and_then(|job| self.jobs.get(&job)) {
                let _ = actions.send(action);
            }
        }
        self.scheduler.poll_again_in()
    }
}
