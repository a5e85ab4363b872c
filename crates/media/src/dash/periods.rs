//! When each period starts and how long it lasts.

use std::time::Duration;

use super::xml::Element;
use crate::text::nanoseconds;
use crate::{Limit, ManifestError};

pub(super) struct Period<'a> {
    pub element: Element<'a>,
    pub start: Duration,
    pub length: Option<Duration>,
}

pub(super) fn periods(mpd: Element<'_>) -> Result<Vec<Period<'_>>, ManifestError> {
    let mut periods = Vec::<Period>::new();
    for element in mpd.named("Period") {
        let stated = duration(element, "start")?;
        let previous_end = periods.last().map(|p| p.start + p.length.unwrap_or_default());
        if let Some((previous, start)) = periods.last_mut().zip(stated) {
            previous.length = previous.length.or(start.checked_sub(previous.start));
        }
        let start = stated.or(previous_end).unwrap_or_default();
        periods.push(Period { element, start, length: duration(element, "duration")? });
        Limit::Renditions.check(periods.len())?;
    }
    if let Some((last, total)) = periods.last_mut().zip(duration(mpd, "mediaPresentationDuration")?)
    {
        last.length = last.length.or(total.checked_sub(last.start));
    }
    Ok(periods)
}

fn duration(element: Element, name: &str) -> Result<Option<Duration>, ManifestError> {
    let malformed = || element.error("expected a duration such as PT1M30.5S");
    element.attribute(name).map(|value| iso_8601(value.text).ok_or_else(malformed)).transpose()
}

fn iso_8601(text: &str) -> Option<Duration> {
    const DAY: u64 = 86_400;
    let text = text.strip_prefix('P')?;
    let (date, time) = text.split_once('T').unwrap_or((text, ""));
    let date_units = [('Y', 365 * DAY), ('M', 30 * DAY), ('D', DAY)];
    let mut total = 0_u64;
    for (mut rest, units) in [(date, date_units), (time, [('H', 3600), ('M', 60), ('S', 1)])] {
        for (letter, seconds) in units {
            if let Some((amount, after)) = rest.split_once(letter) {
                total = total.checked_add(nanoseconds(amount)?.checked_mul(seconds)?)?;
                rest = after;
            }
        }
        if !rest.is_empty() {
            return None;
        }
    }
    Some(Duration::from_nanos(total))
}
