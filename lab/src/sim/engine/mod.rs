//! The three tiers as a discrete-event simulation.
//!
//! The daemons' tracker chooses every source and their eviction index makes every eviction. What is
//! modelled here is the network: a transfer is a fluid that runs at the rate offered when it began,
//! once the round trips to find, dial and ask its sources have passed.
//! Striping needs several pieces under way at once, which `overlap` models.

mod overlap;
mod preload;
mod routers;
mod tally;
mod traffic;
mod uplink;

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::Range;
use std::time::Duration;

use hearth_policy::choice::{Assist, Choice, Offer};
use hearth_policy::downlink::{Downlink, FIRST_WINDOW};
use hearth_policy::eviction::EvictionIndex;
use hearth_policy::playhead::{Playhead, Step, patience};
use hearth_policy::units::Rate;
use hearth_policy::{Eviction, Moment, Policy};
use hearth_tracker::{Rules, Swarms, Want};
use overlap::Window;
pub(crate) use preload::Preload;
use preload::Preloader;
pub use routers::Churn;
use routers::Routers;
use tally::Tally;
pub use tally::{Outcome, Shares, TIERS};
pub(crate) use traffic::Accounts;
use traffic::Traffic;

use crate::rig::Line;

/// Good QoE is a throughput of at least this many times the bitrate.
const GOOD_THROUGHPUT: f64 = 2.0;

const ROUND_TRIPS_TO_DIAL: f64 = 3.0;

/// A holder is not relied on until TCP is up to speed, and the scheduler has had as long again to see that.
const SLOW_STARTS: f64 = 2.0;

/// A home's router.
#[derive(Debug, Clone, Copy)]
pub struct Home {
    /// The rate at which it shares.
    pub uplink: Rate,
    /// What it holds.
    pub capacity: u64,
}

/// The network under study. Capacities are in the unit of [`Viewing::size`].
#[derive(Debug, Clone)]
pub struct Network {
    /// The policy and θ.
    pub rules: Rules,
    /// What a full router gives up.
    pub eviction: Eviction,
    /// The homes with a router. Homes are numbered, and these come first.
    pub routers: Vec<Home>,
    /// What the ISP's cache holds.
    pub isp_capacity: u64,
    /// The rate at which the ISP can send to one viewer.
    pub isp_rate: Rate,
    /// How routers come and go, if they do.
    pub churn: Option<Churn>,
    /// The seconds that a player buffers. With none, it asks for each piece as it comes to play it.
    pub buffer: f64,
    /// Whether `topup` reads pieces from peers before the player asks.
    pub read_ahead: bool,
    /// How long a player with an empty buffer waits for peers under `topup`. With none, θ alone sets the pace.
    pub startup: Option<Duration>,
    /// The seed for churn.
    pub seed: u64,
}

/// One viewer watching consecutive pieces of one item.
#[derive(Debug, Clone, Copy)]
pub struct Viewing {
    /// The home's number.
    pub home: u32,
    /// Whether the home can download from routers.
    pub uses_peers: bool,
    /// The first piece's name. The next are numbered on from it.
    pub content: u64,
    /// How many pieces are watched.
    pub pieces: u32,
    /// The room that a piece takes in a cache.
    pub size: u64,
    /// The bytes of a piece.
    pub bytes: u64,
    /// The rendition's bitrate.
    pub bitrate: Rate,
    /// What a piece counts for in the shares; nothing during warm-up.
    pub weight: f64,
}

impl Viewing {
    fn content_of(&self, piece: u32) -> u64 {
        self.content.wrapping_add(piece.into())
    }
}

/// A viewing in progress.
struct Session {
    viewing: Viewing,
    piece: u32,
    playhead: Playhead,
    /// When the viewing began, and when the router first wanted the piece.
    began: f64,
    wanted: f64,
    /// When the ISP had sent the first piece, for which it fills the line.
    line_free: f64,
    /// When the player asks for the piece.
    asked: f64,
    /// When it will have played all that it has.
    runs_dry: f64,
    good: bool,
    /// The transfer under way: its holders.
    transfer: Option<Vec<u32>>,
    /// The further parts of the same reply, last first, and the bytes of those before this one.
    parts_left: Vec<Viewing>,
    bytes_before: u64,
    /// Its downloads, if they overlap.
    window: Window,
}

