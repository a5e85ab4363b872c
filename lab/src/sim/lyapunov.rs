//! `hearth sim lyapunov`: the online algorithm against storing all segments (ASS) and deciding by whole files (FTS).
//!
//! A slot is a month, storage is in GB and work is in dollars.

use anyhow::Result;
use fastrand::Rng;
use hearth_planner::Popularity;
use hearth_planner::lyapunov::{Controller, OneShot, Resources, Segment, Settings};
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::findings::Findings;
use super::{in_parallel, within};
use crate::progress::Progress;
use crate::random::{normal, still_watching};
use crate::report::LinePlot;
use crate::settings::from_sets;
use crate::table::{Table, percent};

/// The paper's rungs: Mbit/s, dollars to transcode an hour, and share of the views.
const RUNGS: [(f64, f64, f64); 5] =
    [(0.25, 0.03, 0.5), (0.3, 0.03, 0.2), (0.6, 0.03, 0.2), (1.5, 0.05, 0.05), (2.0, 0.05, 0.05)];
const SEGMENT_SECONDS: f64 = 10.0;
const LONGEST_VIDEO_SEGMENTS: u32 = 60;
const SWEPT_V: [f64; 6] = [0.1, 1.0, 10.0, 100.0, 1e3, 1e4];
const SWEPT_VIEWS: [f64; 6] = [10.0, 30.0, 100.0, 300.0, 1000.0, 3000.0];
/// In the sweep over V, storage is budgeted at this part of what the cheapest choice takes, so that V matters.
const TIGHT: f64 = 0.8;

#[derive(Clone, Copy, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
struct Lyapunov {
    videos: usize,
    views: f64,
    views_sd: f64,
    alpha: f64,
    mu: f64,
    slots: u32,
    v: f64,
    storage_price: f64,
    storage_budget: f64,
    compute_budget: f64,
    queue_limit: f64,
    seed: u64,
}

impl Default for Lyapunov {
    fn default() -> Self {
        Self {
            videos: 1000,
            views: 100.0,
            views_sd: 0.2,
            alpha: 1.2,
            mu: 4.6,
            slots: 100,
            v: 10.0,
            storage_price: 0.03,
            storage_budget: 1.0,
            compute_budget: 1.0,
            queue_limit: 100.0,
            seed: 1,
        }
    }
}

/// Means over the slots of a run.
#[derive(Clone, Copy, Default, Serialize)]
struct Means {
    cost: f64,
    /// Against storing all segments.
    saving: f64,
    /// The part of the catalogue's bytes that is stored.
    stored: f64,
    queue: f64,
    overloaded_slots: u32,
}

struct Catalogue {
    /// For each video, its share of the views, and the share of its viewers that reach each segment.
    videos: Vec<(f64, Vec<f64>)>,
    gigabytes: f64,
}

fn gigabytes(megabits_a_second: f64) -> f64 {
    megabits_a_second * SEGMENT_SECONDS / 8e3
}

impl Lyapunov {
    fn catalogue(&self) -> Result<Catalogue> {
        let mut rng = Rng::with_seed(self.seed);
        let video = |&share: &f64| {
            let length = rng.u32(1..=LONGEST_VIDEO_SEGMENTS);
            (
                share,
                (0..length)
                    .map(|k| still_watching(self.mu, f64::from(k) / f64::from(length)))
                    .collect(),
            )
        };
        let videos: Vec<(f64, Vec<f64>)> =
            Popularity::zipf(self.videos, self.alpha)?.shares().iter().map(video).collect();
        let segments: usize = videos.iter().map(|(_, reach)| reach.len()).sum();
        Ok(Catalogue {
            videos,
            gigabytes: segments as f64 * RUNGS.iter().map(|rung| gigabytes(rung.0)).sum::<f64>(),
        })
    }

    fn slot(&self, catalogue: &Catalogue, whole_files: bool, rng: &mut Rng) -> Vec<Segment> {
        let mut segments = Vec::new();
        for (share, reach) in &catalogue.videos {
            let views = self.views * self.videos as f64 * share * normal(rng, 1.0, self.views_sd);
            for (bitrate, price, rung_share) in RUNGS {
                let (storage, work) =
                    (gigabytes(bitrate), views * rung_share * price * SEGMENT_SECONDS / 3600.0);
                if whole_files {
                    segments.push(Segment {
                        storage: storage * reach.len() as f64,
                        compute: work * reach.iter().sum::<f64>(),
                    });
                } else {
                    segments.extend(
                        reach.iter().map(|reach| Segment { storage, compute: work * reach }),
                    );
                }
            }
        }
        segments
    }

    fn prices(&self) -> Resources {
        Resources { storage: self.storage_price, compute: 1.0 }
    }

    fn run(&self, catalogue: &Catalogue, whole_files: bool, progress: &Progress) -> Result<Means> {
        let all_stored = catalogue.gigabytes * self.storage_price;
        let mut controller = Controller::new(Settings {
            prices: self.prices(),
            budgets: Resources {
                storage: self.storage_budget * catalogue.gigabytes,
                compute: self.compute_budget * all_stored,
            },
            v: self.v,
            queue_limits: Resources { storage: self.queue_limit, compute: self.queue_limit },
        })?;
        let mut rng = Rng::with_seed(self.seed).fork();
        let (mut means, slots) = (Means::default(), f64::from(self.slots));
        for _ in 0..self.slots {
            let choice = controller.step(&self.slot(catalogue, whole_files, &mut rng))?;
            means.cost += choice.usage.cost(self.prices()) / slots;
            means.stored += choice.usage.storage / catalogue.gigabytes / slots;
            means.queue += (controller.queues().storage + controller.queues().compute) / slots;
            means.overloaded_slots += u32::from(!choice.feasible);
            progress.advance(1);
        }
        Ok(Means { saving: 1.0 - means.cost / all_stored, ..means })
    }

