//! Answers requests for video, from players and, on the ISP node, from agents.

mod cors;
mod hit;
mod manifest;
mod pace;
mod pass;

use std::fmt::{Display, Write};
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use http::header::{EXPECT, HOST, IF_RANGE, VIA};
use http::request::Parts;
use http::uri::Authority;
use http::{HeaderMap, HeaderValue, Method, Response, StatusCode};
use hyper::body::Incoming;

use hearth_cache::{Cache, Opened, Request};
use hearth_daemon::status::CommonStatus;
use hearth_http::Failure;
use hearth_http::body::{Body, text_response};
use hearth_http::rules::headers::{self, CACHE_STATUS, DECLINED_HEADER, authority_of};
use hearth_http::rules::range::Ranges;
use hearth_http::server::Client;
use hearth_origin::catalog::Place;
use hearth_origin::{RESUMING_HEADER, VERSION_HEADER};
use hearth_origin::{RouteError, Target};
use hearth_policy::tier::Tally;

/// Who is asking.
#[derive(Debug, Clone, Copy)]
pub enum Audience {
    /// A player, which gets rewritten manifests.
    Player(Client),
    /// An agent, which gets objects as the origin has them, with a description.
    Agent,
}

/// Follows what a household's players do.
pub trait Viewings: Send + Sync {
    /// A player asks for an object. Fills in `request.playback`.
    fn requested(&self, player: IpAddr, request: &mut Request);
    /// Its first bytes are on their way.
    fn responding(&self, player: IpAddr, request: &Arc<Request>);
    /// It has been given the last.
    fn delivered(&self, player: IpAddr, request: &Request);
}

/// The HTTP face of a cache.
pub struct Gateway {
    /// The cache.
    pub cache: Arc<Cache>,
    viewings: Option<Arc<dyn Viewings>>,
    /// This daemon in `Via`, by which it knows a request that has come round in a loop.
    via: HeaderValue,
    started: Instant,
    sent_to_agents: Arc<Tally>,
    requests: AtomicU64,
    failed_requests: AtomicU64,
    manifests_unreadable: AtomicU64,
}

/// One request on its way through the gateway.
struct Exchange {
    gateway: Arc<Gateway>,
    audience: Audience,
    method: Method,
    /// The request's end-to-end headers, ranges and conditions included.
    headers: HeaderMap,
    /// The host and port that the player asked for.
    authority: Option<Authority>,
    request: Arc<Request>,
}

impl Gateway {
    /// A gateway to `cache`.
    pub fn new(cache: Arc<Cache>, viewings: Option<Arc<dyn Viewings>>) -> Arc<Self> {
        let via =
            format!("1.1 {}-{:08x}", cache.profile.name, getrandom::u32().unwrap_or_default());
        let via = HeaderValue::try_from(via).unwrap_or(HeaderValue::from_static("1.1 hearth"));
        let (sent_to_agents, requests, failed_requests, manifests_unreadable) = Default::default();
        let started = Instant::now();
        Arc::new(Self {
            cache,
            viewings,
            via,
            started,
            sent_to_agents,
            requests,
            failed_requests,
            manifests_unreadable,
        })
    }

    /// The status fields that both daemons have. `uploaded` counts what this gateway sent to agents.
    pub fn status(&self, peer_id: String) -> CommonStatus {
        let sent = self.sent_to_agents.read();
        CommonStatus {
            version: env!("CARGO_PKG_VERSION"),
            peer_id,
            uptime_seconds: self.started.elapsed().as_secs(),
            bytes: self.cache.counters.delivered.read(),
            uploaded: sent.isp + sent.origin,
            cache: self.cache.usage().into(),
            requests: self.requests.load(Relaxed),
            failed_requests: self.failed_requests.load(Relaxed),
            manifests_unreadable: self.manifests_unreadable.load(Relaxed),
            tasks: tokio::runtime::Handle::try_current()
                .map_or(0, |runtime| runtime.metrics().num_alive_tasks() as u64),
        }
    }

