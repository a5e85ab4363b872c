//! One session with the tracker: the greeting, then messages both ways and the heartbeat.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use hearth_overlay::PeerId;
use hearth_overlay::frame::{self, MAX_FROM_ISP};
use hearth_overlay::grant::GrantKey;
use hearth_overlay::link::{Link, Protocol, Stream};
use hearth_overlay::message::{HEARTBEAT, Hello, MAX_BATCH, Settings, ToAgent, ToTracker};
use hearth_overlay::site::Site;
use hearth_policy::Moment;
use hearth_policy::uplink::QueueGauge;
use hearth_store::{Health, Purge};
use hearth_web::clock::TOLERANCE_MS;
use parking_lot::Mutex;
use tokio::io::{ReadHalf, WriteHalf, split};
use tokio::sync::mpsc;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use super::{Isp, Session};
use crate::agent::Agent;
use crate::upload::Sensor;

/// Messages queued for the tracker: a burst of evictions fits, and more than that starts afresh.
const OUTBOX: usize = 512;

/// Batches of purges waiting for the disk: the node's whole log fits.
const PURGE_QUEUE: usize = 256;

/// A node that leaves a ping unanswered, and says nothing else, for this long is dead.
const SILENCE: Duration = Duration::from_secs(3);

/// How often the queue toward the ISP is probed while uploading.
const PROBE_INTERVAL: Duration = Duration::from_millis(100);

/// A probe this late shows a queue, even before its answer says how long a one.
const OVERDUE: Duration = Duration::from_millis(400);

const CLOSED: End = End::Broken("the connection ended");

/// Why a session ended.
pub(super) enum End {
    /// The agent wants to start afresh.
    Resync,
    /// The node said why.
    Refused(String),
    /// The link is of no more use.
    Broken(&'static str),
}

impl End {
    pub fn into_reason(self) -> String {
        match self {
            Self::Resync => "the session began afresh".to_owned(),
            Self::Refused(reason) => reason,
            Self::Broken(reason) => reason.to_owned(),
        }
    }
}

/// A node's welcome.
pub(super) struct Greeted {
    stream: Stream,
    grant_key: GrantKey,
    settings: Settings,
}

struct Probes {
    gauge: QueueGauge,
    unanswered: VecDeque<Moment>,
}

/// Ends the session for everyone who uses it.
struct InSession<'a>(&'a Isp);

impl Drop for InSession<'_> {
    fn drop(&mut self) {
        *self.0.session.lock() = None;
        self.0.questions.lock().clear();
    }
}

pub(super) async fn run(
    agent: &Arc<Agent>,
    link: &Link,
    Greeted { stream, grant_key, settings }: Greeted,
    vouched_by: PeerId,
) -> End {
    {
        let keys = &mut *agent.isp.grant_keys.lock();
        keys[1] = keys[0].replace((grant_key, Instant::now()));
    }
    agent.memory.set_node(link.peer, vouched_by, settings.clone());
    take_settings(agent, settings);
    let ((outbox, queued), resync) = (mpsc::channel(OUTBOX), CancellationToken::new());
    *agent.isp.session.lock() =
        Some(Session { link: link.clone(), outbox, resync: resync.clone() });
    let _in_session = InSession(&agent.isp);
    *agent.isp.missed_since.lock() = None;
    // Wakes the requests that wait for a node.
    agent.isp.standing.send_modify(|_| ());
    let (reader, writer) = split(stream);
    let (purges, to_purge) = mpsc::channel(PURGE_QUEUE);
    let probes = Mutex::new(Probes { gauge: QueueGauge::default(), unanswered: VecDeque::new() });
    tokio::select! {
        Err(end) = read(agent, reader, &probes, purges) => end,
        _ = write(agent, writer, queued) => CLOSED,
        end = beat(agent, link, &probes) => end,
        () = purge(agent, to_purge) => CLOSED,
        () = resync.cancelled() => End::Resync,
    }
}

/// Asks a node for a session. Nothing changes for the one under way until [`run`] takes it up.
pub(super) async fn greet(agent: &Agent, link: &Link) -> Result<Greeted, End> {
    timeout(2 * SILENCE, say_hello(agent, link))
        .await
        .unwrap_or(Err(End::Broken("it does not answer")))
}

