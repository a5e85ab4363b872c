//! Runs the table: gives it the events and the time, and does what it says.
//!
//! Each step runs off the runtime and takes no lock that a look-up needs, so planning holds none up.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use hearth_daemon::local_time::minute_of_day;
use hearth_http::tasks::{Tasks, blocking};
use hearth_overlay::grant::Grant;
use hearth_overlay::message::ToAgent;
use hearth_overlay::preload::{self as wire, Report};
use hearth_policy::shard::of_neighbourhood;
use hearth_store::state_file;
use tokio::sync::mpsc;
use tokio::time::timeout;
use tokio_util::task::AbortOnDropHandle;

use super::catalog::Number;
use super::config::{Rules, millis};
use super::fills::{Action, Allowance};
use super::orders::{MOST_ORDERS, Order};
use super::shared::{Event, Permit, Reply, Shared};
use super::status::Fetching;
use super::table::{Table, is_purged};
use super::title::{Fetched, TitleReader};
use crate::config::SharedConfig;
use crate::purges::PurgeLog;
use crate::session_table::AgentSession;

/// The longest wait between two steps, with routers in session and without.
const TICK: Duration = Duration::from_millis(250);
const IDLE_TICK: Duration = Duration::from_secs(1);

/// A title that could not be fetched whole, or that the cache has dropped, is fetched again after this.
const REFETCH: Duration = Duration::from_secs(600);

const DROPPED: &str = "the node's cache drops it before the routers have it; raise `cache_size`";

/// Each fill from the node gets at least this much of `rate`. Each holds a slice in memory.
const BITS_A_FILL: u64 = 2_000_000;
const MOST_FILLS: u64 = 48;

/// Spaces out work that grows with the table, so that it takes a bounded share of a core.
struct Throttle {
    next: Instant,
}

impl Throttle {
    fn is_due(&self) -> bool {
        Instant::now() >= self.next
    }

    fn after(began: Instant, least: Duration, times: u32) -> Self {
        Self { next: Instant::now() + least.max(began.elapsed() * times) }
    }
}

/// An order, and the fetching of its title.
#[derive(Default)]
struct Job {
    order: Order,
    /// Its task and the bytes so far. Dropping it stops the fetching.
    running: Option<(AbortOnDropHandle<()>, Arc<AtomicU64>)>,
    problem: Option<String>,
    is_due: bool,
    has_run: bool,
    fetched_again_at: Option<Instant>,
}

pub(super) struct Driver {
    shared: Arc<Shared>,
    config: SharedConfig,
    purges: Arc<PurgeLog>,
    /// The files of the orders and of the table.
    paths: [PathBuf; 2],
    table: Table,
    jobs: BTreeMap<String, Job>,
    agents: HashMap<Number, Arc<AgentSession>>,
    rules: Rules,
    is_in_hours: bool,
    /// Whether an order has changed, so that a round cannot wait.
    needs_round: bool,
    rounds: u64,
    last_round: Instant,
    next_early_round: Throttle,
    next_dispatch: Throttle,
    next_sample: Throttle,
    next_status: Throttle,
}

fn rules_of(config: &SharedConfig) -> Rules {
    let config = config.get();
    let origins = config.settings.origins.iter().filter(|it| it.preload).map(|it| it.name.clone());
    let (keys, file) = (config.file.preload, &config.file);
    Rules {
        keys,
        theta: file.theta,
        default_bitrate: file.default_bitrate,
        origins: origins.collect(),
    }
}

fn load<T: serde::de::DeserializeOwned + Default>(path: &Path) -> T {
    let loaded = state_file::load(path).unwrap_or_else(|error| {
        let kept = path.with_extension("unread");
        tracing::warn!(path = %path.display(), %error, "cannot read it; preloading goes on without, and keeps it as {}", kept.display());
        let _ = std::fs::rename(path, kept);
        None
    });
    loaded.unwrap_or_default()
}

