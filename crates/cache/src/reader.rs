//! Reads a range of an object, slice by slice, and counts where its bytes came from.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use bytes::Bytes;
use hearth_http::Failure;
use hearth_policy::tier::Tier;
use hearth_policy::{GROUP_BYTES, SLICE_BYTES};
use hearth_store::SliceFile;
use tokio_util::task::AbortOnDropHandle;

use super::fill::{Provenance, WaitGuard};
use super::state::slice::Read;
use super::supply::Source;
use super::{Lease, Located, Object, Request, Waiting, slice_of, slice_start};

/// Setbacks in one slice, such as damaged files and abandoned downloads, after which a reader gives up.
const MOST_SETBACKS: u8 = 6;

enum Following {
    Disk(Arc<SliceFile>),
    Memory(WaitGuard),
}

/// The slice being read.
struct Current {
    index: u32,
    following: Following,
    provenance: Option<Arc<Provenance>>,
    asked_upstream: bool,
}

/// One reader of one range.
pub struct Reader {
    object: Arc<Object>,
    lease: Lease,
    request: Arc<Request>,
    /// What is left to read; the end is `u64::MAX` while the length is unknown.
    bytes: Range<u64>,
    /// How often upstream is asked for the rest of a slice that it has cut short.
    retries: u8,
    located: Option<Located>,
    current: Option<Current>,
    /// When it came to the current slice, and its setbacks and retries there.
    entered: (Instant, u8, u8),
    /// The read-ahead of this slice and the next.
    ahead: [Option<AbortOnDropHandle<()>>; 2],
    counted: bool,
    /// Where the last chunk came from.
    pub tier: Tier,
}

impl Reader {
    /// A reader of `bytes`. `located` is the tracker's word on the first slice of them.
    pub fn new(
        mut lease: Lease,
        request: Arc<Request>,
        bytes: Range<u64>,
        retries: u8,
        located: Option<Located>,
    ) -> Self {
        lease.move_to(&bytes);
        let object = lease.object.clone();
        let (tier, entered) = (object.cache.profile.own_tier, (request.playback.asked, 0, 0));
        Self {
            object,
            lease,
            request,
            bytes,
            retries,
            located,
            current: None,
            entered,
            ahead: [None, None],
            counted: true,
            tier,
        }
    }

    /// The same, for Hearth's own use: what it reads is delivered to nobody.
    pub fn uncounted(self) -> Self {
        Self { counted: false, ..self }
    }

    /// All of its range, which must be bounded, as a manifest was when it was stored.
    pub async fn read_to_end(&mut self) -> Result<Bytes, Failure> {
        let mut all = Vec::new();
        while let Some(chunk) = self.next().await? {
            all.extend_from_slice(&chunk);
        }
        Ok(all.into())
    }

    fn end(&self) -> u64 {
        self.bytes.end.min(self.object.record().head.length.unwrap_or(u64::MAX))
    }

    /// Whether every byte has been returned.
    pub fn is_done(&self) -> bool {
        self.bytes.start >= self.end()
    }

    /// Whether the slice in hand is a stored one, which needs no reader to keep its download going.
    pub fn is_on_disk(&self) -> bool {
        self.current.as_ref().is_some_and(|current| matches!(current.following, Following::Disk(_)))
    }

    /// The next chunk; `None` at the end.
    pub async fn next(&mut self) -> Result<Option<Bytes>, Failure> {
        let outcome = self.read().await;
        if outcome == Err(Failure::Changed) {
            self.object.revoke();
        } else if self.is_done() {
            self.lease.finish();
        }
        outcome
    }

    async fn read(&mut self) -> Result<Option<Bytes>, Failure> {
        while !self.is_done() {
            let index = slice_of(self.bytes.start);
            let within = |offset: u64| {
                offset.saturating_sub(slice_start(index)).min(SLICE_BYTES as u64) as usize
            };
            let wanted = within(self.bytes.start)..within(self.end());
            let Some(current) = self.current.as_ref().filter(|current| current.index == index)
            else {
                if let Some(finished) = self.current.take() {
                    self.object.release(finished.index);
                    self.entered = (Instant::now(), 0, 0);
                }
                self.lease.move_to(&(self.bytes.start..self.end()));
                self.enter(index, &wanted).await?;
                self.look_ahead(index);
                continue;
            };
            let read = match &current.following {
                Following::Disk(file) => {
                    self.read_file(file, &wanted).await.map_or(Read::Unfed(None), Read::Bytes)
                }
                Following::Memory(guard) => guard.fill.read(wanted.clone(), 1).await,
            };
            match read {
                Read::Bytes(chunk) => return Ok(Some(self.deliver(wanted.start, chunk))),
                Read::End if self.is_done() => break,
                Read::End => return Err(Failure::Truncated),
                Read::Stored(id) => {
                    match (self.object.cache.disk.open_slice(id).await, &mut self.current) {
                        (Some(file), Some(current)) => current.following = Following::Disk(file),
                        _ => self.recover(index, &wanted, None).await?,
                    }
                }
                Read::Unfed(failure) => self.recover(index, &wanted, failure).await?,
            }
        }
        Ok(None)
    }

