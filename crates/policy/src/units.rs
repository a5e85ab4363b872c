//! Sizes, rates and durations as people type them.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

/// No value from this one up is read. The float before it is 128 less.
const TOO_LARGE: u64 = 1 << 60;

/// A value that cannot be read, with the way to mend it.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{text:?} is not {expected}: {mend}")]
pub struct BadValue {
    text: String,
    expected: &'static str,
    mend: &'static str,
}

impl BadValue {
    /// Describes `text`, which should have been `expected`.
    pub fn new(text: &str, expected: &'static str, mend: &'static str) -> Self {
        Self { text: text.to_owned(), expected, mend }
    }
}

/// Splits `1.5 GiB` into its number and its unit.
pub(crate) fn split_number(text: &str) -> Result<(f64, &str), &'static str> {
    let text = text.trim();
    let end = text.find(|c: char| !(c.is_ascii_digit() || ".,_".contains(c))).unwrap_or(text.len());
    let (number, unit) = text.split_at(end);
    if number.contains(',') {
        return Err("a comma is ambiguous, so write 1.5 or 1500");
    }
    let number = number.replace('_', "").parse().map_err(|_| "start with a number, 0 or more")?;
    Ok((number, unit.trim()))
}

/// Splits a unit into the power of its prefix (k is 1), whether that is binary (Ki), and the rest.
fn split_prefix(unit: &str) -> (i32, bool, &str) {
    let power = unit.chars().next().and_then(|c| "kmgtp".find(c.to_ascii_lowercase()));
    let Some(power) = power else { return (0, false, unit) };
    let rest = &unit[1..];
    let after_i = rest.strip_prefix(['i', 'I']);
    (power as i32 + 1, after_i.is_some(), after_i.unwrap_or(rest))
}

fn scale(number: f64, power: i32, binary: bool) -> Result<u64, &'static str> {
    let value = number * if binary { 1024f64 } else { 1000f64 }.powi(power);
    if value < TOO_LARGE as f64 { Ok(value.round() as u64) } else { Err("it is too large") }
}

fn write_scaled(f: &mut fmt::Formatter, value: u64, step: f64, units: [&str; 5]) -> fmt::Result {
    let power = (1..5).take_while(|&power| value as f64 >= step.powi(power)).count();
    let number = (value as f64 / step.powi(power as i32) * 100.0).round() / 100.0;
    f.pad(&format!("{number} {}", units[power]))
}

/// Implements `Deserialize` through `FromStr`, for strings and bare numbers alike.
#[macro_export]
macro_rules! deserialize_from_text {
    ($($type:ty),+) => {$(
        impl<'de> serde::Deserialize<'de> for $type {
            fn deserialize<D: serde::Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
                input.deserialize_any($crate::units::FromText(std::marker::PhantomData))
            }
        }
    )+};
}

#[doc(hidden)]
pub struct FromText<T>(pub std::marker::PhantomData<T>);

impl<T: FromStr<Err: fmt::Display>> serde::de::Visitor<'_> for FromText<T> {
    type Value = T;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a value in quotes")
    }
    fn visit_str<E: serde::de::Error>(self, text: &str) -> Result<T, E> {
        text.parse().map_err(E::custom)
    }
    fn visit_i64<E: serde::de::Error>(self, number: i64) -> Result<T, E> {
        self.visit_str(&number.to_string())
    }
    fn visit_u64<E: serde::de::Error>(self, number: u64) -> Result<T, E> {
        self.visit_str(&number.to_string())
    }
    fn visit_f64<E: serde::de::Error>(self, number: f64) -> Result<T, E> {
        self.visit_str(&number.to_string())
    }
}

deserialize_from_text!(Size, Rate, Span);

/// A count of bytes. `M` and `MiB` are 2^20, as in nginx and dd; `MB` is 10^6.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, serde::Serialize)]
pub struct Size(pub u64);

impl FromStr for Size {
    type Err = BadValue;

    fn from_str(text: &str) -> Result<Self, BadValue> {
        let read = || {
            let (number, unit) = split_number(text)?;
            let (power, binary, rest) = split_prefix(unit);
            match rest.to_ascii_lowercase().as_str() {
                "" => scale(number, power, true),
                "b" | "byte" | "bytes" => scale(number, power, binary),
                _ => Err("write it like \"512M\" or \"1.5 GiB\""),
            }
        };
        read().map(Self).map_err(|mend| BadValue::new(text, "a size", mend))
    }
}

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write_scaled(f, self.0, 1024.0, ["B", "KiB", "MiB", "GiB", "TiB"])
    }
}

/// A data rate. `b` is a bit and `B` a byte.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rate(u64);

impl Rate {
    /// No data at all.
    pub const ZERO: Self = Self(0);

    /// The rate of `bits` each second.
    pub const fn from_bits_per_second(bits: u64) -> Self {
        Self(bits)
    }

    /// The rate at which `bytes` pass in `time`.
    pub fn of(bytes: u64, time: Duration) -> Self {
        Self((bytes as f64 * 8.0 / time.as_secs_f64().max(1e-6)) as u64)
    }

    /// The rate in bit/s.
    pub const fn bits_per_second(self) -> u64 {
        self.0
    }

    /// The rate in bytes a second.
    pub fn bytes_per_second(self) -> f64 {
        self.0 as f64 / 8.0
    }

    /// This rate multiplied by `factor`.
    pub fn times(self, factor: f64) -> Self {
        Self((self.0 as f64 * factor) as u64)
    }