impl Driver {
    /// Takes up the last run's orders and plan. It blocks.
    pub fn open(shared: Arc<Shared>, config: SharedConfig, purges: Arc<PurgeLog>) -> Self {
        let paths = ["preloads", "placement"].map(|name| config.get().file.data_dir.join(name));
        let (orders, mut table): (Vec<(Order, bool)>, Table) = (load(&paths[0]), load(&paths[1]));
        table.resume(shared.now_ms());
        // The two files are not written at once, so either may be the later.
        let ordered = |title: &String| orders.iter().any(|(order, _)| order.title == *title);
        table.remove_where(
            |it| it.order.as_ref().is_some_and(|it| !ordered(&it.0)),
            shared.now_ms(),
        );
        let known: foldhash::HashSet<_> =
            table.catalog.parts.values().filter_map(|it| Some(it.order.clone()?.0)).collect();
        let job = |(order, is_whole): (Order, bool)| {
            let is_due = !is_whole || !known.contains(&order.title);
            (order.title.clone(), Job { order, is_due, ..Job::default() })
        };
        let (now, rules) = (Instant::now(), rules_of(&config));
        shared.site.pacer.set_rate(rules.keys.rate);
        let mut driver = Self {
            jobs: orders.into_iter().map(job).collect(),
            agents: HashMap::default(),
            is_in_hours: false,
            needs_round: false,
            rounds: 0,
            last_round: now,
            // Routers take a few seconds to come back, and a round before that would count on too few.
            next_early_round: Throttle::after(now, Duration::from_secs(8), 0),
            next_dispatch: Throttle { next: now },
            next_sample: Throttle { next: now },
            next_status: Throttle { next: now },
            shared,
            config,
            purges,
            paths,
            table,
            rules,
        };
        driver.drop_disallowed();
        driver.publish();
        driver
    }

    pub async fn run(mut self, tasks: Tasks, mut inbox: mpsc::Receiver<Event>) {
        while !tasks.is_draining() {
            let (mut events, tick) =
                (Vec::new(), if self.agents.is_empty() { IDLE_TICK } else { TICK });
            tokio::select! {
                _ = timeout(tick, inbox.recv_many(&mut events, 1 << 14)) => {}
                () = tasks.draining() => {}
            }
            let step = move || {
                self.step(events);
                self
            };
            let Some(driver) = blocking(step).await else { return };
            self = driver;
        }
        blocking(move || self.save_table()).await;
    }

    fn step(&mut self, events: Vec<Event>) {
        let now_ms = self.shared.now_ms();
        let rules = rules_of(&self.config);
        self.shared.site.pacer.set_rate(rules.keys.rate);
        if std::mem::replace(&mut self.rules, rules).origins != self.rules.origins {
            self.drop_disallowed();
        }
        let asked = std::mem::take(&mut *self.shared.asked.lock());
        let allowed = asked.iter().filter(|it| self.rules.allows(&it.sighting.slice.key));
        allowed.for_each(|asked| self.table.on_asked(asked, now_ms));
        self.follow_purges(now_ms);
        let mut replies = Vec::new();
        events.into_iter().for_each(|event| self.handle(event, &mut replies, now_ms));
        self.follow_sessions(now_ms);
        if self.next_sample.is_due() {
            self.sample(now_ms);
        }
        self.start_fetches();
        let is_early =
            self.table.has_news && !self.jobs.is_empty() && self.next_early_round.is_due();
        if self.needs_round || is_early || self.last_round.elapsed() >= self.rules.keys.interval.0 {
            self.round(now_ms);
        }
        if self.next_dispatch.is_due() {
            self.dispatch();
        }
        if self.next_status.is_due() || !replies.is_empty() {
            self.publish();
        }
        replies.into_iter().for_each(|(reply, outcome)| _ = reply.send(outcome));
    }

    fn handle(
        &mut self,
        event: Event,
        replies: &mut Vec<(Reply, Result<bool, String>)>,
        now_ms: i64,
    ) {
        match event {
            Event::Report(agent, report) => _ = self.on_report(agent, report, now_ms),
            Event::Lost(permit) => {
                let order = self.table.on_lost(permit.router, permit.serial);
                if let Some(job) =
                    order.and_then(|it| self.jobs.get_mut(&it)).filter(|it| it.running.is_none())
                {
                    job.is_due = true;
                    if job.fetched_again_at.is_some() {
                        job.problem.get_or_insert(DROPPED.into());
                    }
                }
            }
            Event::Order(order, reply) => {
                replies.push((reply, self.order(Order { at_ms: now_ms, ..order })))
            }
            Event::Cancel(title, reply) => {
                let outcome =
                    self.jobs.contains_key(&title).then(|| self.cancel([title].into(), now_ms));
                replies.push((reply, outcome.transpose().map(|saved| saved.is_some())));
            }
            Event::Fetched(title, at_ms, Fetched { slices, problem }) => {
                let Some(job) = self.jobs.get_mut(&title).filter(|it| it.order.at_ms == at_ms)
                else {
                    return;
                };
                // What could not be fetched this time may be on the routers from the last.
                if problem.is_none() {
                    self.table.release(&title);
                }
                let has_room = self.table.on_fetched((&title, job.order.viewers), &slices, now_ms);
                job.problem =
                    problem.or((!has_room).then(|| "the node's catalog of slices is full".into()));
                if let Some(problem) = &job.problem {
                    tracing::warn!(
                        problem,
                        "cannot fetch all of a title to preload; trying again later"
                    );
                    (job.is_due, job.fetched_again_at) = (true, Some(Instant::now()));
                }
                (job.running, self.needs_round) = (None, true);
                let _ = self.save_orders();
            }
        }
    }

