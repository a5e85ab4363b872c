//! Network namespaces without names.
//!
//! One lasts only while a handle, a socket or a process refers to it. So there is nothing to clean
//! up and nothing to collide with, however this process ends.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::process::{Command, Stdio};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};

/// A network namespace. The default is the one that this process runs in.
#[derive(Clone, Debug, Default)]
pub struct Namespace(Option<Arc<File>>);

impl Namespace {
    /// A new namespace with only its loopback interface. Needs root.
    pub fn create() -> Result<Self> {
        let file = on_new_thread(kernel::enter_new).context("cannot make a network namespace")?;
        let namespace = Self(Some(Arc::new(file)));
        namespace.batch("ip", "link set lo up")?;
        Ok(namespace)
    }

    /// Runs `work` inside. The sockets that it makes and the processes that it starts stay there.
    pub fn run<T: Send>(&self, work: impl FnOnce() -> io::Result<T> + Send) -> io::Result<T> {
        match &self.0 {
            Some(file) => on_new_thread(|| kernel::enter(file).and_then(|()| work())),
            None => work(),
        }
    }

    /// Feeds `commands`, one a line, to `ip` or `tc`. Refuses to touch the machine's own network.
    pub fn batch(&self, program: &str, commands: &str) -> Result<()> {
        ensure!(self.0.is_some(), "{program} may only change a namespace made for the purpose");
        let mut command = Command::new(program);
        command.args(["-batch", "-"]).stdin(Stdio::piped()).stdout(Stdio::null());
        let mut child = self
            .run(|| command.stderr(Stdio::piped()).spawn())
            .with_context(|| format!("cannot run {program}; install iproute2"))?;
        let written = child.stdin.take().map(|mut stdin| writeln!(stdin, "{commands}"));
        let output = child.wait_with_output()?;
        let complaint = String::from_utf8_lossy(&output.stderr);
        ensure!(output.status.success(), "{program} failed: {}\n{commands}", complaint.trim());
        Ok(written.transpose().map(drop)?)
    }

    /// What to write after `netns` in an `ip link` command.
    pub fn path(&self) -> String {
        let pid = std::process::id();
        match &self.0 {
            Some(file) => format!("/proc/{pid}/fd/{}", file.as_raw_fd()),
            None => format!("/proc/{pid}/ns/net"),
        }
    }
}

/// A namespace is a property of a thread, so entering one takes a thread that is not used again.
fn on_new_thread<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    std::thread::scope(|scope| scope.spawn(work).join())
        .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

#[cfg(target_os = "linux")]
mod kernel {
    use std::fs::File;
    use std::io;
    use std::os::fd::AsFd;

    use rustix::thread::{self, LinkNameSpaceType, UnshareFlags};

    pub fn enter_new() -> io::Result<File> {
        #[allow(deprecated, reason = "only unsharing the descriptor table is unsound")]
        thread::unshare(UnshareFlags::NEWNET)?;
        File::open("/proc/thread-self/ns/net")
    }

    pub fn enter(file: &File) -> io::Result<()> {
        Ok(thread::move_into_link_name_space(file.as_fd(), Some(LinkNameSpaceType::Network))?)
    }
}

#[cfg(not(target_os = "linux"))]
mod kernel {
    use std::fs::File;
    use std::io;

    pub fn enter_new() -> io::Result<File> {
        Err(io::ErrorKind::Unsupported.into())
    }

    pub fn enter(_: &File) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }
}
