//! The bounded pool in which ffmpeg runs.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::Serialize;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};

use super::ffmpeg::{self, Task};
use super::reason::Reason;
use super::settings::Keys;

/// Segments in hand at once. Each holds its source in memory while it waits for a worker.
const MOST_IN_HAND: usize = 64;

/// Only so many failures are logged, of each hundred.
const LOGGED_FAILURES: u64 = 3;

/// What the pool is doing, and has done.
#[derive(Debug, Clone, Copy, Default, Serialize)]
pub(super) struct Jobs {
    pub running: u64,
    /// Segments in hand that have no worker.
    pub queued: u64,
    pub done: u64,
    pub failed: u64,
    pub cpu_seconds: f64,
}

#[derive(Default)]
struct State {
    jobs: Jobs,
    /// The time that the segments in hand are expected to take.
    backlog: Duration,
    /// The last reading of [`ffmpeg::spent_by_children`].
    spent: Duration,
}

pub(super) struct Pool {
    in_hand: Arc<Semaphore>,
    workers: Mutex<(usize, Arc<Semaphore>)>,
    state: Arc<Mutex<State>>,
}

/// What the runs for one segment took.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Effort {
    pub cpu: Duration,
    pub time: Duration,
}

/// The right to have one segment in hand.
pub(super) struct Permit {
    pub effort: Effort,
    expected: Duration,
    workers: Arc<Semaphore>,
    state: Arc<Mutex<State>>,
    _in_hand: OwnedSemaphorePermit,
}

impl Pool {
    pub fn new() -> Self {
        let workers = Mutex::new((1, Arc::new(Semaphore::new(1))));
        Self { in_hand: Arc::new(Semaphore::new(MOST_IN_HAND)), workers, state: Arc::default() }
    }

    /// Segments in hand finish with the workers that they had.
    pub fn resize(&self, count: usize) {
        let mut workers = self.workers.lock();
        if workers.0 != count {
            *workers = (count, Arc::new(Semaphore::new(count)));
        }
        // Trying ffmpeg out was no job.
        self.state.lock().spent = ffmpeg::spent_by_children().unwrap_or_default();
    }

    pub fn jobs(&self) -> Jobs {
        let (in_hand, jobs) =
            (MOST_IN_HAND - self.in_hand.available_permits(), self.state.lock().jobs);
        Jobs { queued: (in_hand as u64).saturating_sub(jobs.running), ..jobs }
    }

    /// A permit for work of `expected` length, unless it could not be done within `limit`.
    pub fn admit(&self, expected: Duration, limit: Duration) -> Option<Permit> {
        let (count, workers) = self.workers.lock().clone();
        let in_hand = self.in_hand.clone().try_acquire_owned().ok()?;
        let is_idle = MOST_IN_HAND - self.in_hand.available_permits() <= count;
        let wait = if is_idle { Duration::ZERO } else { self.state.lock().backlog / count as u32 };
        (wait + expected <= limit).then(|| self.permit(expected, workers, in_hand))
    }

    /// A permit for work that has no alternative, however long that takes.
    pub async fn wait_for_ticket(&self, expected: Duration) -> Result<Permit, Reason> {
        let in_hand = self.in_hand.clone().acquire_owned().await.map_err(|_| Reason::Deadline)?;
        Ok(self.permit(expected, self.workers.lock().1.clone(), in_hand))
    }

    fn permit(
        &self,
        expected: Duration,
        workers: Arc<Semaphore>,
        permit: OwnedSemaphorePermit,
    ) -> Permit {
        self.state.lock().backlog += expected;
        let state = self.state.clone();
        Permit { effort: Effort::default(), expected, workers, state, _in_hand: permit }
    }
}

impl Permit {
    /// Runs `task` when a worker is free. Dropping the future kills the process.
    pub async fn run(&mut self, keys: &Keys, task: Task) -> Result<Vec<u8>, Reason> {
        let worker = self.workers.clone().acquire_owned().await.map_err(|_| Reason::Deadline)?;
        let (mut sender, outcome) = oneshot::channel();
        let (keys, state, began) = (keys.clone(), self.state.clone(), Instant::now());
        state.lock().jobs.running += 1;
        // A task of its own, so that the worker stays taken until the process is gone.
        tokio::spawn(async move {
            let output = ffmpeg::run(keys.program(), task, sender.closed()).await;
            let cpu = state.lock().finish(output.as_ref().err(), sender.is_closed());
            drop(worker);
            let _ = sender.send((output, cpu));
        });
        let (output, cpu) = outcome.await.map_err(|_| Reason::FfmpegFailed)?;
        self.effort.cpu += cpu;
        self.effort.time += began.elapsed();
        output.map_err(|_| Reason::FfmpegFailed)
    }
}

impl State {
    /// Counts a run that has ended, and tells its CPU time.
    fn finish(&mut self, error: Option<&String>, abandoned: bool) -> Duration {
        let spent = ffmpeg::spent_by_children().unwrap_or(self.spent);
        let cpu = spent.saturating_sub(std::mem::replace(&mut self.spent, spent));
        self.jobs.running -= 1;
        self.jobs.cpu_seconds += cpu.as_secs_f64();
        match error {
            None => self.jobs.done += 1,
            Some(error) => {
                if !abandoned && self.jobs.failed % 100 < LOGGED_FAILURES {
                    tracing::warn!(error, "ffmpeg failed; /status.json counts such jobs");
                }
                self.jobs.failed += 1;
            }
        }
        cpu
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.state.lock().backlog -= self.expected;
    }
}
