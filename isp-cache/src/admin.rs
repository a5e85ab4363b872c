//! The admin port: status, metrics, purge and preload.

use std::sync::Arc;

use hearth_daemon::status;
use hearth_http::body::{Body, own_response, text_response};
use hearth_origin::Origins;
use hearth_store::Scope;
use http::header::{ALLOW, AUTHORIZATION, ORIGIN, WWW_AUTHENTICATE};
use http::{HeaderValue, Method, Request, Response, StatusCode};
use http_body_util::{BodyExt, Limited};
use hyper::body::Incoming;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::config::SharedConfig;
use crate::delivery::Delivery;
use crate::preload::command::{Ordered, PreloadOrder};
use crate::purges::Purger;
use crate::session_table::Sessions;
use crate::status::StatusSources;
use crate::target::{UNKNOWN, target_named};

const MAX_BODY: usize = 16 << 10;

/// The body of `POST /purge`.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum PurgeOrder {
    Url(String),
    Title(String),
    Origin(String),
}

/// Its answer.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Purged {
    /// Objects removed from this node's cache.
    pub removed: usize,
    /// Routers that were told at once.
    pub agents: usize,
}

pub(crate) struct AdminPort {
    pub config: SharedConfig,
    pub status: Arc<StatusSources>,
    pub purger: Arc<Purger>,
    pub delivery: Delivery,
    pub sessions: Sessions,
}

impl AdminPort {
    pub async fn answer(self: Arc<Self>, request: Request<Incoming>) -> Response<Body> {
        let path = request.uri().path();
        if path != "/healthz"
            && let Some(refusal) = self.refusal_for(&request)
        {
            return refusal;
        }
        match (path, request.method()) {
            ("/", _) => crate::status::page::respond(&self.status.snapshot()),
            ("/purge", &Method::POST) => self.purge(request).await,
            ("/purge", _) => wrong_method("POST", "purge with POST"),
            ("/preload", &Method::GET) => json(StatusCode::OK, &self.status.snapshot().preload),
            ("/preload", &Method::POST | &Method::DELETE) => self.preload(request).await,
            ("/preload", _) => wrong_method(
                "GET, POST, DELETE",
                "list with GET, order with POST and cancel with DELETE",
            ),
            _ => status::respond(path, || self.status.snapshot()).unwrap_or_else(|| {
                text_response(
                    StatusCode::NOT_FOUND,
                    "the admin port has /, /healthz, /status.json, /metrics, /purge and /preload",
                )
            }),
        }
    }

    /// The refusal, if the request may not be made.
    fn refusal_for(&self, request: &Request<Incoming>) -> Option<Response<Body>> {
        let Some(token) = &self.config.get().file.admin_token else {
            // Without a token, what keeps a web page in the operator's browser out is its name and `Origin`.
            let from_page =
                request.method() != Method::GET && request.headers().contains_key(ORIGIN);
            let refused = from_page || !status::is_local_name(request.uri(), request.headers());
            return refused.then(|| {
                text_response(
                    StatusCode::FORBIDDEN,
                    "set `admin_token` to use the admin port this way",
                )
            });
        };
        // Hashes compare in constant time.
        if token_in(request)
            .is_some_and(|shown| blake3::hash(&shown) == blake3::hash(token.as_bytes()))
        {
            return None;
        }
        let mut response = text_response(
            StatusCode::UNAUTHORIZED,
            "send the header `Authorization: Bearer <admin_token>`; in a browser, give it as the password",
        );
        for challenge in ["Basic realm=\"Hearth\", charset=\"UTF-8\"", "Bearer"] {
            response.headers_mut().append(WWW_AUTHENTICATE, HeaderValue::from_static(challenge));
        }
        Some(response)
    }

