//! A stretch of each day.

use std::fmt;
use std::str::FromStr;

use serde::de::{Error, Visitor};
use serde::{Deserialize, Deserializer};

use crate::units::BadValue;

const DAY: u16 = 24 * 60;

/// The time of day in which something may be done.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Hours {
    /// Never.
    #[default]
    Off,
    /// All day.
    Always,
    /// From one minute of the day up to another, which may be past midnight.
    Between(u16, u16),
}

impl Hours {
    /// Whether `minute` of the day is among them.
    pub fn contains(self, minute: u16) -> bool {
        match self {
            Self::Off => false,
            Self::Always => true,
            Self::Between(from, to) if from < to => (from..to).contains(&minute),
            Self::Between(from, to) => !(to..from).contains(&minute),
        }
    }
}

fn minute_of(text: &str) -> Option<u16> {
    let (hour, minute) = text.trim().split_once(':')?;
    let number = |digits: &str| {
        (digits.len() <= 2 && !digits.starts_with('+')).then(|| digits.parse::<u16>().ok())?
    };
    let minute = number(minute).filter(|it| minute.len() == 2 && *it < 60)?;
    Some(number(hour)? * 60 + minute).filter(|total| *total <= DAY)
}

impl FromStr for Hours {
    type Err = BadValue;

    fn from_str(text: &str) -> Result<Self, BadValue> {
        let bad = |mend| BadValue::new(text, "a time of day", mend);
        match text.trim().to_ascii_lowercase().as_str() {
            "off" | "0" => Ok(Self::Off),
            "always" => Ok(Self::Always),
            span => {
                let ends = span.split_once(['-', '–']);
                match ends.and_then(|(from, to)| minute_of(from).zip(minute_of(to))) {
                    None => Err(bad("write it like \"01:00-06:00\", or \"always\" or \"off\"")),
                    Some((0, DAY)) => Ok(Self::Always),
                    Some((from, to)) if from % DAY == to % DAY => {
                        Err(bad("it ends as it begins; write \"always\" or \"off\""))
                    }
                    Some((from, to)) => Ok(Self::Between(from % DAY, to % DAY)),
                }
            }
        }
    }
}

impl fmt::Display for Hours {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match *self {
            Self::Off => f.write_str("off"),
            Self::Always => f.write_str("always"),
            Self::Between(from, to) => {
                write!(f, "{:02}:{:02}-{:02}:{:02}", from / 60, from % 60, to / 60, to % 60)
            }
        }
    }
}

/// As text. A switch is read as text too, since `preload = true` deserves to be told what to write.
impl<'de> Deserialize<'de> for Hours {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        struct AsText;

        impl Visitor<'_> for AsText {
            type Value = Hours;

            fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
                f.write_str("hours like \"01:00-06:00\", or \"always\" or \"off\"")
            }
            fn visit_str<E: Error>(self, text: &str) -> Result<Hours, E> {
                text.parse().map_err(E::custom)
            }
            fn visit_bool<E: Error>(self, is_on: bool) -> Result<Hours, E> {
                self.visit_str(if is_on { "true" } else { "off" })
            }
        }

        input.deserialize_any(AsText)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hours_begin_at_their_first_minute_and_may_pass_midnight() {
        let open = |text: &str| {
            let hours: Hours = text.parse().unwrap();
            [0, 59, 60, 359, 360, 1379, 1380].map(|minute| u8::from(hours.contains(minute)))
        };
        assert_eq!(open("01:00-06:00"), [0, 0, 1, 1, 0, 0, 0]);
        assert_eq!(open(" 23:00 – 1:00"), [1, 1, 0, 0, 0, 0, 1]);
        assert_eq!(open("06:00-24:00"), [0, 0, 0, 0, 1, 1, 1]);
        assert_eq!((open("00:00-24:00"), open("Always"), open("off")), ([1; 7], [1; 7], [0; 7]));
    }

    #[test]
    fn what_could_mean_two_things_is_refused() {
        for text in ["", "1", "on", "1-6", "1:0-6:0", "01:00", "01:60-06:00", "24:01-06:00"] {
            assert!(text.parse::<Hours>().unwrap_err().to_string().contains("01:00-06:00"));
        }
        assert!("03:00-03:00".parse::<Hours>().unwrap_err().to_string().contains("ends as"));
    }
}
