//! What is known of each lower rung.
//!
//! Before a rung is derived by choice it is studied: one of its segments is fetched, taken apart,
//! derived as well, and the two compared.

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::{Duration, Instant};

use hearth_http::tasks::blocking;
use hearth_media::derived::{Clip, Fit, RenditionTemplate};
use hearth_origin::catalog::Files;
use lru::LruCache;
use parking_lot::Mutex;
use tokio::sync::watch;

use super::job::Job;
use super::pool::{Effort, Permit, Pool};
use super::reason::Reason;
use super::wanted::{RungRequest, Source};

const MOST_RUNGS: NonZeroUsize = NonZeroUsize::new(20_000).unwrap();

/// How long a refusal stands. One segment may have been a bad sample, so it is not for ever.
const REFUSED_FOR: Duration = Duration::from_secs(600);

/// How long a study that came to nothing keeps the next away. It doubles with each in a row.
const UNDECIDED_FOR: Duration = Duration::from_secs(2);

/// How far from a segment to look for a cached one of its rung.
const NEIGHBOURS: u64 = 4;

/// A rung that can be derived.
pub(super) struct Rung {
    pub template: Arc<RenditionTemplate>,
    /// That of the [`Source`] that it was studied with.
    pub fingerprint: blake3::Hash,
    pub ignores_ranges: AtomicBool,
    effort: Mutex<Effort>,
}

impl Rung {
    /// What one segment is expected to take.
    pub fn effort(&self) -> Effort {
        *self.effort.lock()
    }

    pub fn record(&self, latest: Effort) {
        let mut mean = self.effort.lock();
        mean.cpu = (3 * mean.cpu + latest.cpu) / 4;
        mean.time = (3 * mean.time + latest.time) / 4;
    }

    /// Lowers an estimate that has kept a job from running, or it would never be measured again.
    pub fn doubt_time(&self) {
        let mut mean = self.effort.lock();
        mean.time = mean.time * 49 / 50;
    }
}

pub(super) type Verdict = Result<Arc<Rung>, Reason>;

/// A study, under way or done.
#[derive(Clone)]
struct Study {
    /// The position of the segment that it uses.
    sample: u64,
    /// The studies in a row before it that found no way to derive the rung.
    setbacks: u32,
    verdict: watch::Receiver<Option<(Verdict, Instant)>>,
}

impl Study {
    fn verdict(&self) -> Option<Verdict> {
        self.verdict.borrow().clone().map(|(verdict, _)| verdict)
    }

    fn has_lapsed(&self) -> bool {
        let Some((Err(reason), when)) = &*self.verdict.borrow() else { return false };
        let undecided_for = UNDECIDED_FOR.saturating_mul(2_u32.saturating_pow(self.setbacks));
        when.elapsed() > REFUSED_FOR || !reason.is_lasting() && when.elapsed() > undecided_for
    }
}

pub(super) struct Rungs(Mutex<LruCache<u64, Study>>);

impl Rungs {
    pub fn new() -> Self {
        Self(Mutex::new(LruCache::sparse(MOST_RUNGS)))
    }

    /// The verdict on a rung, if one stands.
    pub fn known(&self, rung: u64) -> Option<Verdict> {
        self.0.lock().get(&rung).filter(|study| !study.has_lapsed())?.verdict()
    }

    pub fn forget(&self, rung: u64) {
        self.0.lock().pop(&rung);
    }

    /// How many are being studied, can be derived, and cannot.
    pub fn census(&self) -> [u64; 3] {
        let mut counts = [0; 3];
        for (_, study) in self.0.lock().iter().filter(|(_, study)| !study.has_lapsed()) {
            counts[study.verdict().map_or(0, |verdict| 1 + usize::from(verdict.is_err()))] += 1;
        }
        counts
    }

