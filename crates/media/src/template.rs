//! Segments named by a DASH template, and the way back from a URL to its number or time.

use std::fmt::Write;

use url::Url;

use crate::Limit;
use crate::compare::{decoded, parameters};

/// Stands in for the first number while a template is resolved; no URL parser alters it.
const MARKER: &str = "~hearth~marker~";
/// The digits of `u64::MAX`, and some padding.
const MAX_WIDTH: usize = 32;

/// What tells one segment's URL from the next.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Counter {
    Number,
    Time,
}

/// A template with its representation's id and bandwidth filled in.
#[derive(Clone, Debug)]
pub(crate) struct Template {
    literal: String,
    /// Where in `literal` a counter goes, and its least width.
    slots: Vec<(usize, Counter, usize)>,
}

impl Template {
    /// `None` if it uses an identifier or format that is not known, or grows too long.
    pub(crate) fn new(text: &str, id: &str, bandwidth: Option<u64>) -> Option<Self> {
        let (mut literal, mut slots) = (String::new(), Vec::new());
        let mut rest = text;
        while let Some((before, opened)) = rest.split_once('$') {
            let (identifier, after) = opened.split_once('$')?;
            let (name, format) = identifier.split_once('%').unwrap_or((identifier, "d"));
            let width = match format.strip_suffix(['d', 'i', 'u'])? {
                "" => 0,
                digits => digits.parse().ok().filter(|&width| width <= MAX_WIDTH)?,
            };
            literal.push_str(before);
            match name {
                "" => literal.push('$'),
                "RepresentationID" => literal.push_str(id),
                "Bandwidth" => write!(literal, "{:0width$}", bandwidth?).ok()?,
                "Number" => slots.push((literal.len(), Counter::Number, width)),
                "Time" => slots.push((literal.len(), Counter::Time, width)),
                _ => return None,
            }
            Limit::UrlBytes.check(literal.len() + slots.len() * MAX_WIDTH).ok()?;
            rest = after;
        }
        literal.push_str(rest);
        Some(Self { literal, slots })
    }

    /// The first counter, or `None` if the template names one file.
    pub(crate) fn counter(&self) -> Option<Counter> {
        self.slots.first().map(|&(_, counter, _)| counter)
    }

    pub(crate) fn fill(&self, number: u64, time: u64) -> String {
        self.fill_with(|counter, width| match counter {
            Counter::Number => format!("{number:0width$}"),
            Counter::Time => format!("{time:0width$}"),
        })
    }

    fn fill_with(&self, value: impl Fn(Counter, usize) -> String) -> String {
        let (mut text, mut copied) = (String::new(), 0);
        for &(at, counter, width) in &self.slots {
            text.extend([&self.literal[copied..at], &value(counter, width)]);
            copied = at;
        }
        text + &self.literal[copied..]
    }

    /// What precedes the first counter once the template is resolved against `base`.
    pub(crate) fn lead(&self, base: &Url) -> Option<Lead> {
        let url = base.join(&self.fill_with(|_, _| MARKER.into())).ok()?;
        let before_marker = |text: &str| Some(decoded(text.split_once(MARKER)?.0).into());
        Some(match before_marker(url.path()) {
            Some(path) => Lead { path, parameter: None },
            None => Lead {
                path: decoded(url.path()).into(),
                parameter: Some(url.query()?.split('&').find_map(before_marker)?),
            },
        })
    }

    pub(crate) fn heap_size(&self) -> usize {
        self.literal.capacity() + self.slots.capacity() * size_of::<(usize, Counter, usize)>()
    }
}

/// The decoded text ahead of a template's first counter.
#[derive(Clone, Debug)]
pub(crate) struct Lead {
    path: Box<[u8]>,
    /// The beginning of the query parameter that holds the counter, if the path does not.
    parameter: Option<Box<[u8]>>,
}

impl Lead {
    /// The values that the counter may have in `url`: several, as literal digits may follow it.
    pub(crate) fn readings(&self, url: &Url) -> Vec<u64> {
        let path = decoded(url.path());
        match (path.strip_prefix(&*self.path), &self.parameter) {
            (Some(rest), None) => leading_numbers(rest),
            (Some([]), Some(lead)) => parameters(url.query(), &[])
                .filter_map(|pair| pair.strip_prefix(&**lead).map(leading_numbers))
                .flatten()
                .take(MAX_WIDTH)
                .collect(),
            _ => Vec::new(),
        }
    }

    pub(crate) fn size(&self) -> usize {
        size_of::<Self>() + self.path.len() + self.parameter.as_ref().map_or(0, |lead| lead.len())
    }
}

fn leading_numbers(text: &[u8]) -> Vec<u64> {
    let grow = |value: &mut u64, &byte: &u8| {
        *value = value.checked_mul(10)?.checked_add(char::from(byte).to_digit(10)?.into())?;
        Some(*value)
    };
    text.iter().take(MAX_WIDTH).scan(0, grow).collect()
}
