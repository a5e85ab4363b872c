//! The three occasions for a derived segment: by choice, because the origin fails, and to make one
//! again.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use hearth_cache::Object;
use hearth_http::Failure;
use hearth_media::derived::{Fit, OPENING_BYTES, RenditionTemplate};
use hearth_origin::Reply;
use hearth_origin::catalog::Files;
use hearth_store::{Head, Record};
use http::{Method, StatusCode};
use http_body_util::{BodyExt, Limited};
use tokio::time::{Instant, timeout, timeout_at};

use super::Transcoder;
use super::job::Job;
use super::pool::{Effort, Permit};
use super::reason::Reason;
use super::rungs::Rung;
use super::wanted::{RungRequest, Source, check_transformable};

/// How long a derived segment that was made without the origin is served before the origin is tried
/// again.
const RESCUED_FOR_MS: u64 = 30_000;

pub(super) type Outcome = Result<Reply, Failure>;

/// Why there is no derived segment.
pub(super) enum DeriveError {
    /// The origin is to be asked.
    Refused(Reason),
    /// It has been, and this is its answer: the segment or a failure.
    Answered(Box<Outcome>),
}

impl<T: Into<Reason>> From<T> for DeriveError {
    fn from(reason: T) -> Self {
        Self::Refused(reason.into())
    }
}

/// Whether the origin has failed to give a segment that its manifest lists.
pub(super) fn has_failed(outcome: &Outcome) -> bool {
    outcome.as_ref().map_or(true, |reply| matches!(reply.status.as_u16(), 404 | 429 | 500..))
}

/// What the origin says of the segment that is to be replaced.
struct Original {
    record: Record,
    opening: Bytes,
}

/// Asks for the first bytes of the segment, which also has the origin judge the viewer's token.
async fn ask_origin(wanted: &RungRequest, rung: Option<&Rung>) -> Result<Original, DeriveError> {
    let request = wanted.own(&wanted.request.target);
    let (method, bytes) = match rung.is_some_and(|rung| rung.ignores_ranges.load(Relaxed)) {
        true => (Method::HEAD, 0..u64::MAX),
        false => (Method::GET, 0..OPENING_BYTES as u64),
    };
    let (outcome, record) = match wanted.cache.probe(&request, method.clone(), bytes).await {
        Ok((reply, record)) => (Ok(reply), record),
        Err(failure) => (Err(failure), None),
    };
    let failed = has_failed(&outcome);
    let reply = match outcome {
        Ok(reply) if method == Method::GET && reply.status == StatusCode::OK => {
            rung.inspect(|rung| rung.ignores_ranges.store(true, Relaxed));
            return Err(DeriveError::Answered(Box::new(Ok(reply))));
        }
        // An answer to HEAD has no body to pass on.
        Ok(reply) if !failed || method == Method::HEAD => reply,
        outcome => return Err(DeriveError::Answered(Box::new(outcome))),
    };
    let record = record.ok_or(Reason::OriginRefused)?;
    check_transformable(&record.head)?;
    let opening = Limited::new(reply.body, OPENING_BYTES).collect().await;
    Ok(Original { record, opening: opening.map_err(|_| Reason::OriginRefused)?.to_bytes() })
}

/// The record of a derived segment, which stays fresh no longer than what it replaces or was made from.
fn record_for(wanted: &RungRequest, original: Option<Record>, key: &str, top: &Record) -> Record {
    let replaces = original.as_ref().map(|record| record.head.version);
    let mut record = original.unwrap_or_else(|| {
        let mut record = top.clone();
        let age_ms = wanted.cache.clock.now_ms().saturating_sub(top.born_ms).max(0) as u64;
        record.head.lifetime_ms = record.head.lifetime_ms.min(age_ms + RESCUED_FOR_MS);
        record.head.label.bitrate = Some(wanted.standing.bitrate.bits_per_second());
        record
    });
    let top_lasts = top.head.lifetime_ms.saturating_add_signed(top.born_ms - record.born_ms);
    record.head.lifetime_ms = record.head.lifetime_ms.min(top_lasts);
    record.head.set_derived(key, top.head.version, replaces);
    record
}

impl Transcoder {
    /// Derives the segment unless the origin could be quicker. `held` if its source is cached.
    pub(super) async fn derive_by_choice(
        &self,
        wanted: &RungRequest,
        files: &[Files; 2],
        held: bool,
    ) -> Result<Reply, DeriveError> {
        // At twice the bitrate, which is the mark of good QoE.
        let limit = wanted.settings.keys.deadline.map_or(wanted.duration() / 2, |span| span.0);
        let deadline = Instant::now() + limit;
        let work = async {
            let rung = self.rungs.verdict(wanted, files, &self.pool).await?;
            let left = deadline.saturating_duration_since(Instant::now());
            let Some(mut permit) = self.pool.admit(rung.effort().time, left) else {
                rung.doubt_time();
                return Err(Reason::Deadline.into());
            };
            let original = ask_origin(wanted, Some(&rung)).await?;
            let source = Arc::new(wanted.source(files, true).await?);
            if source.fingerprint != rung.fingerprint {
                self.rungs.forget(wanted.rung());
                return Err(Reason::Unstudied.into());
            }
            let job = job(wanted, source, rung.template.clone(), Some(&original))?;
            let reply = self.finish(wanted, job, Some(original), &mut permit, held).await?;
            rung.record(permit.effort);
            Ok(reply)
        };
        timeout_at(deadline, work).await.unwrap_or_else(|_| {
            if let Some(Ok(rung)) = self.rungs.known(wanted.rung()) {
                // Counted at the deadline, the mean would never pass it, and each next job would be late too.
                rung.record(Effort { time: 5 * limit, ..rung.effort() });
            }
            Err(Reason::Deadline.into())
        })
    }

