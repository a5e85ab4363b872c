//! The speed of a line, absolute or relative to the video.

use std::str::FromStr;

use hearth_policy::Theta;
use hearth_policy::units::{BadValue, Rate};

/// A rate such as `5mbit`, or a multiple of the video's bitrate such as `0.4x`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct LinkRate(Theta);

impl LinkRate {
    /// This multiple of the bitrate.
    pub const fn times(factor: f64) -> Self {
        Self(Theta::Multiple(factor))
    }

    /// The rate for a video of this bitrate.
    pub fn at(self, bitrate: Rate) -> Rate {
        self.0.for_bitrate(bitrate)
    }
}

impl FromStr for LinkRate {
    type Err = BadValue;

    fn from_str(text: &str) -> Result<Self, BadValue> {
        let mend = "write it like \"5mbit\", or as a multiple of the bitrate like \"0.4x\"";
        text.parse().map(Self).map_err(|_| BadValue::new(text, "a rate", mend))
    }
}

hearth_policy::deserialize_from_text!(LinkRate);

/// A rate as the daemons' configs and `tc` read it.
pub fn spelled(rate: Rate) -> String {
    format!("{}bit", rate.bits_per_second())
}
