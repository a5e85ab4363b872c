//! Answers the cache's request for a lower rung: with a derived segment, or from the origin.

use std::sync::atomic::Ordering::Relaxed;

use hearth_cache::Object;
use hearth_http::Failure;
use hearth_origin::catalog::Files;
use hearth_origin::{Outbound, Reply};
use http::header::{IF_MODIFIED_SINCE, IF_NONE_MATCH};

use super::Transcoder;
use super::derive::{DeriveError, Outcome, has_failed};
use super::ledger::Decision;
use super::reason::Reason;
use super::wanted::RungRequest;

/// A decision to derive.
struct Choice {
    files: [Files; 2],
    /// Whether the source is cached.
    held: bool,
}

impl Transcoder {
    /// `start` is the first byte asked for.
    pub(super) async fn answer(
        &self,
        wanted: &RungRequest,
        mut outbound: Outbound,
        start: u64,
    ) -> Outcome {
        let earlier = wanted.cache.version_for(&wanted.request).await;
        if let Some(version) = wanted.request.continues() {
            let continued = earlier.as_ref().filter(|it| it.record().head.version == version);
            if let Some(object) = continued {
                return self.resume(wanted, object, outbound, start).await;
            }
        }
        // Had it begun on a derived segment, that would still be known here.
        let was_derived = earlier.as_ref().is_some_and(|it| it.record().head.derived.is_some());
        if wanted.request.is_resuming() && !was_derived {
            return self.fetch(outbound).await;
        }
        let revalidated = earlier.filter(|_| {
            [IF_NONE_MATCH, IF_MODIFIED_SINCE]
                .iter()
                .any(|name| outbound.headers.contains_key(name))
        });
        let outcome = match &revalidated {
            // Keeping the origin's version costs a 304 at most.
            Some(object) if object.record().head.derived.is_none() => self.fetch(outbound).await,
            _ => {
                if let Some(object) = &revalidated {
                    if let Some(confirmed) = self.confirm(wanted, object).await {
                        return Ok(confirmed);
                    }
                    outbound.headers.remove(IF_NONE_MATCH);
                }
                self.derive_or_fetch(wanted, outbound).await
            }
        };
        if !has_failed(&outcome) {
            return outcome;
        }
        self.rescue(wanted, revalidated.as_deref()).await.map_or(outcome, Ok)
    }

    async fn derive_or_fetch(&self, wanted: &RungRequest, outbound: Outbound) -> Outcome {
        let error = match self.choose(wanted).await {
            Ok(None) => return self.fetch(outbound).await,
            Err(reason) => DeriveError::Refused(reason),
            Ok(Some(Choice { files, held })) => {
                match self.derive_by_choice(wanted, &files, held).await {
                    Ok(reply) => return Ok(reply),
                    Err(error) => error,
                }
            }
        };
        match error {
            DeriveError::Refused(reason) => {
                self.refuse(wanted, reason);
                self.fetch(outbound).await
            }
            DeriveError::Answered(outcome) => {
                if !has_failed(&outcome) {
                    self.refuse(wanted, Reason::NoRanges);
                    self.counts.misses.fetch_add(1, Relaxed);
                }
                *outcome
            }
        }
    }

    /// `None` for a plain miss: the strategy derives nothing, or has nothing to derive it from.
    async fn choose(&self, wanted: &RungRequest) -> Result<Option<Choice>, Reason> {
        let (keys, known) = (&wanted.settings.keys, self.rungs.known(wanted.rung()));
        let cpu = known.as_ref().and_then(|verdict| Some(verdict.as_ref().ok()?.effort().cpu));
        let demand = self.demand(&wanted.request, &wanted.standing, None);
        let decision = self.ledger.lock().decide(keys, &demand, cpu, self.pool.jobs().cpu_seconds);
        if decision == Decision::Fetch {
            return Ok(None);
        }
        let rule_out = || self.ledger.lock().rule_out(keys, demand.key);
        // The other node would have to fetch or derive all of it to answer for its first bytes.
        if self.inner.asks_another_cache(&wanted.request.target) {
            rule_out();
            return Ok(None);
        }
        let files = wanted.files().await.inspect_err(|reason| {
            // `no-transform` is this player's wish alone.
            if reason.is_lasting() && *reason != Reason::NoTransform {
                rule_out();
            }
        })?;
        let held = wanted.holds(&files[1].segment).await;
        match (decision, known) {
            (Decision::DeriveIfHeld, _) if !held => Ok(None),
            (_, Some(Err(reason))) => Err(reason),
            (Decision::Refuse(reason), _) => {
                if held {
                    Err(reason)
                } else {
                    Ok(None)
                }
            }
            _ => Ok(Some(Choice { files, held })),
        }
    }

    /// Supplies a version that the cache knows, and whose bytes it has dropped.
    ///
    /// Whoever has part of a version needs the rest of the same. If nobody can have, the cache is
    /// told that it has changed, and asks again with a free choice.
    async fn resume(
        &self,
        wanted: &RungRequest,
        object: &Object,
        outbound: Outbound,
        start: u64,
    ) -> Outcome {
        if wanted.cache.token_is_accepted(&wanted.request).await != Ok(true) {
            return self.fetch(outbound).await;
        }
        let shared = object.slice_ids().await.into_iter().any(|id| self.is_on_routers(id));
        let resuming = wanted.request.is_resuming();
        let bound = start > 0 || resuming || shared || object.is_committed();
        let derived = object.record().head.derived.clone();
        if !bound && (derived.is_some() || matches!(self.choose(wanted).await, Ok(Some(_)))) {
            return Err(Failure::Changed);
        }
        object.commit_to_version();
        if let Some(derived) = derived {
            if let Ok(files) = wanted.files().await
                && let Ok(reply) =
                    self.derive_by_need(wanted, &files, derived.replaces.is_some()).await
            {
                return Ok(reply);
            }
            return Err(Failure::Changed);
        }
        let outcome = self.fetch(outbound).await;
        if resuming {
            return outcome;
        }
        match wanted.files().await {
            Ok([_, top]) if has_failed(&outcome) && wanted.holds(&top.segment).await => {
                Err(Failure::Changed)
            }
            _ => outcome,
        }
    }

    /// A derived segment for what the origin has failed to give. `stale` is the version being
    /// revalidated.
    async fn rescue(&self, wanted: &RungRequest, stale: Option<&Object>) -> Option<Reply> {
        if let Some(object) = stale
            && object.outlasts_a_failure(&wanted.request).await
        {
            return None;
        }
        let files = wanted.files().await.ok()?;
        // A token that opens the top rung opens what is made from it.
        let (cache, top) = (&wanted.cache, wanted.own(&files[1].segment));
        let allowed = cache.token_is_accepted(&wanted.request).await == Ok(true)
            || wanted.may_send(&top) && cache.token_is_accepted(&top).await == Ok(true);
        allowed.then_some(())?;
        if let Some(object) = stale
            && let Some(confirmed) = Self::confirm_alone(wanted, object, &files[1]).await
        {
            return Some(confirmed);
        }
        let derived = self.derive_by_need(wanted, &files, false).await;
        match &derived {
            Ok(_) => drop(self.counts.rescued.fetch_add(1, Relaxed)),
            Err(DeriveError::Refused(reason)) => self.refuse(wanted, *reason),
            Err(DeriveError::Answered(_)) => {}
        }
        derived.ok()
    }

    fn refuse(&self, wanted: &RungRequest, reason: Reason) {
        self.counts.refused[reason as usize].fetch_add(1, Relaxed);
        tracing::debug!(key = wanted.request.target.key, reason = reason.name(), "not derived");
    }
}
