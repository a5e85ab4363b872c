//! The model on a socket: one server for all the cases that are being played.

use std::collections::HashMap;
use std::sync::atomic::AtomicUsize;
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use hearth_tests::{Answer, Asked, ScriptedOrigin};
use httpdate::fmt_http_date;

use super::case::*;
use super::model::{Given, State, given};

/// A case that is being played.
pub struct Running {
    pub case: Case,
    pub state: Mutex<State>,
    /// The bytes of bodies that the origin has sent for it.
    pub sent: Arc<AtomicUsize>,
}

pub struct ModelOrigin {
    pub server: ScriptedOrigin,
    cases: Arc<Mutex<HashMap<u64, Arc<Running>>>>,
}

impl ModelOrigin {
    pub fn start() -> Self {
        let cases = Arc::<Mutex<HashMap<u64, Arc<Running>>>>::default();
        let known = Arc::clone(&cases);
        let server = ScriptedOrigin::start(move |asked| {
            let number = asked.path.split('/').nth(2).and_then(|number| number.parse().ok());
            let running = number.and_then(|number| known.lock().unwrap().get(&number).cloned());
            let answer =
                running.and_then(|running| Some(running.answer(asked)?.counted(&running.sent)));
            answer.unwrap_or(Answer::status(404))
        });
        Self { server: server.unrecorded(), cases }
    }

    pub fn add(&self, case: Case) -> Arc<Running> {
        let state = Mutex::new(State::at_first(&case));
        let running = Arc::new(Running { case, state, sent: Arc::default() });
        self.cases.lock().unwrap().insert(running.case.number, Arc::clone(&running));
        running
    }

    pub fn remove(&self, number: u64) {
        self.cases.lock().unwrap().remove(&number);
    }
}

impl Running {
    /// `None` if the case has no such file.
    fn answer(&self, asked: &Asked) -> Option<Answer> {
        let case = &self.case;
        let path = asked.path.splitn(4, '/').nth(3)?;
        let (in_path, path) =
            if case.has_path_tokens() { path.split_once('/')? } else { ("", path) };
        let file = case.files.iter().position(|file| file.path == path)?;
        let head = if asked.method == "HEAD" { case.conduct.head } else { Head::Works };
        match head {
            Head::Status(status) => return Some(Answer::status(status)),
            Head::HangsUp => return Some(Answer::hang_up()),
            Head::Works | Head::LacksValidators => (),
        }
        let shown = |carrier| match carrier {
            Carrier::Cookie => asked.cookie("session"),
            Carrier::Authorization => asked.header("authorization").trim_start_matches("Bearer "),
            Carrier::Query => asked.param("t"),
            Carrier::Path => in_path,
            Carrier::Header => asked.header("x-api-key"),
        };
        let viewer = case.viewers.iter().position(|viewer| {
            viewer.secret.as_ref().is_some_and(|(carrier, secret)| shown(*carrier) == secret)
        });
        let state = self.state.lock().unwrap().clone();
        let subscribed = viewer.is_some_and(|viewer| state.subscribed[viewer]);
        let given = given(case, viewer, subscribed, file, state.editions[file]);
        let lifetime = lifetime_of(case, subscribed, file);
        Some(stating(lifetime, spelt(case, viewer, file, given, head)))
    }
}

/// The lifetime that the origin states when it gives this file, or refuses it, to a viewer.
pub fn lifetime_of(case: &Case, subscribed: bool, file: usize) -> Lifetime {
    let (conduct, file) = (&case.conduct, &case.files[file]);
    let refuses = matches!(conduct.content, Content::Subscribers | Content::Watermarked);
    let refused = refuses && file.guarded && !subscribed;
    if refused && !conduct.refusals_have_lifetimes { Lifetime::Unstated } else { file.lifetime }
}

fn spelt(case: &Case, viewer: Option<usize>, file: usize, given: Given, head: Head) -> Answer {
    let (body, version) = match given {
        Given::Body { body, version } => (body, version),
        Given::Error(status) => return Answer::status(status),
        Given::Redirect { status, file } => {
            // The link carries the viewer's token along.
            let nobody = Viewer { secret: None, ..case.viewers[0] };
            let address =
                case.address(viewer.map_or(&nobody, |viewer| &case.viewers[viewer]), file);
            let location = format!("/{}{address}", case.origin.name);
            return Answer::status(status).header("location", &location);
        }
    };
    let content_type = match case.files[file].kind {
        Kind::Text { content_type, .. } => content_type,
        Kind::Playlist => "application/vnd.apple.mpegurl",
        _ if case.files[file].path.ends_with(".ts") => "video/mp2t",
        _ => "video/mp4",
    };
    let mut answer = Answer::ok(body).header("content-type", content_type);
    if !case.conduct.honours_ranges {
        answer = answer.ignoring_range();
    }
    let written = SystemTime::UNIX_EPOCH + Duration::from_secs(1_000_000_000);
    let modified =
        version.modified.map(|second| fmt_http_date(written + Duration::from_secs(second)));
    for (name, value) in [("etag", version.etag), ("last-modified", modified)] {
        if let Some(value) = value.filter(|_| head != Head::LacksValidators) {
            answer = answer.header(name, &value);
        }
    }
    answer
}

fn stating(lifetime: Lifetime, answer: Answer) -> Answer {
    match lifetime {
        Lifetime::Unstated => answer,
        Lifetime::MaxAge(seconds) => answer.cache(&format!("max-age={seconds}")),
        Lifetime::Public(seconds) => answer.cache(&format!("public, max-age={seconds}")),
        Lifetime::Shared(seconds) => answer.cache(&format!("max-age=3600, s-maxage={seconds}")),
        Lifetime::Expires(seconds) => {
            let now = SystemTime::now();
            let expires = fmt_http_date(now + Duration::from_secs(seconds));
            answer.header("date", &fmt_http_date(now)).header("expires", &expires)
        }
        Lifetime::Targeted(seconds) => answer
            .header("cdn-cache-control", &format!("max-age={seconds}"))
            .cache(if seconds > 1 { "no-store" } else { "max-age=3600" }),
        Lifetime::Forbidden("cache-control", directive) => answer.cache(directive),
        Lifetime::Forbidden(name, directive) => {
            answer.header(name, directive).cache("max-age=3600")
        }
    }
}
