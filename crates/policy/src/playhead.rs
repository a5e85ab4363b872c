//! Estimates a player's buffer from its requests, and from that its deadline and how far to read ahead.

use std::time::Duration;

use crate::Moment;
use crate::units::Rate;

/// Timelines of different renditions and periods agree to within this.
const SAME_TIME: Duration = Duration::from_millis(500);

/// The most that is read ahead. It is all wasted when the viewer leaves.
const LONGEST_READ_AHEAD: Duration = Duration::from_secs(20);
const MOST_SEGMENTS_AHEAD: u32 = 6;

/// Players climb to a rendition when it takes 70% or less of the speed that they see.
const SPEED_TO_CLIMB: f64 = 1.5;

/// A player is shown that speed for this much video and at least three segments. One that stays
/// where it is has its reasons, such as a small screen, and is tried again only now and then.
const CLIMB_WINDOW: Duration = Duration::from_secs(10);
const CLIMB_INTERVAL: Duration = Duration::from_secs(120);

/// Enough for a chain of a dozen routers.
const LONGEST_HEAD_START: Duration = Duration::from_secs(1);

/// A segment that a player asks for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Step {
    /// Tells its rendition from the title's others.
    pub rendition: u64,
    /// Its number in the rendition.
    pub position: u64,
    /// Where it begins in the title.
    pub start: Duration,
    /// How long it plays.
    pub duration: Duration,
}

/// One player on one track of one title.
#[derive(Debug, Clone, Default)]
pub struct Playhead {
    last: Option<Step>,
    /// When the player will have played all that it has been given.
    runs_dry: Moment,
    /// Media requested since the last seek or switch of rendition.
    steady_for: Duration,
    /// Whether the last segment has been counted into the buffer.
    counted: bool,
}

impl Playhead {
    /// Follows a request, and returns the buffer that the player has left.
    pub fn request(&mut self, step: Step, now: Moment) -> Duration {
        let last = self.last.replace(step);
        if last == Some(step) {
            return self.runs_dry.saturating_sub(now);
        }
        self.counted = false;
        match last {
            Some(last) if follows(step, last) => {
                let same = last.rendition == step.rendition;
                self.steady_for =
                    if same { self.steady_for + last.duration } else { Duration::ZERO };
            }
            // Players fetch a segment or two again after a switch, in place of what they had.
            Some(last)
                if (0..3).any(|back| step.position.checked_add(back) == Some(last.position)) =>
            {
                let replaced = step.duration * (last.position - step.position + 1) as u32;
                self.runs_dry = self.runs_dry.saturating_sub(replaced);
                self.steady_for = Duration::ZERO;
            }
            _ => (self.runs_dry, self.steady_for) = (now, Duration::ZERO),
        }
        self.runs_dry.saturating_sub(now)
    }

    /// Counts a segment that the player has received in full.
    pub fn delivered(&mut self, step: Step, now: Moment) {
        if self.last != Some(step) || !std::mem::replace(&mut self.counted, true) {
            self.runs_dry = self.runs_dry.max(now) + step.duration;
        }
    }

    /// How long the news of a live segment may be kept from the player, while the router begins on it.
    ///
    /// A chain of routers adds delay at each hop. Waiting for a playlist costs the player the same
    /// buffer as waiting for a segment, but it does not take that for a slow line.
    pub fn head_start(&self, stated_buffer: Option<Duration>, now: Moment) -> Duration {
        let duration = self.last.map_or(Duration::ZERO, |last| last.duration);
        let spare =
            stated_buffer.unwrap_or(self.runs_dry.saturating_sub(now)).saturating_sub(duration);
        (duration / 2).min(spare / 2).min(LONGEST_HEAD_START)
    }

    /// The speed that the player must see to climb from `current` as far up `ladder` as `line` carries.
    pub fn speed_to_climb(
        &self,
        current: Rate,
        ladder: impl IntoIterator<Item = Rate>,
        line: Rate,
    ) -> Option<Rate> {
        let window = CLIMB_WINDOW.max(self.last?.duration * 3);
        (self.steady_for.as_secs() % CLIMB_INTERVAL.as_secs() < window.as_secs()).then_some(())?;
        let highest = ladder.into_iter().filter(|rung| *rung > current && *rung <= line).max()?;
        Some(highest.times(SPEED_TO_CLIMB))
    }