/// A running simulation.
pub struct Engine {
    network: Network,
    /// Each home's round trip to the ISP node, in seconds. The last stands for all further homes.
    round_trips: Vec<f64>,
    routers: Routers,
    isp: EvictionIndex<u64>,
    swarms: Swarms,
    sessions: Vec<Session>,
    free_sessions: Vec<usize>,
    /// Each session's next step. Times are never negative, so their bits sort as they do.
    events: BinaryHeap<Reverse<(u64, usize)>>,
    tally: Tally,
    traffic: Traffic,
    /// Whether read-ahead has several pieces under way at once.
    overlaps: bool,
    preloader: Option<Box<Preloader>>,
}

impl Engine {
    /// A network with empty caches.
    pub fn new(network: Network) -> Self {
        Self {
            routers: Routers::new(&network),
            isp: EvictionIndex::new(network.isp_capacity),
            network,
            round_trips: Vec::new(),
            swarms: Swarms::default(),
            sessions: Vec::new(),
            free_sessions: Vec::new(),
            events: BinaryHeap::new(),
            tally: Tally::default(),
            traffic: Traffic::default(),
            overlaps: false,
            preloader: None,
        }
    }

    /// The same with read-ahead that overlaps, and routers that hold for others if there is a `preload`.
    pub(crate) fn overlapping(mut network: Network, preload: Option<Preload>) -> Self {
        let preloader = preload.map(|preload| {
            let set_aside = |home: &mut Home| {
                let room =
                    ((home.capacity as f64 * preload.share).round() as u64).min(home.capacity);
                home.capacity -= room;
                room
            };
            Box::new(Preloader::new(preload, network.routers.iter_mut().map(set_aside)))
        });
        let overlaps = network.read_ahead && network.rules.policy == Policy::Topup;
        Self { overlaps, preloader, ..Self::new(network) }
    }

    /// Puts the homes on these lines, and all further ones on the last. Loss is not modelled.
    pub(crate) fn set_lines(&mut self, lines: impl IntoIterator<Item = Line>) {
        let round_trip = |line: Line| (line.delay * 2 + line.jitter).as_secs_f64();
        self.round_trips = lines.into_iter().map(round_trip).collect();
    }

    fn round_trip(&self, home: u32) -> f64 {
        self.round_trips.get(home as usize).or(self.round_trips.last()).copied().unwrap_or(0.0)
    }

    /// Starts a viewing at `now` seconds, which may not be before the last one's.
    pub fn watch(&mut self, now: f64, viewing: Viewing) {
        self.start(now, viewing, Vec::new());
    }

    /// Starts one reply whose `parts`, of one piece each, are cached apart and sent back to back.
    pub(crate) fn watch_parts(&mut self, now: f64, mut parts: Vec<Viewing>) {
        parts.reverse();
        if let Some(first) = parts.pop() {
            self.start(now, first, parts);
        }
    }

    /// Counts a reply that comes from the origin and that no cache keeps.
    pub(crate) fn pass(&mut self, now: f64, bytes: u64, weight: f64) {
        self.traffic.viewing(bytes as f64, weight > 0.0);
        if weight > 0.0 {
            let seconds = bytes as f64 / self.network.isp_rate.bytes_per_second();
            self.traffic.isp(bytes as f64, now..now + seconds);
        }
        self.tally.remote(weight, 0.0, Some(false));
        self.tally.viewing(weight, true);
    }

