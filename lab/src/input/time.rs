//! Dates and times as logs and spreadsheets spell them.

use serde::{Deserialize, Serialize};

const MONTHS: [&str; 12] =
    ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"];
const WEEKDAYS: [&str; 7] = ["mon", "tue", "wed", "thu", "fri", "sat", "sun"];
/// The years 2000 to 2099 as a spreadsheet's day numbers.
const SPREADSHEET_DAYS: std::ops::Range<f64> = 36526.0..73051.0;

/// What comes first in a date like 01/02/2024.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum DateOrder {
    /// The day.
    Dmy,
    /// The month.
    Mdy,
}

/// Reads the times of one log, and remembers what they showed about its conventions.
#[derive(Debug, Default)]
pub struct Clock {
    order: Option<DateOrder>,
    /// The seconds in a bare number's unit.
    unit: Option<f64>,
    /// The order that some date allowed alone.
    pub proven: Option<DateOrder>,
    first_ambiguous: Option<[i64; 3]>,
    /// The first line whose distance in time from an earlier one depends on the order.
    pub doubtful_date: Option<(u64, String)>,
    /// The first bare number, for as long as all could be a spreadsheet's day numbers.
    pub doubtful_number: Option<(u64, String)>,
    numbers: u64,
}

impl Clock {
    pub fn new(order: Option<DateOrder>, unit: Option<f64>) -> Self {
        Self { order, unit, ..Self::default() }
    }

    /// Microseconds since 1970. A time without a zone counts as UTC.
    pub fn read(&mut self, text: &str, line: u64) -> Option<i64> {
        let text = text.trim_matches(['[', ']']);
        let is_number = text.bytes().all(|byte| byte.is_ascii_digit() || b".,Ee+".contains(&byte));
        let is_compact =
            matches!(text.len(), 8 | 14) && text.starts_with("20") && self.unit.is_none();
        let seconds = match is_number.then(|| text.replace(',', ".").parse().ok()).flatten() {
            Some(number) if !is_compact || text.contains(['.', ',']) => {
                self.number(number, text, line)
            }
            _ => self.calendar(text, line)?,
        };
        (seconds.abs() < 1e11).then(|| (seconds * 1e6).round() as i64)
    }

    fn number(&mut self, number: f64, text: &str, line: u64) -> f64 {
        self.numbers += 1;
        if self.unit.is_some() || !SPREADSHEET_DAYS.contains(&number) {
            self.doubtful_number = None;
        } else if self.numbers == 1 {
            self.doubtful_number = Some((line, text.to_owned()));
        }
        let by_size = match number {
            1e17.. => 1e-9,
            1e14.. => 1e-6,
            1e11.. => 1e-3,
            _ => 1.0,
        };
        number * self.unit.unwrap_or(by_size)
    }

    fn calendar(&mut self, text: &str, line: u64) -> Option<f64> {
        let Fields { mut numbers, month, afternoon, fraction, mut offset, signed } =
            Fields::of(text)?;
        let date_numbers = if month.is_some() { 2 } else { 3 };
        if let Some((at, sign)) = signed.filter(|&(at, _)| at >= date_numbers + 2) {
            let (hours, minutes) = match numbers.split_off(at)[..] {
                [(both, 4)] => (both / 100, both % 100),
                [(hours, _)] => (hours, 0),
                [(hours, _), (minutes, _)] => (hours, minutes),
                _ => return None,
            };
            offset += sign * (hours * 3600 + minutes * 60);
        }
        // C's asctime puts the year last.
        if month.is_some() && numbers.len() == 5 && numbers[4].1 == 4 {
            numbers[1..].rotate_right(1);
        }
        let (date, time) = numbers.split_at_checked(date_numbers)?;
        let [year, month, day] = match (month, date) {
            (Some(month), &[(year, 4), (day, _)] | &[(day, _), (year, _)]) => [year, month, day],
            (None, &[(year, 4), (month, _), (day, _)]) => [year, month, day],
            (None, &[(day, _), (month, _), (year, _)]) if !text.contains(['/', '-']) => {
                [year, month, day]
            }
            (None, &[(first, _), (second, _), (year, _)]) => {
                self.ordered([year, second, first], text, line)
            }
            _ => return None,
        };
        let part = |at: usize| time.get(at).map_or(0, |&(value, _)| value);
        let hour = afternoon.map_or(part(0), |afternoon| part(0) % 12 + 12 * i64::from(afternoon));
        if time.len() > 3 || part(0) > 24 || part(1) > 59 || part(2) > 60 {
            return None;
        }
        let days = days_since_1970(if year < 100 { year + 2000 } else { year }, month, day)?;
        Some((days * 86400 + hour * 3600 + part(1) * 60 + part(2) - offset) as f64 + fraction)
    }

