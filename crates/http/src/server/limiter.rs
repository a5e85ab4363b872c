//! Who gets a connection, who gives one up, and how fast each address may ask.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv6Addr};
use std::num::NonZeroU32;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use governor::{DefaultDirectRateLimiter, Quota, RateLimiter};
use hearth_policy::eviction::StableMap;
use hearth_policy::networks::{Networks, subscriber};
use parking_lot::Mutex;
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore};

use super::{Client, Refusal};

/// How long a newcomer waits for a permit, and how often it looks for one to take over.
const WAIT: Duration = Duration::from_secs(3);
const LOOK_AGAIN: Duration = Duration::from_millis(100);

/// Connections weighed for one newcomer, in rotation, so that its cost does not grow with their number.
const CANDIDATES: usize = 128;

/// What one port, or the overlay's HTTP, takes at once.
#[derive(Debug, Clone)]
pub struct Limits {
    /// Connections in all.
    pub connections: usize,
    /// Connections from one address. As many again may wait for their turn.
    pub per_address: usize,
    /// Requests a second from one address, which may save up two seconds' worth.
    pub requests_per_second: u32,
    /// Addresses that speak for many, and so have no limits of their own. This machine is one.
    pub proxies: Networks,
}

impl From<usize> for Limits {
    /// The limits that go with this many connections.
    fn from(connections: usize) -> Self {
        let per_address = (connections / 16).max(64).min(connections.div_ceil(2));
        let requests_per_second = 5 * per_address as u32;
        Self { connections, per_address, requests_per_second, proxies: Networks::default() }
    }
}

/// What a connection is doing, which sets how soon a newcomer may take its permit.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Activity {
    /// It has no whole request.
    Idle,
    /// Its reader takes no more.
    Stalled,
    /// It waits for Hearth, the origin or the rest of its own body.
    Busy,
}

impl Activity {
    fn grace(self) -> Duration {
        match self {
            Self::Idle => Duration::from_millis(500),
            Self::Stalled => Duration::from_secs(2),
            Self::Busy => Duration::from_secs(30),
        }
    }
}

#[derive(Default)]
struct Connection {
    /// From when on it may be evicted, on the limiter's clock.
    evictable_from_ms: AtomicU64,
    evicted: Notify,
}

/// Each connection by its number, with the address that it counts against.
type Connections = StableMap<u64, (Option<IpAddr>, Arc<Connection>)>;

struct Address {
    permits: Connections,
    /// Counts those who wait, by its clones.
    queue: Arc<()>,
    requests: Arc<DefaultDirectRateLimiter>,
}

#[derive(Default)]
struct Table {
    permits: Connections,
    addresses: HashMap<IpAddr, Address>,
    last_number: u64,
    rotation: usize,
}

impl Table {
    fn release(&mut self, number: u64) -> Option<Arc<Connection>> {
        let (address, connection) = self.permits.swap_remove(&number)?;
        if let Some(address) = address.and_then(|address| self.addresses.get_mut(&address)) {
            address.permits.swap_remove(&number);
        }
        Some(connection)
    }

    /// Evicts whoever has been evictable for longest, `among` one address's connections or all.
    fn make_room(&mut self, among: Option<IpAddr>, now_ms: u64) -> Option<()> {
        let permits = match among {
            Some(address) => &self.addresses.get(&address)?.permits,
            None => &self.permits,
        };
        let first = self.rotation % permits.len().max(1);
        self.rotation = first + CANDIDATES;
        let weighed = (first..first + CANDIDATES.min(permits.len()))
            .filter_map(|at| permits.get_index(at % permits.len()))
            .map(|(number, (_, connection))| (connection.evictable_from_ms.load(Relaxed), *number));
        let (_, number) =
            weighed.min().filter(|(evictable_from_ms, _)| *evictable_from_ms <= now_ms)?;
        self.release(number)?.evicted.notify_one();
        Some(())
    }
}

