//! A run: one reply from upstream, cut into slices at the pace of its readers.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use hearth_http::Failure;
use hearth_http::body::{Body, next_chunk};
use hearth_http::rules::range::Extent;
use hearth_origin::Reply;
use hearth_policy::SLICE_BYTES;
use hearth_policy::tier::Tier;
use http::StatusCode;

use crate::state::directory::Standing;
use crate::state::transfers::{GRACE, Id, Offer, Step};
use crate::{Cache, Feed, Fill, Object, slice_of, slice_start};

/// A read of more slices than this is taken to go on to the end, and costs upstream one request.
const SHORT_READ: u32 = 4;

/// The most that is read unasked from an origin that cannot resume: 4 GiB.
const MOST_UNASKED: u32 = 2048;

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

/// Whether a reply holds the whole slice that begins at byte `start`.
pub(super) fn can_fill_from(extent: &Extent, start: u64) -> bool {
    let covers_slice =
        extent.end == extent.length || extent.end >= Some(start + SLICE_BYTES as u64);
    extent.start <= start && covers_slice
}

/// A run's place among its object's transfers, which it leaves when dropped.
struct Registration {
    object: Arc<Object>,
    id: Id,
}

impl Registration {
    fn new(object: &Arc<Object>, offer: Offer, wanted: u32) -> Self {
        Self { object: object.clone(), id: object.transfer(|it| it.add_run(offer, wanted)) }
    }

    /// Waits for a step that is `awaited`.
    async fn until(&self, awaited: impl Fn(Step) -> bool) -> Step {
        let (cache, mut progress) = (&self.object.cache, self.object.progress.subscribe());
        loop {
            let (step, deadline) = self.object.slices.lock().transfers.poll(self.id, cache.now());
            if awaited(step) {
                return step;
            }
            let wait = deadline.map_or(Duration::MAX, |it| it.saturating_sub(cache.now()));
            let _ = tokio::time::timeout(wait, progress.changed()).await;
        }
    }

    /// The outcome of `work`; `None` if nobody wants it before it is done.
    async fn while_wanted<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        tokio::select! {
            biased;
            outcome = work => Some(outcome),
            _ = self.until(|step| step == Step::Stop) => None,
        }
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        self.object.transfer(|transfers| transfers.remove_run(self.id));
    }
}

/// The outcome of asking upstream for the slice of `feed`; `None` if its readers leave first.
pub(super) async fn while_wanted<T>(feed: &Feed, ask: impl Future<Output = T>) -> Option<T> {
    let index = feed.fill.index;
    let offer = Offer { slices: index..index + 1, resumable: true, sized: true };
    let registration = Registration::new(&feed.object, offer, index);
    feed.object.transfer(|transfers| transfers.begin_slice(registration.id));
    registration.while_wanted(ask).await
}

/// Starts a run over `reply`, for the slice at byte `start`. `held` is a claim made for that.
pub(super) fn start(
    object: &Arc<Object>,
    reply: Reply,
    extent: Extent,
    start: u64,
    held: Option<Feed>,
) {
    let offers_ranges =
        reply.headers.get(http::header::ACCEPT_RANGES).is_some_and(|unit| unit == "bytes");
    let sized = extent.length.is_some();
    let resumable =
        reply.status == StatusCode::PARTIAL_CONTENT || start == 0 && offers_ranges && sized;
    let round_up = |offset: u64| slice_of(offset.saturating_add(SLICE_BYTES as u64 - 1));
    let end = match extent.end {
        Some(end) if extent.end == extent.length => round_up(end),
        end => slice_of(end.unwrap_or(u64::MAX)),
    };
    // A file that cannot be resumed is read to its end now. Without a length it may have no end.
    let unasked = if resumable || !sized { 0 } else { object.cache.room_for_unasked() };
    let slices = round_up(extent.start)..end;
    let offer = Offer { slices: slices.clone(), resumable, sized };
    let registration = Registration::new(object, offer, slice_of(start).max(unasked));
    let mut run = Run {
        object: object.clone(),
        resumable,
        tier: reply.tier(),
        body: reply.body,
        unaligned: (slice_start(slices.start) - extent.start) as usize,
        left_over: Bytes::new(),
        waited: Duration::ZERO,
        held,
    };
    tokio::spawn(async move {
        let outcome = registration.while_wanted(run.go(&registration, slices)).await;
        if let (Some(Err(failure)), Some(feed)) = (&outcome, run.held.take()) {
            feed.fail(failure.clone());
        }
        drop(registration);
        if outcome == Some(Ok(true)) {
            // Reading the end lets the connection be used again.
            let _ = tokio::time::timeout(GRACE, next_chunk(&mut run.body)).await;
        }
    });
}

struct Run {
    object: Arc<Object>,
    resumable: bool,
    tier: Tier,
    body: Body,
    /// Bytes of the body that come before the first slice.
    unaligned: usize,
    /// What was read past the end of the last slice.
    left_over: Bytes,
    /// How long upstream has kept it waiting.
    waited: Duration,
    held: Option<Feed>,
}

impl Run {
    /// Tells whether it has read all of `slices`.
    async fn go(
        &mut self,
        registration: &Registration,
        slices: Range<u32>,
    ) -> Result<bool, Failure> {
        while self.unaligned > 0 {
            let mut chunk = next_chunk(&mut self.body).await?.ok_or(Failure::Truncated)?;
            self.left_over = chunk.split_off(self.unaligned.min(chunk.len()));
            self.unaligned -= chunk.len();
        }
        let mut being_stored: Option<Arc<Fill>> = None;
        for index in slices.clone() {
            let step = registration.until(|step| step != Step::Pause).await;
            let revoked = self.object.standing() == Standing::Revoked;
            if step == Step::Stop || revoked && self.held.is_none() {
                return Ok(false);
            }
            let feed = match self.held.take_if(|held| held.fill.index == index) {
                None if self.object.has_slice(index).await => None,
                None => self.object.claim(index, false),
                held => held,
            };
            if feed.is_none() && self.resumable && self.held.is_none() {
                return Ok(false);
            }
            self.object.transfer(|transfers| transfers.begin_slice(registration.id));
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
            self.object.transfer(|transfers| transfers.end_slice(registration.id));
            if ended? {
                self.object.save_record();
                return Ok(false);
            }
        }
        if slices.end == 0 {
            self.object.save_record();
        }
        Ok(true)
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
                let began = Instant::now();
                let chunk = next_chunk(&mut self.body).await?;
                self.waited += began.elapsed();
                match chunk {
                    Some(chunk) => self.left_over = chunk,
                    None if length.is_none() => break,
                    None => return Err(Failure::Truncated),
                }
            }
            let piece = self.left_over.split_to(self.left_over.len().min(most - offset));
            if let Some(feed) = feed {
                // After a seek, say. A reader that does come starts another run.
                if self.resumable && feed.should_give_way() {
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
        let (head, has_ended) = (&self.object.record().head, length < SLICE_BYTES);
        let is_live =
            head.file_within_ms.is_some_and(|ms| self.waited >= Duration::from_millis(ms));
        if is_live && (has_ended || self.object.is_endless()) {
            self.object.withdraw();
        }
        if !has_ended || head.length.is_some() {
            return Ok(false);
        }
        let total = Some(slice_start(index) + length as u64);
        self.object.amend(|it| (it.head.length, it.head.file_within_ms) = (total, None));
        feed.map_or(Ok(()), |feed| feed.end_at(length)).map(|()| true)
    }
}
