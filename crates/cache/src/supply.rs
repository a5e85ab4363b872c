//! Getting a slice that is wanted: from disk, a run, neighbours or upstream, in that order.

use std::ops::Range;
use std::sync::Arc;

use hearth_policy::GROUP_BYTES;
use hearth_store::{GroupHashes, SliceFile, SliceName};
use http::Method;

use super::{Cache, Feed, Fill, Located, Object, Request, Swarm, run, slice_of, slice_start};
use hearth_http::Failure;
use hearth_http::body::read_until;
use hearth_http::rules::freshness::{has_validator, same_version, version_of};
use hearth_http::rules::range::Extent;
use hearth_origin::{Answerer, Reply};

/// Where a slice can be read.
pub(super) enum Source {
    Disk(Arc<SliceFile>),
    Memory(Arc<Fill>),
    /// The object ends before it.
    End,
}

impl Object {
    /// Finds slice `index`, or sets about getting it, for a reader that will go on to byte `end`.
    pub(super) async fn source(
        self: &Arc<Self>,
        request: &Arc<Request>,
        index: u32,
        end: u64,
        mut located: Option<Located>,
    ) -> Result<Source, Failure> {
        let mut waited_for_run = false;
        loop {
            if self.record().head.slice_length(index) == Some(0) {
                return Ok(Source::End);
            }
            if let Some(fill) = self.supplied(index) {
                return Ok(Source::Memory(fill));
            }
            let held = self.slice_id(index).await.filter(|id| self.cache.store.contains(*id));
            let file = match held {
                Some(id) => self.cache.disk.open_slice(id).await,
                None => None,
            };
            // Only now: what the store has under this version's number may be its successor's.
            if let Some(file) = file.filter(|_| !self.is_retired()) {
                return Ok(Source::Disk(file));
            }
            let mut progress = self.progress.subscribe();
            if self.is_retired() {
                return Err(Failure::Changed);
            }
            // A run may have claimed it before the subscription.
            if self.supplied(index).is_none() && self.ask_of_run(index) {
                waited_for_run = true;
                let _ = progress.changed().await;
                continue;
            }
            let has_ended = self.record().head.slice_length(index) == Some(0);
            if has_ended
                || self.supplied(index).is_some()
                || held.is_none() && self.has_slice(index).await
            {
                continue;
            }
            // With no length and no validator, nothing could show that a second reply matches the first.
            let head = &self.record().head;
            if head.length.is_none() && (waited_for_run || index > 0 && !has_validator(head)) {
                return Err(Failure::Truncated);
            }
            if let Some(id) = located.as_ref().and_then(|located| located.id)
                && held.is_none()
                && self.cache.store.contains(id)
            {
                self.link(index, id);
                continue;
            }
            let feed = if held.is_some() {
                self.claim_unreadable(index)
            } else {
                self.claim(index, false)
            };
            if let Some(feed) = feed {
                let fill = feed.fill.clone();
                tokio::spawn(supply(
                    feed,
                    Arc::new(request.continuing(head.version)),
                    end,
                    located.take(),
                ));
                return Ok(Source::Memory(fill));
            }
        }
    }

    /// Tells a run that is about to reach `index` to go on, if there is one.
    fn ask_of_run(&self, index: u32) -> bool {
        self.slices
            .lock()
            .runs
            .iter()
            .find(|run| run.will_reach(index))
            .inspect(|run| run.want(index))
            .is_some()
    }

    /// Starts on slice `index` before its reader gets there: by a run, or from peers alone.
    pub(super) async fn read_ahead(
        self: Arc<Self>,
        request: Arc<Request>,
        index: u32,
        located: Option<Located>,
    ) {
        if self.record().head.slice_length(index) == Some(0)
            || self.cache.is_short_of_memory()
            || self.ask_of_run(index)
            || self.has_slice(index).await
        {
            return;
        }
        let request = Arc::new(request.continuing(self.record().head.version));
        let located = match located {
            None => self.cache.locate(&request, index, true).await,
            located => located,
        };
        let usable = |located: &Located| {
            located.swarm.has_holders() && same_version(&located.record.head, &self.record().head)
        };
        let Some(Located { id: Some(id), swarm, .. }) = located.filter(usable) else { return };
        if self.cache.store.contains(id) {
            self.link(index, id);
        } else if let Some(feed) = self.claim(index, true)
            && feed.reserve().await.is_ok()
        {
            let swarm: Arc<dyn Swarm> = swarm.into();
            feed.share(id, swarm.clone());
            swarm.download(&feed).await;
        }
    }

    /// Checks that `reply` is of this version, and returns the bytes that it carries.
    pub fn check_continuation(&self, reply: &Reply) -> Result<Range<u64>, Failure> {
        let extent = self.extent_of(reply)?;
        Ok(extent.start..extent.end.unwrap_or(u64::MAX))
    }

