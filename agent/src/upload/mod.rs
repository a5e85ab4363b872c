//! Uploading to neighbours at a limited rate, fairly, and out of the household's way.

mod grants;
mod limiter;
mod quota;
mod sensor;
mod serve;

use std::collections::{HashMap, HashSet};
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use grants::GrantKeys;
use hearth_overlay::PeerId;
use hearth_overlay::link::Link;
use hearth_overlay::message::ToTracker;
use hearth_policy::Moment;
use hearth_policy::networks::subscriber;
use hearth_policy::units::Rate;
use hearth_policy::uplink::{PAYLOAD, Uplink};
use limiter::Limiter;
use parking_lot::Mutex;
use quota::Quota;
pub(crate) use sensor::Sensor;
pub(crate) use serve::UploadServer;
use tokio::sync::Notify;

use crate::config::{Config, Upload};
use crate::isp::TrackerClient;

/// Downloaders at once; more would each get too little to be of use.
const MAX_DOWNLOADERS: usize = 16;

/// The uplink is still watched closely for this long after an upload, since more usually follow.
const STILL_ACTIVE: Duration = Duration::from_secs(5);

/// What the tracker was last told: the uplink, and the downloaders in order.
pub(crate) type Offer = (Rate, Vec<PeerId>);

/// One downloader's requests take turns, so each downloader has one place in the limiter's queue.
type Turn = Arc<tokio::sync::Mutex<()>>;

pub(crate) struct Uploads {
    pub quota: Quota,
    pub grant_keys: GrantKeys,
    /// Object bytes sent.
    pub uploaded: AtomicU64,
    /// Woken when the offer may have changed.
    pub changed: Notify,
    enabled: bool,
    /// Whether there is an uplink to the node, with packets and a queue. Loopback has neither.
    on_a_line: AtomicBool,
    uplink: Mutex<Uplink>,
    limiter: Limiter,
    downloaders: Mutex<HashMap<PeerId, (IpAddr, Turn)>>,
    last_active: Mutex<Option<Instant>>,
}

impl Uploads {
    pub fn new(config: &Config) -> Self {
        let ceiling = match config.file.upload {
            Upload::AtMost(rate) => Some(rate),
            Upload::Auto | Upload::Off => None,
        };
        let (uploaded, changed, limiter, downloaders, last_active) = Default::default();
        Self {
            quota: Quota::load(config.file.data_dir.join("quota"), config.file.quota),
            grant_keys: GrantKeys::default(),
            uploaded,
            changed,
            enabled: config.file.upload != Upload::Off,
            on_a_line: false.into(),
            uplink: Mutex::new(Uplink::new(ceiling)),
            limiter,
            downloaders,
            last_active,
        }
    }

    /// Whether the owner has switched sharing on.
    pub fn is_enabled(&self) -> bool {
        self.enabled
    }

    /// Whether the quota keeps it from uploading.
    pub fn is_paused(&self) -> bool {
        self.quota.is_spent() || self.quota.is_unsaved()
    }

    /// The rate at which it may upload now.
    pub fn limit(&self) -> Rate {
        if self.enabled && !self.is_paused() { self.uplink.lock().limit() } else { Rate::ZERO }
    }

    pub fn set_on_a_line(&self, on_a_line: bool) {
        self.on_a_line.store(on_a_line, Relaxed);
    }

    /// What is left of `rate` for video.
    fn payload_of(&self, rate: Rate) -> Rate {
        if self.on_a_line.load(Relaxed) { rate.times(PAYLOAD) } else { rate }
    }

    /// Waits for a turn, and returns how many of `wanted` bytes may be sent; `None` if sharing has paused.
    async fn take(&self, wanted: usize) -> Option<usize> {
        let rate = || self.payload_of(self.limit());
        self.limiter.take(wanted, rate, self.on_a_line.load(Relaxed)).await
    }

    /// Whether neither sharing nor the household is sending.
    pub fn is_line_idle(&self) -> bool {
        self.downloader_count() == 0 && !self.uplink.lock().household_is_busy()
    }

    pub fn is_yielding(&self) -> bool {
        self.uplink.lock().is_yielding()
    }

    pub fn downloader_count(&self) -> usize {
        self.downloaders.lock().len()
    }

    fn is_serving_others(&self, than: PeerId) -> bool {
        self.downloaders.lock().keys().any(|peer| *peer != than)
    }

    pub fn is_active(&self) -> bool {
        self.downloader_count() > 0
            || self.last_active.lock().is_some_and(|when| when.elapsed() < STILL_ACTIVE)
    }

    /// Adjusts the limit to the state of the uplink.
    pub fn steer(&self, sensor: &mut Sensor, delay: Duration, now: Moment) {
        if let Some(reading) =
            self.enabled.then(|| sensor.read(self.uploaded.load(Relaxed), delay, now)).flatten()
        {
            self.uplink.lock().update(reading, now);
        }
    }

    /// The rate of video that neighbours can count on.
    pub fn offer(&self) -> Rate {
        if self.limit() == Rate::ZERO {
            Rate::ZERO
        } else {
            self.payload_of(self.uplink.lock().offer())
        }
    }

    /// Tells the tracker the offer if it differs enough from `told`, and returns what the tracker now knows.
    pub fn tell_offer(&self, tracker: &TrackerClient, told: Option<Offer>) -> Option<Offer> {
        let uplink = self.offer();
        let mut downloaders: Vec<_> = self.downloaders.lock().keys().copied().collect();
        downloaders.sort_unstable();
        let near = |old: Rate| (old.times(0.95)..=old.times(1.05)).contains(&uplink);
        if told.as_ref().is_some_and(|(old, known)| near(*old) && *known == downloaders) {
            return told;
        }
        tracker
            .tell(ToTracker::Offer { uplink, downloaders: downloaders.clone() })
            .then_some((uplink, downloaders))
    }

    /// Counts the link's peer as a downloader, if there is room, until it has [`Self::left`].
    fn admit(&self, link: &Link) -> Option<Turn> {
        let (mut downloaders, home) = (self.downloaders.lock(), subscriber(link.address.ip()));
        if !downloaders.contains_key(&link.peer) {
            // One subscriber under many ids must not shut out the rest, so for them it counts once.
            let homes: HashSet<_> = downloaders.values().map(|(home, _)| *home).collect();
            let taken = if homes.contains(&home) { downloaders.len() } else { homes.len() };
            (taken < MAX_DOWNLOADERS).then(|| self.changed.notify_one())?;
        }
        Some(downloaders.entry(link.peer).or_insert_with(|| (home, Turn::default())).1.clone())
    }

    fn left(&self, peer: PeerId, turn: Turn) {
        let mut downloaders = self.downloaders.lock();
        drop(turn);
        if downloaders.get(&peer).is_some_and(|(_, turn)| Arc::strong_count(turn) == 1) {
            downloaders.remove(&peer);
            *self.last_active.lock() = Some(Instant::now());
            self.changed.notify_one();
        }
    }
}
