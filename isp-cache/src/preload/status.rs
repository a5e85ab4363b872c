//! What the operator sees of preloading.

use foldhash::{HashMap, HashSet};
use hearth_daemon::page::{Html, Tone, counted};
use hearth_daemon::{html, page};
use hearth_http::metrics::Metrics;
use hearth_policy::units::Size;
use serde::{Deserialize, Serialize};

use super::catalog::{Number, Part, PartKey};
use super::orders::Order;
use super::table::Table;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum State {
    #[default]
    Fetching,
    Waiting,
    Placing,
    Placed,
    Failed,
}

/// One order's progress.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Title {
    pub title: String,
    pub viewers: u32,
    pub(super) state: State,
    /// What it waits for, or what has failed.
    pub reason: Option<String>,
    /// One copy of all its renditions, as far as they have been fetched.
    pub bytes: u64,
    pub planned_bytes: u64,
    pub held_bytes: u64,
    /// The share of `bytes` that routers in session hold.
    pub coverage: f64,
    pub copies: f64,
    pub routers: u64,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Status {
    /// Those in session that offer room.
    routers: u64,
    room_bytes: u64,
    planned_bytes: u64,
    held_bytes: u64,
    pub(super) origin_bytes: u64,
    pub(super) sent_bytes: u64,
    peer_bytes: u64,
    played_bytes: u64,
    unplayed_bytes: u64,
    wasted_bytes: u64,
    pub(super) rounds: u64,
    pub titles: Vec<Title>,
}

/// How far an order's title has come into this node's cache.
#[derive(Debug, Clone, Default)]
pub(super) struct Fetching {
    /// The bytes so far, while it goes on.
    pub bytes: Option<u64>,
    pub problem: Option<String>,
    /// What limits its use, though it is whole.
    pub caveat: Option<&'static str>,
}

/// The sums of an order's parts.
#[derive(Default)]
struct Progress {
    bytes: u64,
    planned: u64,
    held: u64,
    /// Of one copy: what some router is to hold, and what some router in session does.
    assigned: u64,
    covered: u64,
    routers: HashSet<Number>,
    /// Routers in session that lack some, by whether they are open.
    behind: [HashSet<Number>; 2],
}

impl Table {
    pub fn status<'a>(&self, orders: impl Iterator<Item = (&'a Order, Fetching)>) -> Status {
        let offering = self.routers.values().filter(|it| it.serving().is_some() && it.capacity > 0);
        let mut status = Status {
            routers: offering.clone().count() as u64,
            room_bytes: offering.fold(0, |sum, router| router.capacity.saturating_add(sum)),
            peer_bytes: self.totals.from_peers,
            played_bytes: self.totals.played,
            wasted_bytes: self.totals.wasted,
            ..Status::default()
        };
        let mut progress: HashMap<&str, Progress> = HashMap::default();
        for (key, part) in &self.catalog.parts {
            for stripe in
                part.holders.iter().filter_map(|it| self.routers.get(it)?.stripes.get(key))
            {
                status.planned_bytes += part.bytes(stripe.wanted);
                status.held_bytes += part.bytes(stripe.held);
                status.unplayed_bytes += part.bytes(stripe.held & !stripe.played);
            }
            for title in part.ordered_as() {
                progress.entry(title).or_default().add(self, *key, part);
            }
        }
        for (order, fetching) in orders {
            let progress = progress.remove(&*order.title).unwrap_or_default();
            status.titles.push(progress.title(order, fetching, status.routers));
        }
        status
    }
}

impl Progress {
    fn add(&mut self, table: &Table, key: PartKey, part: &Part) {
        let (mut assigned, mut covered) = (0, 0);
        for number in &part.holders {
            let Some(router) = table.routers.get(number) else { continue };
            let stripe = router.stripes.get(&key).copied().unwrap_or_default();
            self.planned += part.bytes(stripe.wanted);
            self.held += part.bytes(stripe.held);
            self.routers.insert(*number);
            assigned |= stripe.wanted;
            if let Some(session) = router.serving() {
                covered |= stripe.held;
                let behind = &mut self.behind[usize::from(session.room.is_open)];
                behind.extend((stripe.held != stripe.wanted).then_some(number));
            }
        }
        self.bytes += part.bytes(part.all());
        self.assigned += part.bytes(assigned);
        self.covered += part.bytes(covered);
    }

