//! The body that Prometheus scrapes.

use std::fmt::Write;

/// Prometheus's text format. Names get the prefix `hearth_`, and those ending in `_total` are counters.
#[derive(Debug, Default)]
pub struct Metrics(String);

impl Metrics {
    /// Adds a metric with one value.
    pub fn add(&mut self, name: &'static str, help: &'static str, value: u64) {
        self.describe(name, help);
        let _ = writeln!(self.0, "hearth_{name} {value}");
    }

    /// Adds a metric with a value for each of some fixed labels.
    pub fn labelled(
        &mut self,
        name: &'static str,
        help: &'static str,
        label: &'static str,
        values: &[(&'static str, u64)],
    ) {
        self.describe(name, help);
        for (which, value) in values {
            let _ = writeln!(self.0, "hearth_{name}{{{label}=\"{which}\"}} {value}");
        }
    }

    /// The body of `/metrics`.
    pub fn into_text(self) -> String {
        self.0
    }

    fn describe(&mut self, name: &str, help: &str) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        let _ = writeln!(self.0, "# HELP hearth_{name} {help}.\n# TYPE hearth_{name} {kind}");
    }
}
