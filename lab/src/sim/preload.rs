//! What preloading gains and costs, against the same run without it.

use anyhow::{Result, ensure};
use hearth_policy::preload::Hours;
use hearth_policy::units::{Rate, Size};
use serde_json::{Value, json};

use super::day::TimeOfDay;
use super::engine::{Accounts, Outcome, Preload};
use super::findings::Findings;
use super::within;
use crate::table::{Table, percent};

/// The node's cap on its fills.
pub(super) const RATE: Rate = Rate::from_bits_per_second(100_000_000);

/// Checks a study's keys.
pub(super) fn settings(share: f64, hours: Hours, rate: Rate, start: TimeOfDay) -> Result<Preload> {
    within("preload_share", share, 0.0, 1.0)?;
    ensure!(rate > Rate::ZERO, "`preload_rate` must be above zero");
    Ok(Preload { share, hours, rate, begins_at: start.seconds() })
}

/// The same demand with preloading and without.
#[derive(Debug, Clone, Copy)]
pub(super) struct Comparison {
    pub with: (Outcome, Accounts),
    pub without: (Outcome, Accounts),
}

impl Comparison {
    fn json(&self) -> Value {
        let ((_, with), (outcome, without)) = (self.with, self.without);
        json!({
            "bytes": with.preloaded,
            "played_bytes": with.played,
            "isp_sent": with.load.isp_sent,
            "isp_peak": with.load.isp_peak,
            "without": {
                "share": outcome.share,
                "good_qoe": outcome.good_qoe,
                "isp_sent": without.load.isp_sent,
                "isp_peak": without.load.isp_peak,
            },
        })
    }
}

/// A run's JSON with its accounts, if it preloaded.
pub(super) fn compared(mut run: Value, comparison: Option<Comparison>) -> Value {
    if let Some(comparison) = comparison {
        run["preload"] = comparison.json();
    }
    run
}

/// Adds the accounts of labelled runs, if there are any.
pub(super) fn describe(findings: &mut Findings, runs: &[(String, Comparison)]) {
    if runs.is_empty() {
        return;
    }
    let mut loads =
        Table::new(["run", "preload", "routers", "good QoE", "ISP sends", "ISP's peak"]);
    let mut bytes = Table::new(["run", "played", "from routers", "from the ISP", "never played"]);
    for (label, Comparison { with, without }) in runs {
        for (name, (outcome, Accounts { load, .. })) in [("off", without), ("on", with)] {
            let shares = [outcome.share.of_routers(), outcome.good_qoe, load.isp_sent].map(percent);
            let peak = Rate::from_bits_per_second(load.isp_peak).to_string();
            loads.row([label.clone(), name.into()].into_iter().chain(shares).chain([peak]));
        }
        let Accounts { played, preloaded: it, .. } = with.1;
        let sizes = [played, it.from_routers, it.from_isp, it.never_played];
        bytes.row([label.clone()].into_iter().chain(sizes.map(|size| Size(size).to_string())));
    }
    findings
        .say("Against the same run without preloading. What the ISP sends includes its fills, and its peak is that of five minutes.")
        .table(&loads)
        .say("The bytes played and preloaded in the whole run, warm-up included.")
        .table(&bytes);
}