    fn start(&mut self, now: f64, viewing: Viewing, parts_left: Vec<Viewing>) {
        self.run_until(now);
        self.routers.churn_until(now);
        for part in parts_left.iter().chain([&viewing]) {
            self.traffic.viewing(part.bytes as f64 * f64::from(part.pieces), part.weight > 0.0);
        }
        let playhead = Playhead::default();
        let session = Session {
            viewing,
            piece: 0,
            playhead,
            began: now,
            wanted: now,
            line_free: now,
            asked: now,
            runs_dry: now,
            good: true,
            transfer: None,
            parts_left,
            bytes_before: 0,
            window: Window::default(),
        };
        let id = self.free_sessions.pop().unwrap_or(self.sessions.len());
        match self.sessions.get_mut(id) {
            Some(slot) => *slot = session,
            None => self.sessions.push(session),
        }
        self.go_on(id, now);
    }

    fn go_on(&mut self, id: usize, now: f64) {
        if self.overlaps { self.advance(id, now) } else { self.begin_piece(id, now) }
    }

    /// Leaves the caches as if `viewing` had ended long ago.
    pub fn preload(&mut self, viewing: Viewing) {
        for content in (viewing.content..).take(viewing.pieces as usize) {
            self.choose(&viewing, content, 0.0);
            self.isp.insert(content, viewing.size);
            self.routers.store(&viewing, content, 0.0);
            self.routers.end_download(viewing.home, content, &[]);
        }
    }

    /// Switches a router of a network without churn on or off at `now`.
    pub fn switch(&mut self, now: f64, home: u32, on: bool) {
        self.run_until(now);
        self.routers.switch(home, on, now);
    }

    /// Lets all viewings end, and returns the totals.
    pub fn finish(self) -> Outcome {
        self.finish_with_accounts().0
    }

    pub(crate) fn finish_with_accounts(mut self) -> (Outcome, Accounts) {
        self.preloader = None;
        self.play_until(f64::INFINITY);
        self.traffic.preloaded.never_played = self.routers.never_played();
        (self.tally.outcome(), self.traffic.accounts())
    }

    fn run_until(&mut self, end: f64) {
        while let Some(next) = self.preloader.as_ref().map(|it| it.next_event())
            && next <= end
        {
            self.play_until(next);
            if let Some(mut preloader) = self.preloader.take() {
                preloader.step(self);
                self.preloader = Some(preloader);
            }
        }
        self.play_until(end);
    }

    fn play_until(&mut self, end: f64) {
        while let Some(&Reverse((bits, id))) =
            self.events.peek().filter(|event| f64::from_bits(event.0.0) <= end)
        {
            self.events.pop();
            let now = f64::from_bits(bits);
            match self.sessions[id].transfer.take() {
                Some(holders) => self.end_piece(id, &holders, now),
                None => {
                    self.routers.churn_until(now);
                    self.go_on(id, now);
                }
            }
        }
    }

    fn begin_piece(&mut self, id: usize, now: f64) {
        let Session { viewing, piece, asked, bytes_before, .. } = self.sessions[id];
        let content = viewing.content_of(piece);
        let (mut holders, mut ends) = (Vec::new(), now);
        if self.routers.serve_locally(viewing.home, content) {
            self.tally.local(viewing.weight);
        } else {
            let choice = self.choose(&viewing, content, now);
            let (from_peers, seconds) = self.transfer(&self.sessions[id], &choice, now);
            ends += seconds;
            self.count_remote(&viewing, content, from_peers, now..ends);
            let is_first = piece == 0 && bytes_before == 0;
            if is_first && from_peers < 1.0 && self.round_trip(viewing.home) > 0.0 {
                self.sessions[id].line_free = ends;
            }
            holders.extend(choice.peers.iter().map(|offer| offer.peer));
            self.routers.begin_download(&viewing, content, &holders, now);
        }
        let session = &mut self.sessions[id];
        if session.parts_left.is_empty() {
            let awaited_throughput =
                (bytes_before + viewing.bytes) as f64 * 8.0 / (ends - asked).max(0.0);
            // The margin is for rounding: top-up lands on the threshold exactly.
            session.good &= awaited_throughput * 1.0001 >= bits(viewing.bitrate) * GOOD_THROUGHPUT;
        }
        session.transfer = Some(holders);
        self.events.push(Reverse((ends.to_bits(), id)));
    }

