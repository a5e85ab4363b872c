//! Runs the table: gives it the events and the time, and does what it says.
//!
//! Each step runs off the runtime and takes no lock that a look-up needs, so planning holds none up.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashSet;
use hearth_daemon::local_time::minute_of_day;
use hearth_http::tasks::{Tasks, blocking};
use hearth_store::state_file;
use tokio::sync::mpsc;
use tokio::time::timeout;

use super::agents::Agents;
use super::catalog::{Part, since};
use super::config::Rules;
use super::fills::Allowance;
use super::jobs::{Jobs, load};
use super::orders::Order;
use super::shared::{Event, Reply, Shared};
use super::table::{Table, is_purged};
use super::title::Fetched;
use crate::config::SharedConfig;
use crate::purges::PurgeLog;

/// The longest wait between two steps, with routers in session and without.
const TICK: Duration = Duration::from_millis(250);
const IDLE_TICK: Duration = Duration::from_secs(1);

/// After a restart routers are back within this. A round before that would count on too few.
const REJOIN: Duration = Duration::from_secs(8);

/// Each fill from the node gets at least this much of `rate`. Each holds a slice in memory.
const BITS_A_FILL: u64 = 2_000_000;
const MOST_FILLS: u64 = 48;

/// How far a round stands back for the threads that serve, where they share a core.
const NICENESS: i32 = 10;

/// When work that was `begun` may be done again, so that it takes a bounded share of a core however
/// large the table is.
fn again(begun: Instant, least: Duration, times: u32) -> Instant {
    Instant::now() + least.max(begun.elapsed() * times)
}

fn rules_of(config: &SharedConfig) -> Rules {
    let config = config.get();
    let (file, allowed) = (&config.file, config.settings.origins.iter().filter(|it| it.preload));
    let origins = allowed.map(|origin| origin.name.clone()).collect();
    Rules { keys: file.preload, theta: file.theta, default_bitrate: file.default_bitrate, origins }
}

pub(super) struct Driver {
    shared: Arc<Shared>,
    config: SharedConfig,
    purges: Arc<PurgeLog>,
    table_file: PathBuf,
    table: Table,
    jobs: Jobs,
    agents: Agents,
    rules: Rules,
    is_in_hours: bool,
    /// Whether an order has changed, so that a round cannot wait.
    needs_round: bool,
    rounds: u64,
    last_round: Instant,
    next_early_round: Instant,
    next_dispatch: Instant,
    next_sample: Instant,
    next_status: Instant,
}

impl Driver {
    /// Takes up the last run's orders and plan. It blocks.
    pub fn open(shared: Arc<Shared>, config: SharedConfig, purges: Arc<PurgeLog>) -> Self {
        let (folder, now_ms) = (config.get().file.data_dir.clone(), shared.now_ms());
        let table_file = folder.join("placement");
        let mut table: Table = load(&table_file);
        table.resume(now_ms);
        // The two files are not written at once, so either may be the later.
        let known: HashSet<_> = table.catalog.parts.values().flat_map(Part::ordered_as).collect();
        let jobs = Jobs::open(folder.join("preloads"), |title| known.contains(title));
        table.cancel(|title| jobs.get(title).is_none());
        let (now, rules) = (Instant::now(), rules_of(&config));
        let mut driver = Self {
            agents: Agents::default(),
            is_in_hours: false,
            needs_round: false,
            rounds: 0,
            last_round: now,
            next_early_round: if table.routers.is_empty() { now } else { now + REJOIN },
            next_dispatch: now,
            next_sample: now,
            next_status: now,
            shared,
            config,
            purges,
            table_file,
            table,
            jobs,
            rules,
        };
        driver.drop_disallowed();
        driver.step(Vec::new());
        driver
    }