    /// How far the one-shot step is above its Lagrangian bound when it may store only `storage`.
    fn one_shot_gap(&self, catalogue: &Catalogue, storage: f64) -> Result<f64> {
        let limits = Resources { storage, compute: f64::MAX };
        let segments = self.slot(catalogue, false, &mut Rng::with_seed(self.seed));
        let choice = OneShot { weights: self.prices(), limits }.solve(&segments)?;
        Ok((choice.usage.cost(self.prices()) / choice.bound - 1.0).max(0.0))
    }
}

pub fn study(sets: &[String]) -> Result<Findings> {
    let settings: Lyapunov = from_sets(sets)?;
    within("videos", settings.videos as f64, 1.0, 1e6)?;
    within("views", settings.views, 0.0, 1e12)?;
    within("views_sd", settings.views_sd, 0.0, 10.0)?;
    within("mu", settings.mu, 0.0, 100.0)?;
    within("slots", settings.slots.into(), 1.0, 1e6)?;
    within("storage_price", settings.storage_price, 1e-9, 1e9)?;
    let catalogue = settings.catalogue()?;
    let runs = 2 + SWEPT_V.len() + 2 * SWEPT_VIEWS.len();
    let progress = Progress::new("simulating", runs as u64 * u64::from(settings.slots));
    let run_all = |jobs: &[(Lyapunov, bool)]| {
        in_parallel(jobs, |(run, files)| run.run(&catalogue, *files, &progress))
    };
    let main = run_all(&[(settings, false), (settings, true)])?;
    let (online, files) = (main[0], main[1]);
    let storage_budget = (online.stored * TIGHT).max(1e-9);
    let by_v = run_all(&SWEPT_V.map(|v| (Lyapunov { v, storage_budget, ..settings }, false)))?;
    let by_views = run_all(
        SWEPT_VIEWS
            .map(|views| [false, true].map(|files| (Lyapunov { views, ..settings }, files)))
            .as_flattened(),
    )?;
    let gap = settings.one_shot_gap(&catalogue, storage_budget * catalogue.gigabytes)?;

    let mut findings = Findings::new("Store or transcode, online", &settings)?;
    let all = Means {
        cost: catalogue.gigabytes * settings.storage_price,
        stored: 1.0,
        ..Means::default()
    };
    let cells = |name: String, means: &Means| {
        [
            name,
            format!("{:.3}", means.cost),
            percent(means.saving),
            percent(means.stored),
            format!("{:.2}", means.queue),
        ]
    };
    let columns = |first| {
        Table::new([first, "dollars a month", "saving against ASS", "stored", "mean queue"])
    };
    let mut table = columns("scheme");
    for (name, means) in
        [("online, by segment", online), ("whole files (FTS)", files), ("store all (ASS)", all)]
    {
        table.row(cells(name.into(), &means));
    }
    findings.table(&table);
    if online.overloaded_slots > 0 {
        findings.say(format!(
            "In {} slots the two budgets could not both be kept.",
            online.overloaded_slots
        ));
    }
    let mut table = columns("V");
    for (v, means) in SWEPT_V.iter().zip(&by_v) {
        table.row(cells(v.to_string(), means));
    }
    let tight = format!(
        "With storage budgeted at {} of the catalogue, the one-shot step is {:.4}% above its bound, and V trades cost for backlog:",
        percent(storage_budget),
        gap * 100.0
    );
    findings.say(tight).table(&table);
    let mut table = Table::new(["views a video a month", "saving by segment", "saving by file"]);
    for (views, pair) in SWEPT_VIEWS.iter().zip(by_views.chunks(2)) {
        table.row([views.to_string(), percent(pair[0].saving), percent(pair[1].saving)]);
    }
    findings.table(&table);

    let over_v = |title, unit, value: fn(&Means) -> f64| {
        LinePlot::new(title, "V", unit)
            .line("", SWEPT_V.into_iter().zip(by_v.iter().map(value)))
            .log_x()
    };
    let savings = |first| {
        SWEPT_VIEWS
            .into_iter()
            .zip(by_views.iter().skip(first).step_by(2).map(|means| means.saving))
    };
    let over_views =
        LinePlot::new("The saving by demand", "views a video a month", "saving against ASS");
    findings
        .report
        .lines(&over_v("Cost by V", "dollars a month", |means| means.cost))?
        .lines(&over_v("Backlog by V", "slots of budget", |means| means.queue))?
        .lines(
            &over_views.line("by segment", savings(0)).line("by file (FTS)", savings(1)).log_x(),
        )?;
    let v_entry =
        |(v, means): (&f64, &Means)| json!({ "v": v, "cost": means.cost, "queue": means.queue });
    let views_entry = |(views, pair): (&f64, &[Means])| json!({ "views": views, "online": pair[0], "fts": pair[1] });
    findings.json = json!({
        "saving_vs_ass": online.saving,
        "saving_vs_fts": if files.cost > 0.0 { 1.0 - online.cost / files.cost } else { 0.0 },
        "one_shot_gap": gap,
        "online": online,
        "fts": files,
        "ass": all,
        "by_v": SWEPT_V.iter().zip(&by_v).map(v_entry).collect::<Vec<_>>(),
        "by_views": SWEPT_VIEWS.iter().zip(by_views.chunks(2)).map(views_entry).collect::<Vec<_>>(),
    });
    Ok(findings)
}
