//! Requests to origins: failover between hosts, bounded retries, and redirects within the origin.

pub(crate) mod message;
pub mod node;

use std::error::Error;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use http::header::{AUTHORIZATION, COOKIE, LOCATION, RETRY_AFTER};
use http::{Method, Request, StatusCode};
use http_body_util::BodyExt;
use url::Url;

use crate::origins::Target;
use hearth_http::rules::freshness::Directives;
use hearth_http::rules::headers::{keep_end_to_end, set, text};
use hearth_http::{Failure, body};
use message::{Answerer, Outbound, Reply};

const MAX_REDIRECTS: usize = 5;

/// The pauses before a failing origin is tried again. A player's buffer has to outlast their sum.
const RETRY_PAUSES: [Duration; 2] = [Duration::from_millis(100), Duration::from_millis(400)];

/// An origin that asks for a longer pause than this is not tried again.
const LONGEST_RETRY_AFTER: Duration = Duration::from_secs(1);

/// What has been asked of the origins.
#[derive(Debug, Default, serde::Serialize)]
pub struct OriginTraffic {
    /// Requests sent.
    pub requests: AtomicU64,
    /// Body bytes received.
    pub bytes: AtomicU64,
    /// Requests that got no answer, a 429 or a 5xx.
    pub failures: AtomicU64,
}

impl OriginTraffic {
    /// Adds these counters to `metrics`.
    pub fn write_metrics(&self, metrics: &mut hearth_http::metrics::Metrics) {
        metrics.add(
            "origin_requests_total",
            "Requests sent to origins",
            self.requests.load(Relaxed),
        );
        metrics.add(
            "origin_bytes_total",
            "Body bytes received from origins",
            self.bytes.load(Relaxed),
        );
        metrics.add(
            "origin_failures_total",
            "Origin requests with no answer, a 429 or a 5xx",
            self.failures.load(Relaxed),
        );
    }
}

/// Fetches from the origins.
#[derive(Debug, Default, Clone)]
pub struct OriginClient {
    /// Its counters.
    pub traffic: Arc<OriginTraffic>,
}

fn is_trouble(outcome: &Result<Reply, Failure>) -> bool {
    match outcome {
        Ok(reply) => matches!(reply.status.as_u16(), 429 | 500 | 502..=504),
        Err(failure) => !matches!(failure, Failure::BadReply(_)),
    }
}

impl OriginClient {
    /// Returns once the reply's headers have come.
    pub async fn fetch(&self, mut request: Outbound) -> Result<Reply, Failure> {
        keep_end_to_end(&mut request.headers);
        let repeatable =
            matches!(request.method, Method::GET | Method::HEAD) && request.body.is_none();
        let urls: Vec<Url> = request.target.urls().collect();
        let origin = request.target.origin.clone();
        let first = origin.connections.preferred.load(Relaxed);
        let mut pauses = RETRY_PAUSES.into_iter();
        for attempt in 1.. {
            let host = (first + attempt - 1) % urls.len().max(1);
            let Some(url) = urls.get(host) else { break };
            let outcome = self.follow(&mut request, url.clone(), repeatable).await;
            if !is_trouble(&outcome) {
                origin.connections.preferred.store(host, Relaxed);
                // A host that breaks off a body is as bad as one that does not answer.
                let next = (host + 1) % urls.len();
                let move_on = move |failure| {
                    let _ =
                        origin.connections.preferred.compare_exchange(host, next, Relaxed, Relaxed);
                    failure
                };
                return outcome.map(|reply| Reply {
                    body: reply.body.map_err(move_on).boxed_unsync(),
                    ..reply
                });
            }
            self.traffic.failures.fetch_add(1, Relaxed);
            if !repeatable {
                return outcome;
            }
            if attempt >= urls.len() {
                let asked = match &outcome {
                    Ok(reply) => retry_after(reply),
                    Err(Failure::Timeout) => Duration::MAX,
                    Err(_) => Duration::ZERO,
                };
                match pauses.next() {
                    Some(pause) if asked <= LONGEST_RETRY_AFTER => {
                        tokio::time::sleep(pause.max(asked)).await
                    }
                    _ => return outcome,
                }
            }
        }
        Err(Failure::Unreachable("it has no usable address".into()))
    }
}

