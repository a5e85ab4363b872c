//! `hearth sim` and `hearth plan`, run as a user runs them.

mod logs;
mod node_log;
mod optimisers;
mod plan;
mod preload;
mod scenario;
mod tiers;
mod topologies;

use std::path::PathBuf;
use std::process::{Command, Output};

use serde_json::Value;

/// A folder to run `hearth` in.
struct Desk(tempfile::TempDir);

impl Desk {
    fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    fn write(&self, name: &str, content: impl AsRef<[u8]>) -> &Self {
        std::fs::write(self.0.path().join(name), content).unwrap();
        self
    }

    fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.0.path().join(name)).unwrap()
    }

    /// Runs a command line in which every word with `=` is a setting.
    fn run(&self, line: &str) -> Output {
        let mut command = Command::new(env!("CARGO_BIN_EXE_hearth"));
        for word in line.split_whitespace() {
            command.args(word.contains('=').then_some("--set")).arg(word);
        }
        command.current_dir(self.0.path()).output().unwrap()
    }

    fn text(&self, line: &str) -> String {
        let output = self.run(line);
        assert!(output.status.success(), "{line}: {}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap()
    }

    fn json(&self, line: &str) -> Value {
        serde_json::from_str(&self.text(&format!("{line} --json"))).unwrap()
    }

    fn refuses(&self, line: &str, expected: &str) {
        let output = self.run(line);
        let message = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.code() == Some(1) && message.contains(expected), "{line}: {message}");
    }
}

/// The number at a path like `share/isp`.
fn figure(json: &Value, path: &str) -> f64 {
    json.pointer(&format!("/{path}"))
        .and_then(Value::as_f64)
        .unwrap_or_else(|| panic!("no {path} in {json}"))
}

#[track_caller]
fn assert_near(json: &Value, path: &str, expected: f64, tolerance: f64) {
    let found = figure(json, path);
    assert!((found - expected).abs() <= tolerance, "{path} is {found}, not {expected}");
}

fn corpus() -> Option<PathBuf> {
    let folder = std::env::var_os("HEARTH_CORPUS").map(PathBuf::from);
    if folder.is_none() {
        // Past the test harness's capture, so that the omission shows.
        let _ = std::io::Write::write_all(
            &mut std::io::stderr(),
            b"HEARTH_CORPUS is unset: no public data is read\n",
        );
    }
    folder
}
