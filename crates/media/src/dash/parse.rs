//! Reads an MPD into one rendition for each period and representation.

use std::collections::HashSet;
use std::sync::Arc;

use url::Url;

use super::addressing::{Addressing, Context};
use super::periods::{Period, periods};
use super::references::{Anchor, references};
use super::xml::{Element, Tree};
use crate::budget::{Budget, url_size};
use crate::manifest::Secrets;
use crate::text::Source;
use crate::{Format, Limit, Manifest, ManifestError, Picture, Rendition, Track};

pub(crate) fn parse(bytes: &[u8], url: &Url) -> Result<Manifest, ManifestError> {
    let source = Source::new(bytes);
    let tree = Tree::new(&source)?;
    let mpd = tree.root();
    let mut reader = Reader {
        url,
        live: mpd.attribute("type").is_some_and(|kind| kind.text == "dynamic"),
        memory: Budget::memory(bytes.len()),
        work: Budget::work(),
        secrets: Secrets::default(),
    };
    let document = Scope {
        bases: Arc::new([url.clone()]),
        addressing: Addressing::default(),
        track: None,
        keys: Vec::new(),
    };
    let top = reader.enter(mpd, &document)?;
    let mut renditions = Vec::new();
    for (index, period) in periods(mpd)?.iter().enumerate() {
        let period_id = id(period.element, index)?;
        let in_period = reader.enter(period.element, &top)?;
        for (group, set) in period.element.named("AdaptationSet").enumerate() {
            let in_set = reader.enter(set, &in_period)?;
            for representation in set.named("Representation") {
                let scope = reader.enter(representation, &in_set)?;
                let own_id = id(representation, renditions.len())?;
                let ids = [period_id.as_str(), &own_id];
                let rendition = reader.rendition(representation, ids, period, &scope)?;
                let picture = Picture {
                    period: index as u16,
                    group: group as u16,
                    ..picture([representation, set])
                };
                renditions.push(Rendition { picture, ..rendition });
                Limit::Renditions.check(renditions.len())?;
            }
        }
    }
    // Some packagers reuse an id in another adaptation set.
    let mut taken = HashSet::new();
    for (index, rendition) in renditions.iter_mut().enumerate() {
        if !taken.insert(rendition.id.clone()) {
            rendition.id += &format!("#{index}");
        }
    }
    let secrets = reader.secrets.into_sorted();
    Ok(Manifest { format: Format::Dash, live: reader.live, renditions, secrets })
}

/// What a level passes down.
#[derive(Clone)]
struct Scope {
    bases: Arc<[Url]>,
    addressing: Addressing,
    track: Option<Track>,
    /// Key templates, which resolve against each representation's base.
    keys: Vec<Arc<str>>,
}

struct Reader<'a> {
    url: &'a Url,
    live: bool,
    memory: Budget,
    work: Budget,
    secrets: Secrets,
}

impl Reader<'_> {
    fn enter(&mut self, level: Element, outer: &Scope) -> Result<Scope, ManifestError> {
        self.work.spend(size_of_val(&*outer.keys))?;
        let mut scope = outer.clone();
        let mut bases = Vec::new();
        for value in level.named("BaseURL").filter_map(Element::text) {
            let reference = value.unescaped()?;
            for base in outer.bases.iter().filter_map(|parent| parent.join(&reference).ok()) {
                self.work.spend(url_size(&base))?;
                if !bases.contains(&base) {
                    self.memory.spend(url_size(&base))?;
                    bases.push(base);
                    Limit::Bases.check(bases.len())?;
                }
            }
        }
        if !bases.is_empty() {
            scope.bases = bases.into();
        }
        scope.addressing.refine(level)?;
        scope.track = track(level).or(outer.track);
        for protection in level.named("ContentProtection") {
            self.find_secrets(protection, &mut scope.keys)?;
        }
        Ok(scope)
    }

    fn find_secrets(
        &mut self,
        element: Element,
        keys: &mut Vec<Arc<str>>,
    ) -> Result<(), ManifestError> {
        for (value, role) in references(element).filter(|(_, role)| role.is_secret) {
            match role.anchor {
                Anchor::Document => {
                    self.secrets.add(self.url, &value.unescaped()?, &self.memory)?
                }
                Anchor::Representation => keys.push(value.unescaped()?.into()),
            }
        }
        element.children().try_for_each(|child| self.find_secrets(child, keys))
    }

    fn rendition(
        &mut self,
        element: Element,
        [period_id, id]: [&str; 2],
        period: &Period,
        scope: &Scope,
    ) -> Result<Rendition, ManifestError> {
        for key in &scope.keys {
            for base in scope.bases.iter() {
                self.work.spend(url_size(base) + key.len())?;
                self.secrets.add(base, key, &self.memory)?;
            }
        }
        self.memory.spend(period_id.len())?;
        let bandwidth = element.attribute("bandwidth").and_then(|value| value.text.parse().ok());
        let (bases, live, budget) = (&scope.bases, self.live, &self.memory);
        let context = Context { id, bandwidth, bases, period, live, budget };
        Ok(Rendition {
            id: format!("{period_id}/{id}"),
            track: scope.track.unwrap_or(Track::Video),
            bandwidth,
            playlist: None,
            picture: Picture::default(),
            contents: scope.addressing.contents(&context)?,
        })
    }
}

fn id(element: Element, index: usize) -> Result<String, ManifestError> {
    element.attribute("id").map_or(Ok(index.to_string()), |id| Ok(id.unescaped()?.into_owned()))
}

/// What the first of `levels` to say so declares.
fn picture(levels: [Element; 2]) -> Picture {
    let declared = |name| levels.iter().find_map(|level| Some(level.attribute(name)?.text));
    Picture::declared(declared("width").zip(declared("height")), declared("codecs"))
}

fn track(level: Element) -> Option<Track> {
    ["contentType", "mimeType", "codecs"].iter().find_map(|name| {
        let value = level.attribute(name)?.text;
        match value.split(['/', '.']).next()? {
            "video" => Some(Track::Video),
            "audio" => Some(Track::Audio),
            "text" | "stpp" | "wvtt" => Some(Track::Text),
            _ => (value == "application/ttml+xml").then_some(Track::Text),
        }
    })
}