/// Whether what a redirect leads to may be cached as what was asked for. A login page may not, nor
/// count as the approval of a token.
fn is_same_object(asked: &Target, moved: &Target, status: StatusCode) -> bool {
    if asked.is_guarded() {
        return asked.key == moved.key;
    }
    asked.file_name() == moved.file_name() || matches!(status.as_u16(), 301 | 308)
}

fn retry_after(reply: &Reply) -> Duration {
    text(&reply.headers, RETRY_AFTER)
        .map_or(Duration::ZERO, |text| text.parse().map_or(Duration::MAX, Duration::from_secs))
}

impl OriginClient {
    /// Follows redirects while they stay within the origin. Others come back with an absolute `Location`.
    async fn follow(
        &self,
        request: &mut Outbound,
        mut url: Url,
        repeatable: bool,
    ) -> Result<Reply, Failure> {
        let origin = request.target.origin.clone();
        let mut moved_to = None;
        for _ in 0..=MAX_REDIRECTS {
            let mut reply = self.exchange(request, &url).await?;
            reply.from = Answerer::Origin { moved_to: moved_to.take() };
            let location =
                reply.headers.get(LOCATION).map(|value| String::from_utf8_lossy(value.as_bytes()));
            let Some(next) = location.and_then(|location| url.join(&location).ok()) else {
                return Ok(reply);
            };
            let redirects = matches!(reply.status.as_u16(), 301..=303 | 307 | 308);
            // A redirect that sets a cookie is the player's to follow, since it keeps the cookies.
            // So is one that must not be reused, or whatever it leads to would be stored in its place.
            let control = Directives::of(&reply.headers);
            let personal = control.no_store
                || control.no_cache
                || control.private
                || reply.headers.contains_key(http::header::SET_COOKIE);
            let ours = repeatable && redirects && !personal;
            moved_to = origin
                .relative(&next)
                .filter(|_| ours)
                .and_then(|rest| Target::new(origin.clone(), rest).ok())
                .filter(|moved| is_same_object(&request.target, moved, reply.status));
            if moved_to.is_none() {
                set(&mut reply.headers, LOCATION, next.as_str());
                return Ok(reply);
            }
            if next.scheme() == "http" && url.scheme() == "https" {
                request.headers.remove(AUTHORIZATION);
                request.headers.remove(COOKIE);
            }
            url = next;
        }
        Err(Failure::BadReply("too many redirects"))
    }

    async fn exchange(&self, outbound: &mut Outbound, url: &Url) -> Result<Reply, Failure> {
        let origin = outbound.target.origin.clone();
        let mut request = Request::new(outbound.body.take().unwrap_or_default());
        *request.method_mut() = outbound.method.clone();
        *request.headers_mut() = outbound.headers.clone();
        *request.uri_mut() =
            url.as_str().parse().map_err(|_| Failure::BadReply("an address that is not valid"))?;
        let limit = Duration::from_millis(origin.spec.timeout_ms);
        self.traffic.requests.fetch_add(1, Relaxed);
        let response = tokio::time::timeout(limit, origin.pool().await?.request(request)).await;
        let response = response
            .map_err(|_| Failure::Timeout)?
            .map_err(|error| Failure::Unreachable(root_cause(&error)))?;
        let (mut parts, incoming) = response.into_parts();
        if parts.status == StatusCode::SWITCHING_PROTOCOLS {
            return Err(Failure::BadReply("a protocol switch"));
        }
        keep_end_to_end(&mut parts.headers);
        let traffic = self.traffic.clone();
        let body = body::received(incoming, limit, move |bytes| {
            traffic.bytes.fetch_add(bytes as u64, Relaxed);
        });
        Ok(Reply {
            status: parts.status,
            headers: parts.headers,
            body,
            from: Answerer::Origin { moved_to: None },
        })
    }
}

fn root_cause(error: &(dyn Error + 'static)) -> String {
    std::iter::successors(Some(error), |&error| error.source()).last().unwrap_or(error).to_string()
}
