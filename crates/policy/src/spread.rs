//! `spread` eviction: a copy is worth what the AS would lose without it.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::shelf::Worth;
use crate::units::Rate;

/// Two copies at least, since routers are switched off.
const LEAST_COPIES: u32 = 2;

/// The first seconds of a title count this much extra; most viewers leave early.
const BEGINNING_BONUS: f64 = 1.0;
const BEGINNING: Duration = Duration::from_secs(60);

/// What the tracker tells one holder about one piece of content.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Advice {
    /// Copies in the AS.
    pub copies: u32,
    /// Copies that would carry the demand.
    pub needed: u32,
    /// This holder's place among them, from 0. Only places past `needed` are surplus, so that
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

/// The worth of a copy that begins `start` into its title, if that is known.
pub fn worth(advice: Advice, start: Option<Duration>) -> Worth {
    if advice.place >= advice.needed {
        return Worth::SURPLUS;
    }
    let earliness = start.map_or(0.0, |start| (-start.div_duration_f64(BEGINNING)).exp());
    let per_copy = f64::from(advice.demand) / f64::from(advice.needed);
    let value = (per_copy + 0.001) * (1.0 + BEGINNING_BONUS * earliness);
    Worth(((value * 1e4) as u32).clamp(1, Worth::UNRATED.0 - 1))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rare_copy_outranks_the_hundredth_of_a_hit() {
        let hit = Advice { copies: 100, needed: 10, place: 99, demand: 500.0 };
        let rare = Advice { copies: 1, needed: 2, place: 0, demand: 1.0 };
        assert!(worth(rare, None) > worth(hit, None));
        assert!(worth(Advice { place: 3, ..hit }, None) > worth(rare, None));
    }

    #[test]
    fn beginnings_outrank_endings() {
        let advice = Advice { copies: 1, needed: 2, place: 0, demand: 1.0 };
        assert!(
            worth(advice, Some(Duration::ZERO)) > worth(advice, Some(Duration::from_secs(600)))
        );
    }
}
