//! The operator's orders, their file, and the fetching of their titles.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use hearth_store::state_file;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio_util::task::AbortOnDropHandle;

use super::orders::Order;
use super::shared::{Event, Shared};
use super::status::Fetching;
use super::title::{Fetched, TitleReader};

/// Orders at once.
const MOST_ORDERS: usize = 256;

/// Titles fetched at once. They share `rate`, and each holds a slice in memory.
const MOST_RUNNING: usize = 4;

/// A title is fetched again no sooner than this after a failure, or after the last time.
const REFETCH: Duration = Duration::from_secs(600);

const DROPPED: &str = "the node's cache drops it before the routers have it; raise `cache_size`";

const NO_VALIDATORS: &str = "its large files have no ETag or Last-Modified, so past their lifetime viewers get them from the origin again";

/// What a state file holds. One that cannot be read is set aside, so that nothing is written over it.
pub(super) fn load<T: DeserializeOwned + Default>(path: &Path) -> T {
    let loaded = state_file::load(path).unwrap_or_else(|error| {
        let kept = path.with_extension("unread");
        tracing::warn!(%error, kept = %kept.display(), "preloading cannot read a file, and goes on without");
        let _ = std::fs::rename(path, kept);
        None
    });
    loaded.unwrap_or_default()
}

#[derive(Default)]
struct Job {
    order: Order,
    is_due: bool,
    /// Its task and the bytes so far. Dropping it stops the fetching.
    running: Option<(AbortOnDropHandle<()>, Arc<AtomicU64>)>,
    has_run: bool,
    not_before: Option<Instant>,
    problem: Option<String>,
    lacks_validators: bool,
}

/// A job in the file.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct Saved {
    order: Order,
    is_whole: bool,
    lacks_validators: bool,
}

pub(super) struct Jobs {
    path: PathBuf,
    by_title: BTreeMap<String, Job>,
}

impl Jobs {
    /// The orders of the last run. `is_known` tells whether a title's slices were saved too.
    pub fn open(path: PathBuf, is_known: impl Fn(&str) -> bool) -> Self {
        let job = |Saved { order, is_whole, lacks_validators }| {
            let is_due = !is_whole || !is_known(&order.title);
            (order.title.clone(), Job { order, is_due, lacks_validators, ..Job::default() })
        };
        Self { by_title: load::<Vec<_>>(&path).into_iter().map(job).collect(), path }
    }

    pub fn get(&self, title: &str) -> Option<&Order> {
        self.by_title.get(title).map(|job| &job.order)
    }

    pub fn is_empty(&self) -> bool {
        self.by_title.is_empty()
    }

    pub fn add(&mut self, order: Order) -> Result<(), String> {
        if self.by_title.len() >= MOST_ORDERS && self.get(&order.title).is_none() {
            return Err(format!("{MOST_ORDERS} titles are ordered already; cancel some"));
        }
        let (title, job) = (order.title.clone(), Job { order, is_due: true, ..Job::default() });
        let earlier = self.by_title.insert(title.clone(), job);
        self.save().inspect_err(|_| match earlier {
            Some(earlier) => _ = self.by_title.insert(title, earlier),
            None => _ = self.by_title.remove(&title),
        })
    }

    /// Ends orders. Returns their titles, and whether that could be saved.
    pub fn end_where(
        &mut self,
        ends: impl Fn(&Order) -> bool,
    ) -> (Vec<String>, Result<(), String>) {
        let ended = self.by_title.extract_if(.., |_, job| ends(&job.order));
        let titles: Vec<_> = ended.map(|(title, _)| title).collect();
        let saved = if titles.is_empty() { Ok(()) } else { self.save() };
        (titles, saved)
    }

    /// The node's cache has lost a slice of `title`.
    pub fn on_lost(&mut self, title: &str) {
        if let Some(job) = self.by_title.get_mut(title).filter(|job| job.running.is_none()) {
            job.is_due = true;
            if job.not_before.is_some_and(|time| Instant::now() < time) {
                job.problem.get_or_insert(DROPPED.into());
            }
        }
    }

    pub fn on_fetched(&mut self, title: &str, problem: Option<String>, lacks_validators: bool) {
        let Some(job) = self.by_title.get_mut(title) else { return };
        if let Some(problem) = &problem {
            tracing::warn!(problem, "cannot fetch all of a title to preload; trying again later");
            (job.is_due, job.not_before) = (true, Some(Instant::now() + REFETCH));
        }
        (job.running, job.problem, job.lacks_validators) = (None, problem, lacks_validators);
        let _ = self.save();
    }

    pub fn start_due(&mut self, shared: &Arc<Shared>) {
        let (now, running) =
            (Instant::now(), self.by_title.values().filter(|it| it.running.is_some()).count());
        let may_start =
            |job: &&mut Job| job.is_due && job.not_before.is_none_or(|time| now >= time);
        for job in self.by_title.values_mut().filter(may_start).take(MOST_RUNNING - running) {
            let bytes = Arc::<AtomicU64>::default();
            let task = tokio::spawn(fetch(shared.clone(), job.order.clone(), bytes.clone()));
            job.not_before = std::mem::replace(&mut job.has_run, true).then_some(now + REFETCH);
            (job.running, job.is_due) = (Some((AbortOnDropHandle::new(task), bytes)), false);
        }
    }

    pub fn progress(&self) -> impl Iterator<Item = (&Order, Fetching)> {
        self.by_title.values().map(|job| {
            let bytes = job.running.as_ref().map(|(_, bytes)| bytes.load(Relaxed));
            let bytes = bytes.or((job.is_due && job.problem.is_none()).then_some(0));
            (
                &job.order,
                Fetching {
                    bytes,
                    problem: job.problem.clone(),
                    caveat: job.lacks_validators.then_some(NO_VALIDATORS),
                },
            )
        })
    }

    fn save(&self) -> Result<(), String> {
        let saved = |job: &Job| Saved {
            order: job.order.clone(),
            is_whole: !job.is_due && job.running.is_none(),
            lacks_validators: job.lacks_validators,
        };
        let orders: Vec<_> = self.by_title.values().map(saved).collect();
        state_file::save(&self.path, &orders).map_err(|error| {
            tracing::warn!(%error, "cannot save the list of preloads");
            format!("cannot save the list of preloads: {error}")
        })
    }
}

async fn fetch(shared: Arc<Shared>, order: Order, bytes: Arc<AtomicU64>) {
    let (title, at_ms) = (order.title.clone(), order.at_ms);
    let fetched = match TitleReader::new(shared.site.clone(), order) {
        Ok(reader) => reader.fetch(&bytes).await,
        Err(problem) => Fetched { problem: Some(problem), ..Fetched::default() },
    };
    let _ = shared.events.send(Event::Fetched(title, at_ms, fetched)).await;
}
