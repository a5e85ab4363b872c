//! `Range` and `Content-Range`.

use std::ops::Range;

use http::header::{CONTENT_LENGTH, CONTENT_RANGE, RANGE};
use http::{HeaderMap, HeaderValue, StatusCode};

use super::headers::text;

/// A request with more ranges than this gets them merged into one.
const MAX_PARTS: usize = 32;

/// Ranges closer than this are merged, since a part's headers would cost more than the gap.
const SMALL_GAP: u64 = 80;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Spec {
    /// From the first byte to the last, or to the end.
    From(u64, Option<u64>),
    /// The last so many bytes.
    Suffix(u64),
}

/// A valid `Range` header.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Ranges(Vec<Spec>);

fn number(text: &str) -> Option<u64> {
    let digits = !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
    digits.then(|| text.parse().unwrap_or(u64::MAX))
}

impl Ranges {
    /// `None` without the header, or with one that is to be ignored.
    pub fn of(request: &HeaderMap) -> Option<Self> {
        Self::parse(text(request, RANGE)?)
    }

    fn parse(header: &str) -> Option<Self> {
        let (_, list) =
            header.split_once('=').filter(|(unit, _)| unit.eq_ignore_ascii_case("bytes"))?;
        let spec = |item: &str| match item.split_once('-')? {
            ("", length) => Some(Spec::Suffix(number(length)?)),
            (first, "") => Some(Spec::From(number(first)?, None)),
            (first, last) => {
                let (first, last) = (number(first)?, number(last)?);
                (first <= last).then_some(Spec::From(first, Some(last)))
            }
        };
        let specs: Vec<_> = list
            .split(',')
            .map(str::trim)
            .filter(|item| !item.is_empty())
            .map(spec)
            .collect::<Option<_>>()?;
        (!specs.is_empty()).then_some(Self(specs))
    }

    /// Whether this is `bytes=0-`.
    pub fn is_everything(&self) -> bool {
        self.0 == [Spec::From(0, None)]
    }

    /// How many of the last bytes it asks for first, if it counts from the end.
    pub fn suffix(&self) -> Option<u64> {
        match self.0.first() {
            Some(&Spec::Suffix(bytes)) => Some(bytes),
            _ => None,
        }
    }

    /// The bytes to fetch first while the length is unknown. A suffix needs only that length.
    pub fn opening(&self) -> Range<u64> {
        match self.0.first() {
            Some(&Spec::From(first, last)) => {
                first..last.map_or(u64::MAX, |last| last.saturating_add(1))
            }
            _ => 0..1,
        }
    }

    /// The parts to send of `length` bytes, in order and apart; none if nothing can be satisfied.
    pub fn resolve(&self, length: u64) -> Vec<Range<u64>> {
        let part = |spec: &Spec| match *spec {
            Spec::From(first, last) => {
                first..last.map_or(length, |last| last.saturating_add(1).min(length))
            }
            Spec::Suffix(bytes) => length.saturating_sub(bytes)..length,
        };
        let mut parts: Vec<_> = self.0.iter().map(part).filter(|part| !part.is_empty()).collect();
        parts.sort_by_key(|part| part.start);
        let gap = if parts.len() > MAX_PARTS { u64::MAX } else { SMALL_GAP };
        parts.dedup_by(|next, kept| {
            let near = next.start <= kept.end.saturating_add(gap);
            if near {
                kept.end = kept.end.max(next.end);
            }
            near
        });
        parts
    }
}

/// The `Range` header for `bytes`; an end of `u64::MAX` is open.
pub fn range_header(bytes: &Range<u64>) -> HeaderValue {
    let last =
        if bytes.end == u64::MAX { String::new() } else { bytes.end.saturating_sub(1).to_string() };
    HeaderValue::try_from(format!("bytes={}-{last}", bytes.start))
        .unwrap_or(HeaderValue::from_static("bytes=0-"))
}

pub fn content_range(part: &Range<u64>, length: u64) -> String {
    format!("bytes {}-{}/{length}", part.start, part.end - 1)
}

/// Which bytes of an object a reply carries.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Extent {
    pub start: u64,
    /// `None` for a body that ends when it ends.
    pub end: Option<u64>,
    /// The object's length.
    pub length: Option<u64>,
}