    /// Counts a piece from outside the home, and takes what peers did not send through the ISP's cache.
    fn count_remote(
        &mut self,
        viewing: &Viewing,
        content: u64,
        from_peers: f64,
        during: Range<f64>,
    ) {
        let isp_hit = (from_peers < 1.0).then(|| self.isp.touch(&content));
        if isp_hit == Some(false) {
            self.isp.insert(content, viewing.size);
        }
        self.tally.remote(viewing.weight, from_peers, isp_hit);
        if isp_hit.is_some() && viewing.weight > 0.0 {
            self.traffic.isp(viewing.bytes as f64 * (1.0 - from_peers), during);
        }
    }

    fn choose(&mut self, viewing: &Viewing, content: u64, now: f64) -> Choice<u32> {
        self.choose_again(viewing, content, false, now)
    }

    fn choose_again(
        &mut self,
        viewing: &Viewing,
        content: u64,
        repeat: bool,
        now: f64,
    ) -> Choice<u32> {
        if !viewing.uses_peers {
            return Choice { peers: Vec::new(), peer_rate: Rate::ZERO, assist: Assist::Alone };
        }
        if let Some(preloader) = self.preloader.as_mut().filter(|_| !repeat) {
            preloader.record(viewing, content, self.network.rules.theta, self.overlaps, now);
        }
        let (rules, now) = (self.network.rules, moment(now));
        // Only under `swarm` does the ISP send anything between θ and the rate at which it leaves.
        let title = (rules.policy == Policy::Swarm).then(|| viewing.content.to_string());
        let assisting = title.as_ref().is_some_and(|title| self.swarms.is_assisting(title, now));
        let want =
            Want { bitrate: viewing.bitrate, bytes: viewing.bytes, assisting, repeat, avoid: &[] };
        let choice = self.routers.tracker.lookup(viewing.home, content, want, now);
        if let Some(title) = title {
            if self.tally.pieces.is_multiple_of(1024) {
                self.swarms.expire(now);
            }
            self.swarms.record(&title, &choice, rules.theta.for_bitrate(viewing.bitrate), now);
        }
        choice
    }

    /// The part of the session's piece that peers deliver, and the seconds that the piece takes.
    fn transfer(&self, session: &Session, choice: &Choice<u32>, now: f64) -> (f64, f64) {
        let Session { viewing, began, line_free, wanted, .. } = *session;
        let size = viewing.bytes as f64 * 8.0;
        let (peer_rate, isp_rate) = (bits(choice.peer_rate), bits(self.network.isp_rate));
        // A piece that was wanted earlier has been looked up and asked for behind the one before.
        let idle = |offer: &Offer<u32>| {
            (self.first_byte(viewing.home, offer, began, line_free, wanted) - now).max(0.0)
        };
        let forgone: f64 = choice.peers.iter().map(|it| bits(it.rate) * idle(it)).sum();
        let latency = self.isp_latency(session);
        let by_isp = latency + size / isp_rate;
        let by_peers = (size + forgone) / peer_rate;
        let by_all = ((size + forgone + latency * isp_rate) / (peer_rate + isp_rate)).min(by_isp);
        let seconds = match (choice.assist, self.network.rules.policy) {
            (Assist::Alone, _) => return (0.0, by_isp),
            (Assist::Full, _) => by_all,
            (_, Policy::Single | Policy::Swarm) => by_peers,
            (_, Policy::Topup) => {
                let wait = self.wait_for_peers(session, size + session.bytes_before as f64 * 8.0);
                (session.asked - now + wait).max(by_all).min(by_peers)
            }
        };
        // What a holder has not sent when it is switched off falls to the ISP.
        let sending = |offer: &Offer<u32>| {
            let stays = self.routers.switches_at(offer.peer) - now;
            (stays.min(seconds) - idle(offer)).max(0.0)
        };
        let delivered: f64 = choice.peers.iter().map(|it| bits(it.rate) * sending(it)).sum();
        let is_all = seconds == by_peers && delivered > size * (1.0 - 1e-9);
        (if is_all { 1.0 } else { (delivered / size).min(1.0) }, seconds)
    }