    async fn preload(&self, request: Request<Incoming>) -> Response<Body> {
        let (is_order, preloader) = (request.method() == Method::POST, &self.status.preloader);
        let Some(order) = json_in::<PreloadOrder>(request).await else {
            let mend = r#"send JSON like {"title": "URL"}, with "viewers" from 1 up and a list of "headers" if need be"#;
            return text_response(StatusCode::BAD_REQUEST, mend);
        };
        let (status, outcome) = match is_order {
            true => (StatusCode::ACCEPTED, preloader.order(order).await),
            false => (StatusCode::OK, preloader.cancel(&order.title).await),
        };
        match outcome {
            Ok(ordered) => {
                tracing::info!(
                    files = ordered.files,
                    "{} a preload",
                    if is_order { "took" } else { "cancelled" }
                );
                json(status, &Ordered { title: self.status.shown(&ordered.title), ..ordered })
            }
            Err((status, cause)) => text_response(status, cause),
        }
    }

    async fn purge(&self, request: Request<Incoming>) -> Response<Body> {
        let scope = match json_in(request).await {
            Some(order) => scope_of(&self.delivery.cache().origins, order),
            None => {
                Err(r#"send JSON with one of "url", "title" or "origin", like {"origin": "demo"}"#)
            }
        };
        let scope = match scope {
            Ok(scope) => scope,
            Err(mend) => return text_response(StatusCode::BAD_REQUEST, mend),
        };
        let mut scopes = Vec::new();
        if let (Some(cluster), Scope::Title(key)) = (&self.delivery.cluster, &scope)
            && hearth_policy::shard::is_manifest(key)
        {
            scopes.extend(cluster.aliases_of(key).await.into_iter().map(Scope::Title));
        }
        scopes.push(scope);
        match self.purger.order(scopes).await {
            Ok(removed) => {
                let agents = self.sessions.lock().tracker.agent_count();
                tracing::info!(removed, agents, "purged");
                json(StatusCode::OK, &Purged { removed, agents })
            }
            Err(error) => text_response(StatusCode::INTERNAL_SERVER_ERROR, format!("{error:#}")),
        }
    }
}

async fn json_in<T: DeserializeOwned>(request: Request<Incoming>) -> Option<T> {
    let body = Limited::new(request.into_body(), MAX_BODY).collect().await.ok()?;
    serde_json::from_slice(&body.to_bytes()).ok()
}

fn json(status: StatusCode, answer: &impl Serialize) -> Response<Body> {
    own_response(status, "application/json", format!("{}\n", serde_json::json!(answer)))
}

fn wrong_method(allowed: &'static str, mend: &'static str) -> Response<Body> {
    let mut response = text_response(StatusCode::METHOD_NOT_ALLOWED, mend);
    response.headers_mut().insert(ALLOW, HeaderValue::from_static(allowed));
    response
}

fn token_in(request: &Request<Incoming>) -> Option<Vec<u8>> {
    let credentials = request.headers().get(AUTHORIZATION)?.as_bytes();
    if let Some(token) = credentials.strip_prefix(b"Bearer ") {
        return Some(token.to_vec());
    }
    // A browser adds a password to other sites' forms too, so a password can only read.
    let encoded =
        credentials.strip_prefix(b"Basic ").filter(|_| request.method() == Method::GET)?;
    let user_and_password = data_encoding::BASE64.decode(encoded).ok()?;
    user_and_password.splitn(2, |&byte| byte == b':').nth(1).map(<[u8]>::to_vec)
}

fn scope_of(origins: &Origins, order: PurgeOrder) -> Result<Scope, &'static str> {
    match order {
        PurgeOrder::Origin(name) if origins.contains(&name) => {
            Ok(Scope::Prefix(format!("{name}/")))
        }
        PurgeOrder::Origin(_) => Err("no origin of that name is configured"),
        PurgeOrder::Url(address) => {
            Ok(Scope::Key(target_named(origins, &address).ok_or(UNKNOWN)?.key))
        }
        PurgeOrder::Title(address) => {
            let key = target_named(origins, &address).ok_or(UNKNOWN)?.key;
            Ok(if key.ends_with('/') { Scope::Prefix(key) } else { Scope::Title(key) })
        }
    }
}
