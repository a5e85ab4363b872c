//! Places slices on routers ahead of demand: titles that the operator orders, and what is watched most.
//!
//! `table`, with `catalog`, `router`, `orders`, `round` and `fills`, decides and has no I/O. `driver` runs it.

mod agents;
mod cache;
mod catalog;
pub(crate) mod command;
pub(crate) mod config;
mod driver;
mod fills;
mod jobs;
mod orders;
mod round;
mod router;
mod shared;
mod site;
mod status;
mod table;
#[cfg(test)]
mod tests;
mod title;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::Context;
pub(crate) use catalog::Asked;
use hearth_http::body::{Body, own_response};
use hearth_http::tasks::{Tasks, blocking};
use hearth_overlay::link::Stream;
use hearth_overlay::preload::{MAX_PLACED, Report};
use hearth_overlay::transfer::{Answer, MAX_MESSAGE, SliceRequest};
use hearth_overlay::{PeerId, frame};
use hearth_policy::GROUP_BYTES;
use hearth_store::GroupHashes;
use http::{Request, Response, StatusCode};
use http_body_util::{BodyExt, Limited};
use hyper::body::Incoming;
use serde_bytes::ByteBuf;
pub(crate) use site::PATH;
pub(crate) use status::Status;
use tokio::io::AsyncWriteExt;
use tokio::sync::{mpsc, oneshot};
use tokio::time::timeout;

use self::cache::Pacer;
use self::command::{Ordered, PreloadOrder};
use self::driver::Driver;
use self::orders::Order;
use self::shared::{Event, Reply, Shared};
use self::site::{MOST_ASKED, Question, Site};
use self::title::TitleReader;
use crate::config::SharedConfig;
use crate::delivery::Delivery;
use crate::purges::PurgeLog;
use crate::session_table::AgentSession;
use crate::target::{UNKNOWN, target_named};

/// Reports and look-ups that wait while a round is planned. More are dropped: reports are repeated
/// or time out, and look-ups are a sample.
const EVENTS: usize = 1 << 15;
const LOOKUPS: usize = 1 << 17;

/// How long a router may take to ask for its fill, or to take a group of it.
const ROUTER_TIMEOUT: Duration = Duration::from_secs(20);

/// How long the manifests of an order may take.
const LISTING_TIMEOUT: Duration = Duration::from_secs(60);

/// All that the rest of the node sees of preloading.
#[derive(Clone)]
pub(crate) struct Preloader(Arc<Shared>);

/// Why an order was not taken.
pub(crate) type Refusal = (StatusCode, String);

impl Preloader {
    pub async fn start(
        tasks: &Tasks,
        config: SharedConfig,
        delivery: Delivery,
        purges: Arc<PurgeLog>,
    ) -> anyhow::Result<Self> {
        let (site, (events, inbox)) = (
            Site { delivery, pacer: Pacer::new().into(), origin_bytes: Arc::default() },
            mpsc::channel(EVENTS),
        );
        let (asked, permits, status, sent_bytes) = Default::default();
        let shared = Arc::new(Shared { site, events, asked, permits, status, sent_bytes });
        let preloader = Self(shared.clone());
        let driver = blocking(move || Driver::open(shared, config, purges)).await;
        tasks.spawn_drained(driver.context("the node is stopping")?.run(tasks.clone(), inbox));
        Ok(preloader)
    }

    pub fn status(&self) -> Status {
        let mut status = self.0.status.lock().clone();
        status.sent_bytes = self.0.sent_bytes.load(Relaxed);
        status.origin_bytes = self.0.site.origin_bytes.load(Relaxed);
        status
    }

    /// Counts a look-up as demand.
    pub fn count(&self, asked: Asked) {
        let mut waiting = self.0.asked.lock();
        if waiting.len() < LOOKUPS {
            waiting.push(asked);
        }
    }

    pub fn report(&self, agent: &Arc<AgentSession>, report: Report) {
        let is_bounded = match &report {
            Report::Holding { bits, .. } => bits.len() <= MAX_PLACED / 8,
            Report::Played { slices, .. } => slices.len() <= MAX_PLACED / 8,
            Report::Room(_) | Report::Filled { .. } => true,
        };
        if is_bounded {
            let _ = self.0.events.try_send(Event::Report(agent.clone(), report));
        }
    }