impl Extent {
    /// `None` unless it is a 200, or a 206 of one range with a known length.
    pub fn of(status: StatusCode, reply: &HeaderMap) -> Option<Self> {
        if status == StatusCode::OK {
            let length = text(reply, CONTENT_LENGTH).and_then(number);
            // Some origins send a part under a 200.
            let part = Self::of(StatusCode::PARTIAL_CONTENT, reply).filter(|part| !part.is_whole());
            let is_part = part.is_some_and(|part| length.is_none() || length != part.length);
            return (!is_part).then_some(Self { start: 0, end: length, length });
        }
        let header =
            text(reply, CONTENT_RANGE).filter(|_| status == StatusCode::PARTIAL_CONTENT)?;
        let (range, length) = header.strip_prefix("bytes ")?.split_once('/')?;
        let (first, last) = range.split_once('-')?;
        let (first, last, length) = (number(first)?, number(last)?, number(length)?);
        (first <= last && last < length).then(|| Self {
            start: first,
            end: Some(last + 1),
            length: Some(length),
        })
    }

    pub fn is_whole(&self) -> bool {
        self.start == 0 && self.end == self.length
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parts(header: &str) -> Option<Vec<(u64, u64)>> {
        Some(
            Ranges::parse(header)?
                .resolve(1000)
                .iter()
                .map(|part| (part.start, part.end))
                .collect(),
        )
    }

    #[test]
    fn ranges_resolve_as_the_standard_says() {
        assert_eq!(parts("bytes=990-"), Some(vec![(990, 1000)]));
        assert_eq!(parts("Bytes=-5000"), Some(vec![(0, 1000)]));
        assert_eq!(parts("bytes=5-99999999999999999999999"), Some(vec![(5, 1000)]));
        assert_eq!(parts("bytes=1-2, 6-7,,-1"), Some(vec![(1, 8), (999, 1000)]));
        assert_eq!(parts("bytes=1000-,-0"), Some(vec![]));
        for ignored in ["bytes=5-4", "bytes=", "frames=1-2", "bytes=+1-2", "bytes=-"] {
            assert_eq!(parts(ignored), None, "{ignored}");
        }
    }

    /// An offset near the start, near 4 GiB or near the largest.
    fn edge() -> impl proptest::strategy::Strategy<Value = u64> {
        proptest::prop_oneof![0u64..6, 0xffff_fffd..0x1_0000_0003u64, u64::MAX - 3..=u64::MAX]
    }

    proptest::proptest! {
        #[test]
        fn parts_are_ordered_apart_and_cover_what_was_asked(
            asked in proptest::collection::vec((0u64..1200, 0u64..60), 1..40)
        ) {
            let list: Vec<_> = asked.iter().map(|(first, more)| format!("{first}-{}", first + more)).collect();
            let parts = parts(&format!("bytes={}", list.join(","))).unwrap();
            assert!(parts.len() <= MAX_PARTS && parts.windows(2).all(|pair| pair[0].1 < pair[1].0));
            for byte in asked.iter().flat_map(|&(first, more)| first..=first + more) {
                assert_eq!(parts.iter().any(|part| (part.0..part.1).contains(&byte)), byte < 1000);
            }
        }

        #[test]
        fn one_range_of_any_form_is_the_bytes_that_it_names(
            (first, last, length) in (edge(), edge(), edge()),
            form in 0..3,
        ) {
            let (first, last) = (first.min(last), first.max(last));
            let whole = i128::from(length);
            let (header, start, end) = match form {
                0 => (format!("bytes={first}-{last}"), first.into(), i128::from(last) + 1),
                1 => (format!("bytes={first}-"), first.into(), whole),
                _ => (format!("bytes=-{last}"), whole - i128::from(last), whole),
            };
            let expected = Some(start.max(0) as u64..end.min(whole) as u64).filter(|part| !part.is_empty());
            assert_eq!(Ranges::parse(&header).unwrap().resolve(length), expected.as_slice());

            // What one daemon asks and answers, the other reads as the same bytes.
            let Some(part) = expected else { return Ok(()) };
            let asked = Ranges::parse(range_header(&part).to_str().unwrap()).unwrap();
            assert_eq!(asked.resolve(length), std::slice::from_ref(&part));
            let reply = HeaderMap::from_iter([(CONTENT_RANGE, content_range(&part, length).parse().unwrap())]);
            let extent = Extent { start: part.start, end: Some(part.end), length: Some(length) };
            assert_eq!(Extent::of(StatusCode::PARTIAL_CONTENT, &reply), Some(extent));
        }
    }
}