    /// The request that an agent's look-up stands for.
    pub fn request_from(
        &self,
        path: &str,
        header_pairs: &[(String, impl AsRef<[u8]>)],
        offset: u64,
    ) -> Option<Request> {
        let target = self.cache.origins.route(None, path).ok()?;
        let headers = self.forwardable(headers::from_pairs(header_pairs), Audience::Agent);
        let place = self.cache.catalog.place(&target, offset);
        Some(Request::new(target, headers, place))
    }

    /// What a request asks for, by its path or its host.
    pub fn route(&self, uri: &http::Uri, headers: &HeaderMap) -> Result<Target, RouteError> {
        self.route_at(authority_of(uri, headers).as_ref(), uri)
    }

    fn route_at(
        &self,
        authority: Option<&Authority>,
        uri: &http::Uri,
    ) -> Result<Target, RouteError> {
        let path = uri.path_and_query().map_or("", |path| path.as_str());
        self.cache.origins.route(authority.map(Authority::host), path)
    }

    /// Answers a request for video.
    pub async fn handle(
        self: &Arc<Self>,
        request: http::Request<Incoming>,
        audience: Audience,
    ) -> Response<Body> {
        let (parts, body) = request.into_parts();
        let authority = authority_of(&parts.uri, &parts.headers);
        let target = match self.route_at(authority.as_ref(), &parts.uri) {
            Ok(target) => target,
            Err(error) => return refusal(error),
        };
        if headers::items(&parts.headers, VIA).any(|hop| hop == self.via) {
            let mend = "the origin's name leads back to Hearth; give the origin's real addresses in `resolve`";
            return text_response(StatusCode::LOOP_DETECTED, mend);
        }
        if matches!(parts.method, Method::CONNECT | Method::TRACE) {
            return text_response(StatusCode::METHOD_NOT_ALLOWED, "Hearth is no general proxy");
        }
        if let Some(response) = cors::preflight(&target.origin.spec, &parts.method, &parts.headers)
        {
            return response;
        }
        self.requests.fetch_add(1, Relaxed);
        let exchange = self.exchange(parts, authority, target, audience);
        let outcome = exchange.answer(body).await;
        let mut response = outcome.unwrap_or_else(|failure| exchange.failed(&failure));
        if matches!(audience, Audience::Player(_)) {
            cors::allow(
                &exchange.request.target.origin.spec,
                &exchange.method,
                &exchange.headers,
                response.headers_mut(),
            );
        } else {
            exchange.request.target.origin.tell_speed(response.headers_mut());
        }
        response
    }

    fn exchange(
        self: &Arc<Self>,
        parts: Parts,
        authority: Option<Authority>,
        target: Target,
        audience: Audience,
    ) -> Exchange {
        let mut headers = self.forwardable(parts.headers, audience);
        let offset = Ranges::of(&headers).map_or(0, |ranges| ranges.opening().start);
        if offset > 0 && matches!(audience, Audience::Player(_)) && !headers.contains_key(IF_RANGE)
        {
            headers.insert(RESUMING_HEADER, HeaderValue::from_static("?1"));
        }
        let place = self.cache.catalog.place(&target, offset);
        let mut request = Request::new(target, headers.clone(), place);
        match (audience, &self.viewings) {
            (Audience::Agent, _) => request.playback.tally = Some(self.sent_to_agents.clone()),
            (Audience::Player(client), Some(viewings)) if parts.method == Method::GET => {
                viewings.requested(client.address.ip(), &mut request);
            }
            _ => {}
        }
        Exchange {
            gateway: self.clone(),
            audience,
            method: parts.method,
            headers,
            authority,
            request: Arc::new(request),
        }
    }

    fn forwardable(&self, mut headers: HeaderMap, audience: Audience) -> HeaderMap {
        let from_an_agent = [VERSION_HEADER, RESUMING_HEADER].map(|name| {
            let value = headers.remove(&name).filter(|_| matches!(audience, Audience::Agent))?;
            Some((name, value))
        });
        headers::keep_end_to_end(&mut headers);
        headers.remove(HOST);
        headers.remove(EXPECT);
        headers.extend(from_an_agent.into_iter().flatten());
        headers.append(VIA, self.via.clone());
        headers
    }
}

