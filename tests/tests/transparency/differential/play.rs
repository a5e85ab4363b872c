//! Plays one case's steps, and has the oracle judge each reply.

use std::collections::HashMap;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex};
use std::time::Instant;

use hearth_tests::{Client, Reply};
use http::Method;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::case::*;
use super::hits::{HitCounter, Hits};
use super::oracle::{Exchange, Oracle};
use super::origin::Running;
use crate::stage::shown;

/// The cases that make requests at one time. More would only queue in the daemons, and blur the
/// times by which the oracle judges. Cases that wait are not counted.
const AT_ONCE: usize = 16;

/// The places at which viewers play, and connections to them.
pub struct Players {
    /// For each place: `http://ADDRESS`, and what comes between that and an origin's name.
    bases: [(String, &'static str); 3],
    turns: Arc<Semaphore>,
    idle: Mutex<Vec<[Client; 3]>>,
}

/// A case's turn to make requests, with a kept connection to each place.
pub struct Turn {
    clients: [Client; 3],
    _permit: OwnedSemaphorePermit,
}

impl Players {
    pub fn new(bases: [(String, &'static str); 3]) -> Self {
        Self { bases, turns: Arc::new(Semaphore::new(AT_ONCE)), idle: Mutex::default() }
    }

    pub async fn turn(&self) -> Turn {
        let _permit = Arc::clone(&self.turns).acquire_owned().await.unwrap();
        Turn { clients: self.idle.lock().unwrap().pop().unwrap_or_default(), _permit }
    }

    fn end(&self, turn: Turn) {
        self.idle.lock().unwrap().push(turn.clients);
    }

    /// Returns the case's hits, or what happened up to the first wrong reply.
    pub async fn play(&self, running: &Running, mut turn: Turn) -> Result<Hits, String> {
        let (case, start) = (&running.case, Instant::now());
        let (mut oracle, mut counter) = (Oracle::new(case), HitCounter::default());
        let (mut etags, mut history) = (HashMap::new(), String::new());
        for (number, step) in case.steps.iter().enumerate() {
            history +=
                &format!("  step {number} at {} ms: {step:?}\n", start.elapsed().as_millis());
            match step {
                Step::Ask(ask) => {
                    let known = etags.get(&(ask.viewer, ask.file)).cloned();
                    let condition = known.filter(|_| ask.form == Form::Conditional);
                    let (began, before) = (Instant::now(), running.sent.load(SeqCst));
                    let reply = self.ask(&turn, case, ask, condition.as_deref()).await;
                    let sent = running.sent.load(SeqCst) - before;
                    if let Ok(reply) = &reply {
                        let (status, body) = (reply.status.as_u16(), shown(&reply.body));
                        history +=
                            &format!("      {status} {body} ({})\n", reply.header("cache-status"));
                        if !reply.header("etag").is_empty() {
                            etags.insert((ask.viewer, ask.file), reply.header("etag").to_owned());
                        }
                    }
                    let exchange = Exchange { ask, condition, began, reply };
                    if let Err(fault) = oracle.judge(&exchange) {
                        self.end(turn);
                        return Err(format!("step {number}: {fault}\n{case}{history}"));
                    }
                    counter.count(case, &exchange, &oracle.current(ask), sent);
                }
                Step::Wait(time) => {
                    self.end(turn);
                    tokio::time::sleep(*time).await;
                    turn = self.turn().await;
                }
                change => {
                    let mut state = running.state.lock().unwrap();
                    state.apply(change);
                    oracle.changed(state.clone());
                    counter.origin_changed();
                }
            }
        }
        self.end(turn);
        Ok(counter.hits)
    }

    /// Makes a request as a player does, following redirects that stay at the viewer's place.
    async fn ask(
        &self,
        turn: &Turn,
        case: &Case,
        ask: &Ask,
        condition: Option<&str>,
    ) -> Result<Reply, String> {
        let viewer = &case.viewers[ask.viewer];
        let (client, (server, prefix)) =
            (&turn.clients[viewer.place as usize], &self.bases[viewer.place as usize]);
        let headers = headers(viewer, ask, condition);
        let headers: Vec<_> = headers.iter().map(|(name, value)| (*name, &**value)).collect();
        let mut path = format!("{prefix}/{}{}", case.origin.name, case.address(viewer, ask.file));
        for _ in 0..4 {
            let reply = client.request(Method::GET, &format!("{server}{path}"), &headers).await;
            let reply = reply.map_err(|error| format!("{error:#}"))?;
            let location = reply.header("location");
            if !reply.status.is_redirection() || location.is_empty() {
                return Ok(reply);
            }
            path = location.strip_prefix(server).unwrap_or(location).to_owned();
            let own = |file| format!("{prefix}/{}{}", case.origin.name, case.address(viewer, file));
            if !(0..case.files.len()).any(|file| own(file) == path) {
                return Err(format!(
                    "a redirect to {location}, which is no address of this viewer's"
                ));
            }
        }
        Err("too many redirects".into())
    }
}

fn headers(viewer: &Viewer, ask: &Ask, condition: Option<&str>) -> Vec<(&'static str, String)> {
    let mut headers = Vec::new();
    let mut cookies = Vec::from_iter(viewer.tracked.then(|| format!("_ga={}", ask.viewer)));
    match &viewer.secret {
        Some((Carrier::Cookie, secret)) => cookies.push(format!("session={secret}")),
        Some((Carrier::Authorization, secret)) => {
            headers.push(("authorization", format!("Bearer {secret}")))
        }
        Some((Carrier::Header, secret)) => headers.push(("x-api-key", secret.clone())),
        Some((Carrier::Query | Carrier::Path, _)) | None => (),
    }
    headers.extend((!cookies.is_empty()).then(|| ("cookie", cookies.join("; "))));
    headers.extend(condition.map(|etag| ("if-none-match", etag.to_owned())));
    match &ask.form {
        Form::Range(range) => {
            headers.push(("range", format!("bytes={}-{}", range.start, range.end - 1)))
        }
        Form::Reload => headers.push(("cache-control", "no-cache".into())),
        Form::Plain | Form::Conditional => (),
    }
    headers
}