async fn say_hello(agent: &Agent, link: &Link) -> Result<Greeted, End> {
    let hello = Hello {
        version: env!("CARGO_PKG_VERSION").to_owned(),
        listen: agent.config.listen_addresses(),
        player_url: agent.config.player_url(),
        purged_through_ms: agent.memory.purged_through_ms(link.peer),
    };
    let mut stream = link.open(Protocol::Control).await.map_err(|_| CLOSED)?;
    frame::send(&mut stream, &ToTracker::Hello(hello)).await.map_err(|_| CLOSED)?;
    loop {
        match frame::receive(&mut stream, MAX_FROM_ISP).await.map_err(|_| CLOSED)? {
            Some(ToAgent::Welcome { grant_key, unix_ms, settings }) => {
                agent.cache().clock.set(unix_ms);
                return Ok(Greeted { stream, grant_key, settings });
            }
            Some(ToAgent::Refused { reason }) => return Err(End::Refused(reason)),
            _ => {}
        }
    }
}

fn take_settings(agent: &Arc<Agent>, settings: Settings) {
    agent.memory.set_settings(settings.clone());
    agent.follow(settings);
    save_memory(agent);
}

fn take_site(agent: &Arc<Agent>, site: Site) {
    agent.memory.set_members(site.members.clone());
    agent.isp.attached.get().iter().for_each(|(_, pool)| pool.retain(|peer| site.has(peer)));
    agent.isp.site.send_replace(Arc::new(site));
    save_memory(agent);
}

fn save_memory(agent: &Arc<Agent>) {
    let agent = agent.clone();
    tokio::spawn(async move { agent.memory.save().await });
}

/// Announces all that is held, then sends what is queued.
async fn write(
    agent: &Agent,
    mut writer: WriteHalf<Stream>,
    mut queued: mpsc::Receiver<ToTracker>,
) -> std::io::Result<()> {
    // From the last position down: an eviction moves the last slice forward, and so never hides one.
    let store = &agent.cache().store;
    let mut end = if agent.uploads.is_enabled() { store.usage().slices } else { 0 };
    while end > 0 {
        let start = end.saturating_sub(MAX_BATCH);
        let batch =
            store.with_shelf(|shelf| (start..end).filter_map(|at| shelf.key_at(at)).collect());
        frame::send(&mut writer, &ToTracker::Announce(batch)).await?;
        // On a slow uplink the list takes a while, and the heartbeat must not wait for all of it.
        while start > 0
            && let Ok(message) = queued.try_recv()
        {
            frame::send(&mut writer, &message).await?;
        }
        end = start;
    }
    while let Some(message) = queued.recv().await {
        frame::send(&mut writer, &message).await?;
    }
    Ok(())
}

async fn read(
    agent: &Arc<Agent>,
    mut reader: ReadHalf<Stream>,
    probes: &Mutex<Probes>,
    purges: mpsc::Sender<Vec<Purge>>,
) -> Result<Infallible, End> {
    let (isp, mut site_is_known) = (&agent.isp, false);
    loop {
        let message = frame::receive(&mut reader, MAX_FROM_ISP).await.map_err(|_| CLOSED)?;
        match message {
            None | Some(ToAgent::Welcome { .. }) => {}
            Some(ToAgent::Refused { reason }) => return Err(End::Refused(reason)),
            Some(ToAgent::Settings(settings)) => take_settings(agent, settings),
            Some(ToAgent::Neighbourhood(_)) if isp.has_moved.load(Relaxed) => {}
            Some(ToAgent::Neighbourhood(key)) => agent.memory.set_neighbourhood(key),
            Some(ToAgent::Site(site)) => {
                site_is_known = true;
                take_site(agent, site.bounded());
            }
            Some(ToAgent::Reachable(reachable)) => {
                isp.standing.send_modify(|standing| standing.reachable = Some(reachable))
            }
            Some(ToAgent::DialOut { peer, addresses }) => {
                crate::neighbours::dial_out(agent, peer, addresses)
            }
            Some(ToAgent::Purge(batch)) => {
                purges.try_send(batch).map_err(|_| End::Resync)?;
                isp.standing.send_modify(|standing| standing.purging = true);
            }
            Some(ToAgent::Pong { sent, arrived, unix_ms }) => {
                if !std::mem::replace(&mut site_is_known, true) {
                    take_site(agent, Site::default());
                }
                // Clocks drift over a session of weeks. An answer that has queued tells an old time.
                if agent.started.elapsed().saturating_sub(sent) < OVERDUE {
                    agent.cache().clock.set(unix_ms);
                }
                let mut probes = probes.lock();
                probes.gauge.record(sent, arrived);
                probes.unanswered.retain(|other| *other > sent);
                if !isp.standing.borrow().connected {
                    tracing::info!("connected to the ISP node");
                    isp.standing.send_modify(|standing| {
                        (standing.connected, standing.error) = (true, None)
                    });
                }
            }
            Some(answer @ (ToAgent::Found { serial, .. } | ToAgent::Advice { serial, .. })) => {
                let asker = isp.questions.lock().remove(&serial);
                let unclaimed = match asker {
                    Some(asker) => asker.send(answer).err(),
                    None => Some(answer),
                };
                // The tracker takes the asker for a downloader from its look-up on.
                if let Some(ToAgent::Found { found: Some(found), .. }) = unclaimed {
                    found
                        .id
                        .into_iter()
                        .for_each(|id| crate::download::settle_with_tracker(agent, id));
                }
            }
        }
    }
}

