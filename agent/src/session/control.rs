//! One session with the tracker: the greeting, then messages both ways.

use std::convert::Infallible;
use std::sync::Arc;

use hearth_cache::Cache;
use hearth_overlay::PeerId;
use hearth_overlay::frame::{self, MAX_FROM_ISP};
use hearth_overlay::grant::GrantKey;
use hearth_overlay::link::{Link, Protocol, Stream};
use hearth_overlay::message::{Hello, MAX_BATCH, Settings, ToAgent, ToTracker};
use hearth_overlay::preload::Order;
use hearth_overlay::site::Site;
use hearth_store::{Purge, Store};
use parking_lot::Mutex;
use tokio::io::{ReadHalf, WriteHalf, split};
use tokio::sync::mpsc;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use super::heartbeat::{Heartbeat, Probes, SILENCE};
use super::purge;
use super::saved::SavedState;
use crate::certificate::Certifier;
use crate::download::Lookups;
use crate::isp::{IspNodes, TrackerClient};
use crate::neighbours::Neighbours;
use crate::preload::Preloader;
use crate::settings::SharedSettings;

/// Messages queued for the tracker: a burst of evictions fits, and more than that starts afresh.
const OUTBOX: usize = 512;

/// Batches of purges waiting for the disk: the node's whole log fits.
const PURGE_QUEUE: usize = 256;

/// Orders to preload that wait for the disk. The node repeats one that gets no answer.
const ORDER_QUEUE: usize = 4;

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

/// Runs sessions. Each field is what some message of the node's is for.
pub(crate) struct Control {
    pub tracker: Arc<TrackerClient>,
    pub nodes: Arc<IspNodes>,
    pub saved: Arc<SavedState>,
    pub settings: SharedSettings,
    pub cache: Arc<Cache>,
    pub neighbours: Arc<Neighbours>,
    pub lookups: Lookups,
    pub heartbeat: Heartbeat,
    pub certifier: Arc<Certifier>,
    pub preloader: Arc<Preloader>,
}

impl Control {
    /// Takes up the settings of the last run, so that players are served while the node is down.
    pub fn restore_settings(&self) {
        self.saved.settings().into_iter().for_each(|settings| self.apply(settings));
    }

    /// Asks a node for a session. Nothing changes for the one under way until [`Self::run`].
    pub(super) async fn greet(&self, link: &Link, hello: &Hello) -> Result<Greeted, End> {
        let purged_through_ms = self.saved.purged_through_ms(link.peer);
        let player_url = self.certifier.player_url();
        let greeted =
            self.say_hello(link, Hello { purged_through_ms, player_url, ..hello.clone() });
        timeout(2 * SILENCE, greeted).await.unwrap_or(Err(End::Broken("it does not answer")))
    }

    async fn say_hello(&self, link: &Link, hello: Hello) -> Result<Greeted, End> {
        let mut stream = link.open(Protocol::Control).await.map_err(|_| CLOSED)?;
        frame::send(&mut stream, &ToTracker::Hello(hello)).await.map_err(|_| CLOSED)?;
        loop {
            match frame::receive(&mut stream, MAX_FROM_ISP).await.map_err(|_| CLOSED)? {
                Some(ToAgent::Welcome { grant_key, unix_ms, settings }) => {
                    self.cache.clock.set(unix_ms);
                    return Ok(Greeted { stream, grant_key, settings });
                }
                Some(ToAgent::Refused { reason }) => return Err(End::Refused(reason)),
                _ => {}
            }
        }
    }

    /// `has_moved` says that the agent came from another node, and keeps its neighbourhood. A router
    /// that reaches one node over IPv4 and another over IPv6 is in two, and would move for ever.
    pub(super) async fn run(
        &self,
        link: &Link,
        Greeted { stream, grant_key, settings }: Greeted,
        vouched_by: PeerId,
        has_moved: bool,
    ) -> End {
        let uploads = &self.heartbeat.uploads;
        uploads.grant_keys.rotate(grant_key);
        self.saved.set_node(link.peer, vouched_by, settings.clone());
        self.take_settings(settings);
        let ((outbox, queued), resync) = (mpsc::channel(OUTBOX), CancellationToken::new());
        let _attached = self.tracker.attach(link.clone(), outbox, resync.clone());
        let (reader, writer) = split(stream);
        let ((purges, to_purge), probes) = (mpsc::channel(PURGE_QUEUE), Mutex::default());
        let (orders, ordered) = mpsc::channel(ORDER_QUEUE);
        tokio::select! {
            Err(end) = self.read(reader, &probes, (purges, orders), has_moved) => end,
            _ = write(&self.cache.store, uploads.is_enabled(), writer, queued) => CLOSED,
            () = self.heartbeat.run(link, &probes) => End::Broken("it stopped answering"),
            () = purge::apply(&self.cache, &self.tracker, &self.saved, to_purge) => CLOSED,
            () = self.certifier.session(&self.tracker) => CLOSED,
            () = self.preloader.session(link, ordered) => CLOSED,
            () = resync.cancelled() => End::Resync,
        }
    }