    /// What is left of this rate after `other`, or zero.
    pub fn less(self, other: Self) -> Self {
        Self(self.0.saturating_sub(other.0))
    }

    /// How long `bytes` take. At most a year, so that sums of times cannot overflow.
    pub fn time_for(self, bytes: u64) -> Duration {
        Duration::from_secs_f64((bytes as f64 / self.bytes_per_second().max(1e-3)).min(3.2e7))
    }
}

impl std::iter::Sum for Rate {
    fn sum<I: Iterator<Item = Self>>(rates: I) -> Self {
        Self(rates.fold(0, |sum: u64, rate| sum.saturating_add(rate.0)))
    }
}

impl FromStr for Rate {
    type Err = BadValue;

    fn from_str(text: &str) -> Result<Self, BadValue> {
        let read = || {
            let (number, unit) = split_number(text)?;
            let (power, binary, rest) = split_prefix(unit);
            let per_second = ["/sec", "/s", "/S", "ps"].iter().find_map(|s| rest.strip_suffix(s));
            let rest = per_second.unwrap_or(rest);
            let bits = match (rest, rest.to_ascii_lowercase().as_str()) {
                ("", _) if power == 0 && number > 0.0 && number < 1000.0 => {
                    return Err("add a unit, like \"5mbit\" or \"500 kbit/s\"");
                }
                ("" | "b", _) | (_, "bit" | "bits") => 1.0,
                ("B", _) | (_, "byte" | "bytes") => 8.0,
                _ => return Err("write it like \"5mbit\", \"500 kbit/s\" or \"1 MB/s\""),
            };
            scale(number * bits, power, binary)
        };
        read().map(Self).map_err(|mend| BadValue::new(text, "a rate", mend))
    }
}

impl fmt::Display for Rate {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write_scaled(f, self.0, 1000.0, ["bit/s", "kbit/s", "Mbit/s", "Gbit/s", "Tbit/s"])
    }
}

impl serde::Serialize for Rate {
    fn serialize<S: serde::Serializer>(&self, output: S) -> Result<S::Ok, S::Error> {
        // A manifest can claim any bitrate, and a message with one that is too large is unreadable.
        output.collect_str(&format_args!("{}bit", self.0.min(TOO_LARGE - 128)))
    }
}

/// A length of time. A bare number is seconds.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Span(pub Duration);

impl FromStr for Span {
    type Err = BadValue;

    fn from_str(text: &str) -> Result<Self, BadValue> {
        let read = || {
            let (number, unit) = split_number(text)?;
            let seconds = match unit.to_ascii_lowercase().as_str() {
                "ms" => 0.001,
                "" | "s" | "sec" | "secs" | "second" | "seconds" => 1.0,
                "m" | "min" | "mins" | "minute" | "minutes" => 60.0,
                "h" | "hour" | "hours" => 3600.0,
                "d" | "day" | "days" => 86400.0,
                _ => return Err("write it like \"500ms\", \"30s\", \"5min\" or \"1d\""),
            };
            scale(number * seconds, 2, false).map(Duration::from_micros)
        };
        read().map(Self).map_err(|mend| BadValue::new(text, "a duration", mend))
    }
}

impl fmt::Display for Span {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.pad(&format!("{}s", self.0.as_secs_f64()))
    }
}

impl serde::Serialize for Span {
    fn serialize<S: serde::Serializer>(&self, output: S) -> Result<S::Ok, S::Error> {
        output.collect_str(self)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_read_as_typed() {
        for (text, bytes) in [
            ("512M", 512 << 20),
            ("1.5 GiB", 3 << 29),
            ("2gb", 2_000_000_000),
            (" 64\u{a0}kib ", 65536),
            ("1_000", 1000),
            ("0", 0),
        ] {
            assert_eq!(text.parse(), Ok(Size(bytes)), "{text}");
        }
    }

    #[test]
    fn rates_tell_bits_from_bytes() {
        for (text, bits) in [
            ("5mbit", 5_000_000),
            ("5 Mbit/s", 5_000_000),
            ("500kbps", 500_000),
            ("2.5 Mb/s", 2_500_000),
            ("1 MB/s", 8_000_000),
            ("1 KiB/s", 8192),
            ("5M", 5_000_000),
            ("0", 0),
        ] {
            assert_eq!(text.parse(), Ok(Rate(bits)), "{text}");
        }
    }

    #[test]
    fn ambiguous_values_are_refused_with_a_mend() {
        assert!("1,5 GiB".parse::<Size>().unwrap_err().to_string().contains("comma"));
        assert!("5".parse::<Rate>().unwrap_err().to_string().contains("add a unit"));
        assert!("5 MBPS".parse::<Rate>().is_err());
        assert!("5 mbit".parse::<Size>().is_err());
        assert!("-1s".parse::<Span>().is_err());
        assert!("99999999999 PiB".parse::<Size>().is_err());
    }

    proptest::proptest! {
        #[test]
        fn printed_rates_read_back(bits in 0u64..1 << 50) {
            let back: Rate = Rate(bits).to_string().parse().unwrap();
            assert!(back.0.abs_diff(bits) <= bits / 100);
        }

        #[test]
        fn a_refusal_quotes_the_text(text in "[0-9.]{0,3}\\PC{0,6}") {
            let errors = [text.parse::<Size>().err(), text.parse::<Rate>().err(), text.parse::<Span>().err()];
            assert!(errors.iter().flatten().all(|error| error.text == text));
        }
    }
}