    pub async fn run(mut self, tasks: Tasks, mut inbox: mpsc::Receiver<Event>) {
        while !tasks.is_draining() {
            let mut events = Vec::new();
            let tick = if self.agents.is_empty() { IDLE_TICK } else { TICK };
            tokio::select! {
                _ = timeout(tick, inbox.recv_many(&mut events, usize::MAX)) => {}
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
        let (now_ms, rules) = (self.shared.now_ms(), rules_of(&self.config));
        self.shared.site.pacer.set_rate(rules.keys.rate);
        if std::mem::replace(&mut self.rules, rules).origins != self.rules.origins {
            self.drop_disallowed();
        }
        let asked = std::mem::take(&mut *self.shared.asked.lock());
        for asked in asked.iter().filter(|it| self.rules.allows(&it.sighting.slice.key)) {
            self.table.on_asked(asked, now_ms);
        }
        self.follow_purges();
        let replies: Vec<_> = events.into_iter().filter_map(|it| self.handle(it, now_ms)).collect();
        let now = Instant::now();
        if now >= self.next_sample {
            self.sample(now_ms);
        }
        let is_early = self.table.has_news && !self.jobs.is_empty() && now >= self.next_early_round;
        if self.needs_round || is_early || now - self.last_round >= self.rules.keys.interval.0 {
            self.round(now_ms);
        }
        if now >= self.next_dispatch {
            self.dispatch();
        }
        if now >= self.next_status || !replies.is_empty() {
            self.publish();
        }
        replies.into_iter().for_each(|(reply, outcome)| _ = reply.send(outcome));
    }

    /// Returns the answer to give, once the status shows what was done.
    fn handle(&mut self, event: Event, now_ms: i64) -> Option<(Reply, Result<bool, String>)> {
        match event {
            Event::Report(agent, report) => {
                self.agents.on_report(&mut self.table, agent, report, now_ms)?
            }
            Event::Lost(permit) => {
                let titles = self.table.on_lost(permit.router, permit.serial)?;
                titles.iter().for_each(|title| self.jobs.on_lost(title));
            }
            Event::Order(order, reply) => {
                return Some((
                    reply,
                    self.jobs.add(Order { at_ms: now_ms, ..order }).map(|()| true),
                ));
            }
            Event::Cancel(title, reply) => {
                return Some((reply, self.cancel_where(|order| order.title == title)));
            }
            Event::Fetched(title, at_ms, fetched) => {
                self.on_fetched(&title, at_ms, fetched, now_ms)?
            }
        }
        None
    }

    fn on_fetched(&mut self, title: &str, at_ms: i64, fetched: Fetched, now_ms: i64) -> Option<()> {
        let viewers = self.jobs.get(title).filter(|order| order.at_ms == at_ms)?.viewers;
        let Fetched { slices, problem, lacks_validators } = fetched;
        // A purge while it was being fetched could not tell that it named this title.
        let names = || slices.iter().flat_map(|(it, _)| [&*it.slice.key, &*it.title]);
        if self
            .purges
            .since(at_ms)
            .iter()
            .flatten()
            .any(|it| is_purged(it, (title, at_ms), names()))
        {
            return self.cancel_where(|order| order.title == title).ok().map(drop);
        }
        // What could not be fetched this time may be on the routers from the last.
        if problem.is_none() {
            self.table.drop_unlisted(title, &slices);
        }
        let is_full = !self.table.on_fetched((title, viewers), &slices, now_ms);
        let full = is_full.then(|| "the node's catalog of slices is full".into());
        self.jobs.on_fetched(title, problem.or(full), lacks_validators);
        self.needs_round = true;
        Some(())
    }

    /// Ends orders, and takes their titles off the routers. Tells whether there were any.
    fn cancel_where(&mut self, ends: impl Fn(&Order) -> bool) -> Result<bool, String> {
        let (titles, saved) = self.jobs.end_where(ends);
        if !titles.is_empty() {
            self.table.cancel(|title| titles.iter().any(|ended| ended == title));
            self.needs_round = true;
        }
        saved.map(|()| !titles.is_empty())
    }

    fn drop_disallowed(&mut self) {
        let rules = self.rules.clone();
        self.table.remove_where(|part| part.slices.iter().any(|it| !rules.allows(&it.key)));
        let _ = self.cancel_where(|order| !rules.allows(&order.title));
    }

    fn follow_purges(&mut self) {
        let purges = self.purges.since(self.table.purged_through_ms).concat();
        let Some(last) = purges.last() else { return };
        self.table.purged_through_ms = last.at_ms;
        let is_hit = |part: &Part| {
            let keys = || part.slices.iter().map(|slice| &*slice.key);
            purges.iter().any(|purge| is_purged(purge, (&part.title, part.since_ms), keys()))
        };
        let hit = self.table.remove_where(is_hit);
        let is_named = |order: &Order| {
            let manifests = || order.manifests.iter().map(String::as_str);
            let names = |purge| is_purged(purge, (&order.title, order.at_ms), manifests());
            hit.contains(&order.title) || purges.iter().any(names)
        };
        let _ = self.cancel_where(is_named);
    }

    fn sample(&mut self, now_ms: i64) {
        let (begun, keys) = (Instant::now(), self.rules.keys);
        self.is_in_hours = keys.hours.contains(minute_of_day(now_ms));
        self.table.sample(keys.away.0, now_ms);
        let (ended, _) = self.jobs.end_where(|it| since(it.at_ms, now_ms) > keys.keep.0);
        if !ended.is_empty() {
            self.table.release(|title| ended.iter().any(|ended| ended == title));
            self.needs_round = true;
        }
        self.next_sample = again(begun, Duration::from_secs(1), 1000);
    }

    fn round(&mut self, now_ms: i64) {
        let begun = Instant::now();
        self.agents.follow(&mut self.table, &self.shared, now_ms);
        // On a thread of its own, since a thread cannot take its priority back.
        std::thread::scope(|scope| {
            let planning =
                std::thread::Builder::new().name("preload".into()).spawn_scoped(scope, || {
                    let _ = rustix::process::nice(NICENESS);
                    self.table.plan(&self.rules, now_ms);
                    self.save_table();
                });
            if let Err(error) = planning {
                tracing::warn!(%error, "cannot plan what to preload");
            }
        });
        (self.needs_round, self.rounds, self.last_round) = (false, self.rounds + 1, begun);
        self.next_early_round = again(begun, Duration::from_secs(1), 50);
    }

    fn dispatch(&mut self) {
        let (begun, now_ms) = (Instant::now(), self.shared.now_ms());
        self.jobs.start_due(&self.shared);
        self.agents.follow(&mut self.table, &self.shared, now_ms);
        let from_node = (self.rules.keys.rate.bits_per_second() / BITS_A_FILL).clamp(1, MOST_FILLS);
        let allowance = Allowance { from_node: from_node as usize, measured: self.is_in_hours };
        for (router, action) in self.table.dispatch(allowance, now_ms) {
            self.agents.tell(&self.shared, router, action);
        }
        self.next_dispatch = again(begun, Duration::ZERO, 4);
    }

    fn publish(&mut self) {
        let begun = Instant::now();
        let mut status = self.table.status(self.jobs.progress());
        status.rounds = self.rounds;
        *self.shared.status.lock() = status;
        self.next_status = again(begun, Duration::from_millis(50), 20);
    }

    fn save_table(&self) {
        let is_empty = self.table.routers.is_empty() && self.table.catalog.parts.is_empty();
        if (!is_empty || self.table_file.exists())
            && let Err(error) = state_file::save(&self.table_file, &self.table)
        {
            tracing::warn!(%error, "cannot save the placement; a restart would fill the routers afresh");
        }
    }
}
