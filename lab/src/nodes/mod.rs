//! The testbed's studies of several ISP nodes.

mod fleet;
mod site;
mod tree;
mod wires;

use std::path::Path;
use std::process::ExitCode;

use anyhow::{Context, Result};

use crate::command::{Common, INTERRUPTED, print};
use crate::report::Report;
use crate::rig::interrupted;
use crate::settings::from_sets;
use crate::table::Table;

/// The studies, each with what it shows.
pub const STUDIES: [(&str, &str); 3] = [
    (
        "cluster",
        "What three ISP nodes hold, what a fourth moves, and what their faults cost viewers",
    ),
    ("tree", "Planned placement against LFU and LRU, on a shaped tree of seven ISP nodes"),
    ("parents", "Planned weights against the shortest path, with two unequal parents"),
];

/// What a study found.
struct Findings {
    tables: Vec<Table>,
    json: serde_json::Value,
}

/// Runs the study of that name, and writes its results to the folder that `folder` makes.
pub fn run(
    name: &str,
    common: &Common,
    check_only: bool,
    folder: impl FnOnce() -> Result<std::path::PathBuf>,
) -> Result<ExitCode> {
    let study: std::pin::Pin<Box<dyn Future<Output = Result<Findings>>>> = match name {
        "cluster" => Box::pin(site::study(from_sets::<site::Keys>(&common.set)?.checked()?)),
        _ => {
            let shape = if name == "tree" { &tree::BINARY } else { &tree::TWO_PARENTS };
            Box::pin(tree::study(shape, from_sets::<tree::Keys>(&common.set)?.checked()?))
        }
    };
    if check_only {
        return print(if common.json { "[]" } else { "The settings are good." })
            .map(|()| ExitCode::SUCCESS);
    }
    let findings = tokio::runtime::Runtime::new()?.block_on(async {
        tokio::select! {
            () = interrupted()? => anyhow::Ok(None),
            findings = study => findings.map(Some),
        }
    })?;
    let Some(findings) = findings else { return Ok(ExitCode::from(INTERRUPTED)) };
    let (folder, json) = (folder()?, serde_json::to_string_pretty(&findings.json)?);
    save(&folder, name, &findings, &json)?;
    let tables: Vec<_> = findings.tables.iter().map(Table::to_string).collect();
    print(if common.json { json } else { tables.join("\n\n") })?;
    eprintln!("Results and report are in {}", folder.display());
    Ok(ExitCode::SUCCESS)
}

fn save(folder: &Path, name: &str, findings: &Findings, json: &str) -> Result<()> {
    let mut report = Report::new(&format!("Hearth testbed: {name}"));
    STUDIES.iter().filter(|study| study.0 == name).for_each(|study| _ = report.text(study.1));
    findings.tables.iter().for_each(|table| _ = report.table(table));
    report.write(&folder.join("report.html"))?;
    let path = folder.join("results.json");
    std::fs::write(&path, json).with_context(|| format!("cannot write {}", path.display()))
}
