//! Holds slices for others, as the ISP node orders and the owner allows.

mod status;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use futures::future::{BoxFuture, FutureExt, OptionFuture};
use hearth_cache::Cache;
use hearth_daemon::local_time::minute_of_day;
use hearth_http::tasks::blocking;
use hearth_overlay::link::Link;
use hearth_overlay::message::ToTracker;
use hearth_overlay::preload::{Fill, Order, Report, Room, ShortId, short};
use hearth_overlay::transfer::{Asked, Expected};
use hearth_policy::SLICE_BYTES;
use hearth_policy::preload::{Hours, Yielding};
use hearth_store::{GroupHashes, Health, SliceId, SliceName, Store};
use parking_lot::Mutex;
pub(crate) use status::PreloadStatus;
use status::State;
use tokio::sync::mpsc;
use tokio::time::{MissedTickBehavior, interval, timeout};

use crate::config::Config;
use crate::isp::TrackerClient;
use crate::neighbours::Neighbours;
use crate::upload::{Sensor, Uploads};

/// How often the household's traffic is looked at.
const TICK: Duration = Duration::from_millis(500);

/// The time of day is read this often, and the room told even if it is the same.
const CLOCK_TICKS: u32 = 10;
const REPORT_TICKS: u32 = 120;

/// A source that sends no group for this long has failed.
const SILENCE: Duration = Duration::from_secs(20);

/// A verified slice.
type Fetched = (Box<Fill>, Arc<GroupHashes>, Vec<u8>);

#[derive(Default)]
struct Circumstances {
    /// Unknown until the node has told the time.
    minute_of_day: Option<u16>,
    yielding: Yielding,
    /// What players had got from outside the home at the last look.
    played_from_outside: u64,
}

pub(crate) struct Preloader {
    hours: Hours,
    wan: Option<String>,
    cache: Arc<Cache>,
    tracker: Arc<TrackerClient>,
    neighbours: Arc<Neighbours>,
    uploads: Arc<Uploads>,
    started: Instant,
    circumstances: Mutex<Circumstances>,
    fetched: AtomicU64,
    played_told: AtomicU64,
}

impl Preloader {
    pub fn new(
        config: &Config,
        cache: Arc<Cache>,
        tracker: Arc<TrackerClient>,
        neighbours: Arc<Neighbours>,
        uploads: Arc<Uploads>,
    ) -> Self {
        let (hours, wan) = (config.file.preload, config.file.wan.clone());
        if hours != Hours::Off && uploads.is_enabled() {
            cache.store.set_placed_percent(config.file.preload_share.0);
        }
        let (started, (circumstances, fetched, played_told)) = (Instant::now(), Default::default());
        Self {
            hours,
            wan,
            cache,
            tracker,
            neighbours,
            uploads,
            started,
            circumstances,
            fetched,
            played_told,
        }
    }

    /// Offers room and follows `orders` for as long as the session on `link` lasts.
    pub async fn session(&self, link: &Link, mut orders: mpsc::Receiver<Order>) {
        if matches!(self.state(), State::Off | State::NotSharing) {
            // So that a node which has counted on this router places its part elsewhere.
            self.tell(Report::Room(Room::default()));
            return std::future::pending().await;
        }
        self.cache.store.set_placed_wanted(false);
        let mut sensor = Sensor::toward(link.address.ip(), self.wan.clone());
        let (mut ticks, mut count, mut told) = (interval(TICK), 0u32, None);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let (mut fetching, mut serial): (Option<BoxFuture<Option<Fetched>>>, _) = (None, 0);
        loop {
            tokio::select! {
                Some(order) = orders.recv() => match order {
                    Order::Keep { serial, slices } => {
                        (fetching, told) = (None, None);
                        let store = self.cache.store.clone();
                        let bits = blocking(move || keep(&store, slices.as_chunks().0)).await;
                        self.tell(Report::Holding { serial, bits: bits.unwrap_or_default().into() });
                    }
                    Order::Shortage(is_short) => self.cache.store.set_placed_wanted(is_short),
                    Order::Fill { serial: new, fill } => {
                        (fetching, serial) = (Some(self.fetch(link, fill).boxed()), new);
                    }
                },
                Some(fetched) = OptionFuture::from(fetching.as_mut()) => {
                    fetching = None;
                    let is_stored = OptionFuture::from(fetched.map(|it| self.store(it))).await;
                    self.tell(Report::Filled { serial, is_stored: is_stored == Some(true) });
                }
                _ = ticks.tick() => {
                    self.look_around(sensor.as_mut(), count.is_multiple_of(CLOCK_TICKS)).await;
                    let room = self.room();
                    if told.is_none_or(|told| is_news(room, told)) || count.is_multiple_of(REPORT_TICKS) {
                        told = Some(room);
                        self.tell(Report::Room(room));
                    }
                    // The node takes a closed room for the end of the fill.
                    fetching.take_if(|_| !room.is_open);
                    self.tell_played();
                    count = count.wrapping_add(1);
                }
            }
        }
    }

    fn tell(&self, report: Report) {
        self.tracker.tell(ToTracker::Preload(report));
    }