    async fn recover(
        &mut self,
        index: u32,
        wanted: &Range<usize>,
        failure: Option<Failure>,
    ) -> Result<(), Failure> {
        // What became of another viewer's request says nothing of this one's.
        let its_own = self.current.as_ref().is_some_and(|current| current.asked_upstream);
        let failure = failure.filter(|failure| its_own || !matches!(failure, Failure::Status(_)));
        let (_, setbacks, retries) = &mut self.entered;
        *setbacks += 1;
        *retries += u8::from(failure.is_some());
        match failure {
            Some(failure) if failure != Failure::Truncated || *retries > self.retries => {
                Err(failure)
            }
            _ if *setbacks > MOST_SETBACKS => Err(Failure::Overloaded),
            // The part-filled slice is still held here, so the next download carries it on.
            _ => Box::pin(self.enter(index, wanted)).await,
        }
    }

    async fn enter(&mut self, index: u32, wanted: &Range<usize>) -> Result<(), Failure> {
        let cache = &self.object.cache;
        let source = self.object.source(&self.request, index, self.bytes.end, self.located.take());
        let source = source.await?;
        let asked_upstream = matches!(source, Source::Memory { is_new: true, .. });
        let (following, provenance) = match source {
            Source::End if self.is_done() => return Ok(()),
            Source::End => return Err(Failure::Truncated),
            Source::Disk(file) => {
                cache.store.touch(file.id());
                let provenance = cache.tables.lock().unplayed.peek(&file.id()).cloned();
                (Following::Disk(file), provenance)
            }
            Source::Memory { fill, .. } => {
                let groups =
                    (wanted.start / GROUP_BYTES) as u32..wanted.end.div_ceil(GROUP_BYTES) as u32;
                let waiting = Waiting {
                    groups,
                    since: self.entered.0,
                    playback: self.request.playback.clone(),
                };
                (Following::Memory(fill.wait(waiting)), Some(fill.provenance.clone()))
            }
        };
        self.current = Some(Current { index, following, provenance, asked_upstream });
        Ok(())
    }

    fn look_ahead(&mut self, index: u32) {
        self.ahead.swap(0, 1);
        self.ahead[1] = (slice_start(index + 1) < self.end()).then(|| {
            AbortOnDropHandle::new(tokio::spawn(self.object.clone().read_ahead(
                self.request.clone(),
                index + 1,
                None,
            )))
        });
    }

    async fn read_file(&self, file: &Arc<SliceFile>, wanted: &Range<usize>) -> Option<Bytes> {
        let first = wanted.start / GROUP_BYTES;
        let end = wanted.end.min(first * GROUP_BYTES + file.best_read());
        let groups = first as u32..end.div_ceil(GROUP_BYTES) as u32;
        let bytes = self.object.cache.disk.read_groups(file, groups).await?;
        let part = wanted.start % GROUP_BYTES..end - first * GROUP_BYTES;
        (part.end <= bytes.len()).then(|| bytes.slice(part))
    }

    /// Counts `chunk`, which begins at `offset` in the slice. A group counts as a hit from its second delivery on.
    fn deliver(&mut self, mut offset: usize, chunk: Bytes) -> Bytes {
        let (cache, end) = (&self.object.cache, offset + chunk.len());
        let provenance = self
            .current
            .as_ref()
            .and_then(|current| Some((current.index, current.provenance.as_ref()?)));
        let mut sources = provenance.map(|(index, provenance)| {
            (self.object.record().head.slice_length(index), provenance.tiers.lock())
        });
        while offset < end && self.counted {
            let (source, next) = sources.as_mut().map_or((None, end), |(length, tiers)| {
                take_source(&mut tiers[..], offset..end, *length)
            });
            let bytes = (next - offset) as u64;
            if source.is_some() && provenance.is_some_and(|(_, provenance)| provenance.ahead) {
                cache.counters.read_ahead_played.fetch_add(bytes, Relaxed);
            }
            self.tier = source.unwrap_or(cache.profile.own_tier);
            self.request.count(&cache.counters.delivered, self.tier, bytes);
            offset = next;
        }
        self.bytes.start += chunk.len() as u64;
        chunk
    }
}

/// Where the first of `bytes` came from, and how far that holds. Groups that end there are forgotten.
fn take_source(
    tiers: &mut [Option<Tier>],
    bytes: Range<usize>,
    slice_length: Option<usize>,
) -> (Option<Tier>, usize) {
    let (first, source) = (bytes.start / GROUP_BYTES, tiers[bytes.start / GROUP_BYTES]);
    let alike = tiers[first..].iter().take_while(|other| **other == source).count();
    let end = bytes.end.min((first + alike) * GROUP_BYTES);
    let finished =
        if Some(end) == slice_length { end.div_ceil(GROUP_BYTES) } else { end / GROUP_BYTES };
    tiers[first..finished].fill(None);
    (source, end)
}
