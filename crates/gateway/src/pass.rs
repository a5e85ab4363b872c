//! Replies that are passed on and not stored.

use std::time::Duration;

use futures::TryStreamExt;
use hearth_policy::shard::is_manifest;
use http::header::{
    ACCEPT_ENCODING, CONTENT_LENGTH, CONTENT_LOCATION, IF_MATCH, IF_UNMODIFIED_SINCE, LOCATION,
    RETRY_AFTER,
};
use http::{HeaderValue, Method, Response, StatusCode};
use http_body_util::BodyExt;
use hyper::body::{Body as _, Incoming};

use super::{Audience, Exchange};
use hearth_cache::Fetched;
use hearth_http::Failure;
use hearth_http::body::{self, Body};
use hearth_http::rules::headers::text;
use hearth_http::rules::range::Ranges;
use hearth_origin::Outbound;

/// How long a player may pause while sending a request's body.
const UPLOAD_TIMEOUT: Duration = Duration::from_secs(30);

impl Exchange {
    /// Sends the request on as it came. `reason` is its `fwd` in `Cache-Status`.
    pub(super) async fn pass_through(
        &self,
        body: Option<Incoming>,
        reason: &str,
    ) -> Result<Response<Body>, Failure> {
        let mut headers = self.headers.clone();
        // A manifest has to be read, and gzip is the one encoding that Hearth undoes.
        headers.insert(ACCEPT_ENCODING, HeaderValue::from_static("identity"));
        let body = body
            .filter(|body| !body.is_end_stream())
            .map(|body| body::received(body, UPLOAD_TIMEOUT, |_| ()));
        if matches!(self.method, Method::GET | Method::HEAD) {
            headers.remove(CONTENT_LENGTH);
        }
        let outbound = Outbound {
            method: self.method.clone(),
            target: self.request.target.clone(),
            headers,
            body,
        };
        let fetched = self.gateway.cache.fetch(outbound).await?;
        if !self.method.is_safe() && fetched.reply.status.as_u16() < 400 {
            self.invalidate(&fetched.reply.headers).await;
        }
        self.pass_on(fetched, reason).await
    }

    /// Passes on a reply that was fetched for the cache, unless it does not answer what the player asked.
    pub(super) async fn pass_unstorable(
        &self,
        fetched: Fetched,
        ranged: bool,
        ranges: Option<&Ranges>,
    ) -> Result<Response<Body>, Failure> {
        let status = fetched.reply.status;
        let particular = ranges.is_some_and(|ranges| !ranges.is_everything())
            || [IF_MATCH, IF_UNMODIFIED_SINCE].iter().any(|name| self.headers.contains_key(name));
        if status.is_success() && (ranged || particular) && fetched.manifest.is_none() {
            self.gateway.cache.note_uncacheable(&self.request.target);
        } else if status != StatusCode::RANGE_NOT_SATISFIABLE {
            return self.pass_on(fetched, "uri-miss").await;
        }
        drop(fetched);
        self.pass_through(None, "uri-miss").await
    }

    async fn pass_on(&self, fetched: Fetched, reason: &str) -> Result<Response<Body>, Failure> {
        let tier = fetched.reply.tier();
        // Passed on as it is, this would say that Hearth is the one that is busy.
        let refused = matches!(fetched.reply.status.as_u16(), 429 | 503);
        if refused && self.method.is_safe() && matches!(self.audience, Audience::Player(_)) {
            let mut response = self.failed(&Failure::Status(fetched.reply.status));
            let pause = fetched.reply.headers.get(RETRY_AFTER).cloned();
            response.headers_mut().extend(pause.map(|pause| (RETRY_AFTER, pause)));
            return Ok(response);
        }
        let (mut status, mut headers, mut body) =
            (fetched.reply.status, fetched.reply.headers, fetched.reply.body);
        self.relocate(status, &mut headers)?;
        self.relocate_cookies(&mut headers);
        self.add_cache_status(
            &mut headers,
            format!("fwd={reason}; fwd-status={}", status.as_u16()),
        );
        if fetched.is_manifest
            && let Some(rewritten) = self.rewritten(fetched.manifest, &mut headers).await
        {
            (status, body) = (StatusCode::OK, body::full(rewritten));
        }
        if self.method == Method::HEAD && is_manifest(&self.request.target.key) {
            // Rewriting would change it.
            headers.remove(CONTENT_LENGTH);
        }
        if status.is_success() && self.method == Method::GET {
            let (gateway, request) = (self.gateway.clone(), self.request.clone());
            let viewings = self.viewings();
            if let Some((viewings, player)) = viewings {
                viewings.delivered(player, &request);
            }
            body = body::streamed(body.into_data_stream().inspect_ok(move |chunk| {
                for tally in [&gateway.cache.counters.delivered]
                    .into_iter()
                    .chain(request.playback.tally.as_deref())
                {
                    tally.add(tier, chunk.len() as u64);
                }
            }));
        }
        let mut response = Response::new(body);
        (*response.status_mut(), *response.headers_mut()) = (status, headers);
        Ok(response)
    }

    /// RFC 9111, section 4.4: the target, and what the reply names at the same origin.
    async fn invalidate(&self, reply: &http::HeaderMap) {
        let (cache, target) = (&self.gateway.cache, &self.request.target);
        cache.invalidate(target).await;
        for name in [LOCATION, CONTENT_LOCATION] {
            let named = target
                .urls()
                .next()
                .zip(text(reply, name))
                .and_then(|(url, reference)| url.join(reference).ok());
            let named = named.and_then(|url| cache.origins.target_of(&url));
            if let Some(named) =
                named.filter(|named| named.origin.spec.name == target.origin.spec.name)
            {
                cache.invalidate(&named).await;
            }
        }
    }
}
