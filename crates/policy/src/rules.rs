//! The operator's choices: θ, the policy and the eviction rule.

use std::fmt;
use std::str::FromStr;

use crate::units::{BadValue, Rate, split_number};

/// The least rate at which a waiting player is served.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Theta {
    /// The same rate for every rendition.
    Absolute(Rate),
    /// A multiple of the rendition's bitrate.
    Multiple(f64),
}

impl Theta {
    /// θ for a rendition of this bitrate.
    pub fn for_bitrate(self, bitrate: Rate) -> Rate {
        match self {
            Self::Absolute(rate) => rate,
            Self::Multiple(factor) => bitrate.times(factor),
        }
    }
}

impl Default for Theta {
    fn default() -> Self {
        Self::Multiple(2.0)
    }
}

impl FromStr for Theta {
    type Err = BadValue;

    fn from_str(text: &str) -> Result<Self, BadValue> {
        match split_number(text) {
            Ok((factor, "x" | "X" | "×")) if factor.is_finite() => Ok(Self::Multiple(factor)),
            _ => text.parse().map(Self::Absolute).map_err(|_| {
                let mend =
                    "write a multiple of the bitrate like \"1.5x\", or a rate like \"500kbit\"";
                BadValue::new(text, "a threshold", mend)
            }),
        }
    }
}

impl fmt::Display for Theta {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Absolute(rate) => rate.fmt(f),
            Self::Multiple(factor) => f.pad(&format!("{factor}x")),
        }
    }
}

impl serde::Serialize for Theta {
    fn serialize<S: serde::Serializer>(&self, output: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Absolute(rate) => rate.serialize(output),
            Self::Multiple(_) => output.collect_str(self),
        }
    }
}

/// How peers and the ISP share a download.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Policy {
    /// The holder with the most free uplink if that is at least θ, else the ISP.
    Single,
    /// All holders; the ISP is a full peer while their summed offer is below θ.
    Swarm,
    /// Stripe over the holders; the ISP sends only the deficit.
    #[default]
    Topup,
}

impl FromStr for Policy {
    type Err = BadValue;

    fn from_str(text: &str) -> Result<Self, BadValue> {
        match text.trim().to_ascii_lowercase().as_str() {
            "single" => Ok(Self::Single),
            "swarm" => Ok(Self::Swarm),
            "topup" | "top-up" => Ok(Self::Topup),
            _ => Err(BadValue::new(text, "a policy", "use \"single\", \"swarm\" or \"topup\"")),
        }
    }
}

impl fmt::Display for Policy {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.pad(match self {
            Self::Single => "single",
            Self::Swarm => "swarm",
            Self::Topup => "topup",
        })
    }
}

/// What a full router gives up first.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Eviction {
    /// The least recently used.
    Lru,
    /// What the AS has enough copies of.
    #[default]
    Spread,
}

impl FromStr for Eviction {
    type Err = BadValue;

    fn from_str(text: &str) -> Result<Self, BadValue> {
        match text.trim().to_ascii_lowercase().as_str() {
            "lru" => Ok(Self::Lru),
            "spread" => Ok(Self::Spread),
            _ => Err(BadValue::new(text, "an eviction rule", "use \"lru\" or \"spread\"")),
        }
    }
}

impl fmt::Display for Eviction {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.pad(match self {
            Self::Lru => "lru",
            Self::Spread => "spread",
        })
    }
}

crate::deserialize_from_text!(Theta, Policy, Eviction);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn theta_is_absolute_or_follows_the_bitrate() {
        let bitrate = Rate::from_bits_per_second(1_000_000);
        let at = |text: &str| text.parse::<Theta>().unwrap().for_bitrate(bitrate).bits_per_second();
        assert_eq!(
            [at("2x"), at("1.5 X"), at("500kbit"), at("0")],
            [2_000_000, 1_500_000, 500_000, 0]
        );
        assert!("2".parse::<Theta>().unwrap_err().to_string().contains("1.5x"));
    }
}