    /// When a holder that was `named` begins to deliver a piece that the router `wanted`.
    fn first_byte(
        &self,
        home: u32,
        offer: &Offer<u32>,
        named: f64,
        line_free: f64,
        wanted: f64,
    ) -> f64 {
        let to_node = self.round_trip(home);
        let round_trip = to_node + self.round_trip(offer.peer);
        let dialled = line_free.max(named + ROUND_TRIPS_TO_DIAL * round_trip);
        let slow_start =
            (offer.rate.bytes_per_second() * round_trip / FIRST_WINDOW).max(1.0).log2();
        (wanted + to_node).max(dialled + SLOW_STARTS * slow_start * round_trip) + round_trip
    }

    /// The look-up and the ISP's slow start. A reply pays them once.
    fn isp_latency(&self, session: &Session) -> f64 {
        let Viewing { home, bytes, .. } = session.viewing;
        let to_node = self.round_trip(home);
        if session.bytes_before > 0 || to_node == 0.0 {
            return 0.0;
        }
        let downlink = Downlink { round_trip: moment(to_node), rate: Some(self.network.isp_rate) };
        to_node + (downlink.time_for(bytes) - self.network.isp_rate.time_for(bytes)).as_secs_f64()
    }

    /// The seconds in which the ISP alone sends `size` bits of the session's piece.
    fn by_isp(&self, session: &Session, size: f64) -> f64 {
        self.isp_latency(session) + size / bits(self.network.isp_rate)
    }

    /// The seconds that `topup` gives peers for a reply of `size` bits.
    fn wait_for_peers(&self, session: &Session, size: f64) -> f64 {
        let bitrate = session.viewing.bitrate;
        let theta = self.network.rules.theta.for_bitrate(bitrate);
        let buffer = moment(session.runs_dry - session.asked);
        let limit = self.network.startup.and_then(|it| patience(buffer, it, theta, bitrate));
        (size / bits(theta)).min(limit.map_or(f64::INFINITY, |limit| limit.as_secs_f64()))
    }

    fn end_piece(&mut self, id: usize, holders: &[u32], now: f64) {
        let session = &mut self.sessions[id];
        let viewing = session.viewing;
        self.routers.end_download(viewing.home, viewing.content_of(session.piece), holders);
        if let Some(next) = session.parts_left.pop() {
            session.bytes_before += viewing.bytes;
            session.viewing = next;
            self.events.push(Reverse((now.to_bits(), id)));
            return;
        }
        if session.piece + 1 >= viewing.pieces {
            self.tally.viewing(viewing.weight, session.good);
            self.free_sessions.push(id);
            return;
        }
        let duration = viewing.bitrate.time_for(viewing.bytes);
        let step = Step {
            rendition: 0,
            position: session.piece.into(),
            start: duration * session.piece,
            duration,
        };
        session.playhead.request(step, moment(session.asked));
        let delivered = now.max(session.asked);
        session.runs_dry = session.runs_dry.max(delivered) + duration.as_secs_f64();
        session.asked = delivered.max(session.runs_dry - self.network.buffer);
        session.piece += 1;
        let reads_ahead = self.network.read_ahead && self.network.rules.policy == Policy::Topup;
        let lead =
            if reads_ahead { duration * session.playhead.segments_ahead() } else { Duration::ZERO };
        session.wanted = session.asked - lead.as_secs_f64();
        self.events.push(Reverse((now.max(session.wanted).to_bits(), id)));
    }
}

fn bits(rate: Rate) -> f64 {
    rate.bits_per_second() as f64
}

fn moment(seconds: f64) -> Moment {
    Moment::try_from_secs_f64(seconds).unwrap_or(Moment::MAX / 2)
}