    fn title(self, order: &Order, fetching: Fetching, offering: u64) -> Title {
        let waiting = |reason: String| (State::Waiting, Some(reason));
        let [closed, open] = self.behind.map(|routers| routers.len());
        let (state, reason) = match fetching {
            Fetching { bytes: Some(_), .. } => (State::Fetching, None),
            Fetching { problem: Some(problem), .. } => (State::Failed, Some(problem)),
            _ if open > 0 => (State::Placing, None),
            _ if closed > 0 => waiting(format!(
                "for routers outside their hours, or whose households are downloading: {closed}"
            )),
            _ if offering == 0 => waiting(
                "no router that has `preload` on, with room and quota to spare, is in session"
                    .into(),
            ),
            _ if self.assigned < self.bytes => {
                waiting("the routers have too little room for all of it".into())
            }
            _ if self.covered < self.bytes => {
                waiting("some of its routers are away, or have spent their quota".into())
            }
            _ => (State::Placed, fetching.caveat.map(str::to_owned)),
        };
        let bytes = self.bytes.max(fetching.bytes.unwrap_or(0));
        let against_one = |part: u64| part as f64 / bytes.max(1) as f64;
        Title {
            title: order.title.clone(),
            viewers: order.viewers,
            state,
            reason,
            bytes,
            planned_bytes: self.planned,
            held_bytes: self.held,
            coverage: against_one(self.covered),
            copies: against_one(self.held),
            routers: self.routers.len() as u64,
        }
    }
}

impl Title {
    pub(super) fn state_name(&self) -> &'static str {
        match self.state {
            State::Fetching => "fetching",
            State::Waiting => "waiting",
            State::Placing => "placing",
            State::Placed => "placed",
            State::Failed => "failed",
        }
    }

    pub(super) fn progress(&self) -> String {
        format!("{} of {}", Size(self.held_bytes), Size(self.planned_bytes))
    }

    pub(super) fn coverage_text(&self) -> String {
        format!("{}%", (self.coverage * 100.0).floor())
    }

    fn row(&self) -> [Html; 6] {
        let tone = match self.state {
            State::Placed => Tone::Good,
            State::Fetching | State::Placing => Tone::Plain,
            State::Waiting => Tone::Warn,
            State::Failed => Tone::Bad,
        };
        let reason = self.reason.as_deref().unwrap_or_default();
        [
            page::title(&self.title),
            html!("{} <span class=soft>{}</span>", tone.word(self.state_name()), reason),
            html!("{}", Size(self.bytes)),
            html!("{}", self.progress()),
            html!("{}", self.coverage_text()),
            html!("{}", format!("{:.1} on {}", self.copies, counted(self.routers, "router"))),
        ]
    }
}

impl Status {
    /// Its part of the page, unless nothing has ever had to do with preloading.
    pub fn section(&self) -> Option<Html> {
        (self.routers + self.planned_bytes + self.sent_bytes > 0 || !self.titles.is_empty())
            .then_some(())?;
        let size = |bytes| Size(bytes).to_string();
        let figures = page::figures(&[
            (
                "Held for others",
                size(self.held_bytes),
                format!("of {} on {}", size(self.room_bytes), counted(self.routers, "router")),
            ),
            (
                "Sent to fill",
                size(self.sent_bytes),
                format!("and {} between routers", size(self.peer_bytes)),
            ),
            ("Played from there", size(self.played_bytes), "by viewers".to_owned()),
            (
                "Never played",
                size(self.unplayed_bytes),
                format!("held, and {} dropped", size(self.wasted_bytes)),
            ),
        ]);
        let headings = ["Title", "State", "Size", "Filled", "Coverage", "Copies"];
        let titles =
            page::table(headings, self.titles.iter().map(Title::row), "No title has been ordered.");
        Some(page::section("Preloading", html!("{}{}", figures, titles)))
    }

    pub fn write_metrics(&self, metrics: &mut Metrics) {
        for (name, help, value) in [
            ("preload_routers", "Routers in session that offer room for others", self.routers),
            (
                "preload_planned_bytes",
                "Bytes that routers are to hold for others",
                self.planned_bytes,
            ),
            ("preload_held_bytes", "Bytes held for others", self.held_bytes),
            ("preload_unplayed_bytes", "Those that no viewer has asked for", self.unplayed_bytes),
            (
                "preload_played_bytes_total",
                "Bytes that viewers got from placed slices",
                self.played_bytes,
            ),
            (
                "preload_wasted_bytes_total",
                "Bytes dropped that no viewer had asked for",
                self.wasted_bytes,
            ),
        ] {
            metrics.add(name, help, value);
        }
        metrics.labelled(
            "preload_filled_bytes_total",
            "Bytes moved for preloading, by who sent them",
            "tier",
            &[("peer", self.peer_bytes), ("isp", self.sent_bytes), ("origin", self.origin_bytes)],
        );
    }
}