    fn on_report(&mut self, agent: Arc<AgentSession>, report: Report, now_ms: i64) -> Option<()> {
        (!agent.outbox.is_closed()).then_some(())?;
        let known = self.table.numbers.get(&agent.link.peer).copied();
        let earlier = known.and_then(|number| self.agents.get(&number));
        let is_same = earlier.is_some_and(|earlier| Arc::ptr_eq(earlier, &agent));
        match report {
            Report::Room(room) => {
                known
                    .filter(|_| !is_same)
                    .into_iter()
                    .for_each(|it| self.table.on_leave(it, now_ms));
                let area = of_neighbourhood(agent.link.address.ip()) as u32;
                let number = self.table.on_room(agent.link.peer, area, room, now_ms)?;
                self.agents.insert(number, agent).map(drop)
            }
            _ if !is_same => None,
            Report::Holding { serial, bits } => {
                self.table.on_holding(known?, serial, &bits, now_ms)
            }
            Report::Filled { serial, is_stored } => {
                self.table.on_filled(known?, serial, is_stored, now_ms)
            }
            Report::Played(bytes) => {
                // No router uploads more between two reports.
                self.table.totals.played += bytes.min(1 << 32);
                Some(())
            }
        }
    }

    fn follow_sessions(&mut self, now_ms: i64) {
        self.agents.retain(|number, agent| {
            if agent.outbox.is_closed() {
                self.table.on_leave(*number, now_ms);
                self.shared.permits.lock().remove(&agent.link.peer);
            }
            let session = self.table.session_of(*number);
            session.map(|it| it.can_be_dialled = !agent.addresses.lock().is_empty()).is_some()
        });
    }

    fn order(&mut self, order: Order) -> Result<bool, String> {
        if self.jobs.len() >= MOST_ORDERS && !self.jobs.contains_key(&order.title) {
            return Err(format!("{MOST_ORDERS} titles are ordered already; cancel some"));
        }
        let title = order.title.clone();
        let earlier =
            self.jobs.insert(title.clone(), Job { order, is_due: true, ..Job::default() });
        self.save_orders().map(|()| true).inspect_err(|_| match earlier {
            Some(earlier) => _ = self.jobs.insert(title, earlier),
            None => _ = self.jobs.remove(&title),
        })
    }

    /// Ends orders, and takes their titles off the routers.
    fn cancel(&mut self, titles: Vec<String>, now_ms: i64) -> Result<(), String> {
        self.table
            .remove_where(|it| it.order.as_ref().is_some_and(|it| titles.contains(&it.0)), now_ms);
        self.jobs.retain(|title, _| !titles.contains(title));
        // Their room may be of use to the others.
        self.needs_round |= !titles.is_empty();
        if titles.is_empty() { Ok(()) } else { self.save_orders() }
    }

    fn drop_disallowed(&mut self) {
        let (rules, now_ms) = (&self.rules, self.shared.now_ms());
        self.table.remove_where(|part| part.slices.iter().any(|it| !rules.allows(&it.key)), now_ms);
        let titles = self.jobs.keys().filter(|title| !rules.allows(title)).cloned().collect();
        let _ = self.cancel(titles, now_ms);
    }

    fn follow_purges(&mut self, now_ms: i64) {
        let purges = self.purges.since(self.table.purged_through_ms).concat();
        let Some(last) = purges.last() else { return };
        self.table.purged_through_ms = last.at_ms;
        let hit = self.table.remove_where(
            |part| {
                let keys = || part.slices.iter().map(|slice| &*slice.key);
                purges.iter().any(|purge| is_purged(purge, (&part.title, part.since_ms), keys()))
            },
            now_ms,
        );
        let is_named = |order: &&Order| {
            let names = |purge| is_purged(purge, (&order.title, order.at_ms), std::iter::empty());
            hit.contains(&order.title) || purges.iter().any(names)
        };
        let titles = self.jobs.values().map(|job| &job.order).filter(is_named);
        let _ = self.cancel(titles.map(|order| order.title.clone()).collect(), now_ms);
    }

    fn sample(&mut self, now_ms: i64) {
        let (began, keys) = (Instant::now(), self.rules.keys);
        self.is_in_hours = keys.hours.contains(minute_of_day(now_ms));
        self.table.sample(millis(keys.away), now_ms);
        let has_ended =
            |_: &String, job: &mut Job| now_ms.saturating_sub(job.order.at_ms) > millis(keys.keep);
        let ended: Vec<_> = self.jobs.extract_if(.., has_ended).collect();
        ended.iter().for_each(|(title, _)| self.table.release(title));
        if !ended.is_empty() {
            self.needs_round = true;
            let _ = self.save_orders();
        }
        self.next_sample = Throttle::after(began, Duration::from_secs(1), 1000);
    }

