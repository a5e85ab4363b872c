//! The results of a study as text, JSON and a page with plots.

use std::path::Path;

use anyhow::{Context, Result};
use serde::Serialize;

use super::figures::{Figures, Outcome, WINDOW, isp_rates};
use super::scenario::Mode;
use super::study::Study;
use super::targets::Verdict;
use crate::report::{BarPlot, LinePlot, Report};
use crate::table::{Table, megabytes, percent};
use crate::tiers::TIER_NAMES;

/// With more runs than this, a plot over time for each would bury the comparison.
const MOST_TIMELINES: usize = 4;

/// The runs that were completed, and how they fared against the targets.
#[derive(Serialize)]
pub struct Results<'a> {
    #[serde(skip)]
    study: &'a Study,
    scenario: &'a str,
    description: &'a str,
    set: &'a [String],
    network: Mode,
    cores: usize,
    optimised: bool,
    /// Whether every run was made.
    complete: bool,
    targets: Vec<Verdict>,
    runs: &'a [Outcome],
}

impl<'a> Results<'a> {
    /// Judges `runs` by the study's targets.
    pub fn new(study: &'a Study, set: &'a [String], network: Mode, runs: &'a [Outcome]) -> Self {
        Self {
            study,
            scenario: &study.name,
            description: &study.base.description,
            set,
            network,
            cores: std::thread::available_parallelism().map_or(1, usize::from),
            optimised: !cfg!(debug_assertions),
            complete: runs.len() == study.runs.len(),
            targets: study.base.targets.iter().flat_map(|target| target.judge(runs)).collect(),
            runs,
        }
    }

    /// Everything, for programs.
    pub fn json(&self) -> Result<String> {
        Ok(serde_json::to_string_pretty(self)?)
    }

    /// The tables, for the terminal.
    pub fn text(&self) -> String {
        let tables = self.tables().into_iter().map(|(_, table)| format!("\n\n{table}"));
        format!("{}{}", self.conditions(), tables.collect::<String>())
    }

    /// Writes `results.json` and `report.html` into `folder`.
    pub fn write(&self, folder: &Path) -> Result<()> {
        let path = folder.join("results.json");
        std::fs::write(&path, self.json()?)
            .with_context(|| format!("cannot write {}", path.display()))?;
        self.report()?.write(&folder.join("report.html"))
    }

    fn conditions(&self) -> String {
        let network = if self.network == Mode::Loopback {
            "loopback with the agents' own limits"
        } else {
            "shaped links"
        };
        let build = if self.optimised { "an optimised" } else { "an unoptimised" };
        let busiest = self.runs.iter().filter_map(|run| run.figures.cpu).reduce(f64::max);
        let load = busiest.map_or(String::new(), |cpu| format!(", up to {} busy", percent(cpu)));
        format!(
            "{}: {} of {} runs on {network}; {build} build; {} cores{load}.",
            self.scenario,
            self.runs.len(),
            self.study.runs.len(),
            self.cores
        )
    }

    /// A table with a row for each run that `cells` has something to say about.
    fn table<const N: usize>(
        &self,
        header: [&str; N],
        cells: impl Fn(&Figures) -> Option<[String; N]>,
    ) -> Table {
        let mut table = Table::new(["Run"].into_iter().chain(header));
        for run in self.runs {
            if let Some(cells) = cells(&run.figures) {
                table.row([run.name.clone()].into_iter().chain(cells));
            }
        }
        table
    }

    fn tables(&self) -> Vec<(&'static str, Table)> {
        let [local, peer, isp, origin] = TIER_NAMES;
        let peak = format!("ISP peak ({WINDOW} s)");
        let header = [local, peer, isp, origin, "ISP sent", &peak, "Unplayed"];
        let traffic = self.table(header, |figures| {
            let [local, peer, isp, origin] = figures.share.all().map(percent);
            Some([
                local,
                peer,
                isp,
                origin,
                megabytes(figures.isp_sent),
                format!("{:.1} Mbit/s", figures.isp_peak_bps / 1e6),
                percent(figures.unplayed_read_ahead),
            ])
        });
        let header =
            ["Preloaded in", "From the ISP", "From routers", "Held", "Played", "Never played"];
        let preload = self.table(header, |figures| {
            let preload = figures.preload?;
            Some([
                format!("{:.0} s", preload.seconds),
                megabytes(preload.isp_sent),
                megabytes(preload.peers_sent),
                megabytes(preload.held),
                shown(preload.played, megabytes),
                shown(preload.never_played, megabytes),
            ])
        });
        let header =
            ["Viewers", "Good QoE", "Stalls", "Gave up", "Start-up", "Bitrate", "Failed requests"];
        let viewing = self.table(header, |figures| {
            Some([
                figures.viewers.to_string(),
                percent(figures.good_qoe),
                figures.stalls.to_string(),
                figures.gave_up.to_string(),
                shown(figures.startup_ms.mean, |ms| format!("{ms:.0} ms")),
                format!("{:.2} Mbit/s", figures.mean_bitrate / 1e6),
                figures.failed_requests.to_string(),
            ])
        });
        let header =
            ["Yields after", "Upload gets", "Added delay (p95)", "Sharing before", "Sharing after"];
        let household = self.table(header, |figures| {
            let home = figures.household.as_ref()?;
            Some([
                shown(home.seconds_to_yield, |seconds| format!("{seconds:.1} s")),
                shown(home.upload_share, percent),
                shown(home.added_delay_ms.p95, |ms| format!("{ms:.1} ms")),
                shown(home.sharing_before, percent),
                shown(home.sharing_after, percent),
            ])
        });
        let mut targets = Table::new(["Run", "Figure", "Target", "Measured", "Verdict"]);
        for Verdict { run, figure, target, measured, met } in &self.targets {
            let measured = shown(*measured, |value| ((value * 1e3).round() / 1e3).to_string());
            targets.row([
                run.as_str(),
                figure,
                target,
                &measured,
                if *met { "met" } else { "MISSED" },
            ]);
        }
        let all = [
            ("Traffic", traffic),
            ("Preload, off the peak", preload),
            ("Viewing", viewing),
            ("Household", household),
            ("Targets", targets),
        ];
        all.into_iter().filter(|(_, table)| !table.rows.is_empty()).collect()
    }

