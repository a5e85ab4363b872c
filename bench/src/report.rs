//! Figures, and how they stand to their targets.

use hearth_lab::table::Table;
use serde::Serialize;

#[derive(Debug, Clone, Copy, Serialize)]
#[serde(rename_all = "snake_case")]
enum Target {
    AtLeast(f64),
    AtMost(f64),
}

#[derive(Debug, Serialize)]
pub struct Figure {
    measure: String,
    name: String,
    value: f64,
    unit: &'static str,
    target: Option<Target>,
    met: Option<bool>,
}

impl Figure {
    pub fn new(name: impl Into<String>, value: f64, unit: &'static str) -> Self {
        Self { measure: String::new(), name: name.into(), value, unit, target: None, met: None }
    }

    pub fn mebibytes(name: impl Into<String>, bytes: u64) -> Self {
        Self::new(name, bytes as f64 / f64::from(1 << 20), "MiB")
    }

    pub fn at_least(self, least: f64) -> Self {
        Self { target: Some(Target::AtLeast(least)), met: Some(self.value >= least), ..self }
    }

    pub fn at_most(self, most: f64) -> Self {
        Self { target: Some(Target::AtMost(most)), met: Some(self.value <= most), ..self }
    }
}

#[derive(Debug, Default, Serialize)]
pub struct Report {
    figures: Vec<Figure>,
}

impl Report {
    pub fn add(&mut self, measure: &str, figures: Vec<Figure>) {
        let named = |figure| Figure { measure: measure.to_owned(), ..figure };
        self.figures.extend(figures.into_iter().map(named));
    }

    pub fn table(&self) -> Table {
        let mut table = Table::new(["measure", "figure", "value", "unit", "target", ""]);
        for Figure { measure, name, value, unit, target, met } in &self.figures {
            let decimals = [100.0, 10.0, 0.1].iter().filter(|step| value.abs() < **step).count();
            let target = target.map(|target| match target {
                Target::AtLeast(least) => format!("≥ {least}"),
                Target::AtMost(most) => format!("≤ {most}"),
            });
            let verdict = met.map_or("", |met| if met { "met" } else { "MISSED" });
            let value = format!("{value:.decimals$}");
            table.row([measure, name, &value, *unit, &target.unwrap_or_default(), verdict]);
        }
        table
    }
}

/// Not a number if there are no values, which then meets no target.
pub fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values: Vec<_> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    match values.len() {
        0 => f64::NAN,
        count => values[(count - 1) / 2].midpoint(values[count / 2]),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_figure_is_judged_by_its_median_and_nothing_measured_misses() {
        let met = |values: &[f64]| Figure::new("", median(values.to_vec()), "").at_most(2.5).met;
        assert_eq!(met(&[90.0, 1.0, 2.0, 3.0]), Some(true));
        assert_eq!(met(&[3.0, 1.0, 4.0]), Some(false));
        assert_eq!(met(&[]), Some(false));
    }
}
