//! The transcoder's part of the status, the metrics and the page.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;

use hearth_daemon::page::{Html, Tone};
use hearth_daemon::{html, page};
use hearth_http::metrics::Metrics;
use hearth_planner::lyapunov::{Controller, Resources};
use hearth_policy::units::Size;
use serde::Serialize;

use super::Transcoder;
use super::costs::Bill;
use super::plan::{Class, Predicted};
use super::pool::Jobs;
use super::reason::NAMES;
use super::settings::Strategy;

#[derive(Debug, Serialize)]
struct Served {
    exact: u64,
    derived: u64,
    miss: u64,
}

#[derive(Debug, Serialize)]
struct Rungs {
    studying: u64,
    derivable: u64,
    refused: u64,
}

#[derive(Debug, Serialize)]
struct Plan {
    all_rungs: u64,
    top_only: u64,
    stored: u64,
    dropped: u64,
    predicted: Predicted,
}

#[derive(Debug, Serialize)]
struct Cost {
    actual: Bill,
    all_rates: Bill,
    top_only: Bill,
}

/// `docs/transcoding.md` describes each field.
#[derive(Debug, Serialize)]
pub(crate) struct Status {
    state: &'static str,
    error: Option<String>,
    strategy: Strategy,
    served: Served,
    rescued: u64,
    refused: BTreeMap<&'static str, u64>,
    rungs: Rungs,
    jobs: Jobs,
    plan: Plan,
    queues: Resources,
    cost: Cost,
}

impl Transcoder {
    pub fn status(&self) -> Status {
        let (settings, counts, jobs) = (self.settings(), &self.counts, self.pool.jobs());
        let [studying, derivable, refused] = self.rungs.census();
        let (derived, miss) = (counts.transcoded.load(Relaxed), counts.misses.load(Relaxed));
        let (prices, ledger) = (settings.keys.prices(), self.ledger.lock());
        let (plan, costs) = (&ledger.plan, &ledger.costs);
        let all_rungs = plan.classes.values().filter(|class| **class == Class::AllRungs).count();
        let actual = Bill {
            fetched_bytes: counts.fetched_bytes.load(Relaxed),
            cpu_seconds: jobs.cpu_seconds,
            stored_byte_seconds: costs.stored_byte_seconds,
            total: 0.0,
        };
        Status {
            state: match &settings.trouble {
                Some(_) => "failed",
                None if settings.origins.is_empty() => "off",
                None => "on",
            },
            error: settings.trouble.clone(),
            strategy: settings.keys.strategy,
            served: Served { exact: ledger.requests.saturating_sub(derived + miss), derived, miss },
            rescued: counts.rescued.load(Relaxed),
            refused: NAMES
                .iter()
                .copied()
                .zip(counts.refused.iter().map(|it| it.load(Relaxed)))
                .collect(),
            rungs: Rungs { studying, derivable, refused },
            jobs,
            plan: Plan {
                all_rungs: all_rungs as u64,
                top_only: (plan.classes.len() - all_rungs) as u64,
                stored: plan.stored.len() as u64,
                dropped: ledger.dropped,
                predicted: plan.predicted,
            },
            queues: plan.controller.as_ref().map(Controller::queues).unwrap_or_default(),
            cost: Cost {
                actual: actual.priced(prices),
                all_rates: costs.all_rates.bill.priced(prices),
                top_only: costs.top_only.bill.priced(prices),
            },
        }
    }
}

impl Status {
    /// The segments derived so far.
    pub fn transcoded(&self) -> u64 {
        self.served.derived
    }

    fn bills(&self) -> [(&'static str, Bill); 3] {
        let Cost { actual, all_rates, top_only } = self.cost;
        [("actual", actual), ("all-rates", all_rates), ("top-only", top_only)]
    }

    pub fn write_metrics(&self, metrics: &mut Metrics) {
        let Self { served, rungs, jobs, plan, queues, .. } = self;
        metrics.add("transcode_up", "Whether transcoding is on", u64::from(self.state == "on"));
        metrics.add(
            "transcode_rescued_total",
            "Segments derived as the origin failed",
            self.rescued,
        );
        metrics.add("transcode_dropped_total", "Lower rungs dropped as a slot ended", plan.dropped);
        let mut add = |name, help, label, values: &[_]| metrics.labelled(name, help, label, values);
        let served = [("exact", served.exact), ("derived", served.derived), ("miss", served.miss)];
        add("transcode_served_total", "Requests for segments of ladders", "as", &served);
        let refused: Vec<_> = self.refused.clone().into_iter().collect();
        add("transcode_refused_total", "Segments left to the origin", "reason", &refused);
        let Rungs { studying, derivable, refused } = *rungs;
        let rungs = [("studying", studying), ("derivable", derivable), ("refused", refused)];
        add("transcode_rungs", "Lower rungs known", "state", &rungs);
        let now = [("running", jobs.running), ("queued", jobs.queued)];
        add("transcode_jobs", "Jobs in the pool", "state", &now);
        let ended = [("done", jobs.done), ("failed", jobs.failed)];
        add("transcode_jobs_ended_total", "Runs of ffmpeg", "outcome", &ended);
        let plan =
            [("all_rungs", plan.all_rungs), ("top_only", plan.top_only), ("stored", plan.stored)];
        add("transcode_planned", "Segments that the plan keeps", "class", &plan);
        let queues = [("storage", queues.storage), ("compute", queues.compute)];
        let queues = queues.map(|(name, slots)| (name, (1e3 * slots) as u64));
        add("transcode_queue_millislots", "Budget overdrawn", "resource", &queues);
        let each = |figure: fn(Bill) -> u64| self.bills().map(|(name, bill)| (name, figure(bill)));
        let fetched = each(|bill| bill.fetched_bytes);
        add("transcode_fetched_bytes_total", "Bytes of ladders from origins", "strategy", &fetched);
        let cpu = each(|bill| (1e3 * bill.cpu_seconds) as u64);
        add("transcode_cpu_milliseconds_total", "CPU time of ffmpeg", "strategy", &cpu);
        let cost = each(|bill| (1e6 * bill.total) as u64);
        add("transcode_cost_millionths", "Cost so far at the present prices", "strategy", &cost);
    }

    /// The page's section, unless no origin is transcoded.
    pub fn section(&self) -> Option<Html> {
        if let Some(error) = &self.error {
            return Some(page::section("Transcoding", Tone::Bad.notice("Not running", error)));
        }
        let rows = self.bills().map(|(name, bill)| {
            let (cpu, total) = (format!("{:.1} s", bill.cpu_seconds), format!("{:.4}", bill.total));
            [
                html!("{}", name),
                html!("{}", Size(bill.fetched_bytes)),
                html!("{}", cpu),
                html!("{}", total),
            ]
        });
        let refused = self.refused.iter().filter(|(_, count)| **count > 0);
        let refused: Vec<_> = refused.map(|(reason, count)| format!("{reason} {count}")).collect();
        let content = html!(
            "{}<p class=soft>{} exact hits, {} derived, {} misses. {} jobs running and {} queued. \
             Left to the origin: {}.</p>",
            page::table(["Strategy", "Fetched", "CPU", "Cost"], rows, ""),
            self.served.exact,
            self.served.derived,
            self.served.miss,
            self.jobs.running,
            self.jobs.queued,
            if refused.is_empty() { "none".to_owned() } else { refused.join(", ") }
        );
        (self.state == "on").then(|| page::section("Transcoding", content))
    }
}