/// Admits connections within [`Limits`]. When it is full, idle and stalled ones give way.
pub struct ConnectionLimiter {
    limits: Limits,
    opened: Instant,
    table: Mutex<Table>,
    released: Notify,
    pending: Arc<Semaphore>,
    pub(super) large_buffers: Arc<Semaphore>,
}

impl ConnectionLimiter {
    /// A limiter with no connections.
    pub fn new(limits: impl Into<Limits>) -> Arc<Self> {
        let limits = limits.into();
        // So that no one address fills it.
        let pending = Arc::new(Semaphore::new(4 * limits.per_address));
        let large_buffers = super::socket::large_buffers(limits.connections);
        let (table, released) = Default::default();
        Arc::new(Self { limits, opened: Instant::now(), table, released, pending, large_buffers })
    }

    /// A place among those who wait. While there is none, newcomers stay in the listen queue.
    pub(super) async fn reserve_pending(&self) -> Option<OwnedSemaphorePermit> {
        self.pending.clone().acquire_owned().await.ok()
    }

    /// Closes an idle connection, since the process has run out of descriptors.
    pub(super) fn shed(&self) {
        self.table.lock().make_room(None, self.now_ms());
    }

    /// A permit for `client`, after a short wait if need be.
    pub(super) async fn admit(self: &Arc<Self>, client: Client) -> Result<Permit, Refusal> {
        let address = Some(client)
            .filter(|client| !client.is_this_machine())
            .filter(|client| !self.limits.proxies.contains(client.address.ip()))
            .map(|client| client.household());
        let (began, mut queued) = (Instant::now(), None);
        loop {
            let refusal = match self.try_admit(address) {
                Err(refusal) if began.elapsed() < WAIT => refusal,
                outcome => return outcome,
            };
            if let Some(address) = address.filter(|_| queued.is_none()) {
                queued = Some(self.join_queue(address).ok_or(refusal)?);
            }
            let _ = tokio::time::timeout(LOOK_AGAIN, self.released.notified()).await;
        }
    }

    fn join_queue(&self, address: IpAddr) -> Option<Arc<()>> {
        let place = self.table.lock().addresses.get(&address)?.queue.clone();
        (Arc::strong_count(&place) <= self.limits.per_address + 1).then_some(place)
    }

    fn try_admit(self: &Arc<Self>, address: Option<IpAddr>) -> Result<Permit, Refusal> {
        let (table, limits, now_ms) = (&mut *self.table.lock(), &self.limits, self.now_ms());
        // An address is remembered past its last connection, or a new one would renew its rate.
        if table.addresses.len() > 2 * (limits.connections + 4 * limits.per_address) {
            table.addresses.retain(|_, known| {
                !known.permits.is_empty() || Arc::strong_count(&known.queue) > 1
            });
        }
        let held = address.map_or(0, |address| {
            table.addresses.entry(address).or_insert_with(|| self.new_address()).permits.len()
        });
        if held >= limits.per_address {
            table.make_room(address, now_ms).ok_or(Refusal::AddressFull(limits.per_address))?;
        } else if table.permits.len() >= limits.connections {
            table.make_room(None, now_ms).ok_or(Refusal::Full(limits.connections))?;
        }
        table.last_number += 1;
        let (number, connection) = (table.last_number, Arc::<Connection>::default());
        table.permits.insert(number, (address, connection.clone()));
        let requests = address.and_then(|address| table.addresses.get_mut(&address)).map(|known| {
            known.permits.insert(number, (address, connection.clone()));
            known.requests.clone()
        });
        let permit = Permit { limiter: self.clone(), number, connection, requests };
        permit.note(Activity::Idle);
        Ok(permit)
    }

    fn new_address(&self) -> Address {
        let rate = NonZeroU32::new(self.limits.requests_per_second).unwrap_or(NonZeroU32::MIN);
        let quota = Quota::per_second(rate).allow_burst(rate.saturating_add(rate.get()));
        let requests = Arc::new(RateLimiter::direct(quota));
        Address { permits: Connections::default(), queue: Arc::default(), requests }
    }