    /// How many segments to read ahead: more the longer the viewer has stayed on this rendition.
    pub fn segments_ahead(&self) -> u32 {
        let Some(last) = self.last else { return 0 };
        if self.steady_for.is_zero() {
            return 1;
        }
        let segment = last.duration.max(Duration::from_millis(100));
        let window = (segment * 2 + self.steady_for / 10).min(LONGEST_READ_AHEAD);
        (window.div_duration_f64(segment) as u32).clamp(1, MOST_SEGMENTS_AHEAD)
    }
}

fn follows(step: Step, last: Step) -> bool {
    // Two on, since parallel requests can overtake each other.
    matches!(step.position.checked_sub(last.position), Some(1 | 2))
        || step.start.abs_diff(last.start + last.duration) < SAME_TIME.min(last.duration / 2)
}

/// How long a player with `buffer` left may wait for a segment; with none, `startup`.
///
/// A θ below the bitrate is the operator's choice of savings over smoothness, and sets no limit.
pub fn patience(
    buffer: Duration,
    startup: Duration,
    theta: Rate,
    bitrate: Rate,
) -> Option<Duration> {
    (theta >= bitrate).then(|| buffer.mul_f64(0.6).max(startup))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn step(rendition: u64, position: u64) -> Step {
        Step {
            rendition,
            position,
            start: Duration::from_secs(2 * position),
            duration: Duration::from_secs(2),
        }
    }

    fn fetch(playhead: &mut Playhead, step: Step, second: u64) -> u64 {
        let buffer = playhead.request(step, Moment::from_secs(second));
        playhead.delivered(step, Moment::from_secs(second));
        buffer.as_secs()
    }

    #[test]
    fn the_buffer_fills_with_segments_and_drains_with_time() {
        let mut playhead = Playhead::default();
        let buffers = [(0, 0), (1, 0), (2, 1), (2, 1), (3, 5), (4, 60)]
            .map(|(position, second)| fetch(&mut playhead, step(0, position), second));
        assert_eq!(buffers, [0, 2, 3, 5, 1, 0]);
    }

    #[test]
    fn a_player_is_shown_the_highest_rung_that_the_line_carries_until_it_has_declined() {
        let kbit = |rate: u64| Rate::from_bits_per_second(rate * 1000);
        let mut playhead = Playhead::default();
        let mut shown_at = Vec::new();
        for position in 0..62 {
            fetch(&mut playhead, step(0, position), 0);
            let speed = |current, line| {
                playhead.speed_to_climb(kbit(current), [400, 1000, 2400].map(kbit), kbit(line))
            };
            if speed(400, 9000).is_some() {
                shown_at.push(position);
                assert_eq!([speed(400, 9000), speed(400, 2000)], [3600, 1500].map(kbit).map(Some));
                assert_eq!([speed(400, 900), speed(2400, 9000)], [None; 2]);
            }
        }
        assert_eq!(shown_at, [0, 1, 2, 3, 4, 60, 61]);
    }

    #[test]
    fn a_head_start_takes_half_of_the_buffer_beyond_one_segment_at_most() {
        let mut playhead = Playhead::default();
        (0..3).for_each(|position| _ = fetch(&mut playhead, step(0, position), 0));
        let at = |second| playhead.head_start(None, Moment::from_secs(second)).as_millis();
        assert_eq!([0, 2, 3, 4, 9].map(at), [1000, 1000, 500, 0, 0]);
        assert!(playhead.head_start(Some(Duration::from_secs(1)), Moment::ZERO).is_zero());
    }

    #[test]
    fn a_switch_keeps_the_buffer_and_a_seek_empties_it() {
        let mut playhead = Playhead::default();
        for position in 0..40 {
            fetch(&mut playhead, step(0, position), 0);
        }
        assert_eq!(playhead.segments_ahead(), 5);
        assert_eq!((fetch(&mut playhead, step(1, 40), 0), playhead.segments_ahead()), (80, 1));
        assert_eq!(fetch(&mut playhead, step(0, 40), 0), 80);
        assert_eq!(fetch(&mut playhead, step(0, 7), 0), 0);
    }
}