    fn report(&self) -> Result<Report> {
        let mut report = Report::new(&format!("Hearth testbed: {}", self.scenario));
        report.text(self.description).text(&self.conditions());
        for (heading, table) in self.tables() {
            report.heading(heading).table(&table);
        }
        if !self.study.base.thetas.is_empty() {
            self.plot_sweep(report.heading("The threshold θ"))?;
        }
        self.plot_comparison(report.heading("The runs side by side"))?;
        if self.runs.len() <= MOST_TIMELINES {
            self.plot_isp_rates(&mut report)?;
            for run in self.runs {
                plot_timeline(report.heading(&format!("Over time: {}", run.name)), run)?;
            }
        }
        report.heading("Scenario").code(&self.study.text);
        if !self.set.is_empty() {
            report.text("Changed on the command line:").code(&self.set.join("\n"));
        }
        Ok(report)
    }

    fn plot_sweep(&self, report: &mut Report) -> Result<()> {
        let thetas: Vec<String> = self.study.base.thetas.iter().map(ToString::to_string).collect();
        report.text(&format!(
            "Each line passes through θ = {}. QoE is bad for a viewer who stalls, or whose video arrives at less than twice its bitrate.",
            thetas.join(", ")
        ));
        let x_label = "% of bytes from the ISP cache and the origin";
        let mut plot =
            LinePlot::new("ISP share against bad QoE", x_label, "% of viewers with bad QoE");
        for variant in self.study.variants() {
            let figures =
                self.runs.iter().filter(|run| run.variant == variant).map(|run| &run.figures);
            let point = |figures: &Figures| {
                (
                    (figures.share.isp + figures.share.origin) * 100.0,
                    (1.0 - figures.good_qoe) * 100.0,
                )
            };
            plot = plot.line(variant, figures.map(point));
        }
        report.lines(&plot).map(drop)
    }

    fn plot_isp_rates(&self, report: &mut Report) -> Result<()> {
        let title = format!("The ISP node's rate to homes, over {WINDOW} s");
        let mut plot = LinePlot::new(&title, "seconds", "Mbit/s");
        for run in self.runs {
            let rates = isp_rates(&run.timeline).map(|(seconds, rate)| (seconds, rate / 1e6));
            plot = plot.line(&run.name, rates);
        }
        report.lines(&plot).map(drop)
    }

    fn plot_comparison(&self, report: &mut Report) -> Result<()> {
        let mut bars = |title, unit, parts: &[&str], values: fn(&Figures) -> Vec<f64>| {
            let add = |plot: BarPlot, run: &Outcome| plot.bar(&run.name, values(&run.figures));
            report.bars(&self.runs.iter().fold(BarPlot::new(title, unit, parts), add)).map(drop)
        };
        bars("Bytes by tier", "MB", &TIER_NAMES, |figures| {
            figures.bytes.all().map(|bytes| bytes as f64 / 1e6).to_vec()
        })?;
        bars("Stalls", "stalls of all viewers", &[""], |figures| vec![figures.stalls as f64])?;
        bars("Start-up delay", "ms", &["Median", "Up to the 95th percentile"], |figures| {
            let [median, p95] =
                [figures.startup_ms.median, figures.startup_ms.p95].map(Option::unwrap_or_default);
            vec![median, p95 - median]
        })?;
        bars("Mean bitrate", "Mbit/s", &[""], |figures| vec![figures.mean_bitrate / 1e6])
    }
}

fn plot_timeline(report: &mut Report, run: &Outcome) -> Result<()> {
    let mut plot = LinePlot::new("Delivery by tier", "seconds", "Mbit/s");
    for (tier, name) in TIER_NAMES.into_iter().enumerate() {
        let points = run.timeline.iter().enumerate().skip(1).map(|(index, now)| {
            let then = run.timeline[index.saturating_sub(WINDOW)];
            (
                now.seconds,
                (now.bytes - then.bytes).all()[tier] as f64 * 8e-6 / (now.seconds - then.seconds),
            )
        });
        plot = plot.line(name, points);
    }
    report.lines(&plot)?;
    if let Some(trace) = &run.household {
        let in_percent = |&(time, share): &(f64, f64)| (time, share * 100.0);
        let line = LinePlot::new("Who has the home's uplink", "seconds", "% of the line")
            .line("Household upload", trace.upload_share.iter().map(in_percent))
            .line("Sharing", trace.sharing_share.iter().map(in_percent));
        let delay = LinePlot::new("Round trip from the home to the ISP", "seconds", "ms");
        report.lines(&line)?.lines(&delay.line("", trace.round_trip_ms.iter().copied()))?;
    }
    Ok(())
}

fn shown<T>(value: Option<T>, format: impl Fn(T) -> String) -> String {
    value.map_or_else(|| "-".to_owned(), format)
}