    /// Derives the segment whatever that costs. `with_origin` if the origin is to be asked about it.
    pub(super) async fn derive_by_need(
        &self,
        wanted: &RungRequest,
        files: &[Files; 2],
        with_origin: bool,
    ) -> Result<Reply, DeriveError> {
        let work = async {
            let rung = self.rungs.known(wanted.rung()).and_then(Result::ok);
            let original = match with_origin {
                true => Some(ask_origin(wanted, rung.as_deref()).await?),
                false => None,
            };
            let expected = rung.map_or(Duration::ZERO, |rung| rung.effort().time);
            let mut permit = self.pool.wait_for_ticket(expected).await?;
            let held = wanted.holds(&files[1].segment).await;
            let source = Arc::new(wanted.source(files, true).await?);
            let template = self.rungs.improvise(wanted, &source).await?;
            let job = job(wanted, source, template, original.as_ref())?;
            Ok(self.finish(wanted, job, original, &mut permit, held).await?)
        };
        // A job may wait for others as long again as it may take.
        let limit = 2 * wanted.settings.keys.time_limit.0;
        timeout(limit, work).await.unwrap_or(Err(Reason::Deadline.into()))
    }

    async fn finish(
        &self,
        wanted: &RungRequest,
        job: Job,
        original: Option<Original>,
        permit: &mut Permit,
        held: bool,
    ) -> Result<Reply, Reason> {
        let bytes = job.run(permit, &wanted.settings.keys).await?;
        let top = &job.source.object;
        // Purged or replaced meanwhile.
        if top.is_retired() {
            return Err(Reason::NoSource);
        }
        self.ledger.lock().record_job(top.record().head.length.unwrap_or(0), permit.effort.cpu);
        self.counts.transcoded.fetch_add(1, Relaxed);
        let record = record_for(wanted, original.map(|it| it.record), &top.key, &top.record());
        Ok(wanted.cache.reply_with(record, bytes, held))
    }

    /// A 304 for the derived segment `held`, if neither what it replaces nor what it was made from
    /// has changed.
    pub(super) async fn confirm(&self, wanted: &RungRequest, held: &Object) -> Option<Reply> {
        let (derived, [_, top]) = (held.record().head.derived.clone()?, wanted.files().await.ok()?);
        derived.replaces?;
        let ask = async |target| {
            let request = Some(wanted.own(target)).filter(|request| wanted.may_send(request))?;
            let record = wanted.cache.probe(&request, Method::HEAD, 0..u64::MAX).await.ok()?.1?;
            check_transformable(&record.head).ok().map(|()| record)
        };
        let (original, top) = tokio::join!(ask(&wanted.request.target), ask(&top.segment));
        let record = record_for(wanted, Some(original?), &derived.source, &top?);
        (record.head.derived == Some(derived))
            .then(|| wanted.cache.confirmation(renewal(held, record), true))
    }

    /// The same while the origin fails, if the source is the one that the cache holds fresh.
    pub(super) async fn confirm_alone(
        wanted: &RungRequest,
        held: &Object,
        top: &Files,
    ) -> Option<Reply> {
        let derived = held.record().head.derived.clone()?;
        let (top, _) = wanted.read_segment(&top.segment, true).await.ok()?;
        let record = record_for(wanted, None, &top.key, &top.record());
        let same = top.record().head.version == derived.source_version;
        same.then(|| wanted.cache.confirmation(renewal(held, record), true))
    }
}

/// `held` with the freshness and headers of `record`.
fn renewal(held: &Object, mut record: Record) -> Record {
    let Head { version, length, fingerprint, .. } = held.record().head;
    record.head = Head { version, length, fingerprint, ..record.head };
    record
}

fn job(
    wanted: &RungRequest,
    source: Arc<Source>,
    template: Arc<RenditionTemplate>,
    original: Option<&Original>,
) -> Result<Job, Reason> {
    let length = original.and_then(|original| original.record.head.length);
    let fit = match original.zip(length) {
        Some((original, length)) => template.fit(&source.top, &original.opening, length)?,
        None => Fit::default(),
    };
    Ok(Job { source, template, fit, limit: wanted.limit(), original: length })
}
