//! Whether the origin would have given a viewer a reply, within the lifetime and `token_ttl`.

use std::time::{Duration, Instant};

use hearth_tests::{Reply, SLICE};

use super::case::*;
use super::model::{Given, State, given};
use super::origin::lifetime_of;
use crate::stage::{Place, shown};

/// A cache starts its clocks a little after the origin has answered. This and the slowest reply so
/// far are allowed for that.
const LEAST_ALLOWANCE: Duration = Duration::from_millis(200);

/// One request, with its redirects followed.
pub struct Exchange<'a> {
    pub ask: &'a Ask,
    /// The `If-None-Match` that it had.
    pub condition: Option<String>,
    pub began: Instant,
    pub reply: Result<Reply, String>,
}

/// What a daemon can know of a live stream from the playlists that it has passed on.
#[derive(Clone, Copy)]
struct Witness {
    sequence: u32,
    /// No segment of an earlier broadcast may be served by it any more.
    oldest_broadcast: u32,
}

pub struct Oracle<'a> {
    case: &'a Case,
    now: State,
    /// The origin's earlier states, and when each ended.
    past: Vec<(State, Instant)>,
    allowance: Duration,
    /// For each [`Place`].
    witnesses: [Option<Witness>; 3],
}

impl<'a> Oracle<'a> {
    pub fn new(case: &'a Case) -> Self {
        let now = State::at_first(case);
        Self { case, now, past: Vec::new(), allowance: LEAST_ALLOWANCE, witnesses: [None; 3] }
    }

    /// Notes that the origin has just come into `state`.
    pub fn changed(&mut self, state: State) {
        self.past.push((std::mem::replace(&mut self.now, state), Instant::now()));
    }

    /// What the origin gives this viewer now.
    pub fn current(&self, ask: &Ask) -> Given {
        let subscribed = self.now.subscribed[ask.viewer];
        given(self.case, Some(ask.viewer), subscribed, ask.file, self.now.editions[ask.file])
    }

    /// Says what is wrong with a reply, if anything.
    pub fn judge(&mut self, exchange: &Exchange) -> Result<(), String> {
        let (ask, took) = (exchange.ask, exchange.began.elapsed());
        let allowed = self.allowed(ask.viewer, ask.file, exchange.began);
        self.allowance = self.allowance.max(LEAST_ALLOWANCE + took);
        let reply = match &exchange.reply {
            Ok(reply) => reply,
            // Half of a version that the origin no longer has cannot be finished.
            Err(_) if self.case.files[ask.file].length > SLICE && allowed.len() > 1 => {
                return Ok(());
            }
            Err(error) => return Err(error.clone()),
        };
        self.holds_no_foreign_secret(ask.viewer, reply)?;
        if !allowed.iter().any(|given| self.fits(given, exchange, reply)) {
            let allowed: Vec<_> = allowed.iter().map(described).collect();
            return Err(format!("the origin would have given {}", allowed.join(" or ")));
        }
        if self.case.is_live()
            && ask.file == 0
            && self.fits(&self.current(ask), exchange, reply)
            && reply.status == 200
        {
            self.witness(self.case.viewers[ask.viewer].place);
        }
        Ok(())
    }

    /// The present state, and those that ended less than `window` before `time`.
    fn within(&self, window: Duration, time: Instant) -> impl Iterator<Item = &State> {
        let lasts =
            move |ended: Instant| !window.is_zero() && time < ended + window + self.allowance;
        let recent = self.past.iter().filter(move |past| lasts(past.1));
        recent.map(|past| &past.0).chain([&self.now])
    }

    /// The bodies and errors that a viewer who follows redirects may get at `time`.
    ///
    /// A subscription counts for `token_ttl` after it has ended, however long the file may be kept.
    fn allowed(&self, viewer: usize, file: usize, time: Instant) -> Vec<Given> {
        let mut standings: Vec<_> =
            self.within(TOKEN_TTL, time).map(|state| state.subscribed[viewer]).collect();
        standings.dedup();
        let mut allowed = Vec::new();
        for subscribed in standings {
            let stated = lifetime_of(self.case, subscribed, file).stated();
            for edition in self.editions_within(Duration::MAX, file, time) {
                let given = given(self.case, Some(viewer), subscribed, file, edition);
                let lifetime =
                    stated.unwrap_or_else(|| self.default_lifetime(viewer, file, edition, &given));
                if !self.editions_within(lifetime, file, time).contains(&edition) {
                    continue;
                }
                let ends = match given {
                    Given::Redirect { file, .. } => self.allowed(viewer, file, time),
                    given => vec![given],
                };
                for end in ends {
                    if !allowed.contains(&end) {
                        allowed.push(end);
                    }
                }
            }
        }
        allowed
    }

