//! `spread` eviction: a copy is worth what the AS would lose without it.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::eviction::Worth;
use crate::units::Rate;

/// Two copies at least, since routers are switched off.
const LEAST_COPIES: u32 = 2;

/// The first seconds of a title count this much extra; most viewers leave early.
const BEGINNING_BONUS: f64 = 1.0;
const BEGINNING: Duration = Duration::from_secs(60);
/// `needed` is rounded up, and uplinks vary; the simulator does best when it is taken as this much less.
const ROUNDED_UP: f64 = 0.7;
/// From this multiple of the needed copies on, a further one adds nothing.
const SURPLUS_FROM: u32 = 3;

/// What the tracker tells one holder about one piece of content.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Advice {
    /// Copies in the AS.
    pub copies: u32,
    /// Copies that would carry the demand.
    pub needed: u32,
    /// This holder's place among them, from 0. The first never counts its copy as surplus, so that
    /// holders who ask at the same time do not all drop theirs.
    pub place: u32,
    /// Recent requests an hour.
    pub demand: f32,
}

/// How many holders of `uplink` serve each viewer at `theta` when the content draws `load` in all.
pub fn copies_needed(theta: Rate, load: Rate, uplink: Rate) -> u32 {
    let carried = theta.bytes_per_second() + 2.0 * load.bytes_per_second();
    ((carried / uplink.bytes_per_second().max(1.0)).ceil() as u32).max(LEAST_COPIES)
}

/// The worth of a copy that begins `start` into its title, if that is known: the requests an hour
/// that the other copies could not carry.
pub fn worth(advice: Advice, start: Option<Duration>) -> Worth {
    let needed = advice.needed.max(1);
    let copies = if advice.place == 0 { advice.copies.min(needed) } else { advice.copies }.max(1);
    if copies / SURPLUS_FROM >= needed {
        return Worth::SURPLUS;
    }
    // A smooth min(1, copies / needed), since demand comes in bursts and routers are switched off.
    let carried = |copies: u32| {
        let ratio = f64::from(copies) / (f64::from(needed) - ROUNDED_UP);
        ratio / (1.0 + ratio.powi(4)).sqrt().sqrt()
    };
    let earliness = start.map_or(0.0, |start| (-start.div_duration_f64(BEGINNING)).exp());
    let requests = f64::from(advice.demand.max(0.0)) + 0.001;
    let value =
        requests * (carried(copies) - carried(copies - 1)) * (1.0 + BEGINNING_BONUS * earliness);
    // Positive floats sort as their bits do.
    Worth((value.max(0.0) as f32).to_bits().clamp(1, Worth::UNRATED.0 - 1))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rare_copy_outranks_the_hundredth_of_a_hit() {
        let hit = Advice { copies: 100, needed: 10, place: 99, demand: 500.0 };
        let rare = Advice { copies: 1, needed: 2, place: 0, demand: 1.0 };
        assert!(worth(rare, None) > worth(hit, None));
        assert!(worth(Advice { place: 0, ..hit }, None) > worth(rare, None));
    }

    #[test]
    fn each_further_copy_is_worth_less() {
        let of = |copies| worth(Advice { copies, needed: 4, place: 1, demand: 9.0 }, None);
        assert!((2..12).all(|copies| of(copies) > of(copies + 1)));
        assert_eq!(of(12), Worth::SURPLUS);
    }

    #[test]
    fn beginnings_outrank_endings() {
        let advice = Advice { copies: 1, needed: 2, place: 0, demand: 1.0 };
        assert!(
            worth(advice, Some(Duration::ZERO)) > worth(advice, Some(Duration::from_secs(600)))
        );
    }
}
