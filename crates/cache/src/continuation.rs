//! Fetching more of a version that is partly held, and proving that it is the same version.

use std::ops::Range;
use std::sync::Arc;

use futures::future::{FutureExt, ready};
use hearth_http::Failure;
use hearth_http::body::read_until;
use hearth_http::rules::Reason;
use hearth_http::rules::freshness::{has_validator, same_version, version_of};
use hearth_http::rules::range::Extent;
use hearth_origin::{Answerer, Reply, is_failure_status};
use hearth_policy::GROUP_BYTES;
use hearth_store::{GroupHashes, SliceName};
use http::Method;

use crate::{Fetched, Object, Opened, Passed, Request, run, slice_of, slice_start};

/// Samples taken to learn whether an origin's servers give one file several validators.
const MOST_SAMPLES: usize = 6;

/// Such validators remembered for one version.
const MOST_ALIASES: usize = 16;

/// Bytes of this version, by where they are and their hash.
type Sample = (u64, GroupHashes);

/// The version that a reply claims to be of, if it names one.
fn claimed_version(reply: &Reply) -> Option<u64> {
    match &reply.from {
        Answerer::Isp(Some(description)) => Some(description.head.version),
        _ => version_of(&reply.headers),
    }
}

impl Object {
    /// Checks that `reply` is of this version, and returns the bytes that it carries.
    pub fn check_continuation(&self, reply: &Reply) -> Result<Range<u64>, Failure> {
        let extent = self.extent_of(reply)?;
        // The slice's hashes decide, where there are no validators.
        let plausible = self.is_named_by(reply) || !has_validator(&self.record().head);
        let other = Failure::BadReply("another version");
        plausible.then(|| extent.start..extent.end.unwrap_or(u64::MAX)).ok_or(other)
    }

    /// Asks upstream for `bytes`, which begin at a slice.
    pub(super) async fn fetch_rest(
        self: &Arc<Self>,
        request: &Request,
        bytes: Range<u64>,
    ) -> Result<(Reply, Extent), Failure> {
        // Beforehand, or the origin would have two connections. A router has its node's word instead.
        let samples_first =
            !has_validator(&self.record().head) && self.cache.neighbours.get().is_none();
        if samples_first {
            self.compare_bytes(request, slice_of(bytes.start), None).await?;
        }
        let reply = self.cache.upstream.send(request.outbound(Method::GET, bytes.clone())).await?;
        if is_failure_status(reply.status) {
            let (status, fetched) = (reply.status, Fetched::unread(reply));
            let passed = Passed { fetched, reason: Reason::Status, form: None };
            self.cache.hand_over(request, ready(Ok(Opened::Reply(Box::new(passed)))).boxed());
            return Err(Failure::Status(status));
        }
        let extent = self.extent_of(&reply)?;
        if !run::can_fill_from(&extent, bytes.start) {
            return Err(Failure::Status(reply.status));
        }
        if !samples_first && !self.is_named_by(&reply) {
            self.compare_bytes(request, slice_of(bytes.start), claimed_version(&reply)).await?;
        }
        Ok((reply, extent))
    }

    fn is_named_by(&self, reply: &Reply) -> bool {
        let is_own = match &reply.from {
            Answerer::Isp(Some(description)) => {
                same_version(&description.head, &self.record().head)
            }
            _ => version_of(&reply.headers) == Some(self.record().head.version),
        };
        is_own || claimed_version(reply).is_some_and(|it| self.slices.lock().aliases.contains(&it))
    }

    /// What `reply` carries, if it could be of this version at all.
    fn extent_of(&self, reply: &Reply) -> Result<Extent, Failure> {
        let Some(extent) = Extent::of(reply.status, &reply.headers) else {
            let gone = matches!(reply.status.as_u16(), 404 | 410 | 416);
            return Err(if gone { Failure::Changed } else { Failure::Status(reply.status) });
        };
        let lengths = extent.length.zip(self.record().head.length);
        lengths
            .is_none_or(|(theirs, ours)| theirs == ours)
            .then_some(extent)
            .ok_or(Failure::Changed)
    }

    /// Where validators are missing or differ, only the bytes can show a change, so a group that is
    /// held is fetched again.
    ///
    /// That would miss a small edit. So other validators are believed to mean a change, unless the
    /// origin has mirrors, or gives out several at once as the servers behind one name do.
    async fn compare_bytes(
        &self,
        request: &Request,
        index: u32,
        claimed: Option<u64>,
    ) -> Result<(), Failure> {
        let head = &self.record().head;
        let unnamed = !has_validator(head);
        let sample = self.sample_near(index).await.filter(|_| unnamed || head.derived.is_none());
        let Some(sample) = sample else { return unnamed.then_some(()).ok_or(Failure::Changed) };
        if unnamed {
            return self.fetch_sample(request, &sample).await.map(drop);
        }
        let claimed = claimed.ok_or(Failure::Changed)?;
        let (mut has_several, mut matched) = (request.target.urls().nth(1).is_some(), false);
        for _ in 0..MOST_SAMPLES {
            let version = self.fetch_sample(request, &sample).await?.ok_or(Failure::Changed)?;
            has_several |= version != claimed;
            matched |= version == claimed;
            if has_several && matched {
                break;
            }
        }
        let aliases = &mut self.slices.lock().aliases;
        aliases.extend((has_several && aliases.len() < MOST_ALIASES).then_some(claimed));
        has_several.then_some(()).ok_or(Failure::Changed)
    }

    /// A group that is held: the one before slice `index` if possible, where two versions would meet.
    async fn sample_near(&self, index: u32) -> Option<Sample> {
        let (key, version) = (self.key.clone(), self.version_on_disk());
        let stored = self.cache.disk.read(move |store| {
            let before = index.checked_sub(1).and_then(|index| {
                Some((index, store.slice_id(SliceName { key: &key, index }, version?)?))
            });
            let (index, id) = before
                .filter(|(_, id)| store.contains(*id))
                .or_else(|| store.any_slice(&key, version?))?;
            let file = store.open_slice(id)?;
            let last = file.hashes().groups().checked_sub(1)?;
            let offset = slice_start(index) + u64::from(last) * GROUP_BYTES as u64;
            Some((offset, GroupHashes::of(&store.read(&file, last..last + 1)?)))
        });
        let stored = stored.await.flatten();
        let known = [self.slices.lock().sample.clone(), stored].into_iter().flatten();
        known.min_by_key(|(offset, _)| offset.abs_diff(slice_start(index)))
    }

    /// Fails if upstream has other bytes there. Returns the version that has the same, if it is named.
    async fn fetch_sample(
        &self,
        request: &Request,
        (start, hashes): &Sample,
    ) -> Result<Option<u64>, Failure> {
        let length = hashes.slice_length();
        let outbound = request.outbound(Method::GET, *start..start + length as u64);
        let mut reply = self.cache.upstream.send(outbound).await?;
        if self.extent_of(&reply)?.start != *start {
            return Ok(None);
        }
        let mut group = Vec::with_capacity(GROUP_BYTES);
        // Reading a part to its end frees the connection.
        read_until(&mut reply.body, &mut group, |group| group.len() > length).await?;
        let group = group.get(..length).ok_or(Failure::Truncated)?;
        hashes.verify(0, group).then(|| claimed_version(&reply)).ok_or(Failure::Changed)
    }
}
