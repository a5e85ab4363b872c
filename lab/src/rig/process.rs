//! Child processes that never outlive this one.

use std::ffi::OsString;
use std::fs::File;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Output, Stdio};

use anyhow::{Context, Result, ensure};
use rustix::process::{Pid, Signal, kill_process, kill_process_group};
use tokio::signal::unix::{SignalKind, signal};

use super::Namespace;

/// Leads the child's process group, and kills the group when its input closes. The kernel closes
/// that pipe however this process ends, SIGKILL included.
const GUARD: &str = "trap '' HUP INT TERM; read -r _; kill -s KILL 0";

/// How to start a program: its path, leading arguments, environment and network namespace.
#[derive(Clone, Debug)]
pub struct Launcher {
    program: PathBuf,
    args: Vec<OsString>,
    env: Vec<(OsString, OsString)>,
    pub(super) namespace: Namespace,
}

impl Launcher {
    /// Starts `program` as it is.
    pub fn new(program: impl Into<PathBuf>) -> Self {
        let namespace = Namespace::default();
        Self { program: program.into(), args: Vec::new(), env: Vec::new(), namespace }
    }

    /// Starts a subcommand of the running program.
    pub fn subcommand(name: &str) -> Result<Self> {
        // Once a rebuild has replaced the file, only this link leads to the running program.
        let link = || PathBuf::from(format!("/proc/{}/exe", std::process::id()));
        let program =
            Some(std::env::current_exe()?).filter(|path| path.exists()).unwrap_or_else(link);
        Ok(Self::new(program).arg(name))
    }

    /// Adds a leading argument.
    pub fn arg(mut self, arg: impl Into<OsString>) -> Self {
        self.args.push(arg.into());
        self
    }

    /// Sets an environment variable.
    pub fn env(mut self, name: impl Into<OsString>, value: impl Into<OsString>) -> Self {
        self.env.push((name.into(), value.into()));
        self
    }

    /// Starts the program inside `namespace`.
    pub fn inside(self, namespace: &Namespace) -> Self {
        Self { namespace: namespace.clone(), ..self }
    }

    /// Runs the program to its end and returns what it printed.
    pub fn output(&self) -> Result<Output> {
        let mut command = self.command();
        self.namespace.run(|| command.output()).with_context(|| self.failure())
    }

    /// Starts the program, with its output appended to `log`.
    pub fn spawn(&self, log: &Path) -> Result<Process> {
        let log = (File::options().create(true).append(true).open(log))
            .with_context(|| format!("cannot write {}", log.display()))?;
        let mut guard = Command::new("/bin/sh")
            .args(["-c", GUARD])
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .process_group(0)
            .spawn()
            .context("cannot run /bin/sh")?;
        let mut command = self.command();
        command.process_group(Pid::from_child(&guard).as_raw_nonzero().get());
        let spawn = || command.stdout(log.try_clone()?).stderr(log).spawn();
        match self.namespace.run(spawn) {
            Ok(child) => Ok(Process { child, guard }),
            Err(error) => {
                guard.wait()?;
                Err(error).with_context(|| self.failure())
            }
        }
    }

    fn command(&self) -> Command {
        let mut command = Command::new(&self.program);
        command.args(&self.args).envs(self.env.iter().cloned()).stdin(Stdio::null());
        command
    }

    fn failure(&self) -> String {
        format!("cannot run {}", self.program.display())
    }
}

/// A running program. Dropping this kills it and whatever it started.
#[derive(Debug)]
pub struct Process {
    child: Child,
    guard: Child,
}

impl Process {
    /// The process id.
    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// How it ended, if it has.
    pub fn exit_status(&mut self) -> Option<ExitStatus> {
        self.child.try_wait().ok().flatten()
    }

    /// Sends a signal.
    pub fn signal(&mut self, signal: Signal) -> Result<()> {
        // The id of a process that has been waited for may be another's by now.
        ensure!(self.exit_status().is_none(), "process {} has ended", self.id());
        Ok(kill_process(Pid::from_child(&self.child), signal)?)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = kill_process_group(Pid::from_child(&self.guard), Signal::KILL);
        let _ = self.child.wait();
        let _ = self.guard.wait();
    }
}

/// Catches Ctrl-C, SIGTERM and SIGHUP from now on. The future ends at the first of them.
pub fn interrupted() -> Result<impl Future<Output = ()>> {
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    let mut hangup = signal(SignalKind::hangup())?;
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
            _ = hangup.recv() => {}
        }
    })
}

#[cfg(test)]
mod tests {
    use std::os::unix::process::ExitStatusExt;

    use super::*;

    #[test]
    fn a_frozen_child_dies_when_its_parent_lets_go_of_the_pipe() {
        let log = tempfile::NamedTempFile::new().unwrap();
        let mut process = Launcher::new("sleep").arg("60").spawn(log.path()).unwrap();
        process.signal(Signal::STOP).unwrap();
        drop(process.guard.stdin.take());
        assert_eq!(process.child.wait().unwrap().signal(), Some(Signal::KILL.as_raw()));
        assert!(process.signal(Signal::CONT).is_err());
    }
}