    async fn look_around(&self, sensor: Option<&mut Sensor>, reads_clock: bool) {
        if reads_clock {
            let unix_ms = self.cache.clock.now_ms();
            let minute = blocking(move || minute_of_day(unix_ms)).await;
            self.circumstances.lock().minute_of_day = minute;
        }
        let (now, delivered) = (self.started.elapsed(), self.cache.counters.delivered.read());
        let reading =
            sensor.and_then(|it| it.read(self.fetched.load(Relaxed), Duration::ZERO, now));
        let Circumstances { yielding, played_from_outside, .. } = &mut *self.circumstances.lock();
        if let Some((own, wan)) = reading.and_then(|it| Some((it.shared, it.wan?))) {
            yielding.on_reading(own, wan, now);
        }
        // Hardware offloading can hide traffic from the counters, but not Hearth's own players.
        let from_outside = delivered.total() - delivered.local;
        if std::mem::replace(played_from_outside, from_outside) != from_outside {
            yielding.on_download(now);
        }
    }

    fn state(&self) -> State {
        let has_cache = self.cache.usage().health == Health::Ok;
        let Circumstances { minute_of_day, yielding, .. } = &*self.circumstances.lock();
        let reasons = [
            (self.hours == Hours::Off, State::Off),
            (!self.uploads.is_enabled(), State::NotSharing),
            (self.uploads.is_paused(), State::QuotaSpent),
            (!has_cache, State::NoCache),
            (minute_of_day.is_none(), State::NoIsp),
            (!minute_of_day.is_some_and(|it| self.hours.contains(it)), State::OutsideHours),
            (yielding.is_yielding(self.started.elapsed()), State::Yielding),
        ];
        reasons.into_iter().find(|(applies, _)| *applies).map_or(State::On, |(_, state)| state)
    }

    fn room(&self) -> Room {
        let usage = self.cache.store.placed_usage();
        let (uplink, is_open) = (self.uploads.offer(), self.state() == State::On);
        Room {
            capacity: usage.capacity,
            held: usage.bytes,
            uplink,
            is_open,
            is_paused: self.uploads.is_paused(),
        }
    }

    fn tell_played(&self) {
        let slices: Vec<_> = self.cache.store.take_played().into_iter().flat_map(short).collect();
        if !slices.is_empty() {
            let played = self.cache.store.placed_usage().played;
            let bytes = played - self.played_told.swap(played, Relaxed);
            self.tell(Report::Played { bytes, slices: slices.into() });
        }
    }

    async fn fetch(&self, node: &Link, fill: Box<Fill>) -> Option<Fetched> {
        let (room, length) = (self.room(), fill.length as usize);
        let fits = length <= SLICE_BYTES && room.held + length as u64 <= room.capacity;
        (room.is_open && fits).then_some(())?;
        let neighbour = match &fill.holder {
            Some((peer, addresses)) => Some(self.neighbours.link_to(*peer, addresses).await?),
            None => None,
        };
        let name = SliceName { key: &fill.key, index: fill.index };
        let (link, slice) =
            (neighbour.as_deref().unwrap_or(node), Expected { id: fill.id, name, length });
        let ask = async { Asked::fill(link, slice, fill.grant).await?.answer().await };
        let mut download = timeout(SILENCE, ask).await.ok()?.ok()?;
        let (mut body, mut group) = (Vec::with_capacity(length), Vec::new());
        while timeout(SILENCE, download.next(&mut group)).await.ok()?.ok()?.is_some() {
            body.extend_from_slice(&group);
            self.fetched.fetch_add(group.len() as u64, Relaxed);
        }
        Some((fill, download.hashes().clone(), body))
    }

    async fn store(&self, (fill, hashes, body): Fetched) -> bool {
        let store = self.cache.store.clone();
        let place = move || {
            store.place(
                SliceName { key: &fill.key, index: fill.index },
                &fill.title,
                &hashes,
                &body,
            )
        };
        blocking(place).await == Some(true)
    }
}

/// Whether the node must hear of `room` at once. Capacity and uplink move with every segment that is
/// played or sent, and ten thousand routers must not tell each step.
fn is_news(room: Room, told: Room) -> bool {
    let is_far = |new: u64, old: u64| new.abs_diff(old) > old / 8;
    (room.held, room.is_open, room.is_paused) != (told.held, told.is_open, told.is_paused)
        || is_far(room.capacity, told.capacity)
        || is_far(room.uplink.bits_per_second(), told.uplink.bits_per_second())
}

/// Deletes what is placed and not `wanted`. Returns a bit for each of those that is held, whoever for.
fn keep(store: &Store, wanted: &[ShortId]) -> Vec<u8> {
    let mut bits = vec![0; wanted.len().div_ceil(8)];
    let mut mark = |id: SliceId| {
        wanted.binary_search(&short(id)).map(|at| bits[at / 8] |= 1 << (at % 8)).is_ok()
    };
    store.retain_placed(&mut mark);
    // A few at a time, since players need the same lock.
    for start in (0..store.with_eviction_index(|own| own.len())).step_by(1024) {
        store.with_eviction_index(|own| {
            (start..start + 1024).filter_map(|at| own.key_at(at)).for_each(|id| _ = mark(id))
        });
    }
    bits
}
