//! A run: one reply from upstream, cut into slices at the pace of its readers.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use hearth_policy::SLICE_BYTES;
use http::StatusCode;
use tokio::sync::watch;

use super::{Cache, Feed, Fill, Object, slice_of, slice_start};
use hearth_http::Failure;
use hearth_http::body::{Body, next_chunk};
use hearth_http::rules::range::Extent;
use hearth_origin::Reply;
use hearth_policy::tier::Tier;

/// How long a run waits for a reader to want its next slice; longer if it could not be resumed.
const LINGER: Duration = Duration::from_secs(10);
const LINGER_UNRESUMABLE: Duration = Duration::from_secs(120);

/// A read of more slices than this is taken to go on to the end, and costs upstream one request.
const SHORT_READ: u32 = 4;

/// The most that is read unasked from an origin that cannot resume: 4 GiB.
const MOST_UNASKED: u32 = 2048;

/// What readers know of a run.
pub(super) struct RunState {
    /// The slice that it will claim next.
    next: AtomicU32,
    /// The slice after its last.
    end: u32,
    /// Whether a reader further on can get its own run.
    resumable: bool,
    /// The last slice that a reader wants.
    wanted: watch::Sender<u32>,
}

impl RunState {
    /// Whether waiting for this run is the best way to slice `index`.
    pub fn will_reach(&self, index: u32) -> bool {
        let next = self.next.load(Relaxed);
        (next..self.end).contains(&index) && (index <= next + 1 || !self.resumable)
    }

    pub fn is_about_to_claim(&self, index: u32) -> bool {
        self.next.load(Relaxed) == index && index < self.end && index <= *self.wanted.borrow()
    }

    /// Lets it run up to slice `last`, and tells whether it has any of the way left to go.
    pub fn go_on_to(&self, last: u32) -> bool {
        self.want(last);
        self.next.load(Relaxed) <= last.max(1)
    }

    pub fn want(&self, index: u32) {
        self.wanted
            .send_if_modified(|wanted| std::mem::replace(wanted, index.max(*wanted)) < index);
    }
}

impl Cache {
    /// How many slices of one object may be read before any reader wants them.
    pub(super) fn room_for_unasked(&self) -> u32 {
        slice_of(self.store.usage().capacity / 2).min(MOST_UNASKED)
    }
}

/// The whole slices to ask upstream for, for a reader that wants `bytes`.
pub(super) fn bytes_to_ask(bytes: &Range<u64>) -> Range<u64> {
    let (first, last) =
        (slice_of(bytes.start), slice_of(bytes.end.saturating_sub(1).max(bytes.start)));
    slice_start(first)..if last - first < SHORT_READ { slice_start(last + 1) } else { u64::MAX }
}

/// Whether a reply to a request from byte `asked` on holds that slice whole.
pub(super) fn can_fill_from(extent: &Extent, asked: u64) -> bool {
    let covers_slice =
        extent.end == extent.length || extent.end >= Some(asked + SLICE_BYTES as u64);
    (extent.start == asked || extent.start == 0) && covers_slice
}

/// Starts a run over `reply` to a request from byte `asked` on. `held` is a claim made for it.
pub(super) fn start(
    object: &Arc<Object>,
    reply: Reply,
    extent: Extent,
    asked: u64,
    held: Option<Feed>,
) {
    let offers_ranges =
        reply.headers.get(http::header::ACCEPT_RANGES).is_some_and(|unit| unit == "bytes");
    let resumable = reply.status == StatusCode::PARTIAL_CONTENT
        || asked == 0 && offers_ranges && extent.length.is_some();
    let end = match extent.end {
        Some(end) if extent.end == extent.length => {
            slice_of(end.saturating_add(SLICE_BYTES as u64 - 1))
        }
        end => slice_of(end.unwrap_or(u64::MAX)),
    };
    // A file that cannot be resumed is read to its end now. Without a length it may have no end.
    let unasked =
        if resumable || extent.length.is_none() { 0 } else { object.cache.room_for_unasked() };
    let wanted = watch::Sender::new(slice_of(asked).max(unasked));
    let state = Arc::new(RunState { next: slice_of(extent.start).into(), end, resumable, wanted });
    object.slices.lock().runs.push(state.clone());
    let tier = reply.tier();
    let mut run = Run {
        object: object.clone(),
        state,
        body: reply.body,
        tier,
        left_over: Bytes::new(),
        held,
    };
    tokio::spawn(async move {
        if let Err(failure) = run.go(slice_of(extent.start)).await
            && let Some(feed) = &run.held
        {
            feed.fail(failure);
        }
    });
}

