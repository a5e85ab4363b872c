//! Reads a master or media playlist.

use std::borrow::Cow;
use std::collections::HashSet;
use std::ops::Range;
use std::sync::Arc;

use url::Url;

use super::syntax::{Line, attribute, lines};
use crate::address::Reference;
use crate::budget::{Budget, url_size};
use crate::list::List;
use crate::manifest::Secrets;
use crate::rendition::{Contents, Names};
use crate::splice::unescape;
use crate::text::{Source, nanoseconds};
use crate::timeline::Timeline;
use crate::variables::{Variables, uses};
use crate::{Format, Limit, Manifest, ManifestError, Picture, Rendition, Track};

pub(crate) fn parse(
    bytes: &[u8],
    url: &Url,
    imports: &Variables,
) -> Result<Manifest, ManifestError> {
    let source = Source::new(bytes);
    let budget = Budget::memory(bytes.len() + imports.heap_size());
    let mut reader = Reader { source: &source, url, imports, budget, state: State::default() };
    for line in lines(source.content()) {
        match line {
            Line::Tag(name, value) => reader.tag(name, value)?,
            Line::Uri(uri) => match reader.state.variant.take() {
                Some(list) => reader.rendition(uri, variant_track(list), list)?,
                None => reader.segment(uri)?,
            },
        }
    }
    reader.finish()
}

struct Reader<'a> {
    source: &'a Source<'a>,
    url: &'a Url,
    imports: &'a Variables,
    budget: Budget,
    state: State<'a>,
}

#[derive(Default)]
struct State<'a> {
    variables: Variables,
    secrets: Secrets,
    is_master: bool,
    renditions: Vec<Rendition>,
    playlists: HashSet<Url>,
    segments: List,
    owned: List,
    inits: Vec<(u32, u32)>,
    timeline: Timeline,
    sequence: u64,
    /// Segments that a delta update leaves out.
    skipped: u64,
    target_duration: u64,
    ended: bool,
    /// Where the last byte range ended, and the next starts unless it says otherwise.
    range_end: u64,
    // These three apply to the next URI line.
    variant: Option<&'a str>,
    duration: Option<u64>,
    range: Option<Range<u64>>,
}

impl<'a> Reader<'a> {
    fn tag(&mut self, name: &str, value: &'a str) -> Result<(), ManifestError> {
        let uri = || attribute(value, "URI").filter(|uri| !uri.is_empty());
        let count = |text: &str| {
            text.parse().map_err(|_| self.source.error(name, "expected a number of segments"))
        };
        let state = &mut self.state;
        match name {
            "EXTINF" => state.duration = value.split([',', ' ', '\t']).next().and_then(nanoseconds),
            "EXT-X-BYTERANGE" => {
                let range = byte_range(value, state.range_end)
                    .ok_or_else(|| self.source.error(name, "expected LENGTH or LENGTH@OFFSET"))?;
                state.range_end = range.end;
                state.range = Some(range);
            }
            "EXT-X-TARGETDURATION" => state.target_duration = nanoseconds(value).unwrap_or(0),
            "EXT-X-MEDIA-SEQUENCE" => state.sequence = count(value)?,
            "EXT-X-SKIP" => {
                state.skipped = count(attribute(value, "SKIPPED-SEGMENTS").unwrap_or_default())?;
            }
            "EXT-X-ENDLIST" => state.ended = true,
            "EXT-X-PLAYLIST-TYPE" => state.ended |= value.eq_ignore_ascii_case("VOD"),
            "EXT-X-DEFINE" => self.define(value)?,
            "EXT-X-KEY" | "EXT-X-SESSION-KEY" => uri().map_or(Ok(()), |uri| self.secret(uri))?,
            "EXT-X-PRELOAD-HINT" if attribute(value, "TYPE") == Some("KEY") => {
                uri().map_or(Ok(()), |uri| self.secret(uri))?;
            }
            "EXT-X-MAP" | "EXT-X-PART" | "EXT-X-PRELOAD-HINT" => {
                if let Some(uri) = uri() {
                    let reference = self.expand(uri)?;
                    let State { inits, segments, owned, .. } = &mut self.state;
                    if name == "EXT-X-MAP" {
                        inits.push((segments.len() as u32, owned.len() as u32));
                    }
                    owned.push(&reference, None)?;
                }
            }
            "EXT-X-STREAM-INF" => (state.is_master, state.variant) = (true, Some(value)),
            "EXT-X-I-FRAME-STREAM-INF" => state.is_master = true,
            "EXT-X-MEDIA" => {
                state.is_master = true;
                let track = match attribute(value, "TYPE") {
                    Some("AUDIO") => Track::Audio,
                    Some("SUBTITLES") => Track::Text,
                    _ => Track::Video,
                };
                uri().map_or(Ok(()), |uri| self.rendition(uri, track, value))?;
            }
            _ => {}
        }
        Ok(())
    }

