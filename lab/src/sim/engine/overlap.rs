//! A viewing whose next pieces are read from peers while the player waits for one, as an agent does it.
//!
//! Each holder sends a viewer one piece at a time, the earliest first, and shares its uplink evenly
//! among its downloaders. The ISP adds only to the piece that the player waits for.

use std::cmp::Reverse;
use std::collections::VecDeque;

use hearth_policy::playhead::Step;

use super::{Engine, GOOD_THROUGHPUT, Session, bits, moment};

/// Less than this many bits is rounding.
const NOTHING: f64 = 1e-3;

/// A piece that the router has begun on.
#[derive(Debug, Default)]
struct Download {
    /// The bits still missing.
    left: f64,
    is_local: bool,
    /// Whether the router has made room for it, and has yet to announce it whole.
    is_open: bool,
    /// Who can send it, and from when.
    holders: Vec<(u32, f64)>,
}

/// A holder that is sending.
#[derive(Debug, Clone, Copy)]
struct Sender {
    holder: u32,
    piece: u32,
    /// Its uplink's last reading.
    sent: f64,
}

/// A session's downloads, from the player's next piece on.
#[derive(Debug, Default)]
pub(super) struct Window {
    downloads: VecDeque<Download>,
    senders: Vec<Sender>,
    /// When each holder was dialled. Kept only on lines with delay.
    dialled: Vec<(u32, f64)>,
    /// While the player waits: when the ISP will have sent what peers have not.
    due: Option<f64>,
}

impl Engine {
    /// Brings a session up to `now`, and sets its next event.
    pub(super) fn advance(&mut self, id: usize, now: f64) {
        let mut window = std::mem::take(&mut self.sessions[id].window);
        self.receive(id, &mut window, now);
        loop {
            if window.due.is_none() && self.sessions[id].asked <= now {
                self.ask(id, &mut window, now);
            }
            let Some(due) = window.due else { break };
            let awaited = &window.downloads[0];
            if awaited.left > 0.0 && now < due {
                if awaited.holders.is_empty() {
                    let by_isp = now + self.by_isp(&self.sessions[id], awaited.left);
                    window.due = Some(due.min(by_isp));
                }
                break;
            }
            if self.deliver(id, &mut window, now) {
                return self.assign(id, &mut Window { downloads: VecDeque::new(), ..window }, now);
            }
        }
        self.assign(id, &mut window, now);
        self.events.push(Reverse((self.next_event(id, &window, now).to_bits(), id)));
        self.sessions[id].window = window;
    }

    /// Counts what the holders have sent since the last event.
    fn receive(&mut self, id: usize, window: &mut Window, now: f64) {
        let Session { viewing, piece: first, .. } = self.sessions[id];
        for sender in &mut window.senders {
            let sent = self.routers.uplink(sender.holder).sent_to_each(now);
            window.downloads[(sender.piece - first) as usize].left -= sent - sender.sent;
            sender.sent = sent;
        }
        for (download, piece) in window.downloads.iter_mut().zip(first..) {
            download.holders.retain(|(holder, _)| self.routers.is_on(*holder));
            if download.left < NOTHING && std::mem::take(&mut download.is_open) {
                download.left = 0.0;
                download.holders.clear();
                self.routers.end_download(viewing.home, viewing.content_of(piece), &[]);
            }
        }
    }

    /// The player asks for its next piece, and the router reads on from there.
    fn ask(&mut self, id: usize, window: &mut Window, now: f64) {
        let session = &mut self.sessions[id];
        let (viewing, piece) = (session.viewing, session.piece);
        let duration = viewing.bitrate.time_for(viewing.bytes);
        let step = Step { rendition: 0, position: piece.into(), start: duration * piece, duration };
        session.playhead.request(step, moment(now));
        let count = (1 + session.playhead.segments_ahead()).min(viewing.pieces - piece);
        if piece == 0 && self.round_trip(viewing.home) > 0.0 {
            let by_isp = self.by_isp(&self.sessions[id], viewing.bytes as f64 * 8.0);
            self.sessions[id].line_free = now + by_isp;
        }
        for ahead in 0..count as usize {
            let is_repeat = ahead < window.downloads.len();
            if !is_repeat {
                let left = viewing.bytes as f64 * 8.0;
                window.downloads.push_back(Download { left, ..Download::default() });
            }
            let download = &window.downloads[ahead];
            if download.left > 0.0 && download.holders.is_empty() {
                self.look_up(id, window, ahead, is_repeat, now);
            }
        }
        let session = &self.sessions[id];
        let wait = self.wait_for_peers(session, viewing.bytes as f64 * 8.0);
        window.due = Some(now + wait.max(self.by_isp(session, window.downloads[0].left)));
    }