    /// What has no lifetime is asked for again, so only its present edition will do.
    fn editions_within(&self, lifetime: Duration, file: usize, time: Instant) -> Vec<u32> {
        let window =
            if lifetime.is_zero() { lifetime } else { lifetime.min(SEGMENT_TTL) + TOKEN_TTL };
        let mut editions: Vec<_> =
            self.within(window, time).map(|state| state.editions[file]).collect();
        editions.dedup();
        editions
    }

    fn default_lifetime(
        &self,
        viewer: usize,
        file: usize,
        edition: u32,
        given: &Given,
    ) -> Duration {
        let witness = self.witnesses[self.case.viewers[viewer].place as usize];
        match self.case.files[file].kind {
            _ if !matches!(given, Given::Body { .. }) => Duration::ZERO,
            Kind::Playlist => LIVE_MANIFEST_TTL,
            Kind::Video if witness.is_some_and(|seen| edition < seen.oldest_broadcast) => {
                Duration::ZERO
            }
            Kind::Video | Kind::Text { content_type: "text/vtt", .. } => SEGMENT_TTL,
            _ => Duration::ZERO,
        }
    }

    /// Notes that the present playlist has passed through the node, and reached a viewer at `place`.
    ///
    /// A daemon that sees the sequence go back has noticed a restart, and one that sees its first
    /// playlist holds no segment yet. An agent gets its segments by the node, so it knows no better.
    fn witness(&mut self, place: Place) {
        let (sequence, mut broadcast) = (self.now.editions[0], self.now.editions[1]);
        for place in [Place::Node, place] {
            let witness = &mut self.witnesses[place as usize];
            let unaware = witness.filter(|earlier| earlier.sequence <= sequence);
            broadcast = unaware.map_or(broadcast, |earlier| earlier.oldest_broadcast);
            *witness = Some(Witness { sequence, oldest_broadcast: broadcast });
        }
    }

    fn fits(&self, given: &Given, exchange: &Exchange, reply: &Reply) -> bool {
        let Given::Body { body, version } = given else {
            return *given == Given::Error(reply.status.as_u16()) && reply.body.is_empty();
        };
        match (reply.status.as_u16(), &exchange.ask.form) {
            (304, _) => version.etag.is_some() && version.etag == exchange.condition,
            (status, Form::Range(range)) if range.start >= body.len() && status != 200 => {
                status == 416
            }
            // A cache may serve ranges of a file whose origin ignores them.
            (206, Form::Range(range)) => {
                let part = range.start..range.end.min(body.len());
                let stated = format!("bytes {}-{}/{}", part.start, part.end - 1, body.len());
                reply.header("content-range") == stated && reply.body == body[part]
            }
            (200, Form::Range(_)) => !self.case.conduct.honours_ranges && reply.body == body,
            (200, _) => reply.body == body,
            _ => false,
        }
    }

    /// Bodies are compared whole, which leaves the headers.
    fn holds_no_foreign_secret(&self, viewer: usize, reply: &Reply) -> Result<(), String> {
        let others = self.case.viewers.iter().enumerate().filter(|other| other.0 != viewer);
        let values = || reply.headers.values().filter_map(|value| value.to_str().ok());
        for (_, secret) in others.filter_map(|other| other.1.secret.as_ref()) {
            if let Some(value) = values().find(|value| value.contains(secret)) {
                return Err(format!("a header holds another viewer's credential: {value}"));
            }
        }
        Ok(())
    }
}

fn described(given: &Given) -> String {
    match given {
        Given::Body { body, .. } => shown(body),
        other => format!("{other:?}"),
    }
}