    /// Waits for the verdict on the rung of `wanted`. With no study yet, that segment is left to
    /// the origin, and becomes the sample.
    pub async fn verdict(&self, wanted: &RungRequest, files: &[Files; 2], pool: &Pool) -> Verdict {
        let mut study = {
            let mut studies = self.0.lock();
            match studies.get(&wanted.rung()) {
                Some(study) if !study.has_lapsed() => study.clone(),
                lapsed => {
                    let setbacks = lapsed.map_or(0, |study| study.setbacks.saturating_add(1));
                    let permit = pool.admit(Duration::ZERO, wanted.settings.keys.time_limit.0);
                    let permit = permit.ok_or(Reason::Deadline)?;
                    let study = begin(wanted.clone(), files.clone(), permit, setbacks);
                    studies.put(wanted.rung(), study.clone());
                    study
                }
            }
        };
        // The study is waiting for this very segment, or is likely to come to nothing again.
        if (study.sample == wanted.position() || study.setbacks > 0) && study.verdict().is_none() {
            return Err(Reason::Unstudied);
        }
        let _ = study.verdict.wait_for(Option::is_some).await;
        study.verdict().unwrap_or(Err(Reason::Unstudied))
    }

    /// The best template to be had without the origin.
    pub async fn improvise(
        &self,
        wanted: &RungRequest,
        source: &Source,
    ) -> Result<Arc<RenditionTemplate>, Reason> {
        // Even one that has lapsed, since the rung cannot be studied again now.
        let verdict = self.0.lock().get(&wanted.rung()).and_then(Study::verdict);
        match verdict {
            Some(Ok(rung)) if rung.fingerprint == source.fingerprint => {
                return Ok(rung.template.clone());
            }
            // A poorer picture is better than none.
            Some(Err(reason)) if reason.is_lasting() && reason != Reason::LowQuality => {
                return Err(reason);
            }
            _ => {}
        }
        let position = wanted.position();
        for near in position.saturating_sub(NEIGHBOURS)..=position.saturating_add(NEIGHBOURS) {
            let Ok(files) = wanted.files_at(near) else { continue };
            match sample(wanted, &files, false).await {
                Ok(sample) if sample.source.fingerprint == source.fingerprint => {
                    return Ok(sample.template);
                }
                Err(reason) if reason.is_lasting() => return Err(reason),
                _ => {}
            }
        }
        Ok(Arc::new(match &source.init {
            Some(init) => RenditionTemplate::from_init(&source.top, init)?,
            None if wanted.standing.declares_other_audio() => return Err(Reason::OtherAudio),
            None => RenditionTemplate::from_manifest(&source.top, wanted.standing.picture)?,
        }))
    }
}

fn begin(wanted: RungRequest, files: [Files; 2], permit: Permit, setbacks: u32) -> Study {
    let (sender, verdict) = watch::channel(None);
    let sample = wanted.position();
    tokio::spawn(async move {
        let verdict = study(&wanted, &files, permit).await;
        let refusal = verdict.as_ref().err().map(|reason| reason.name());
        tracing::debug!(key = wanted.request.target.key, refusal, "studied a rung");
        sender.send_replace(Some((verdict, Instant::now())));
    });
    Study { sample, setbacks, verdict }
}

/// One of the origin's segments of a rung, and what it shows.
struct Sample {
    source: Arc<Source>,
    original: Clip,
    length: u64,
    template: Arc<RenditionTemplate>,
}

async fn sample(
    wanted: &RungRequest,
    files: &[Files; 2],
    may_fetch: bool,
) -> Result<Sample, Reason> {
    let (_, bytes) = wanted.read_segment(&files[0].segment, may_fetch).await?;
    let source = Arc::new(wanted.source(files, may_fetch).await?);
    let compare = move || {
        let original = Clip::read(&bytes, source.init.as_ref())?;
        let template = Arc::new(RenditionTemplate::from_sample(&source.top, &original)?);
        Ok(Sample { source, original, length: bytes.len() as u64, template })
    };
    blocking(compare).await.ok_or(Reason::Deadline)?
}

async fn study(wanted: &RungRequest, files: &[Files; 2], mut permit: Permit) -> Verdict {
    let Sample { source, original, length, template } = sample(wanted, files, true).await?;
    let (keys, fingerprint) = (&wanted.settings.keys, source.fingerprint);
    let job = Job {
        source,
        template,
        fit: Fit::default(),
        limit: wanted.limit(),
        original: Some(length),
    };
    let derived = job.run(&mut permit, keys).await?;
    let effort = Mutex::new(permit.effort);
    job.judge(original, &derived, &mut permit, keys).await?;
    Ok(Arc::new(Rung { template: job.template, fingerprint, ignores_ranges: false.into(), effort }))
}
