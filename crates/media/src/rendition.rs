//! One bitrate of a title: which segment a request is for, and which comes next.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use url::Url;

use crate::Picture;
use crate::budget::url_size;
use crate::compare::leads_to;
use crate::list::List;
use crate::template::{Counter, Lead, Template};
use crate::timeline::{Clock, Timeline};
use crate::variables::{Variables, has_variable};

/// What a rendition carries.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Track {
    /// Video, with or without sound, and anything unknown.
    Video,
    /// Sound alone.
    Audio,
    /// Subtitles.
    Text,
}

/// A media segment.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Segment {
    /// Its address at the origin.
    pub url: Url,
    /// Its bytes, if it is part of a larger file.
    pub range: Option<Range<u64>>,
    /// From the start of the title; in a sliding HLS playlist, from that playlist's first segment.
    pub start: Duration,
    /// How long it plays.
    pub duration: Duration,
}

/// An entry of a master playlist, a media playlist, or a representation in one period of an MPD.
#[derive(Clone, Debug)]
pub struct Rendition {
    /// Tells it from the others of its manifest. Holds no part of a URL.
    pub id: String,
    /// What it carries.
    pub track: Track,
    /// Bits a second, as the manifest declares them.
    pub bandwidth: Option<u64>,
    /// In a master playlist, the media playlist that lists the segments.
    pub playlist: Option<Url>,
    /// Its video, as the manifest declares it.
    pub picture: Picture,
    pub(crate) contents: Contents,
}

#[derive(Clone, Debug, Default)]
pub(crate) enum Names {
    #[default]
    None,
    List(Arc<List>),
    Template(Template, Vec<Lead>),
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Contents {
    /// Alternatives that references resolve against, the preferred one first.
    pub bases: Arc<[Url]>,
    pub names: Names,
    pub timeline: Arc<Timeline>,
    pub clock: Clock,
    /// The position of the first segment.
    pub first: u64,
    /// How many segments are known to exist.
    pub listed: u64,
    /// How many may come to exist: more than `listed` for a live template.
    pub possible: u64,
    /// Files that are not media segments.
    pub owned: List,
    /// For each init segment, the first segment that it is for and its entry in `owned`.
    pub inits: Vec<(u32, u32)>,
    /// What `playlist` may import.
    pub exports: Arc<Variables>,
}

impl Rendition {
    /// The position of the media segment at `url` that holds byte `offset`.
    ///
    /// URLs are compared by [`same`](crate::same). A file that is listed twice has its first position.
    pub fn locate(&self, url: &Url, offset: u64, ignore: &[String]) -> Option<u64> {
        let Contents { bases, names, timeline, first, possible, .. } = &self.contents;
        let (template, leads) = match names {
            Names::None => return None,
            Names::List(list) => {
                let position = first.checked_add(list.find(bases, url, offset, ignore)? as u64)?;
                return self.describe(position).map(|_| position);
            }
            Names::Template(template, leads) => (template, leads),
        };
        leads.iter().flat_map(|lead| lead.readings(url)).find_map(|value| {
            let index = match template.counter()? {
                Counter::Number => value.checked_sub(*first)?,
                Counter::Time => timeline.index_from(value)?,
            };
            let position = first.checked_add(index).filter(|_| index < *possible)?;
            let name = template.fill(position, timeline.at(index)?.0);
            bases.iter().any(|base| leads_to(base, &name, url, ignore)).then_some(position)
        })
    }

    /// The segment at a position: its HLS media sequence number or DASH segment number.
    ///
    /// `None` unless the manifest says that it exists, and where.
    pub fn segment(&self, position: u64) -> Option<Segment> {
        self.segment_where(position, |_| true)
    }

