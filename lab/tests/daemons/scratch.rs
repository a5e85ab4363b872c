//! Runs the `hearth` program in a scratch folder, and watches what it leaves behind.

use std::io::BufReader;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, ChildStdout, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use hearth_lab::rig::Signal;
use rustix::process::{Pid, kill_process_group};
use serde_json::Value;
use tempfile::TempDir;

/// A working folder for `hearth`, with a temporary folder of its own inside.
pub struct Scratch(TempDir);

impl Scratch {
    pub fn new() -> Self {
        let scratch = Self(TempDir::new().unwrap());
        std::fs::create_dir(scratch.path("tmp")).unwrap();
        scratch
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// `hearth` with these arguments, which are split at spaces.
    fn hearth(&self, args: &str) -> Command {
        let program = env!("CARGO_BIN_EXE_hearth");
        let mut command = Command::new(program);
        if args.starts_with("testbed") && !rustix::process::geteuid().is_root() {
            // Root in a user namespace is enough for shaped links.
            command = Command::new("unshare");
            command.args(["--map-root-user", program]);
        }
        command.args(args.split_whitespace()).current_dir(&self.0).env("TMPDIR", self.path("tmp"));
        command
    }

    /// The JSON of a run that must succeed.
    pub fn json(&self, args: &str) -> Value {
        let output = self.hearth(args).arg("--json").output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        self.assert_tidy();
        serde_json::from_slice(&output.stdout).unwrap()
    }

    /// The complaint of a run that must fail.
    pub fn complaint(&self, args: &str) -> String {
        let output = self.hearth(args).output().unwrap();
        assert!(!output.status.success());
        self.assert_tidy();
        String::from_utf8_lossy(&output.stderr).into_owned()
    }

    /// Starts a run as a shell would, in a process group of its own.
    pub fn start(&self, args: &str) -> Job {
        let mut child = self.hearth(args).stdout(Stdio::piped()).process_group(0).spawn().unwrap();
        Job { stdout: BufReader::new(child.stdout.take().unwrap()), child }
    }

    /// The `/proc` folders of the daemons whose configs are in here.
    pub fn daemons(&self) -> Vec<PathBuf> {
        let ours = |process: &Path| {
            let arguments = std::fs::read_to_string(process.join("cmdline")).unwrap_or_default();
            arguments.contains(&format!("\0run\0--config\0{}", self.path("tmp").display()))
        };
        let processes = std::fs::read_dir("/proc").unwrap().flatten().map(|entry| entry.path());
        processes.filter(|process| ours(process)).collect()
    }

    pub fn assert_tidy(&self) {
        assert_eq!(self.daemons(), Vec::<PathBuf>::new());
        assert_eq!(std::fs::read_dir(self.path("tmp")).unwrap().count(), 0);
    }
}

/// A run in the background, which is killed if the test fails.
pub struct Job {
    child: Child,
    pub stdout: BufReader<ChildStdout>,
}

impl Job {
    /// Signals the whole job, as Ctrl-C does, and waits for its end.
    pub fn end(&mut self, signal: Signal) -> ExitStatus {
        kill_process_group(Pid::from_child(&self.child), signal).unwrap();
        wait_until("hearth ends", || self.child.try_wait().unwrap().is_some());
        self.child.wait().unwrap()
    }
}

impl Drop for Job {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let began = Instant::now();
    while !condition() {
        assert!(began.elapsed() < Duration::from_secs(90), "waited in vain until {what}");
        std::thread::sleep(Duration::from_millis(50));
    }
}

pub fn number(value: &Value) -> f64 {
    value.as_f64().unwrap_or_else(|| panic!("{value} is not a number"))
}