    fn expand(&self, part: &str) -> Result<Cow<'a, str>, ManifestError> {
        let text = unescape(self.source.raw(part), &self.state.variables)?;
        self.budget.spend(text.len())?;
        Ok(text)
    }

    fn define(&mut self, list: &str) -> Result<(), ManifestError> {
        let (name, value) = if let Some(name) = attribute(list, "IMPORT") {
            (name, self.imports.get(name).map(Cow::Borrowed))
        } else if let Some(name) = attribute(list, "QUERYPARAM") {
            // Not `query_pairs`, which would turn a token's `+` into a space.
            let mut pairs = self.url.query().unwrap_or_default().split('&');
            let value = pairs.find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='));
            (name, value.map(|it| percent_encoding::percent_decode_str(it).decode_utf8_lossy()))
        } else if let Some((name, value)) = attribute(list, "NAME").zip(attribute(list, "VALUE")) {
            (name, Some(unescape(self.source.raw(value), &Variables::default())?))
        } else {
            return Ok(());
        };
        let Some(value) = value else { return Ok(()) };
        self.budget.spend(value.len())?;
        self.state.variables.define(name, &value)
    }

    fn secret(&mut self, uri: &str) -> Result<(), ManifestError> {
        let reference = self.expand(uri)?;
        // An unknown variable is most often a token at the end: the key is what comes before.
        let known = uses(&reference).next().map_or(&*reference, |(at, _)| &reference[..at]);
        self.state.secrets.add(self.url, known, &self.budget)
    }

    fn rendition(&mut self, uri: &str, track: Track, list: &str) -> Result<(), ManifestError> {
        let playlist = self.url.join(&self.expand(uri)?).ok();
        let Some(playlist) = playlist else { return Ok(()) };
        self.budget.spend(url_size(&playlist))?;
        let renditions = &mut self.state.renditions;
        // A variant is repeated for each audio group that goes with it.
        if !self.state.playlists.insert(playlist.clone()) {
            return Ok(());
        }
        renditions.push(Rendition {
            id: renditions.len().to_string(),
            track,
            bandwidth: ["BANDWIDTH", "AVERAGE-BANDWIDTH"]
                .iter()
                .find_map(|name| attribute(list, name)?.parse().ok()),
            playlist: Some(playlist),
            picture: Picture::declared(
                attribute(list, "RESOLUTION").and_then(|size| size.split_once(['x', 'X'])),
                attribute(list, "CODECS"),
            ),
            contents: Contents::default(),
        });
        Limit::Renditions.check(renditions.len())
    }

    fn segment(&mut self, uri: &str) -> Result<(), ManifestError> {
        let reference = self.expand(uri)?;
        let state = &mut self.state;
        let duration = state.duration.take().unwrap_or(state.target_duration);
        let start = match state.timeline.len() {
            0 => state.skipped.saturating_mul(state.target_duration),
            _ => state.timeline.end(),
        };
        let pushed = state.timeline.push(start, duration, 1);
        pushed.ok_or_else(|| self.source.error(uri, "the durations add up to centuries"))?;
        state.segments.push(&reference, state.range.take())
    }

    fn finish(self) -> Result<Manifest, ManifestError> {
        let State { mut renditions, segments, mut is_master, .. } = self.state;
        is_master &= !renditions.is_empty() || segments.len() == 0;
        if is_master {
            let exports = Arc::new(self.state.variables);
            for rendition in &mut renditions {
                rendition.contents.exports = exports.clone();
            }
        } else {
            let track = segments.reference(0).map_or(Track::Video, file_track);
            let contents = Contents {
                bases: Arc::new([self.url.clone()]),
                first: self.state.sequence.saturating_add(self.state.skipped),
                listed: self.state.timeline.len(),
                possible: self.state.timeline.len(),
                names: Names::List(Arc::new(segments.indexed()?)),
                timeline: Arc::new(self.state.timeline.shrunk()),
                owned: self.state.owned.indexed()?,
                inits: self.state.inits,
                ..Contents::default()
            };
            let (id, picture) = ("0".into(), Picture::default());
            renditions =
                vec![Rendition { id, track, bandwidth: None, playlist: None, picture, contents }];
        }
        let (live, secrets) = (!is_master && !self.state.ended, self.state.secrets.into_sorted());
        Ok(Manifest { format: Format::Hls, live, renditions, secrets })
    }
}

fn byte_range(text: &str, previous_end: u64) -> Option<Range<u64>> {
    let (length, offset) = text.split_once('@').unwrap_or((text, ""));
    let start = if offset.is_empty() { previous_end } else { offset.trim().parse().ok()? };
    Some(start..start.checked_add(length.trim().parse().ok()?)?)
}

fn variant_track(list: &str) -> Track {
    const AUDIO: [&str; 8] = ["mp4a", "ac-3", "ec-3", "ac-4", "opus", "flac", "alac", "mp3"];
    let is_audio = |codec: &str| {
        let family = codec.trim().split('.').next().unwrap_or_default();
        AUDIO.iter().any(|audio| family.eq_ignore_ascii_case(audio))
    };
    let all_audio = attribute(list, "CODECS").is_some_and(|codecs| codecs.split(',').all(is_audio));
    if all_audio { Track::Audio } else { Track::Video }
}

fn file_track(reference: &str) -> Track {
    match Reference::new(reference).path.rsplit('.').next() {
        Some("aac" | "ac3" | "ec3" | "m4a" | "mp3") => Track::Audio,
        Some("vtt" | "webvtt") => Track::Text,
        _ => Track::Video,
    }
}
