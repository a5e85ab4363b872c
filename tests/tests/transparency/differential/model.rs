//! What the origin gives a viewer. The origin on the socket and the oracle both ask this.

use bytes::Bytes;

use super::case::*;
use crate::stage::{playlist, video};

/// The origin's answer to a GET, before ranges and conditions.
#[derive(Clone, Debug, PartialEq)]
pub enum Given {
    Body { body: Bytes, version: Version },
    Redirect { status: u16, file: usize },
    Error(u16),
}

/// What a body's validators are made of.
#[derive(Clone, Debug, PartialEq)]
pub struct Version {
    pub etag: Option<String>,
    /// Seconds after the origin's first file was written.
    pub modified: Option<u64>,
}

/// What a viewer gets of an edition of a file. `subscribed` is whether the origin accepts it now.
pub fn given(
    case: &Case,
    viewer: Option<usize>,
    subscribed: bool,
    file: usize,
    edition: u32,
) -> Given {
    let (index, file) = (file, &case.files[file]);
    let secret = viewer.and_then(|viewer| case.viewers[viewer].secret.as_ref());
    // Which of the file's cuts it is, and how much shorter than the film.
    let (cut, shorter) = match case.conduct.content {
        _ if !file.guarded => (0, 0),
        Content::Open => (0, 0),
        Content::Subscribers | Content::Preview { .. } if subscribed => (0, 0),
        Content::Preview { same_length } => (1, if same_length { 0 } else { 100 }),
        Content::Watermarked if subscribed => (2 + viewer.unwrap() as u64, 0),
        Content::Subscribers | Content::Watermarked => {
            return match case.conduct.refusal {
                Refusal::Status(status) => Given::Error(status),
                Refusal::Login(file) => Given::Redirect { status: 302, file },
            };
        }
    };
    if let Some((_, status)) = file.missing.filter(|missing| missing.0 == edition) {
        return Given::Error(status);
    }
    let name = format!("case {}, file {index}, edition {edition}, cut {cut}", case.number);
    let length = file.length - shorter;
    let body = match file.kind {
        Kind::Redirect { status, targets } => {
            return Given::Redirect { status, file: targets[edition as usize % 2] };
        }
        Kind::Video => video(&name, length),
        Kind::Text { content_type, echoes } => {
            let secret = secret.filter(|_| echoes).map_or("", |secret| &secret.1);
            text(content_type, &format!("{name}, for {secret}"), length)
        }
        Kind::Playlist => {
            let query = secret.filter(|secret| secret.0 == Carrier::Query);
            let query = query.map_or(String::new(), |secret| format!("?t={}", secret.1));
            let segments = (edition..edition + WINDOW).map(|number| format!("{number}.ts{query}"));
            playlist(edition as usize, segments).into()
        }
    };
    // Weak validators are the template's, and so the same whichever credential is written in.
    let digest = |bytes: &[u8]| blake3::hash(bytes).to_hex()[..16].to_owned();
    let etag = match file.validator {
        Validator::Strong => Some(format!("\"{}\"", digest(&body))),
        Validator::Weak => Some(format!("W/\"{}\"", digest(name.as_bytes()))),
        Validator::Date | Validator::None => None,
    };
    // A shorter preview was written in the same second as the film.
    let second = u64::from(edition) * 60 + if shorter > 0 { 0 } else { cut };
    let modified = (file.validator == Validator::Date).then_some(second);
    Given::Body { body, version: Version { etag, modified } }
}

/// A document of `length` bytes in which `words` come again and again, so that ranges hold them too.
fn text(content_type: &str, words: &str, length: usize) -> Bytes {
    let (start, end) = match content_type {
        "text/vtt" => ("WEBVTT\n\n00:00.000 --> 00:05.000\n", "\n"),
        "application/json" => ("{\"words\": \"", "\"}"),
        "text/html" => ("<html>", "</html>"),
        _ => ("", "\n"),
    };
    let middle = format!("{words}; ").repeat(length / words.len() + 1);
    [start, &middle[..length - start.len() - end.len()], end].concat().into()
}

/// What has become of a case's origin.
#[derive(Clone, Debug)]
pub struct State {
    /// For each file.
    pub editions: Vec<u32>,
    /// For each viewer.
    pub subscribed: Vec<bool>,
}

impl State {
    pub fn at_first(case: &Case) -> Self {
        let subscribed = case.viewers.iter().map(|viewer| viewer.subscribed).collect();
        Self { editions: vec![0; case.files.len()], subscribed }
    }

    pub fn apply(&mut self, step: &Step) {
        match *step {
            Step::Change(file) => self.editions[file] += 1,
            Step::Revoke(viewer) => self.subscribed[viewer] = false,
            Step::Advance(sequence) => self.editions[0] = sequence,
            Step::Restart => {
                self.editions[0] = 0;
                self.editions[1..].iter_mut().for_each(|edition| *edition += 1);
            }
            Step::Ask(_) | Step::Wait(_) => (),
        }
    }
}
