//! Progress on standard error: a bar on a terminal, and an occasional line anywhere else.

use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressStyle};

/// Often enough that a log shows life, seldom enough that it stays readable.
const LINE_INTERVAL: Duration = Duration::from_secs(10);

/// The progress of one piece of work. Threads may share it; the bar goes when it is dropped.
pub struct Progress {
    bar: ProgressBar,
    last_line: Mutex<Instant>,
}

impl Progress {
    /// Starts work of `total` steps.
    pub fn new(label: impl Into<String>, total: u64) -> Self {
        let style = ProgressStyle::with_template("{prefix} [{bar:24}] {percent:>3}% {wide_msg}")
            .expect("the template is valid")
            .progress_chars("=> ");
        let bar = ProgressBar::new(total).with_style(style).with_prefix(label.into());
        bar.tick();
        Self { bar, last_line: Mutex::new(Instant::now()) }
    }

    /// Counts `steps` more as done. It reads the clock, so a hot loop should count in batches.
    pub fn advance(&self, steps: u64) {
        self.bar.inc(steps);
        self.line_if_due();
    }

    /// Sets how many steps are done.
    pub fn set(&self, done: u64) {
        self.bar.set_position(done);
        self.line_if_due();
    }

    /// Sets the remark beside the bar.
    pub fn remark(&self, text: impl Into<String>) {
        self.bar.set_message(text.into());
    }

    fn line_if_due(&self) {
        if !self.bar.is_hidden() {
            return;
        }
        let mut last_line = self.last_line.lock().unwrap_or_else(PoisonError::into_inner);
        if last_line.elapsed() >= LINE_INTERVAL {
            *last_line = Instant::now();
            let total = self.bar.length().unwrap_or(1).max(1);
            let percent = (self.bar.position().saturating_mul(100) / total).min(100);
            let line = format!("{}: {percent}% {}", self.bar.prefix(), self.bar.message());
            eprintln!("{}", line.trim_end());
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
    }
}
