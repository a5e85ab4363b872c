//! When segments start and how long they last, as runs of equal durations.

use std::time::Duration;

#[derive(Debug)]
struct Run {
    index: u64,
    time: u64,
    duration: u64,
}

/// Segment times in ticks. The last run goes on for ever; callers know where to stop.
#[derive(Debug, Default)]
pub(crate) struct Timeline {
    runs: Vec<Run>,
    len: u64,
    end: u64,
}

impl Timeline {
    /// Appends `count` segments that start at `time`. `None` on overflow.
    pub(crate) fn push(&mut self, time: u64, duration: u64, count: u64) -> Option<()> {
        if time != self.end || self.runs.last().is_none_or(|run| run.duration != duration) {
            self.runs.push(Run { index: self.len, time, duration });
        }
        self.len = self.len.checked_add(count)?;
        self.end = time.checked_add(duration.checked_mul(count)?)?;
        Some(())
    }

    /// How many segments were pushed.
    pub(crate) fn len(&self) -> u64 {
        self.len
    }

    /// When the last pushed segment ends.
    pub(crate) fn end(&self) -> u64 {
        self.end
    }

    /// The start and duration of a segment.
    pub(crate) fn at(&self, index: u64) -> Option<(u64, u64)> {
        let run = self.runs[..self.runs.partition_point(|run| run.index <= index)].last()?;
        let elapsed = (index - run.index).checked_mul(run.duration)?;
        Some((run.time.checked_add(elapsed)?, run.duration))
    }

    /// The first segment of the run around `time` that starts at or after it.
    pub(crate) fn index_from(&self, time: u64) -> Option<u64> {
        let run = self.runs[..self.runs.partition_point(|run| run.time <= time)].last()?;
        let elapsed = time.checked_sub(run.time).filter(|_| run.duration > 0)?;
        run.index.checked_add(elapsed.div_ceil(run.duration))
    }

    pub(crate) fn shrunk(mut self) -> Self {
        self.runs.shrink_to_fit();
        self
    }

    pub(crate) fn heap_size(&self) -> usize {
        self.runs.capacity() * size_of::<Run>()
    }
}

const NANOS_PER_SECOND: u64 = 1_000_000_000;

/// Turns a timeline's ticks into time from the start of the title.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Clock {
    /// Ticks a second; never zero.
    pub timescale: u64,
    /// The tick at which the period starts.
    pub offset: u64,
    pub period_start: Duration,
}

impl Default for Clock {
    fn default() -> Self {
        Self { timescale: NANOS_PER_SECOND, offset: 0, period_start: Duration::ZERO }
    }
}

impl Clock {
    pub(crate) fn length(&self, ticks: u64) -> Duration {
        let nanos = u128::from(ticks % self.timescale) * u128::from(NANOS_PER_SECOND);
        Duration::new(ticks / self.timescale, (nanos / u128::from(self.timescale)) as u32)
    }

    pub(crate) fn instant(&self, tick: u64) -> Duration {
        let since_offset = self.length(tick.abs_diff(self.offset));
        if tick >= self.offset {
            self.period_start.saturating_add(since_offset)
        } else {
            self.period_start.saturating_sub(since_offset)
        }
    }

    /// The tick that lies `elapsed` into the period.
    pub(crate) fn tick(&self, elapsed: Duration) -> u64 {
        let ticks = elapsed.as_nanos().saturating_mul(self.timescale.into());
        let ticks = u64::try_from(ticks / u128::from(NANOS_PER_SECOND)).unwrap_or(u64::MAX);
        self.offset.saturating_add(ticks)
    }
}