    async fn read(
        &self,
        mut reader: ReadHalf<Stream>,
        probes: &Mutex<Probes>,
        (purges, orders): (mpsc::Sender<Vec<Purge>>, mpsc::Sender<Order>),
        has_moved: bool,
    ) -> Result<Infallible, End> {
        let (tracker, mut site_is_known) = (&self.tracker, false);
        loop {
            match frame::receive(&mut reader, MAX_FROM_ISP).await.map_err(|_| CLOSED)? {
                None | Some(ToAgent::Welcome { .. }) => {}
                Some(ToAgent::HomeName(name)) => self.certifier.set_name(name.as_deref()),
                Some(ToAgent::Certificate { chain }) => self.certifier.take_chain(&chain),
                Some(ToAgent::CertificatePending { reason }) => self.certifier.set_pending(&reason),
                Some(ToAgent::Preload(order)) => drop(orders.try_send(order)),
                Some(ToAgent::Refused { reason }) => return Err(End::Refused(reason)),
                Some(ToAgent::Settings(settings)) => self.take_settings(settings),
                Some(ToAgent::Neighbourhood(_)) if has_moved => {}
                Some(ToAgent::Neighbourhood(key)) => self.saved.set_neighbourhood(key),
                Some(ToAgent::Site(site)) => {
                    site_is_known = true;
                    self.take_site(site.bounded());
                }
                Some(ToAgent::Reachable(reachable)) => {
                    tracker.update_state(|state| state.reachable = Some(reachable))
                }
                Some(ToAgent::DialOut { peer, addresses }) => {
                    self.neighbours.dial_out(peer, addresses)
                }
                Some(ToAgent::Purge(batch)) => {
                    purges.try_send(batch).map_err(|_| End::Resync)?;
                    tracker.update_state(|state| state.purging = true);
                }
                Some(ToAgent::Pong { sent, arrived, unix_ms }) => {
                    if !std::mem::replace(&mut site_is_known, true) {
                        self.take_site(Site::default());
                    }
                    self.certifier.end_greeting();
                    self.heartbeat.on_pong(&mut probes.lock(), sent, arrived, unix_ms);
                    if !tracker.state().connected {
                        tracing::info!("connected to the ISP node");
                        tracker.update_state(|state| (state.connected, state.error) = (true, None));
                    }
                }
                Some(answer @ (ToAgent::Found { serial, .. } | ToAgent::Advice { serial, .. })) => {
                    // The tracker takes the asker for a downloader from its look-up on.
                    if let Some(ToAgent::Found { found: Some(found), .. }) =
                        tracker.deliver(serial, answer)
                    {
                        found.id.into_iter().for_each(|id| self.lookups.settle(id));
                    }
                }
            }
        }
    }

    fn apply(&self, settings: Settings) {
        self.heartbeat.monitor.set_thresholds(settings.thresholds);
        self.cache.origins.set(&settings.origins);
        self.settings.set(settings);
    }

    fn take_settings(&self, settings: Settings) {
        self.saved.set_settings(settings.clone());
        self.apply(settings);
        self.save_soon();
    }

    fn take_site(&self, site: Site) {
        self.saved.set_members(site.members.clone());
        self.nodes.set_site(site);
        self.save_soon();
    }

    fn save_soon(&self) {
        let saved = self.saved.clone();
        tokio::spawn(async move { saved.save().await });
    }
}

/// Announces all that is held if `announce` says so, then sends what is queued.
async fn write(
    store: &Store,
    announce: bool,
    mut writer: WriteHalf<Stream>,
    mut queued: mpsc::Receiver<ToTracker>,
) -> std::io::Result<()> {
    // These first: the household may take one over meanwhile, which then is among its own.
    let mut placed = if announce { store.placed_ids() } else { Vec::new() };
    while !placed.is_empty() {
        let mut batch = placed.split_off(placed.len().saturating_sub(MAX_BATCH));
        batch.retain(|id| store.contains(*id));
        frame::send(&mut writer, &ToTracker::Announce(batch)).await?;
        if !placed.is_empty() {
            send_queued(&mut writer, &mut queued).await?;
        }
    }
    drop(placed);
    // From the last position down: an eviction moves the last slice forward, and so never hides one.
    let mut end = if announce { store.with_eviction_index(|index| index.len()) } else { 0 };
    while end > 0 {
        let start = end.saturating_sub(MAX_BATCH);
        let batch = store
            .with_eviction_index(|index| (start..end).filter_map(|at| index.key_at(at)).collect());
        frame::send(&mut writer, &ToTracker::Announce(batch)).await?;
        if start > 0 {
            send_queued(&mut writer, &mut queued).await?;
        }
        end = start;
    }
    while let Some(message) = queued.recv().await {
        frame::send(&mut writer, &message).await?;
    }
    Ok(())
}

/// On a slow uplink the list of holdings takes a while, and the heartbeat must not wait for all of it.
async fn send_queued(
    writer: &mut WriteHalf<Stream>,
    queued: &mut mpsc::Receiver<ToTracker>,
) -> std::io::Result<()> {
    while let Ok(message) = queued.try_recv() {
        frame::send(writer, &message).await?;
    }
    Ok(())
}