/// Pings the node, steers the upload limit by the answers, and reports what has changed.
async fn beat(agent: &Agent, link: &Link, probes: &Mutex<Probes>) -> End {
    let (isp, uploads) = (&agent.isp, &agent.uploads);
    let mut sensor = Sensor::toward(link.address.ip(), agent.config.file.wan.clone());
    let (mut told_offer, mut next_ping, mut last_ping) = (None, Moment::ZERO, Moment::ZERO);
    loop {
        let now = agent.started.elapsed();
        let probing = sensor.is_some() && uploads.is_active();
        if now >= next_ping || probing && now >= last_ping + PROBE_INTERVAL {
            let mut probes = probes.lock();
            let waited =
                probes.unanswered.front().map_or(Duration::ZERO, |sent| now.saturating_sub(*sent));
            // An answer may be stuck behind video, which says nothing of the node or the uplink.
            let waited = waited.min(link.silence());
            if waited > SILENCE {
                return End::Broken("it stopped answering");
            }
            let delay = probes.gauge.queueing_delay().max(if waited > OVERDUE {
                waited
            } else {
                Duration::ZERO
            });
            if let Some(sensor) = &mut sensor {
                uploads.steer(sensor, delay, now);
            }
            if probes.unanswered.len() < 64 {
                probes.unanswered.push_back(now);
            }
            uploads.quota.set_time(agent.cache().clock.now_ms());
            if let Some(tally) = agent.household.tally_news() {
                isp.tell(tally);
            }
            told_offer = uploads.tell_offer(isp, told_offer);
            isp.tell(ToTracker::Ping { sent: now });
            let pause = if probes.unanswered.len() > 1 { HEARTBEAT / 4 } else { HEARTBEAT };
            (last_ping, next_ping) = (now, now + pause);
        }
        let wake = if probing { next_ping.min(last_ping + PROBE_INTERVAL) } else { next_ping };
        tokio::select! {
            () = tokio::time::sleep(wake.saturating_sub(now)) => {}
            () = uploads.changed.notified() => told_offer = uploads.tell_offer(isp, told_offer),
            () = isp.doubt.notified() => next_ping = next_ping.min(last_ping + HEARTBEAT / 4),
        }
    }
}

async fn purge(agent: &Agent, mut batches: mpsc::Receiver<Vec<Purge>>) {
    // Once one has been missed, later ones must not be recorded as done past it.
    let mut missed = false;
    while let Some(mut purges) = batches.recv().await {
        while let Ok(more) = batches.try_recv() {
            purges.extend(more);
        }
        let through_ms = purges.iter().map(|purge| purge.at_ms).max();
        // What was fetched just before a purge may bear a time just after it.
        purges
            .iter_mut()
            .for_each(|purge| purge.at_ms = purge.at_ms.saturating_add_unsigned(TOLERANCE_MS));
        missed |= agent.cache().purge(purges).await.is_none();
        missed |= agent.cache().store.usage().health != Health::Ok;
        agent.isp.standing.send_modify(|standing| standing.purging = !batches.is_empty());
        if let Some(through_ms) = through_ms.filter(|_| !missed) {
            agent.memory.set_purged_through(through_ms);
            agent.memory.save().await;
        }
    }
}
