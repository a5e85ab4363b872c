//! `SegmentBase`, `SegmentList` and `SegmentTemplate`, as each level inherits and overrides them.

use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use url::Url;

use super::periods::Period;
use super::xml::Element;
use crate::ManifestError;
use crate::budget::Budget;
use crate::list::List;
use crate::rendition::{Contents, Names};
use crate::template::{Lead, Template};
use crate::timeline::{Clock, Timeline};

#[derive(Clone, Default)]
enum Media {
    #[default]
    SingleFile,
    List(Arc<List>),
    Template(Rc<str>),
}

#[derive(Clone)]
enum Init {
    File(Rc<str>),
    Template(Rc<str>),
}

#[derive(Clone)]
struct Timing {
    timeline: Arc<Timeline>,
    /// Whether the last duration repeats until the period ends.
    repeats: bool,
    /// The first segment's number, if the timeline states it.
    number: Option<u64>,
}

/// Cheap to clone: lists and timelines are read once and shared by all who inherit them.
#[derive(Clone, Default)]
pub(super) struct Addressing {
    media: Media,
    init: Option<Init>,
    timing: Option<Timing>,
    duration: Option<u64>,
    timescale: Option<u64>,
    offset: Option<u64>,
    start_number: Option<u64>,
    end_number: Option<u64>,
}

/// What else decides a representation's segments.
pub(super) struct Context<'a> {
    pub id: &'a str,
    pub bandwidth: Option<u64>,
    pub bases: &'a Arc<[Url]>,
    pub period: &'a Period<'a>,
    pub live: bool,
    pub budget: &'a Budget,
}

impl Addressing {
    /// Applies what `level` says on top of what it inherits.
    pub(super) fn refine(&mut self, level: Element) -> Result<(), ManifestError> {
        let kinds = ["SegmentBase", "SegmentList", "SegmentTemplate"];
        for element in kinds.into_iter().filter_map(|kind| level.child(kind)) {
            for (name, field) in [
                ("timescale", &mut self.timescale),
                ("presentationTimeOffset", &mut self.offset),
                ("startNumber", &mut self.start_number),
                ("endNumber", &mut self.end_number),
            ] {
                *field = element.number(name)?.or(*field);
            }
            if self.timescale == Some(0) {
                return Err(element.error("the timescale is zero"));
            }
            if let Some(duration) = element.number("duration")?.filter(|&ticks| ticks > 0) {
                (self.duration, self.timing) = (Some(duration), None);
            }
            if let Some(timeline) = element.child("SegmentTimeline") {
                self.timing = Some(read_timeline(timeline, self.start_number)?);
            }
            if let Some(file) = element.child("Initialization") {
                let file = file.attribute("sourceURL").map(|url| url.unescaped()).transpose()?;
                self.init = Some(Init::File(file.unwrap_or_default().into()));
            }
            if let Some(template) = element.attribute("initialization") {
                self.init = Some(Init::Template(template.unescaped()?.into()));
            }
            if let Some(template) = element.attribute("media") {
                self.media = Media::Template(template.unescaped()?.into());
            } else if element.child("SegmentURL").is_some() {
                self.media = Media::List(Arc::new(read_list(element)?));
            } else if element.name() == "SegmentBase" {
                self.media = Media::SingleFile;
            }
        }
        Ok(())
    }

    pub(super) fn contents(&self, context: &Context) -> Result<Contents, ManifestError> {
        let template = |text: &str| {
            context.budget.spend(text.len())?;
            Ok(Template::new(text, context.id, context.bandwidth))
        };
        let mut owned = List::default();
        match &self.init {
            Some(Init::File(file)) => owned.push(file, None)?,
            Some(Init::Template(text)) => {
                template(text)?.map_or(Ok(()), |init| owned.push(&init.fill(0, 0), None))?;
            }
            None => {}
        }
        let inits = Vec::from_iter((owned.len() > 0).then_some((0, 0)));
        let names = match &self.media {
            Media::SingleFile => owned.push("", None).map(|()| Names::None)?,
            Media::List(list) => Names::List(list.clone()),
            Media::Template(text) => match template(text)? {
                Some(media) if media.counter().is_some() => {
                    let leads: Vec<_> = context.bases.iter().flat_map(|b| media.lead(b)).collect();
                    let size = leads.iter().map(Lead::size).sum::<usize>() + media.heap_size();
                    context.budget.spend(size)?;
                    Names::Template(media, leads)
                }
                Some(file) => owned.push(&file.fill(0, 0), None).map(|()| Names::None)?,
                None => Names::None,
            },
        };
        let owned = owned.indexed()?;
        context.budget.spend(owned.heap_size())?;

        let clock = Clock {
            timescale: self.timescale.unwrap_or(1),
            offset: self.offset.unwrap_or(0),
            period_start: context.period.start,
        };
        let end = context.period.length.map(|length| clock.tick(length));
        let timing = self.timing.clone().unwrap_or_else(|| self.even_timing(clock.offset, end));
        let (listed, possible) = self.counts(&names, &timing, end, context.live);
        let first = timing.number.or(self.start_number).unwrap_or(1);
        let numbered = self.end_number.map(|last| last.saturating_add(1).saturating_sub(first));
        Ok(Contents {
            bases: context.bases.clone(),
            names,
            timeline: timing.timeline,
            clock,
            first,
            listed: listed.min(numbered.unwrap_or(u64::MAX)),
            possible: possible.min(numbered.unwrap_or(u64::MAX)),
            owned,
            inits,
            ..Contents::default()
        })
    }