    fn ordered(&mut self, day_first: [i64; 3], text: &str, line: u64) -> [i64; 3] {
        let [year, second, first] = day_first;
        if (first > 12) != (second > 12) {
            self.proven.get_or_insert(if first > 12 { DateOrder::Dmy } else { DateOrder::Mdy });
        } else if *self.first_ambiguous.get_or_insert(day_first) != day_first
            && self.order.is_none()
        {
            self.doubtful_date.get_or_insert_with(|| (line, text.to_owned()));
        }
        if self.order == Some(DateOrder::Mdy) { [year, first, second] } else { day_first }
    }
}

#[derive(Default)]
struct Fields {
    /// Each number, with how many digits it has.
    numbers: Vec<(i64, usize)>,
    month: Option<i64>,
    afternoon: Option<bool>,
    fraction: f64,
    offset: i64,
    /// The last number after a plus or minus: its place, and the sign.
    signed: Option<(usize, i64)>,
}

impl Fields {
    fn of(text: &str) -> Option<Self> {
        let mut fields = Self::default();
        let (mut before, mut after_colon) = (' ', false);
        let mut rest = text;
        while let Some(first) = rest.chars().next() {
            let length = match first {
                '0'..='9' => rest.bytes().take_while(u8::is_ascii_digit).count(),
                _ if first.is_ascii_alphabetic() => {
                    rest.bytes().take_while(u8::is_ascii_alphabetic).count()
                }
                _ if first.is_alphanumeric() => return None,
                _ => first.len_utf8(),
            };
            let (token, tail) = rest.split_at(length);
            if first.is_ascii_digit() {
                fields.digits(token, before, after_colon)?;
                after_colon = before == ':';
            } else if first.is_ascii_alphabetic() {
                fields.word(&token.to_ascii_lowercase())?;
            }
            (before, rest) = (first, tail);
        }
        Some(fields)
    }

    fn digits(&mut self, token: &str, before: char, after_colon: bool) -> Option<()> {
        if after_colon && matches!(before, '.' | ',') {
            self.fraction = token.parse::<f64>().ok()? / 10f64.powi(token.len() as i32);
            return Some(());
        }
        if matches!(before, '+' | '-') {
            self.signed = Some((self.numbers.len(), if before == '+' { 1 } else { -1 }));
        }
        let widths: &[usize] = match token.len() {
            14 => &[4, 2, 2, 2, 2, 2],
            8 => &[4, 2, 2],
            6 => &[2, 2, 2],
            ..=4 => &[token.len()],
            _ => return None,
        };
        let mut rest = token;
        for &width in widths {
            self.numbers.push((rest[..width].parse().ok()?, width));
            rest = &rest[width..];
        }
        Some(())
    }

    fn word(&mut self, word: &str) -> Option<()> {
        match word {
            "am" | "pm" => self.afternoon = Some(word == "pm"),
            "t" | "z" | "utc" | "gmt" | "at" | "st" | "nd" | "rd" | "th" => {}
            "cet" | "bst" => self.offset = 3600,
            "cest" | "eet" => self.offset = 7200,
            _ if WEEKDAYS.iter().any(|day| word.starts_with(day)) => {}
            _ => {
                self.month =
                    Some(MONTHS.iter().position(|month| word.starts_with(month))? as i64 + 1)
            }
        }
        Some(())
    }
}

fn days_since_1970(year: i64, month: i64, day: i64) -> Option<i64> {
    let leap_years = |through: i64| through / 4 - through / 100 + through / 400;
    let february = 28 + leap_years(year) - leap_years(year - 1);
    let lengths = [31, february, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31];
    let earlier = usize::try_from(month - 1).ok()?;
    let in_year = (1..=*lengths.get(earlier)?)
        .contains(&day)
        .then(|| lengths[..earlier].iter().sum::<i64>() + day - 1)?;
    Some((year - 1970) * 365 + leap_years(year - 1) - leap_years(1969) + in_year)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spellings_of_one_moment_agree() {
        for text in [
            "1710511500",
            "1710511500000",
            "1710511500,0",
            "2024-03-15T14:05:00Z",
            "2024-03-15 09:05:00.000-05:00",
            "2024/3/15 14:05",
            "20240315T140500Z",
            "20240315140500",
            "[15/Mar/2024:19:35:00 +0530]",
            "Fri, 15 Mar 2024 14:05:00 GMT",
            "Fri Mar 15 14:05:00 2024",
            "March 15, 2024 2:05 PM",
            "15-Mar-24 14:05",
            "15.03.2024 15:05:00 CET",
            "15/03/2024 14:05",
        ] {
            assert_eq!(Clock::default().read(text, 1), Some(1_710_511_500_000_000), "{text}");
        }
    }

    #[test]
    fn impossible_times_are_refused() {
        for text in [
            "",
            "soon",
            "2023-02-29",
            "2024-13-01",
            "2024-01-01 25:00",
            "14:05",
            "1e400",
            "2024-01-01 é",
        ] {
            assert_eq!(Clock::default().read(text, 1), None, "{text}");
        }
    }
}
