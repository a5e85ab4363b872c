//! What the node has seen of the demand, cut into the planner's parts.

use std::collections::HashMap;

use hearth_planner::placement::estimates::{PART_LENGTH, SEGMENTS_AT_ONCE, faded, peak_viewers};
use hearth_planner::placement::{MAX_SLICES, Part};
use hearth_policy::Theta;

use super::super::{Viewing, moment};

/// A part with fewer requests in a day is forgotten, unless it is placed.
const FORGOTTEN: f32 = 0.1;

/// What is known of a part besides what the planner is told.
pub(super) struct Seen {
    /// Its first slice's name, and the bytes of a slice.
    pub content: u64,
    pub bytes: u64,
    /// Requests for its slices: those since the last round, and all before that, faded.
    new: u32,
    faded: f32,
}

#[derive(Default)]
pub(super) struct Demand {
    pub parts: Vec<Part>,
    pub seen: Vec<Seen>,
    by_content: HashMap<u64, usize>,
    has_news: bool,
}

impl Demand {
    /// Counts a look-up. Only a viewer that `reads_ahead` gains from stripes, or does with less than θ.
    pub fn record(&mut self, viewing: &Viewing, content: u64, theta: Theta, reads_ahead: bool) {
        let seconds = viewing.bytes as f64 / viewing.bitrate.bytes_per_second();
        let length = ((PART_LENGTH.as_secs_f64() / seconds) as u64).clamp(1, MAX_SLICES.into());
        let piece = content.wrapping_sub(viewing.content);
        let first = content.wrapping_sub(piece % length);
        let at = *self.by_content.entry(first).or_insert_with(|| {
            let theta = theta.for_bitrate(viewing.bitrate);
            let pace = if reads_ahead { viewing.bitrate } else { theta.max(viewing.bitrate) };
            self.parts.push(Part {
                slice_bytes: viewing.size,
                bitrate: pace.bits_per_second(),
                theta: theta.bits_per_second(),
                width: if reads_ahead { SEGMENTS_AT_ONCE } else { 1 },
                is_opening: piece < length,
                ..Part::default()
            });
            // `size` is in bytes or in pieces, and a reply may be short of its piece.
            let bytes = viewing.bytes.max(viewing.size);
            self.seen.push(Seen { content: first, bytes, new: 0, faded: 0.0 });
            self.parts.len() - 1
        });
        self.parts[at].slices = self.parts[at].slices.max((piece % length) as u32 + 1);
        self.seen[at].new += 1;
        self.has_news = true;
    }

    pub fn has_news(&self) -> bool {
        self.has_news
    }

    /// Brings each part's `requests` and `viewers` up to date, `elapsed` seconds after the last time.
    pub fn fade(&mut self, elapsed: f64) {
        self.has_news = false;
        for at in (0..self.parts.len()).rev() {
            let (part, seen) = (&mut self.parts[at], &mut self.seen[at]);
            seen.faded = faded(seen.faded, moment(elapsed)) + std::mem::take(&mut seen.new) as f32;
            let slice_length = moment(seen.bytes as f64 * 8.0 / part.bitrate as f64);
            part.requests = seen.faded / part.slices as f32;
            part.viewers = peak_viewers(seen.faded, slice_length);
            if part.requests < FORGOTTEN && part.stripes.is_empty() {
                self.parts.swap_remove(at);
                self.by_content.remove(&self.seen.swap_remove(at).content);
                self.by_content.extend(self.seen.get(at).map(|moved| (moved.content, at)));
            }
        }
    }
}