    /// Segments of one duration. Without any, a single segment fills the period.
    fn even_timing(&self, start: u64, end: Option<u64>) -> Timing {
        let duration = self.duration.or(end.map(|end| end - start)).unwrap_or(0);
        let mut timeline = Timeline::default();
        timeline.push(start, duration, 0);
        Timing { timeline: Arc::new(timeline.shrunk()), repeats: true, number: None }
    }

    /// How many segments are known to exist, and how many may come to.
    fn counts(&self, names: &Names, timing: &Timing, end: Option<u64>, live: bool) -> (u64, u64) {
        let stated = timing.timeline.len();
        let in_period = end.map(|end| timing.timeline.index_from(end).unwrap_or(0).max(stated));
        match (names, in_period) {
            (Names::None, _) => (0, 0),
            (Names::List(list), _) => (list.len() as u64, list.len() as u64),
            _ if self.timing.is_some() && stated == 0 => (0, 0),
            _ if live => (stated, in_period.unwrap_or(u64::MAX)),
            (_, Some(count)) if timing.repeats => (count, count),
            (_, None) if timing.repeats => (stated, u64::MAX),
            _ => (stated, stated),
        }
    }
}

fn read_timeline(element: Element, start_number: Option<u64>) -> Result<Timing, ManifestError> {
    let (mut timeline, mut repeats) = (Timeline::default(), false);
    let mut entries = element.named("S").peekable();
    let number = entries.peek().map(|first| first.number("n")).transpose()?.flatten();
    while let Some(entry) = entries.next() {
        let due = number.or(start_number).unwrap_or(1).saturating_add(timeline.len());
        // Positions are consecutive, so numbers that jump leave the segments unknown.
        if entry.number("n")?.is_some_and(|stated| stated != due) {
            return Ok(Timing { timeline: Arc::default(), repeats: false, number });
        }
        let time = entry.number("t")?.unwrap_or(timeline.end());
        let duration = entry.number("d")?.filter(|&ticks| ticks > 0);
        let duration = duration.ok_or_else(|| entry.error("a timeline entry has no duration"))?;
        repeats = entry.attribute("r").is_some_and(|count| count.text.starts_with('-'));
        let count = if repeats {
            let until = entries.peek().map(|next| next.number("t")).transpose()?.flatten();
            until.map_or(1, |until| until.saturating_sub(time).div_ceil(duration).max(1))
        } else {
            entry.number("r")?.unwrap_or(0).saturating_add(1)
        };
        let pushed = timeline.push(time, duration, count);
        pushed.ok_or_else(|| entry.error("the timeline runs past 64 bits"))?;
    }
    Ok(Timing { timeline: Arc::new(timeline.shrunk()), repeats, number })
}

fn read_list(element: Element) -> Result<List, ManifestError> {
    let mut list = List::default();
    for entry in element.named("SegmentURL") {
        let media = entry.attribute("media").map(|media| media.unescaped()).transpose()?;
        let range = entry.attribute("mediaRange").map(|range| {
            byte_range(range.text).ok_or_else(|| entry.error("expected a range such as 0-999"))
        });
        list.push(&media.unwrap_or_default(), range.transpose()?)?;
    }
    list.indexed()
}

fn byte_range(text: &str) -> Option<Range<u64>> {
    let (first, last) = text.split_once('-')?;
    let end = if last.is_empty() { u64::MAX } else { last.parse::<u64>().ok()?.checked_add(1)? };
    Some(first.parse().ok()?..end).filter(|range| !range.is_empty())
}