    fn extent_of(&self, reply: &Reply) -> Result<Extent, Failure> {
        let Some(extent) = Extent::of(reply.status, &reply.headers) else {
            let gone = matches!(reply.status.as_u16(), 404 | 410 | 416);
            return Err(if gone { Failure::Changed } else { Failure::Status(reply.status) });
        };
        let head = &self.record().head;
        let same = match &reply.from {
            // An ISP node that has lost its record of a version without validators gives it a new number.
            Answerer::Isp(Some(description)) => {
                description.head.version == head.version || !has_validator(head)
            }
            _ => version_of(&reply.headers)
                .map_or(!has_validator(head), |version| version == head.version),
        };
        let same_length =
            extent.length.zip(head.length).is_none_or(|(theirs, ours)| theirs == ours);
        (same && same_length).then_some(extent).ok_or(Failure::Changed)
    }

    /// Without validators only the bytes can show a change, so a known group is fetched again: the
    /// one before slice `index` if possible, since that is where two versions would meet.
    async fn compare_a_held_group(&self, request: &Request, index: u32) -> Result<(), Failure> {
        let (key, version) = (self.key.clone(), self.record().head.version);
        let stored = self.cache.disk.read(move |store| {
            let before = index.checked_sub(1).and_then(|index| {
                Some((index, store.slice_id(SliceName { key: &key, index }, version)?))
            });
            let (index, id) = before
                .filter(|(_, id)| store.contains(*id))
                .or_else(|| store.any_slice(&key, version))?;
            let file = store.open_slice(id)?;
            let last = file.hashes().groups().checked_sub(1)?;
            let offset = slice_start(index) + u64::from(last) * GROUP_BYTES as u64;
            Some((offset, GroupHashes::of(&store.read(&file, last..last + 1)?)))
        });
        let sample = self.slices.lock().sample.clone();
        let known = [sample, stored.await.flatten()].into_iter().flatten();
        let Some((start, hashes)) =
            known.min_by_key(|(offset, _)| offset.abs_diff(slice_start(index)))
        else {
            return Ok(());
        };
        let length = hashes.slice_length();
        let mut reply = self
            .cache
            .upstream
            .send(request.outbound(Method::GET, start..start + length as u64))
            .await?;
        if self.extent_of(&reply)?.start != start {
            return Ok(());
        }
        let mut group = Vec::with_capacity(GROUP_BYTES);
        read_until(&mut reply.body, &mut group, |group| group.len() >= length).await?;
        let group = group.get(..length).ok_or(Failure::Truncated)?;
        hashes.verify(0, group).then_some(()).ok_or(Failure::Changed)
    }
}

/// Fills a slice that a reader waits for.
async fn supply(feed: Feed, request: Arc<Request>, end: u64, located: Option<Located>) {
    let (object, index) = (feed.object.clone(), feed.fill.index);
    let start = slice_start(index);
    let outcome = async {
        feed.reserve().await?;
        let head = &object.record().head;
        let located = match located {
            None if !head.manifest => object.cache.locate(&request, index, false).await,
            located => located,
        };
        let mut asked = run::bytes_to_ask(&(start..end.min(head.length.unwrap_or(u64::MAX))));
        if let Some(Located { record, id, unshared, swarm }) = located {
            if !same_version(&record.head, head) {
                return Err(Failure::Changed);
            }
            asked.end = asked.end.min(slice_start(index.saturating_add(unshared.max(1))));
            let swarm: Arc<dyn Swarm> = swarm.into();
            if let Some(id) = id {
                feed.share(id, swarm.clone());
            }
            if swarm.has_holders() {
                swarm.download(&feed).await;
                if feed.is_complete() || feed.waiting().borrow().is_empty() || feed.has_failed() {
                    return Ok(None);
                }
            }
        }
        if head.length.is_some_and(|length| asked.end >= length) {
            asked.end = u64::MAX;
        }
        let reply = object.cache.upstream.send(request.outbound(Method::GET, asked)).await?;
        let extent = object.extent_of(&reply)?;
        if !run::can_fill_from(&extent, start) {
            return Err(Failure::BadReply("a range other than the one asked for"));
        }
        let vouched =
            matches!(&reply.from, Answerer::Isp(Some(isp)) if isp.head.version == head.version);
        if !vouched && !has_validator(head) {
            object.compare_a_held_group(&request, index).await?;
        }
        Ok(Some((reply, extent)))
    };
    match outcome.await {
        Ok(Some((reply, extent))) => run::start(&object, reply, extent, start, Some(feed)),
        Ok(None) => {}
        Err(failure) => feed.fail(failure),
    }
}

impl Cache {
    /// Reads `bytes` of an object from peers alone, before a player asks. Dropping the future stops it.
    pub async fn read_ahead(self: &Arc<Self>, request: Request, bytes: Range<u64>) {
        if self.store.usage().capacity == 0 || self.must_bypass(&request) {
            return;
        }
        let (request, first) = (Arc::new(request), slice_of(bytes.start));
        let (object, mut located) = match self.fresh(&request).await {
            Some(object) => (object, None),
            None => match self.locate(&request, first, true).await {
                Some(located) => {
                    (self.adopt_located(&request, first, &located).await, Some(located))
                }
                None => return,
            },
        };
        let end = bytes.end.min(object.record().head.length.unwrap_or(0));
        for index in first..=slice_of(end.saturating_sub(1)) {
            object.clone().read_ahead(request.clone(), index, located.take()).await;
        }
    }
}
