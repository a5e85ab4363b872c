//! `hearth sim paint`: partial transcoding against all-rate caching and pure transcoding.

use anyhow::Result;
use hearth_planner::Popularity;
use hearth_planner::paint::{Cache, Split};
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::findings::Findings;
use super::within;
use crate::report::LinePlot;
use crate::settings::from_sets;
use crate::table::{Table, percent};

// The paper's ladder, with sizes in Mb.
const RUNGS: f64 = 5.0;
const TOP_SIZE: f64 = 1.5;
const LADDER_SIZE: f64 = 4.6;
const MEAN_SIZE: f64 = 0.775;
const MEGABITS_PER_GB: f64 = 8.0 * 1024.0;

#[derive(Clone, Copy, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
struct Paint {
    hops: f64,
    price_ratio: f64,
    alpha: f64,
    cache_gb: f64,
    segments: usize,
}

impl Default for Paint {
    fn default() -> Self {
        Self { hops: 10.0, price_ratio: 2.0, alpha: 0.9, cache_gb: 32.0, segments: 500_000 }
    }
}

impl Paint {
    fn cache(&self) -> Cache {
        Cache {
            capacity: self.cache_gb * MEGABITS_PER_GB,
            top_size: TOP_SIZE,
            ladder_size: LADDER_SIZE,
            miss_cost: self.hops * MEAN_SIZE,
            derive_cost: self.price_ratio * TOP_SIZE * (RUNGS - 1.0) / RUNGS,
        }
    }

    /// Partial transcoding, all-rate caching and pure transcoding.
    fn splits(&self, popularity: &Popularity) -> [Split; 3] {
        let cache = self.cache();
        [
            cache.closed_form(popularity, self.alpha),
            cache.all_rate(popularity),
            cache.pure_transcoding(popularity),
        ]
    }
}

pub fn study(sets: &[String]) -> Result<Findings> {
    let settings: Paint = from_sets(sets)?;
    within("hops", settings.hops, 0.0, 1e3)?;
    within("price_ratio", settings.price_ratio, 0.0, 1e9)?;
    within("alpha", settings.alpha, 0.0, 10.0)?;
    within("cache_gb", settings.cache_gb, 0.0, 1e9)?;
    within("segments", settings.segments as f64, 1.0, 1e8)?;
    let popularity = Popularity::zipf(settings.segments, settings.alpha)?;
    let cache = settings.cache();
    let [best, all_rate, pure] = settings.splits(&popularity);
    let searched = cache.search(&popularity);

    let mut findings = Findings::new("Partial transcoding", &settings)?;
    let mut table =
        Table::new(["strategy", "all rungs", "top rung only", "hit ratio", "cost a request"]);
    for (name, split) in [
        ("closed form", best),
        ("exhaustive search", searched),
        ("all-rate caching", all_rate),
        ("pure transcoding", pure),
    ] {
        table.row([
            name.into(),
            split.all_rungs.to_string(),
            split.top_only.to_string(),
            percent(split.hit_ratio),
            format!("{:.4}", split.cost()),
        ]);
    }
    findings.table(&table).say(format!(
        "Partial transcoding saves {} against all-rate caching and {} against pure transcoding.",
        percent(best.saving_over(&all_rate)),
        percent(best.saving_over(&pure)),
    ));

    let splits: Vec<Split> =
        (0..=100).map(|step| cache.split(&popularity, all_rate.all_rungs * step / 100)).collect();
    let along = |cost: fn(&Split) -> f64| {
        splits.iter().map(move |split| (split.all_rungs as f64, cost(split)))
    };
    findings.report.lines(
        &LinePlot::new("The cost of each split", "segments held in all rungs", "cost a request")
            .line("total", along(Split::cost))
            .line("bandwidth", along(|split| split.bandwidth_cost))
            .line("transcoding", along(|split| split.transcode_cost)),
    )?;
    let mut sweep = |key: &str, step: f64, with: &dyn Fn(f64) -> Paint| {
        let mut plot = LinePlot::new(&format!("Cost by {key}"), key, "cost a request");
        for (index, name) in
            ["partial transcoding", "all-rate caching", "pure transcoding"].iter().enumerate()
        {
            let values = (1..=16).map(|steps| f64::from(steps) * step);
            plot = plot.line(
                name,
                values.map(|value| (value, with(value).splits(&popularity)[index].cost())),
            );
        }
        findings.report.lines(&plot).map(drop)
    };
    sweep("hops", 1.0, &|hops| Paint { hops, ..settings })?;
    sweep("price_ratio", 0.5, &|price_ratio| Paint { price_ratio, ..settings })?;
    sweep("cache_gb", 4.0, &|cache_gb| Paint { cache_gb, ..settings })?;

    findings.json = json!({
        "all_rungs": best.all_rungs,
        "saving_vs_all_rate": best.saving_over(&all_rate),
        "saving_vs_pure": best.saving_over(&pure),
        "top_only": best.top_only,
        "cost": best.cost(),
        "search": { "all_rungs": searched.all_rungs, "cost": searched.cost() },
    });
    Ok(findings)
}
