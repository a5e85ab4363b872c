//! The titles being watched, and whether the ISP is assisting each.

use std::time::Duration;

use hearth_policy::Moment;
use hearth_policy::choice::{Assist, Choice};
use hearth_policy::eviction::StableMap;
use hearth_policy::units::Rate;

/// A title that nobody has asked for in this long is no longer being watched.
const IDLE: Duration = Duration::from_secs(60);

/// Past this many titles at once, new ones are served but not listed.
const MAX_TITLES: usize = 10_000;

/// A title's swarm at its latest request.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct SwarmView {
    /// The title.
    pub title: String,
    /// The holders chosen.
    pub peers: usize,
    /// What they offer.
    pub peer_rate: Rate,
    /// θ for the rendition asked for.
    pub theta: Rate,
    /// Whether the ISP is sending too.
    pub assisting: bool,
    /// When it was asked for.
    pub updated: Moment,
}

/// The swarms of the last minute.
#[derive(Debug, Default)]
pub struct Swarms {
    titles: StableMap<String, SwarmView>,
}

impl Swarms {
    /// Whether the ISP is in the swarm of `title`.
    pub fn is_assisting(&self, title: &str, now: Moment) -> bool {
        self.titles.get(title).is_some_and(|swarm| swarm.assisting && now < swarm.updated + IDLE)
    }

    /// Records the choice just made for `title`.
    pub fn record<A>(&mut self, title: &str, choice: &Choice<A>, theta: Rate, now: Moment) {
        if self.titles.len() < MAX_TITLES || self.titles.contains_key(title) {
            let view = SwarmView {
                title: title.to_owned(),
                peers: choice.peers.len(),
                peer_rate: choice.peer_rate,
                theta,
                assisting: choice.assist != Assist::None,
                updated: now,
            };
            self.titles.insert(title.to_owned(), view);
        }
    }

    /// Forgets the titles that have gone idle.
    pub fn expire(&mut self, now: Moment) {
        self.titles.retain(|_, swarm| now < swarm.updated + IDLE);
    }

    /// The swarms, oldest first.
    pub fn iter(&self) -> impl Iterator<Item = &SwarmView> {
        self.titles.values()
    }
}