    fn look_up(&mut self, id: usize, window: &mut Window, ahead: usize, is_repeat: bool, now: f64) {
        let Session { viewing, piece, line_free, .. } = self.sessions[id];
        let content = viewing.content_of(piece + ahead as u32);
        let download = &mut window.downloads[ahead];
        if !is_repeat && self.routers.serve_locally(viewing.home, content) {
            (download.left, download.is_local) = (0.0, true);
            return;
        }
        let choice = self.choose_again(&viewing, content, is_repeat, now);
        for offer in &choice.peers {
            let mut from = now;
            if self.round_trip(viewing.home) + self.round_trip(offer.peer) > 0.0 {
                let known = window.dialled.iter().find(|it| it.0 == offer.peer).map(|it| it.1);
                window.dialled.extend(known.is_none().then_some((offer.peer, now)));
                from = self.first_byte(viewing.home, offer, known.unwrap_or(now), line_free, now);
            }
            download.holders.push((offer.peer, from));
        }
        // Read-ahead that finds nobody ends there.
        if !download.is_open && (ahead == 0 || !download.holders.is_empty()) {
            download.is_open = true;
            self.routers.store(&viewing, content, now);
        }
    }

    /// Hands the player its piece, and returns whether that was the last.
    fn deliver(&mut self, id: usize, window: &mut Window, now: f64) -> bool {
        let Session { viewing, piece, asked, .. } = self.sessions[id];
        let download = window.downloads.pop_front().unwrap_or_default();
        let (content, size) = (viewing.content_of(piece), viewing.bytes as f64 * 8.0);
        window.due = None;
        if download.is_local {
            self.tally.local(viewing.weight);
        } else {
            self.count_remote(&viewing, content, 1.0 - download.left / size, asked..now);
        }
        if download.is_open {
            self.routers.end_download(viewing.home, content, &[]);
        }
        let session = &mut self.sessions[id];
        session.good &= size / (now - asked) * 1.0001 >= bits(viewing.bitrate) * GOOD_THROUGHPUT;
        session.runs_dry = session.runs_dry.max(now) + size / bits(viewing.bitrate);
        session.asked = now.max(session.runs_dry - self.network.buffer);
        session.piece += 1;
        if session.piece < viewing.pieces {
            return false;
        }
        self.tally.viewing(viewing.weight, session.good);
        self.free_sessions.push(id);
        true
    }

    /// Sets each holder to the earliest piece that it can send.
    fn assign(&mut self, id: usize, window: &mut Window, now: f64) {
        let Session { viewing, piece: first, .. } = self.sessions[id];
        let Window { downloads, senders, .. } = window;
        let earliest = |holder: u32| {
            let has = |it: &Download| it.holders.iter().any(|it| it.0 == holder && it.1 <= now);
            downloads.iter().position(has).map(|ahead| first + ahead as u32)
        };
        senders.retain_mut(|sender| {
            let piece = earliest(sender.holder);
            match piece {
                None => self.routers.end_upload(sender.holder, viewing.home, now),
                Some(piece) if piece != sender.piece => {
                    self.routers.mark_played(sender.holder, viewing.content_of(piece));
                    sender.piece = piece;
                }
                Some(_) => {}
            }
            piece.is_some()
        });
        for (download, piece) in downloads.iter().zip(first..) {
            for &(holder, from) in &download.holders {
                if from <= now && senders.iter().all(|sender| sender.holder != holder) {
                    self.routers.begin_upload(holder, viewing.home, now);
                    self.routers.mark_played(holder, viewing.content_of(piece));
                    let sent = self.routers.uplink(holder).sent_to_each(now);
                    senders.push(Sender { holder, piece, sent });
                }
            }
        }
    }

    /// When something next happens at today's rates. A piece that comes sooner is noticed then.
    fn next_event(&self, id: usize, window: &Window, now: f64) -> f64 {
        let session = &self.sessions[id];
        let mut next = window.due.unwrap_or(session.asked);
        for (download, piece) in window.downloads.iter().zip(session.piece..) {
            let senders = window.senders.iter().filter(|sender| sender.piece == piece);
            let rate: f64 = senders.map(|it| self.routers.uplink(it.holder).rate_for_each()).sum();
            if rate > 0.0 {
                next = next.min((now + download.left / rate).max(now.next_up()));
            }
            for &(holder, from) in &download.holders {
                next = next.min(if from > now { from } else { self.routers.switches_at(holder) });
            }
        }
        next
    }
}
