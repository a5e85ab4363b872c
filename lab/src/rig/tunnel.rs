//! A line in user space, for kernels without netem: two TUN devices and a thread between them.

use std::collections::VecDeque;
use std::sync::{Arc, OnceLock, Weak};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use fastrand::Rng;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use tun_rs::{DeviceBuilder, SyncDevice};

use super::{Line, Namespace};

/// Packets on their way in one direction: 100 ms at 2 Gbit/s.
pub(super) const IN_FLIGHT: usize = 16_384;

/// Packets read from one device before the due ones are sent.
const BATCH: usize = 64;

/// How soon an idle thread notices that its tunnel has been dropped.
const IDLE_POLL: Duration = Duration::from_millis(200);

/// Carries packets until it is dropped.
pub(super) struct Tunnel(Arc<OnceLock<Line>>);

impl Tunnel {
    /// Makes a device of the given name in each namespace, and joins them.
    pub fn new(ends: [(&Namespace, &str); 2], seed: u64) -> Result<Self> {
        let [near, far] = ends.map(|(namespace, name)| {
            let builder = || DeviceBuilder::new().name(name).inherit_enable_state();
            let device = namespace.run(|| builder().build_sync())?;
            device.set_nonblocking(true).map(|()| device)
        });
        let devices = near.and_then(|near| Ok([near, far?]));
        let devices = devices.context("delay needs netem, or access to /dev/net/tun")?;
        let line = Arc::default();
        let shared = Arc::downgrade(&line);
        std::thread::Builder::new().spawn(move || carry(&devices, &shared, seed))?;
        Ok(Self(line))
    }

    /// From now on it treats packets as `line` does.
    pub fn impair(&self, line: Line) {
        self.0.get_or_init(|| line);
    }
}

fn carry(devices: &[SyncDevice; 2], line: &Weak<OnceLock<Line>>, seed: u64) {
    // A wire does not wait for the processor. On Linux this holds for the one thread.
    let _ = rustix::process::setpriority_process(None, -15);
    let (mut rng, mut packet) = (Rng::with_seed(seed), [0; 2048]);
    let mut queues: [VecDeque<(Instant, Vec<u8>)>; 2] = Default::default();
    while let Some(line) = line.upgrade().map(|line| line.get().copied().unwrap_or_default()) {
        for (from, queue) in queues.iter_mut().enumerate() {
            for _ in 0..BATCH {
                let Ok(length) = devices[from].recv(&mut packet) else { break };
                if let Some(delay) = line.draw(&mut rng).filter(|_| queue.len() < IN_FLIGHT) {
                    queue.push_back((Instant::now() + delay, packet[..length].to_vec()));
                }
            }
            // Only the first is looked at, so none overtakes another.
            while let Some((due, packet)) = queue.front()
                && *due <= Instant::now()
            {
                let _ = devices[1 - from].send(packet);
                queue.pop_front();
            }
        }
        let next = queues.iter().filter_map(|queue| Some(queue.front()?.0)).min();
        let wait = next.map_or(IDLE_POLL, |due| due.saturating_duration_since(Instant::now()));
        let mut readable = devices.each_ref().map(|device| PollFd::new(device, PollFlags::IN));
        let _ = poll(&mut readable, Timespec::try_from(wait.min(IDLE_POLL)).ok().as_ref());
    }
}