    fn start_fetches(&mut self) {
        let may_start = |job: &&mut Job| {
            job.is_due
                && job.running.is_none()
                && job.fetched_again_at.is_none_or(|it| it.elapsed() > REFETCH)
        };
        for job in self.jobs.values_mut().filter(may_start) {
            let (shared, order, bytes) =
                (self.shared.clone(), job.order.clone(), Arc::<AtomicU64>::default());
            let counter = bytes.clone();
            let task = tokio::spawn(async move {
                let (title, at_ms) = (order.title.clone(), order.at_ms);
                let fetched = match TitleReader::new(shared.site.clone(), order) {
                    Ok(reader) => reader.fetch([&counter, &shared.origin_bytes]).await,
                    Err(problem) => Fetched { problem: Some(problem), ..Fetched::default() },
                };
                let _ = shared.events.send(Event::Fetched(title, at_ms, fetched)).await;
            });
            if std::mem::replace(&mut job.has_run, true) {
                job.fetched_again_at = Some(Instant::now());
            }
            (job.running, job.is_due) = (Some((AbortOnDropHandle::new(task), bytes)), false);
        }
    }

    fn round(&mut self, now_ms: i64) {
        let began = Instant::now();
        self.table.plan(&self.rules, now_ms);
        self.save_table();
        tracing::debug!(parts = self.table.catalog.parts.len(), took = ?began.elapsed(), "planned what to preload");
        (self.needs_round, self.rounds, self.last_round) = (false, self.rounds + 1, began);
        self.next_early_round = Throttle::after(began, Duration::from_secs(1), 50);
    }

    fn dispatch(&mut self) {
        let began = Instant::now();
        let from_node = (self.rules.keys.rate.bits_per_second() / BITS_A_FILL).clamp(1, MOST_FILLS);
        let allowance = Allowance { from_node: from_node as usize, measured: self.is_in_hours };
        for (number, action) in self.table.dispatch(allowance, self.shared.now_ms()) {
            if let Some(agent) = self.agents.get(&number) {
                agent.tell(ToAgent::Preload(self.message_for(number, agent, action)));
            }
        }
        self.next_dispatch = Throttle::after(began, Duration::ZERO, 4);
    }

    fn message_for(&self, router: Number, agent: &AgentSession, action: Action) -> wire::Order {
        let (serial, slice, title, source) = match action {
            Action::Keep { serial, slices } => {
                return wire::Order::Keep { serial, slices: slices.concat().into() };
            }
            Action::Fill { serial, slice, title, source } => (serial, slice, title, source),
        };
        let (peer, source) = (agent.link.peer, source.and_then(|source| self.agents.get(&source)));
        if source.is_none() {
            let permit = Permit { router, serial, id: slice.id, title: title.clone() };
            self.shared.permits.lock().insert(peer, permit);
        }
        let grant = source.map(|it| it.grant_key.issue(peer, slice.id, it.started.elapsed()));
        let fill = wire::Fill {
            id: slice.id,
            key: slice.key.into(),
            index: slice.index,
            length: slice.bytes,
            title,
            holder: source.map(|it| (it.link.peer, it.addresses.lock().clone())),
            grant: grant.unwrap_or(Grant { expires_ms: 0, tag: [0; 32] }),
        };
        wire::Order::Fill { serial, fill: fill.into() }
    }

    fn publish(&mut self) {
        let began = Instant::now();
        let orders = self.jobs.values().map(|job| {
            let bytes = job.running.as_ref().map(|(_, bytes)| bytes.load(Relaxed));
            let bytes = bytes.or((job.is_due && job.fetched_again_at.is_none()).then_some(0));
            (&job.order, Fetching { bytes, problem: job.problem.clone() })
        });
        let mut status = self.table.status(orders);
        status.rounds = self.rounds;
        *self.shared.status.lock() = status;
        self.next_status = Throttle::after(began, Duration::from_millis(50), 20);
    }

    fn save_orders(&self) -> Result<(), String> {
        let is_whole = |job: &Job| !job.is_due && job.running.is_none();
        let orders: Vec<_> = self.jobs.values().map(|job| (&job.order, is_whole(job))).collect();
        let saved = state_file::save(&self.paths[0], &orders);
        saved
            .map_err(|error| format!("cannot save the list of preloads: {error}"))
            .inspect_err(|it| tracing::warn!("{it}"))
    }

    fn save_table(&self) {
        let is_empty = self.table.routers.is_empty() && self.table.catalog.parts.is_empty();
        if (!is_empty || self.paths[1].exists())
            && let Err(error) = state_file::save(&self.paths[1], &self.table)
        {
            tracing::warn!(%error, "cannot save the placement; a restart would fill the routers afresh");
        }
    }
}
