//! What players say of themselves: Common Media Client Data (CTA-5004), versions 1 and 2.

use std::ops::Range;
use std::time::Duration;

use http::{HeaderMap, HeaderName, HeaderValue};
use percent_encoding::percent_decode_str;

/// Holds the `CMCD` parameter of a player's query, which is no part of the key, on its way to the origin.
pub const CMCD_QUERY: HeaderName = HeaderName::from_static("hearth-cmcd");

/// No player holds more, and a larger figure is a mistake.
const LONGEST_BUFFER: Duration = Duration::from_secs(600);

/// The keys that Hearth uses. What is malformed or out of bounds counts as absent.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Cmcd {
    /// How long the player can go on without this object.
    pub buffer: Option<Duration>,
    /// The relative address of the object that it will ask for next, and the bytes of it.
    pub next: Option<(String, Range<u64>)>,
}

impl Cmcd {
    /// From a request's headers, with the query's part in [`CMCD_QUERY`].
    pub fn of(request: &HeaderMap) -> Self {
        let query =
            request.get(CMCD_QUERY).and_then(|value| value.to_str().ok()).unwrap_or_default();
        let query = query.replace('+', " ");
        let query = percent_decode_str(&query).decode_utf8_lossy();
        let headers =
            ["cmcd-request", "cmcd-session"].into_iter().flat_map(|name| request.get_all(name));
        let texts = headers.filter_map(|value| value.to_str().ok()).chain([&*query]);
        let pairs = texts
            .flat_map(|text| split(text, ','))
            .map(|it| it.split_once('=').unwrap_or((it, "")));
        let pairs: Vec<_> = pairs.collect();
        let value = |key: &str| pairs.iter().find(|pair| pair.0 == key).map(|pair| pair.1);
        let time = |key| {
            let each = members(value(key)?).map(|member| split(member, ';').next()?.parse().ok());
            Some(Duration::from_millis(each.min()??)).filter(|time| *time <= LONGEST_BUFFER)
        };
        let rate =
            value("pr").and_then(|rate| rate.parse().ok()).filter(|it| (1.0..=16.0).contains(it));
        let buffered = time("bl").map(|length| length.div_f64(rate.unwrap_or(1.0)));
        let starting = value("su").filter(|flag| *flag != "?0").map(|_| Duration::ZERO);
        let next = value("nor").and_then(|list| {
            let mut parts = split(members(list).next()?, ';');
            let address = unquoted(parts.next()?)?;
            // Version 1 escapes it once more.
            let address = match list.starts_with('(') {
                true => address.into(),
                false => percent_decode_str(address).decode_utf8().ok()?,
            };
            let range = parts.find_map(|part| part.strip_prefix("r=")).or(value("nrr"));
            Some((address.into_owned(), range.map_or(Some(0..u64::MAX), byte_range)?))
        });
        Self { buffer: time("dl").or(buffered).or(starting), next }
    }
}

/// The parts of `text` between each `separator` that is outside quotes.
fn split(text: &str, separator: char) -> impl Iterator<Item = &str> {
    let (mut quoted, mut escaped) = (false, false);
    let separates = move |c| {
        quoted ^= c == '"' && !escaped;
        escaped = c == '\\' && !escaped;
        c == separator && !quoted
    };
    text.split(separates).map(str::trim).filter(|part| !part.is_empty())
}

/// A list's members, or a value by itself.
fn members(value: &str) -> impl Iterator<Item = &str> {
    split(value.trim_start_matches('(').trim_end_matches(')'), ' ')
}

fn unquoted(text: &str) -> Option<&str> {
    text.strip_prefix('"')?.strip_suffix('"')
}

fn byte_range(text: &str) -> Option<Range<u64>> {
    let (first, last) = unquoted(text)?.split_once('-')?;
    let end = if last.is_empty() { u64::MAX } else { last.parse::<u64>().ok()?.checked_add(1)? };
    Some(first.parse().ok()?..end).filter(|range| !range.is_empty())
}

/// `address` less the `CMCD` parameter of its query, and that parameter's value; `None` if it has none.
pub fn take_from_query(address: &str) -> Option<(String, HeaderValue)> {
    let (path, query) = address.split_once('?')?;
    let value = query.split('&').find_map(|pair| pair.strip_prefix("CMCD="))?;
    let rest: Vec<_> = query.split('&').filter(|pair| !pair.starts_with("CMCD=")).collect();
    let address =
        if rest.is_empty() { path.to_owned() } else { format!("{path}?{}", rest.join("&")) };
    Some((address, HeaderValue::from_str(value).ok()?))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rules::parse_headers;

    #[test]
    fn the_deadline_comes_before_the_buffer_and_nonsense_is_ignored() {
        for (request, expected) in [
            ("cmcd-request: bl=21300,dl=18500,mtp=48100", Some(18_500)),
            ("cmcd-request: bl=4000\ncmcd-session: pr=2,sid=\"a,dl=1\"", Some(2000)),
            ("cmcd-request: bl=(21300;v 2000;a)", Some(2000)),
            ("hearth-cmcd: bl%3D1200%2Csid%3D%22x%22%2Csu", Some(1200)),
            ("cmcd-request: su", Some(0)),
            ("cmcd-request: su=?0", None),
            ("cmcd-request: bl=-5,dl=99999999999999999999", None),
            ("cmcd-request: dl=86400000,bl=300\ncmcd-session: pr=NaN", Some(300)),
            ("", None),
        ] {
            assert_eq!(
                Cmcd::of(&parse_headers(request)).buffer,
                expected.map(Duration::from_millis),
                "{request}"
            );
        }
    }

    #[test]
    fn the_next_object_is_read_in_both_versions() {
        for (request, expected) in [
            (r#"cmcd-request: nor="..%2F300k%2F35.m4v""#, Some(("../300k/35.m4v", 0..u64::MAX))),
            (r#"cmcd-request: nor="a.mp4",nrr="100-199""#, Some(("a.mp4", 100..200))),
            (r#"cmcd-request: nor=("a%20b.m4s";r="5-" "c.m4s")"#, Some(("a%20b.m4s", 5..u64::MAX))),
            ("hearth-cmcd: nor%3D%228.ts%22", Some(("8.ts", 0..u64::MAX))),
            (r#"cmcd-request: nor="a.mp4",nrr="9-1""#, None),
            ("cmcd-request: nor=(", None),
        ] {
            let expected = expected.map(|(address, bytes)| (address.to_owned(), bytes));
            assert_eq!(Cmcd::of(&parse_headers(request)).next, expected, "{request}");
        }
    }

    #[test]
    fn the_rest_of_a_query_stays_as_it_is() {
        let taken =
            |address| take_from_query(address).map(|(rest, value)| format!("{rest} {value:?}"));
        assert_eq!(taken("/a.ts?CMCD=su").unwrap(), "/a.ts \"su\"");
        assert_eq!(taken("/a.ts?t=%41&CMCD=su&b").unwrap(), "/a.ts?t=%41&b \"su\"");
        assert_eq!(taken("/a.ts?xCMCD=su"), None);
    }
}