    /// As [`segment`](Self::segment), at the first `BaseURL` alternative that `usable` accepts.
    pub fn segment_where(&self, position: u64, usable: impl Fn(&Url) -> bool) -> Option<Segment> {
        let Contents { bases, names, timeline, first, listed, .. } = &self.contents;
        let index = position.checked_sub(*first).filter(|index| index < listed)?;
        let (name, range) = match names {
            Names::None => return None,
            Names::List(list) => {
                let entry = usize::try_from(index).ok()?;
                let name = list.reference(entry).filter(|name| !has_variable(name))?;
                (name.to_owned(), list.range(entry))
            }
            Names::Template(template, _) => (template.fill(position, timeline.at(index)?.0), None),
        };
        let url = bases.iter().filter_map(|base| base.join(&name).ok()).find(usable)?;
        let (start, duration) = self.describe(position)?;
        Some(Segment { url, range, start, duration })
    }

    /// The bytes of the segment at a position, if it is part of a larger file.
    pub fn range(&self, position: u64) -> Option<Range<u64>> {
        let Names::List(list) = &self.contents.names else { return None };
        list.range(usize::try_from(position.checked_sub(self.contents.first)?).ok()?)
    }

    /// The init segment that goes with a position, at the first address that `usable` accepts.
    pub fn init(&self, position: u64, usable: impl Fn(&Url) -> bool) -> Option<Url> {
        let Contents { bases, inits, owned, first, .. } = &self.contents;
        let index = position.checked_sub(*first)?;
        let (_, entry) = inits.iter().rfind(|(from, _)| u64::from(*from) <= index)?;
        let name = owned.reference(*entry as usize).filter(|name| !has_variable(name))?;
        bases.iter().filter_map(|base| base.join(name).ok()).find(usable)
    }

    /// Whether all of it lies in one file, which the manifest does not divide.
    pub fn is_one_file(&self) -> bool {
        matches!(self.contents.names, Names::None) && self.contents.owned.len() > 0
    }

    /// That file, at the first address that `usable` accepts.
    pub fn file(&self, usable: impl Fn(&Url) -> bool) -> Option<Url> {
        let Contents { bases, owned, .. } = &self.contents;
        let name = self.is_one_file().then(|| owned.reference(owned.len() - 1))??;
        bases.iter().filter_map(|base| base.join(name).ok()).find(usable)
    }

    /// The positions of the segments that the manifest says exist.
    pub fn positions(&self) -> Range<u64> {
        self.contents.first..self.contents.first.saturating_add(self.contents.listed)
    }

    /// Start and duration, for any position that [`locate`](Self::locate) returned.
    pub fn describe(&self, position: u64) -> Option<(Duration, Duration)> {
        let Contents { timeline, clock, first, possible, .. } = &self.contents;
        let index = position.checked_sub(*first).filter(|index| index < possible)?;
        let (time, duration) = timeline.at(index)?;
        Some((clock.instant(time), clock.length(duration)))
    }

    /// Whether `url` is an init segment, a single-file rendition's file or a low-latency part.
    pub fn owns(&self, url: &Url, ignore: &[String]) -> bool {
        self.contents.owned.find(&self.contents.bases, url, 0, ignore).is_some()
    }

    /// Bytes held on the heap. What several renditions share is divided among them.
    pub fn heap_size(&self) -> usize {
        fn share<T: ?Sized>(shared: &Arc<T>, heap: usize) -> usize {
            (size_of_val(&**shared) + heap).div_ceil(Arc::strong_count(shared))
        }
        let Contents { bases, names, timeline, owned, inits, exports, .. } = &self.contents;
        let names = match names {
            Names::None => 0,
            Names::List(list) => share(list, list.heap_size()),
            Names::Template(template, leads) => {
                template.heap_size() + leads.iter().map(Lead::size).sum::<usize>()
            }
        };
        self.id.capacity()
            + self.playlist.as_ref().map_or(0, url_size)
            + names
            + owned.heap_size()
            + size_of_val(&**inits)
            + share(bases, bases.iter().map(|base| base.as_str().len()).sum())
            + share(timeline, timeline.heap_size())
            + share(exports, exports.heap_size())
    }
}
