//! The paper's figures 3 to 6, with `topup` beside its `single`.

use anyhow::Result;
use hearth_policy::{Eviction, Policy, Theta};
use serde_json::json;

use super::{Tiers, kbit, labelled, run_all};
use crate::report::LinePlot;
use crate::settings::from_sets;
use crate::sim::engine::{Outcome, TIERS};
use crate::sim::findings::Findings;
use crate::sim::preload::compared;
use crate::table::Table;

/// Mean uplinks in kbit/s.
const UPLINKS: [u64; 8] = [0, 100, 200, 300, 400, 500, 750, 1000];
const X_LABEL: &str = "mean uplink, kbit/s";

/// Runs the sweeps behind the four figures.
pub fn figures(sets: &[String]) -> Result<Findings> {
    let base: Tiers = from_sets(sets)?;
    let single = |theta| (Policy::Single, Eviction::Lru, Theta::Absolute(kbit(theta)));
    let topup = |eviction| (Policy::Topup, eviction, base.theta);
    let curve = |base: &Tiers, (policy, eviction, theta)| {
        UPLINKS.map(|uplink| Tiers {
            policy,
            eviction,
            theta,
            uplink_mean: kbit(uplink),
            uplink_sd: if uplink > 0 { base.uplink_sd } else { kbit(0) },
            ..base.clone()
        })
    };
    // The paper draws figure 3 with larger routers and steeper popularity than the others.
    let third = Tiers { router_items: 4, alpha: 0.99, ..base.clone() };
    let later_rules = [
        single(0),
        single(250),
        single(500),
        single(750),
        topup(Eviction::Lru),
        topup(Eviction::Spread),
    ];
    let curves =
        [single(500), topup(Eviction::Spread)].map(|rules| curve(&third, rules)).into_iter();
    let runs: Vec<Tiers> =
        curves.chain(later_rules.map(|rules| curve(&base, rules))).flatten().collect();
    let (outcomes, comparisons) = run_all(&runs)?;
    let name = |run: &Tiers| format!("{}, {}, θ = {}", run.policy, run.eviction, run.theta);
    let curves: Vec<(String, &[Outcome])> =
        runs.iter().step_by(UPLINKS.len()).map(name).zip(outcomes.chunks(UPLINKS.len())).collect();
    let (third_curves, later_curves) = curves.split_at(2);

    let mut findings = Findings::new("QoE against the ISP's share", &base)?;
    let uplinks = || UPLINKS.iter().map(|&uplink| uplink as f64);
    for (name, outcomes) in third_curves {
        let mut plot = LinePlot::new(
            &format!("Figure 3. Requests by tier: {name}"),
            X_LABEL,
            "share of requests",
        );
        for (tier, name) in TIERS.iter().enumerate() {
            plot = plot.line(
                name,
                uplinks().zip(outcomes.iter().map(|outcome| outcome.share.values()[tier])),
            );
        }
        findings.report.lines(&plot)?;
    }
    let mut isp = LinePlot::new("Figure 4. The ISP cache's contribution", X_LABEL, "ISP share");
    let mut qoe = LinePlot::new("Figure 5. Requests with good QoE", X_LABEL, "share with good QoE");
    let mut trade_off = LinePlot::new(
        "Figure 6. The trade-off, a point for each uplink",
        "share with bad QoE",
        "ISP share",
    );
    for (name, outcomes) in later_curves {
        isp = isp.line(name, uplinks().zip(outcomes.iter().map(|outcome| outcome.share.isp)));
        qoe = qoe.line(name, uplinks().zip(outcomes.iter().map(|outcome| outcome.good_qoe)));
        trade_off = trade_off
            .line(name, outcomes.iter().map(|outcome| (1.0 - outcome.good_qoe, outcome.share.isp)));
    }
    findings.report.lines(&isp)?.lines(&qoe)?.lines(&trade_off)?;

    let mut table = Table::new(["figures", "rules", "uplink"].iter().chain(&Outcome::COLUMNS));
    let mut entries = Vec::new();
    for (index, (run, outcome)) in runs.iter().zip(&outcomes).enumerate() {
        let figures = if index < third_curves.len() * UPLINKS.len() { "3" } else { "4-6" };
        table.row(
            [figures.into(), name(run), run.uplink_mean.to_string()]
                .into_iter()
                .chain(outcome.cells()),
        );
        let Tiers { policy, eviction, theta, uplink_mean, router_items, alpha, .. } = run;
        let set = json!({
            "policy": policy, "eviction": eviction, "theta": theta,
            "uplink_mean": uplink_mean, "router_items": router_items, "alpha": alpha,
        });
        entries.push(compared(labelled(outcome, set), comparisons[index]));
    }
    findings.table(&table).json = json!({ "runs": entries });
    Ok(findings)
}