fn refusal(error: RouteError) -> Response<Body> {
    let status = match error {
        RouteError::NotVideo | RouteError::UnknownOrigin => StatusCode::NOT_FOUND,
        RouteError::Escapes => StatusCode::BAD_REQUEST,
        RouteError::TooLong => StatusCode::URI_TOO_LONG,
    };
    text_response(status, error)
}

impl Exchange {
    /// What a hit does not need is boxed, here and below, since a future is moved at its full size.
    async fn answer(&self, body: Incoming) -> Result<Response<Body>, Failure> {
        if !matches!(self.method, Method::GET | Method::HEAD) {
            return Box::pin(self.pass_through(Some(body), "method")).await;
        }
        let ranges = Ranges::of(&self.headers).filter(|_| self.method == Method::GET);
        // A stored copy would end too soon, and a whole slice would have to be waited for.
        if ranges.as_ref().is_some_and(|ranges| !ranges.is_everything())
            && self.request.place.as_ref().is_some_and(Place::may_grow)
        {
            return Box::pin(self.pass_through(None, "bypass")).await;
        }
        let opening = (self.method == Method::GET)
            .then(|| ranges.as_ref().map_or(0..u64::MAX, Ranges::opening));
        let mut may_reopen = true;
        loop {
            let outcome = match self.gateway.cache.open(&self.request, opening.clone()).await? {
                Opened::Object { object, basis, located } => {
                    self.serve_object(object, basis, located, ranges.as_ref()).await
                }
                Opened::Reply { fetched, ranged } => {
                    Box::pin(self.pass_unstorable(*fetched, ranged, ranges.as_ref())).await
                }
                Opened::Bypass => Box::pin(self.pass_through(None, "bypass")).await,
                Opened::NotCached => {
                    let mut response =
                        text_response(StatusCode::GATEWAY_TIMEOUT, "not in the cache");
                    let stale = self.gateway.cache.holds(&self.request).await;
                    self.add_cache_status(
                        response.headers_mut(),
                        if stale { pace::HELD_STALE } else { "detail=absent" },
                    );
                    Ok(response)
                }
            };
            match outcome {
                // Nothing has been sent yet, so the player can still have the new version.
                Err(Failure::Changed) if std::mem::take(&mut may_reopen) => {}
                Err(Failure::Status(status)) if status.is_client_error() => {
                    return Box::pin(self.pass_through(None, "miss")).await;
                }
                outcome => return outcome,
            }
        }
    }

    fn failed(&self, failure: &Failure) -> Response<Body> {
        self.gateway.note_failure(&self.request, failure);
        let mut response = text_response(failure.status(), failure);
        if *failure == Failure::Overloaded && matches!(self.audience, Audience::Agent) {
            response.headers_mut().insert(DECLINED_HEADER, HeaderValue::from_static("overloaded"));
        }
        self.add_cache_status(response.headers_mut(), "fwd=miss; detail=failed");
        response
    }

    /// Adds this cache's member to `Cache-Status` (RFC 9211).
    fn add_cache_status(&self, headers: &mut HeaderMap, parameters: impl Display) {
        let mut list = String::with_capacity(64);
        for member in headers.get_all(CACHE_STATUS).iter().filter_map(|value| value.to_str().ok()) {
            list.extend([member, ", "]);
        }
        let _ = write!(list, "{}; {parameters}", self.gateway.cache.profile.name);
        headers::set(headers, CACHE_STATUS, list.as_str());
    }

    /// The viewings to tell of this request, with its player.
    fn viewings(&self) -> Option<(Arc<dyn Viewings>, IpAddr)> {
        let Audience::Player(client) = self.audience else { return None };
        Some((self.gateway.viewings.clone()?, client.address.ip()))
    }
}

impl Gateway {
    fn note_failure(&self, request: &Request, failure: &Failure) {
        self.failed_requests.fetch_add(1, Relaxed);
        tracing::debug!(key = request.target.key, %failure, "a request failed");
    }
}
