//! A study's result in its three forms: text, JSON and a report.

use std::path::PathBuf;

use anyhow::Result;
use serde::Serialize;
use serde_json::Value;

use crate::command::{Common, print};
use crate::report::Report;
use crate::table::Table;

/// The flags of every study.
#[derive(clap::Args)]
pub struct Output {
    #[command(flatten)]
    common: Common,
    /// Where to write the HTML report [default: hearth-NAME.html]
    #[arg(long, value_name = "FILE")]
    report: Option<PathBuf>,
    /// Write no report
    #[arg(long, conflicts_with = "report")]
    no_report: bool,
}

impl Output {
    /// Runs `study` on the `--set` arguments, prints its result and writes its report.
    pub fn show(
        &self,
        name: &str,
        study: impl FnOnce(&[String]) -> Result<Findings>,
    ) -> Result<()> {
        let Findings { json, text, mut report, settings } = study(&self.common.set)?;
        if self.common.json { print(format_args!("{json:#}")) } else { print(text.join("\n\n")) }?;
        if self.no_report {
            return Ok(());
        }
        let path = self.report.clone().unwrap_or_else(|| format!("hearth-{name}.html").into());
        match report.heading("Settings").code(&settings).write(&path) {
            Ok(()) => eprintln!("Report: {}", path.display()),
            Err(error) if self.report.is_some() => return Err(error),
            // The result is out, and nobody asked for this place.
            Err(error) => eprintln!("hearth: {error:#}; --report names another place"),
        }
        Ok(())
    }
}

/// What a study found. Sentences and tables go to both the terminal and the report.
pub struct Findings {
    /// What `--json` prints.
    pub json: Value,
    /// The report, for what only it shows.
    pub report: Report,
    text: Vec<String>,
    settings: String,
}

impl Findings {
    /// Findings with nothing in them but the settings used.
    pub fn new(title: &str, settings: &impl Serialize) -> Result<Self> {
        Ok(Self {
            json: Value::Null,
            report: Report::new(title),
            text: Vec::new(),
            settings: toml::to_string(settings)?,
        })
    }

    /// Adds a paragraph.
    pub fn say(&mut self, text: impl AsRef<str>) -> &mut Self {
        self.report.text(text.as_ref());
        self.text.push(text.as_ref().to_owned());
        self
    }

    /// Adds a table.
    pub fn table(&mut self, table: &Table) -> &mut Self {
        self.report.table(table);
        self.text.push(table.to_string());
        self
    }
}
