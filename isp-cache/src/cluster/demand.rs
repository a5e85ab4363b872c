//! What this node is asked for, by rendition. Only hashes are kept, and older requests fade.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use hearth_policy::Moment;
use serde::{Deserialize, Serialize};

/// Renditions counted. At each report the least wanted make room for a tenth as many new ones.
const MAX_RENDITIONS: usize = 20_000;

/// Objects whose sizes are known, over all renditions.
const MAX_OBJECTS: usize = 4_000_000;

/// Requests fade to a third in this many rounds.
const ROUNDS_REMEMBERED: f64 = 30.0;

/// One reply.
pub(super) struct Served {
    pub rendition: u64,
    pub object: u64,
    pub shard: u64,
    /// The object's length, and how much of it was asked for.
    pub length: u64,
    pub bytes: u64,
    pub to_child: bool,
}

/// One rendition's demand.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Row {
    pub rendition: u64,
    pub shard: u64,
    pub bitrate: Option<u64>,
    /// The size and number of the objects seen.
    pub bytes: u64,
    pub objects: usize,
    /// Bytes a second to this site's own viewers, and to child sites.
    pub to_viewers: f64,
    pub to_children: f64,
    /// Bytes a second to both, since the last report.
    pub lately: f64,
}

impl Row {
    pub fn views_a_second(&self) -> f64 {
        self.to_viewers / self.bytes.max(1) as f64
    }

    fn add(&mut self, other: &Self) {
        (self.bytes, self.objects) = (self.bytes, self.objects).max((other.bytes, other.objects));
        self.bitrate = self.bitrate.or(other.bitrate);
        self.to_viewers += other.to_viewers;
        self.to_children += other.to_children;
        self.lately += other.lately;
    }
}

/// One node's demand.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Report {
    pub site: String,
    /// The time over which its rates are means.
    pub seconds: f64,
    pub rows: Vec<Row>,
}

/// The rows of several reports with one for each rendition, the most sent first.
pub(super) fn summed<'a>(reports: impl IntoIterator<Item = &'a Report>) -> Vec<Row> {
    let mut rows: HashMap<u64, Row> = HashMap::new();
    for row in reports.into_iter().flat_map(|report| &report.rows).filter(|row| row.bytes > 0) {
        rows.entry(row.rendition).and_modify(|sum| sum.add(row)).or_insert_with(|| row.clone());
    }
    let mut rows: Vec<_> = rows.into_values().collect();
    rows.sort_by(|a, b| b.to_viewers.total_cmp(&a.to_viewers).then(a.rendition.cmp(&b.rendition)));
    rows
}

#[derive(Default)]
struct Count {
    /// Its rates are sums of bytes here.
    row: Row,
    seen: HashSet<u64>,
}

#[derive(Default)]
pub(super) struct Demand {
    counts: HashMap<u64, Count>,
    objects: usize,
    reported: Moment,
    /// The time counted, faded like the requests.
    seconds: f64,
}

impl Demand {
    /// Counts a reply. `bitrate` is asked for only while the rendition's is unknown.
    pub fn count(&mut self, served: &Served, bitrate: impl FnOnce() -> Option<u64>) {
        if self.counts.len() >= MAX_RENDITIONS && !self.counts.contains_key(&served.rendition) {
            return;
        }
        let Count { row, seen } = self.counts.entry(served.rendition).or_default();
        (row.rendition, row.shard) = (served.rendition, served.shard);
        if self.objects < MAX_OBJECTS && seen.insert(served.object) {
            self.objects += 1;
            (row.bytes, row.objects) = (row.bytes.saturating_add(served.length), seen.len());
            row.bitrate = row.bitrate.or_else(bitrate);
        }
        *if served.to_child { &mut row.to_children } else { &mut row.to_viewers } +=
            served.bytes as f64;
        row.lately += served.bytes as f64;
    }

    /// Reports the rates, and lets the counts fade by the time since the last report.
    pub fn report(&mut self, site: &str, round: Duration, now: Moment) -> Report {
        let elapsed = now.saturating_sub(self.reported).as_secs_f64().max(0.001);
        let seconds = self.seconds + elapsed;
        let fading = (-elapsed / (round.as_secs_f64() * ROUNDS_REMEMBERED)).exp();
        (self.reported, self.seconds) = (now, seconds * fading);
        let rates = |Count { row, .. }: &mut Count| {
            let (to_viewers, to_children) = (row.to_viewers / seconds, row.to_children / seconds);
            let rates =
                Row { to_viewers, to_children, lately: row.lately / elapsed, ..row.clone() };
            row.to_viewers *= fading;
            row.to_children *= fading;
            row.lately = 0.0;
            rates
        };
        let mut rows: Vec<Row> = self.counts.values_mut().map(rates).collect();
        let views = |row: &Row| (row.to_viewers + row.to_children) / row.bytes.max(1) as f64;
        rows.sort_by(|a, b| views(b).total_cmp(&views(a)));
        let mut room = MAX_OBJECTS / 10 * 9;
        let fits = |row: &&Row| room.checked_sub(row.objects).map(|left| room = left).is_some();
        let kept = rows.iter().take(MAX_RENDITIONS / 10 * 9).take_while(fits).count();
        for row in rows.drain(kept..) {
            self.objects -= self.counts.remove(&row.rendition).map_or(0, |count| count.seen.len());
        }
        Report { site: site.to_owned(), seconds, rows }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ROUND: Duration = Duration::from_secs(10);

    fn served(rendition: u64, object: u64) -> Served {
        Served { rendition, object, shard: 0, length: 100, bytes: 100, to_child: false }
    }

    #[test]
    fn sizes_count_each_object_once_and_old_requests_fade() {
        let mut demand = Demand::default();
        [1, 2, 1, 2].into_iter().for_each(|object| demand.count(&served(1, object), || Some(8)));
        let first = demand.report("a", ROUND, ROUND).rows.remove(0);
        assert_eq!((first.bytes, first.objects, first.bitrate), (200, 2, Some(8)));
        assert_eq!((first.to_viewers, first.lately), (40.0, 40.0));
        for round in 2..100 {
            demand.report("a", ROUND, ROUND * round);
        }
        demand.count(&served(2, 1), || None);
        let rows = demand.report("a", ROUND, ROUND * 100).rows;
        assert_eq!(rows.iter().map(|row| row.rendition).collect::<Vec<_>>(), [2, 1]);
    }

    #[test]
    fn a_full_table_drops_its_tail_for_newcomers() {
        let mut demand = Demand::default();
        demand.count(&served(0, 0), || None);
        (0..30_000).for_each(|rendition| demand.count(&served(rendition, 0), || None));
        assert_eq!(demand.counts.len(), MAX_RENDITIONS);
        assert_eq!(demand.report("a", ROUND, ROUND).rows[0].rendition, 0);
        demand.count(&served(40_000, 0), || None);
        assert!(demand.counts.contains_key(&40_000));
    }
}