struct Run {
    object: Arc<Object>,
    state: Arc<RunState>,
    body: Body,
    tier: Tier,
    /// What was read past the end of the last slice.
    left_over: Bytes,
    held: Option<Feed>,
}

impl Drop for Run {
    fn drop(&mut self) {
        self.object.slices.lock().runs.retain(|other| !Arc::ptr_eq(other, &self.state));
        self.object.progress.tick();
    }
}

impl Run {
    async fn go(&mut self, first: u32) -> Result<(), Failure> {
        let linger = if self.state.resumable { LINGER } else { LINGER_UNRESUMABLE };
        let mut wanted = self.state.wanted.subscribe();
        let mut being_stored: Option<Arc<Fill>> = None;
        for index in first..self.state.end {
            let in_demand =
                tokio::time::timeout(linger, wanted.wait_for(|wanted| *wanted >= index))
                    .await
                    .is_ok();
            if !in_demand || self.object.is_retired() && self.held.is_none() {
                return Ok(());
            }
            let feed = match self.held.take_if(|held| held.fill.index == index) {
                None if self.object.has_slice(index).await => None,
                None => self.object.claim(index, false),
                held => held,
            };
            if feed.is_none() && self.state.resumable && self.held.is_none() {
                return Ok(());
            }
            self.state.next.store(index + 1, Relaxed);
            self.object.progress.tick();
            let copied = self.copy_slice(index, feed.as_ref()).await;
            // One slice is written to disk while the next arrives, and no more.
            if let Some(fill) = being_stored.take() {
                fill.settled().await;
            }
            let ended = copied.and_then(|length| self.finish_slice(index, length, feed.as_ref()));
            if let (Err(failure), Some(feed)) = (&ended, &feed) {
                feed.fail(failure.clone());
            }
            being_stored = feed.map(|feed| feed.fill.clone());
            if ended? {
                self.object.save_record();
                return Ok(());
            }
        }
        if self.state.end == 0 {
            self.object.save_record();
        }
        // Reading the end lets the connection be used again.
        let _ = tokio::time::timeout(Duration::from_secs(1), next_chunk(&mut self.body)).await;
        Ok(())
    }

    /// Reads one slice's worth into `feed`, or past it without one, and returns its length.
    async fn copy_slice(&mut self, index: u32, feed: Option<&Feed>) -> Result<usize, Failure> {
        if let Some(feed) = feed {
            feed.reserve().await?;
        }
        let length = self.object.record().head.slice_length(index);
        let (mut offset, most) = (0, length.unwrap_or(SLICE_BYTES));
        while offset < most {
            if self.left_over.is_empty() {
                match next_chunk(&mut self.body).await? {
                    Some(chunk) => self.left_over = chunk,
                    None if length.is_none() => break,
                    None => return Err(Failure::Truncated),
                }
            }
            let piece = self.left_over.split_to(self.left_over.len().min(most - offset));
            if let Some(feed) = feed {
                // After a seek, say. A reader that does come starts another run.
                if self.state.resumable && feed.should_give_way() {
                    return Err(Failure::Truncated);
                }
                feed.write(offset, &piece, self.tier)?;
            }
            offset += piece.len();
        }
        Ok(offset)
    }

    /// Tells whether a slice of `length` bytes is the end of a body that stated no length.
    fn finish_slice(
        &self,
        index: u32,
        length: usize,
        feed: Option<&Feed>,
    ) -> Result<bool, Failure> {
        if length == SLICE_BYTES || self.object.record().head.length.is_some() {
            return Ok(false);
        }
        self.object.set_length(slice_start(index) + length as u64);
        feed.map_or(Ok(()), |feed| feed.end_at(length)).map(|()| true)
    }
}