    fn now_ms(&self) -> u64 {
        self.opened.elapsed().as_millis() as u64
    }
}

/// One connection's place, until it is dropped or evicted.
pub(super) struct Permit {
    limiter: Arc<ConnectionLimiter>,
    number: u64,
    connection: Arc<Connection>,
    requests: Option<Arc<DefaultDirectRateLimiter>>,
}

impl Permit {
    /// Says what the connection does from now on.
    pub fn note(&self, activity: Activity) {
        let evictable_from_ms = self.limiter.now_ms() + activity.grace().as_millis() as u64;
        self.connection.evictable_from_ms.store(evictable_from_ms, Relaxed);
    }

    /// Counts a request against its address's rate.
    pub fn count_request(&self) -> Result<(), Refusal> {
        let within = self.requests.as_ref().is_none_or(|requests| requests.check().is_ok());
        within.then_some(()).ok_or(Refusal::TooFast(self.limiter.limits.requests_per_second))
    }

    /// Waits until a newcomer has been given the permit.
    pub async fn evicted(&self) {
        self.connection.evicted.notified().await;
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        if self.limiter.table.lock().release(self.number).is_some() {
            self.limiter.released.notify_one();
        }
    }
}

impl Client {
    /// Whether it connects from the very address that it reached, as a proxy beside Hearth does.
    pub fn is_this_machine(&self) -> bool {
        self.address.ip().to_canonical() == self.local.ip().to_canonical()
    }

    /// What its limits are counted by: its subscriber, or on the daemon's own IPv6 network its address.
    pub fn household(&self) -> IpAddr {
        let network = |address: Ipv6Addr| address.to_bits() >> 64;
        match (self.address.ip().to_canonical(), self.local.ip()) {
            (IpAddr::V6(theirs), IpAddr::V6(ours)) if network(theirs) == network(ours) => {
                theirs.into()
            }
            (address, _) => subscriber(address),
        }
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    fn from(last: u8) -> Option<IpAddr> {
        Some([192, 0, 2, last].into())
    }

    fn make_evictable(permit: &Permit) {
        permit.connection.evictable_from_ms.store(0, Relaxed);
    }

    #[test]
    fn a_newcomer_takes_a_spare_permit_and_never_a_busy_one() {
        let limiter = ConnectionLimiter::new(4);
        let permits = [1, 1, 2, 2].map(|last| limiter.try_admit(from(last)).unwrap());
        permits.iter().for_each(|permit| permit.note(Activity::Busy));
        assert_eq!(limiter.try_admit(from(3)).err(), Some(Refusal::Full(4)));

        make_evictable(&permits[2]);
        // An address at its own limit can displace only itself.
        assert_eq!(limiter.try_admit(from(1)).err(), Some(Refusal::AddressFull(2)));
        let _newcomer = limiter.try_admit(from(3)).unwrap();
        let evicted = permits.each_ref().map(|permit| permit.evicted().now_or_never().is_some());
        assert_eq!(evicted, [false, false, true, false]);
    }

    #[test]
    fn a_new_connection_does_not_renew_an_addresss_rate() {
        let limiter = ConnectionLimiter::new(Limits { requests_per_second: 1, ..Limits::from(4) });
        let ask = |address| limiter.try_admit(address).unwrap().count_request();
        assert!((0..1000).any(|_| ask(from(1)) == Err(Refusal::TooFast(1))));
        assert_eq!(ask(from(2)), Ok(()));
        assert!((0..1000).all(|_| ask(None).is_ok()));
    }

    #[test]
    fn a_remote_ipv6_network_counts_as_one_address() {
        let household = |address: &str| {
            let local = "[2001:db8::1]:80".parse().unwrap();
            Client { address: address.parse().unwrap(), local, secure: false }.household()
        };
        assert_eq!(household("[2001:db8:0:7::5]:1"), household("[2001:db8:0:8::6]:1"));
        assert_ne!(household("[2001:db8::5]:1"), household("[2001:db8::6]:1"));
    }
}