    /// Sends a router the slice that it has been told to take from the node.
    pub async fn serve_fill(&self, peer: PeerId, mut stream: Stream) -> Option<()> {
        let request = timeout(ROUTER_TIMEOUT, frame::receive(&mut stream, MAX_MESSAGE));
        let request: SliceRequest = request.await.ok()?.ok()??;
        let permit = self.0.permits.lock().remove(&peer).filter(|it| it.id == request.id);
        let Some(permit) = permit else {
            return frame::send(&mut stream, &Answer::Denied).await.ok();
        };
        let Some(body) = self.0.site.read(&permit.title, permit.id).await else {
            let _ = self.0.events.try_send(Event::Lost(permit));
            return frame::send(&mut stream, &Answer::Denied).await.ok();
        };
        let (hashes, body) = blocking(move || (GroupHashes::of(&body), body)).await?;
        frame::send(&mut stream, &Answer::Sending).await.ok()?;
        timeout(ROUTER_TIMEOUT, stream.write_all(hashes.as_bytes())).await.ok()?.ok()?;
        for group in body.chunks(GROUP_BYTES) {
            self.0.site.pacer.take(group.len()).await;
            timeout(ROUTER_TIMEOUT, stream.write_all(group)).await.ok()?.ok()?;
            self.0.sent_bytes.fetch_add(group.len() as u64, Relaxed);
        }
        timeout(ROUTER_TIMEOUT, stream.shutdown()).await.ok()?.ok()
    }

    async fn tell_driver(&self, event: impl FnOnce(Reply) -> Event) -> Result<bool, String> {
        let (reply, replied) = oneshot::channel();
        let _ = self.0.events.send(event(reply)).await;
        replied.await.unwrap_or_else(|_| Err("the node is stopping".into()))
    }

    /// Takes the operator's order, once its manifests have shown that there is something to place.
    pub async fn order(&self, order: PreloadOrder) -> Result<Ordered, Refusal> {
        let (site, bad) = (&self.0.site, |mend: String| (StatusCode::BAD_REQUEST, mend));
        let target = target_named(&site.delivery.cache().origins, &order.title);
        let target = target.ok_or_else(|| bad(UNKNOWN.into()))?;
        if !target.origin.spec.preload {
            return Err((StatusCode::FORBIDDEN, cache::not_allowed(&target.origin.spec.name)));
        }
        let headers = order.header_pairs().map_err(bad)?;
        // Each node of a site has its share of the routers, and so of the viewers.
        let viewers = order.viewers.map_or(1, u32::from).div_ceil(1 + site.others().len() as u32);
        let (title, path) = (target.key.clone(), target.local_path());
        let mut order = Order { title: title.clone(), path, headers, viewers, ..Order::default() };
        let reader = TitleReader::new(site.clone(), order.clone()).map_err(bad)?;
        let listed = timeout(LISTING_TIMEOUT, reader.list()).await;
        let listed = listed.unwrap_or_else(|_| Err("its manifests take too long".into()));
        let listed = listed.map_err(|cause| (StatusCode::UNPROCESSABLE_ENTITY, cause))?;
        let files = listed.files.len();
        order.manifests = listed.manifests;
        let taken = self.tell_driver(|reply| Event::Order(order.clone(), reply)).await;
        taken.map_err(|cause| (StatusCode::SERVICE_UNAVAILABLE, cause))?;
        let (_, missed_nodes) = site.tell_others(Question::Order(order)).await;
        Ok(Ordered { title, files, missed_nodes })
    }

    pub async fn cancel(&self, address: &str) -> Result<Ordered, Refusal> {
        let target = target_named(&self.0.site.delivery.cache().origins, address);
        let title = target.ok_or((StatusCode::BAD_REQUEST, UNKNOWN.into()))?.key;
        let here = self.tell_driver(|reply| Event::Cancel(title.clone(), reply)).await;
        let here = here.map_err(|cause| (StatusCode::SERVICE_UNAVAILABLE, cause))?;
        let (elsewhere, missed_nodes) =
            self.0.site.tell_others(Question::Cancel(title.clone())).await;
        if !here && elsewhere == 0 && missed_nodes.is_empty() {
            return Err((StatusCode::NOT_FOUND, "that title is not among the preloads".into()));
        }
        Ok(Ordered { title, files: 0, missed_nodes })
    }

    /// Answers another node of the site; with an empty body if the question is not understood.
    pub async fn answer_node(&self, request: Request<Incoming>) -> Response<Body> {
        let (site, mut answer) = (&self.0.site, Vec::new());
        let body = Limited::new(request.into_body(), MOST_ASKED).collect().await;
        let body = body.map(|body| body.to_bytes()).unwrap_or_default();
        let _ = match frame::receive(&mut &body[..], MOST_ASKED).await.ok().flatten() {
            Some(Question::Fetch(wanted)) => {
                let object = cache::fetch(site.delivery.cache(), wanted).await;
                frame::send(&mut answer, &object).await
            }
            Some(Question::Read(id)) => {
                let body = cache::read(site.delivery.cache(), id).await;
                frame::send(&mut answer, &body.map(ByteBuf::from)).await
            }
            Some(Question::Order(order)) => {
                let taken = self.tell_driver(|reply| Event::Order(order, reply)).await;
                frame::send(&mut answer, &taken).await
            }
            Some(Question::Cancel(title)) => {
                let cancelled = self.tell_driver(|reply| Event::Cancel(title, reply)).await;
                frame::send(&mut answer, &cancelled).await
            }
            None => Ok(()),
        };
        own_response(StatusCode::OK, "application/octet-stream", answer)
    }
}
