//! Getting a slice that is wanted: from disk, a run, neighbours or upstream, in that order.

use std::ops::Range;
use std::sync::Arc;

use hearth_http::Failure;
use hearth_http::rules::freshness::{has_validator, same_version};
use hearth_store::SliceFile;

use crate::open::Usability;
use crate::state::directory::Standing;
use crate::{Cache, Feed, Fill, Located, Object, Request, Swarm, run, slice_of, slice_start};

/// Where a slice can be read.
pub(super) enum Source {
    Disk(Arc<SliceFile>),
    /// `is_new` if its download has just begun, with this reader's request.
    Memory {
        fill: Arc<Fill>,
        is_new: bool,
    },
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
                return Ok(Source::Memory { fill, is_new: false });
            }
            let held = self.slice_id(index).await.filter(|id| self.cache.store.contains(*id));
            let file = match held {
                Some(id) => self.cache.disk.open_slice(id).await,
                None => None,
            };
            if let Some(file) = file.filter(|_| self.standing() != Standing::Revoked) {
                return Ok(Source::Disk(file));
            }
            let mut progress = self.progress.subscribe();
            if self.standing() == Standing::Revoked {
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
                    held.is_some(),
                ));
                return Ok(Source::Memory { fill, is_new: true });
            }
        }
    }

    /// Tells a run that is about to reach `index` to go on, if there is one.
    fn ask_of_run(&self, index: u32) -> bool {
        let asked = self.slices.lock().transfers.want(index);
        if asked == Some(true) {
            self.progress.tick();
        }
        asked.is_some()
    }

    /// Tells the tracker of a slice that is coming from upstream, so that neighbours can follow it.
    pub(super) async fn join_swarm(self: Arc<Self>, request: Arc<Request>, index: u32) {
        let Some(neighbours) = self.cache.neighbours.get() else { return };
        let located = neighbours.join(&request, index).await;
        let located = located.filter(|it| same_version(&it.record.head, &self.record().head));
        if let Some((Located { id: Some(id), swarm, .. }, fill)) = located.zip(self.supplied(index))
        {
            fill.share(self.name(index), id, swarm.into());
        }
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
        let usable = |located: &Located| same_version(&located.record.head, &self.record().head);
        let Some(Located { id: Some(id), swarm, .. }) = located.filter(usable) else { return };
        if self.cache.store.contains(id) {
            self.link(index, id);
        } else if swarm.has_holders()
            && let Some(feed) = self.claim(index, true)
            && feed.reserve().await.is_ok()
        {
            let swarm: Arc<dyn Swarm> = swarm.into();
            feed.fill.share(self.name(index), id, swarm.clone());
            swarm.download(&feed).await;
        }
    }
}

/// Fills a slice that a reader waits for. `is_unreadable` says that the store has it, but to no avail.
async fn supply(
    feed: Feed,
    request: Arc<Request>,
    end: u64,
    located: Option<Located>,
    is_unreadable: bool,
) {
    let (object, index) = (feed.object.clone(), feed.fill.index);
    let start = slice_start(index);
    let outcome = async {
        feed.reserve().await?;
        let head = &object.record().head;
        let located = match located {
            None if !object.cache.expects_holders(&request) => {
                tokio::spawn(object.clone().join_swarm(request.clone(), index));
                None
            }
            None if !head.manifest => object.cache.locate(&request, index, false).await,
            located => located,
        };
        let mut asked = run::bytes_to_ask(&(start..end.min(head.length.unwrap_or(u64::MAX))));
        // If the tracker has moved on to another version, upstream may still have the rest of this one.
        let located = located.filter(|located| same_version(&located.record.head, head));
        if let Some(Located { id, unshared, swarm, .. }) = located {
            asked.end = asked.end.min(slice_start(index.saturating_add(unshared.max(1))));
            let swarm: Arc<dyn Swarm> = swarm.into();
            if let Some(id) = id {
                // Such as one that was placed here. The reader looks again, and finds it on the disk.
                if !is_unreadable && object.cache.store.contains(id) {
                    object.link(index, id);
                    return Ok(None);
                }
                feed.fill.share(object.name(index), id, swarm.clone());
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
        run::while_wanted(&feed, object.fetch_rest(&request, asked)).await.transpose()
    };
    match outcome.await {
        Ok(Some((reply, extent))) => run::start(&object, reply, extent, start, Some(feed)),
        Ok(None) => {}
        Err(failure) => feed.fail(failure),
    }
}

impl Cache {
    /// Reads `bytes` of an object from peers alone, before a player asks. Dropping the future stops it.
    ///
    /// The look-up has the viewer's credentials checked too, so the player will not wait for that.
    pub async fn read_ahead(self: &Arc<Self>, mut request: Request, bytes: Range<u64>) {
        if self.store.usage().capacity == 0 || self.reason_to_bypass(&request).is_some() {
            return;
        }
        request.place = self.catalog.place(&request.target, bytes.start);
        let (request, first) = (Arc::new(request), slice_of(bytes.start));
        let held = self.version_for(&request).await.filter(|object| {
            self.usability(&request, object) == Usability::Fresh
                && self.permission(&request, object).is_granted()
        });
        let (object, mut located) = match held {
            Some(object) => (object, None),
            None => match self.ask_tracker(&request, first, true).await {
                Some((object, located, _)) => (object, Some(located)),
                None => return,
            },
        };
        let end = bytes.end.min(object.record().head.length.unwrap_or(0));
        for index in first..=slice_of(end.saturating_sub(1)) {
            object.clone().read_ahead(request.clone(), index, located.take()).await;
        }
    }
}
