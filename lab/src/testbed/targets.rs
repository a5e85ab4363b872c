//! What a scenario expects of its figures, and whether they came out so.

use anyhow::{Result, ensure};
use serde::Serialize;
use serde_json::Value;

use super::figures::{Figures, Outcome};
use super::scenario::{Target, not_among};

/// One target held against one run.
#[derive(Clone, Debug, Serialize)]
pub struct Verdict {
    pub run: String,
    pub figure: String,
    pub target: String,
    /// Missing if the run did not yield it, which is a miss.
    pub measured: Option<f64>,
    pub met: bool,
}

impl Target {
    /// Refuses a target that names an unknown figure or variant, or sets no bound.
    pub fn check(&self, variants: &[&str]) -> Result<()> {
        let (household, preload) = (Some(Default::default()), Some(Default::default()));
        let all = Figures { household, preload, ..Figures::default() };
        let figures = flatten(&all);
        if !figures.iter().any(|(name, _)| *name == self.figure) {
            return Err(not_among(
                "figure",
                &self.figure,
                figures.iter().map(|(name, _)| name.as_str()),
            ));
        }
        for name in [&self.variant, &self.over, &self.minus].into_iter().flatten() {
            if !variants.contains(&name.as_str()) {
                return Err(not_among("variant", name, variants.iter().copied()));
            }
        }
        let figure = &self.figure;
        ensure!(
            self.at_least.or(self.at_most).is_some(),
            "the target for `{figure}` needs `at_least` or `at_most`"
        );
        ensure!(
            self.over.is_none() || self.minus.is_none(),
            "the target for `{figure}` has both `over` and `minus`"
        );
        Ok(())
    }

    /// A verdict for each run that it applies to and whose baseline was run too.
    pub fn judge(&self, outcomes: &[Outcome]) -> Vec<Verdict> {
        let read = |outcome: &Outcome| {
            flatten(&outcome.figures).into_iter().find(|(name, _)| *name == self.figure)?.1
        };
        let verdict = |outcome: &Outcome| {
            let (mut figure, mut measured) = (self.figure.clone(), read(outcome));
            if let Some(name) = self.over.as_ref().or(self.minus.as_ref()) {
                let baseline = outcomes
                    .iter()
                    .find(|other| other.variant == *name && other.theta == outcome.theta);
                let baseline = baseline.filter(|_| outcome.variant != *name)?;
                let divide = self.over.is_some();
                figure += &format!(" {} {name}", if divide { "over" } else { "minus" });
                measured = measured
                    .zip(read(baseline))
                    .map(|(own, other)| if divide { own / other } else { own - other });
            }
            let measured = measured.filter(|value| value.is_finite());
            let allowed = self.at_least.unwrap_or(f64::MIN)..=self.at_most.unwrap_or(f64::MAX);
            let bounds = [
                self.at_least.map(|low| format!("at least {low}")),
                self.at_most.map(|high| format!("at most {high}")),
            ];
            let target = bounds.into_iter().flatten().collect::<Vec<_>>().join(", ");
            let met = measured.is_some_and(|value| allowed.contains(&value));
            Some(Verdict { run: outcome.name.clone(), figure, target, measured, met })
        };
        let applies =
            |outcome: &&Outcome| self.variant.as_ref().is_none_or(|name| *name == outcome.variant);
        outcomes.iter().filter(applies).filter_map(verdict).collect()
    }
}

/// Every figure under its dotted name in the JSON.
fn flatten(figures: &Figures) -> Vec<(String, Option<f64>)> {
    fn leaves(prefix: &str, value: &Value) -> Vec<(String, Option<f64>)> {
        match value.as_object() {
            Some(fields) => fields
                .iter()
                .flat_map(|(name, field)| leaves(&format!("{prefix}{name}."), field))
                .collect(),
            None => vec![(prefix.trim_end_matches('.').to_owned(), value.as_f64())],
        }
    }
    leaves("", &serde_json::to_value(figures).unwrap_or_default())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn judge(target: &str) -> Vec<(Option<f64>, bool)> {
        let outcomes = [("a", 40), ("b", 100)].map(|(name, isp_sent)| Outcome {
            variant: name.to_owned(),
            figures: Figures { isp_sent, ..Figures::default() },
            ..Outcome::default()
        });
        let target: Target = toml::from_str(&target.replace(", ", "\n")).unwrap();
        target.judge(&outcomes).iter().map(|verdict| (verdict.measured, verdict.met)).collect()
    }

    #[test]
    fn targets_bound_a_figure_a_ratio_or_a_difference() {
        assert_eq!(
            judge("figure = 'isp_sent', at_most = 40"),
            [(Some(40.0), true), (Some(100.0), false)]
        );
        assert_eq!(judge("figure = 'isp_sent', over = 'b', at_least = 0.5"), [(Some(0.4), false)]);
        assert_eq!(
            judge("figure = 'isp_sent', variant = 'a', minus = 'b', at_most = 0"),
            [(Some(-60.0), true)]
        );
    }

    #[test]
    fn a_figure_that_was_not_measured_is_a_miss() {
        assert_eq!(
            judge("figure = 'household.seconds_to_yield', variant = 'a', at_most = 3"),
            [(None, false)]
        );
        assert_eq!(judge("figure = 'stalls', over = 'b', at_most = 1"), [(None, false)]);
    }
}
