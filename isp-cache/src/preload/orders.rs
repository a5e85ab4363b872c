//! The titles that the operator has asked for, and how many viewers each rendition can expect. No I/O.

use foldhash::HashSet;
use hearth_policy::units::Rate;
use serde::{Deserialize, Serialize};

use super::catalog::Part;
use super::config::origin_of;
use super::table::Table;
use crate::sighting::Sighting;

/// With nothing measured, each rung is watched this much as often as the one above it.
const LOWER_RUNG: f32 = 0.25;

/// The same for each further sound track, against the first.
pub(super) const FURTHER_TRACK: f32 = 0.1;

/// One title to place. Its path and headers may hold a token, so they stay on the nodes.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Order {
    /// Its key.
    pub title: String,
    /// As `/v/ORIGIN/PATH`.
    pub path: String,
    pub headers: Vec<(String, String)>,
    /// The keys of its playlists. A purge of one ends it too.
    pub manifests: Vec<String>,
    /// Among this node's routers.
    pub viewers: u32,
    pub at_ms: i64,
}

/// Who of a title's viewers fetch a file.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Audience {
    /// Those who watch the rung of this bitrate.
    Rung(Rate),
    /// This share of them.
    Share(f32),
}

/// The share of viewers for each of the ascending `rungs`. `watched` are other titles' bitrates and viewings.
fn shares(rungs: &[Rate], watched: impl Iterator<Item = (Rate, f32)>) -> Vec<f32> {
    let mut weights: Vec<_> = (0..rungs.len() as i32).rev().map(|it| LOWER_RUNG.powi(it)).collect();
    let Some(lowest) = rungs.first() else { return weights };
    // What is far below the ladder is sound.
    for (bitrate, viewings) in watched.filter(|(bitrate, _)| *bitrate > lowest.times(0.6)) {
        // A line that carried this much carries the highest rung that is not well above it.
        let fitting = rungs.partition_point(|rung| *rung <= bitrate.times(1.3));
        weights[fitting.saturating_sub(1)] += viewings;
    }
    let total: f32 = weights.iter().sum();
    weights.into_iter().map(|weight| weight / total).collect()
}

impl Table {
    /// Makes `slices` those of the order for `title`. Tells whether all had room in the catalog.
    pub fn on_fetched(
        &mut self,
        (title, viewers): (&str, u32),
        slices: &[(Sighting, Audience)],
        now_ms: i64,
    ) -> bool {
        let rung = |(_, audience): &(_, Audience)| match audience {
            Audience::Rung(bitrate) => Some(*bitrate),
            Audience::Share(_) => None,
        };
        let mut rungs: Vec<_> = slices.iter().filter_map(rung).collect();
        rungs.sort_unstable();
        rungs.dedup();
        let alike =
            self.catalog.parts.values().filter(|it| origin_of(&it.title) == origin_of(title));
        let shares =
            shares(&rungs, alike.filter_map(|it| Some((it.bitrate?, it.requests(now_ms)))));
        let mut has_room = true;
        for (sighting, audience) in slices {
            let share = match audience {
                Audience::Rung(bitrate) => shares[rungs.partition_point(|rung| rung < bitrate)],
                Audience::Share(share) => *share,
            };
            let entered = self.enter(sighting, now_ms);
            let Some(part) = entered.and_then(|it| self.catalog.parts.get_mut(&it.part)) else {
                has_room = false;
                continue;
            };
            part.orders.retain(|(other, _)| other != title);
            part.orders.push((title.to_owned(), share * viewers as f32));
        }
        has_room
    }

    /// Takes off the routers the parts of an order that have slices which its title no longer lists.
    pub fn drop_unlisted(&mut self, title: &str, listed: &[(Sighting, Audience)]) {
        let listed: HashSet<_> =
            listed.iter().map(|(it, _)| (&*it.slice.key, it.slice.index)).collect();
        let is_outdated = |part: &Part| {
            part.ordered_as().eq([title])
                && part.slices.iter().any(|it| !listed.contains(&(&*it.key, it.index)))
        };
        self.remove_where(is_outdated);
        self.release(|order| order == title);
    }

    /// Takes off the routers what only orders that have `ended` wanted.
    pub fn cancel(&mut self, ended: impl Fn(&str) -> bool) {
        self.remove_where(|part| part.is_ordered() && part.ordered_as().all(&ended));
        self.release(ended);
    }

    /// Leaves the parts of the orders that have `ended` to their measured demand.
    pub fn release(&mut self, ended: impl Fn(&str) -> bool) {
        for part in self.catalog.parts.values_mut() {
            part.orders.retain(|(title, _)| !ended(title));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_top_rung_is_expected_until_other_titles_show_otherwise() {
        let kbit = |rate: u64| Rate::from_bits_per_second(rate * 1000);
        let rungs = [500, 1500, 4000].map(kbit);
        assert!(shares(&rungs, [].into_iter())[2] > 0.7);
        let watched = [(kbit(1400), 90.0), (kbit(6000), 10.0), (kbit(128), 100.0)];
        let [low, middle, top] = shares(&rungs, watched.into_iter())[..] else { panic!() };
        assert!(low < 0.01 && middle > 0.85 && top > 0.1, "{low} {middle} {top}");
    }
}
