//! An origin, an ISP node and two homes, and the viewers who use them.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use bytes::Bytes;
use hearth_tests::{Answer, Asked, Client, Reply, ScriptedOrigin, Site, get_with, random_body};
use http_body_util::BodyExt;
use http_body_util::combinators::UnsyncBoxBody;

/// Keeps the ISP from hurrying a first segment, so that what peers hold comes from peers.
pub const PATIENT: &str = "startup = '30s'\ntheta = '0'\n";

pub const HOUR: &str = "max-age=3600";
pub const MODIFIED: &str = "Sun, 06 Nov 1994 08:49:37 GMT";
pub const LENGTH: usize = 100_000;

pub type Headers<'a> = &'a [(&'a str, &'a str)];

/// Where a viewer's player is pointed.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Place {
    Home,
    Neighbour,
    Node,
}

/// One place for each kind of daemon.
pub const EACH_DAEMON: [Place; 2] = [Place::Home, Place::Node];
pub const EVERYWHERE: [Place; 3] = [Place::Home, Place::Neighbour, Place::Node];

impl fmt::Display for Place {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(["home", "neighbour", "node"][*self as usize])
    }
}

pub struct Stage {
    pub origin: ScriptedOrigin,
    pub site: Site,
}

impl Stage {
    /// `keys` is TOML for the origin's table in the node's config.
    pub async fn start(
        keys: &str,
        script: impl Fn(&Asked) -> Answer + Send + Sync + 'static,
    ) -> Self {
        let origin = ScriptedOrigin::start(script);
        let changes = format!("{PATIENT}[origins.demo]\n{keys}");
        let mut site = Site::with_agents(&origin.url("/"), &changes, 2).await;
        site.wait_reachable().await;
        Self { origin, site }
    }

    pub fn url(&self, place: Place, path: &str) -> String {
        match place {
            Place::Home => self.site.url(0, path),
            Place::Neighbour => self.site.url(1, path),
            Place::Node => self.site.isp_url(path),
        }
    }

    /// One GET, whose reply may have any status but must be complete.
    pub async fn get(&self, place: Place, path: &str, headers: Headers<'_>) -> Reply {
        get_with(&self.url(place, path), headers).await
    }

    /// Like [`Self::get`], and follows a redirect, which must stay on the same daemon.
    pub async fn follow(&self, place: Place, path: &str, headers: Headers<'_>) -> Reply {
        let reply = self.get(place, path, headers).await;
        if !reply.status.is_redirection() {
            return reply;
        }
        let location = reply.header("location");
        let next = location.strip_prefix(&self.url(place, ""));
        self.get(place, next.unwrap_or_else(|| panic!("{location} leaves {place}")), headers).await
    }

    /// Fails unless the viewer, following redirects, gets this status and body.
    pub async fn expect(
        &self,
        place: Place,
        path: &str,
        headers: Headers<'_>,
        (status, body): (u16, impl AsRef<[u8]>),
    ) {
        let (reply, body) = (self.follow(place, path, headers).await, body.as_ref());
        assert!(
            reply.status == status && reply.body == body,
            "{path} with {headers:?} at {place}: got {} {}, not {status} {}",
            reply.status.as_u16(),
            shown(&reply.body),
            shown(body),
        );
    }

    /// Starts to read a 200.
    pub async fn open(&self, place: Place, path: &str) -> Reader {
        let reply = Client::default().stream(&self.url(place, path)).await.unwrap();
        assert_eq!(reply.status(), 200, "{path} at {place}");
        let body = reply.into_body().map_err(|error| error.to_string()).boxed_unsync();
        Reader { body, received: Vec::new() }
    }

    /// The origin's requests for `path` so far, whatever their method.
    pub fn requests(&self, path: &str) -> Vec<Asked> {
        self.origin.asked().into_iter().filter(|asked| asked.path == path).collect()
    }

    /// Waits until the origin has been asked for `path`.
    pub async fn until_asked(&self, path: &str) {
        let asked = async || !self.requests(path).is_empty();
        hearth_tests::eventually("the origin is asked", asked).await;
    }

    /// Fails unless the origin has sent this many bodies of [`LENGTH`], and a few bytes for checks.
    #[track_caller]
    pub fn assert_copies(&self, copies: usize) {
        let sent = self.origin.sent();
        let expected = copies * LENGTH..copies * LENGTH + 200;
        assert!(expected.contains(&sent), "the origin sent {sent} bytes, not {copies} × {LENGTH}");
    }
}

/// A viewer in the middle of a reply. Dropping it closes the connection.
pub struct Reader {
    body: UnsyncBoxBody<Bytes, String>,
    received: Vec<u8>,
}

impl Reader {
    /// Reads until it has `bytes` in all or the reply ends, and returns all that it has.
    pub async fn read(&mut self, bytes: usize) -> Result<&[u8], String> {
        while self.received.len() < bytes {
            let had = self.received.len();
            let frame = tokio::time::timeout(Duration::from_secs(60), self.body.frame()).await;
            let Some(frame) = frame.map_err(|_| format!("stalled after {had} bytes"))? else {
                break;
            };
            let frame = frame.map_err(|error| format!("cut off after {had} bytes: {error}"))?;
            self.received.extend_from_slice(&frame.into_data().unwrap_or_default());
        }
        Ok(&self.received)
    }

    pub async fn finish(&mut self) -> Result<&[u8], String> {
        self.read(usize::MAX).await
    }
}

/// A number that a test sets and its origin's script reads.
#[derive(Clone, Default)]
pub struct Dial(Arc<AtomicUsize>);

impl Dial {
    /// One for the test and one for the script.
    pub fn pair() -> (Self, Self) {
        let dial = Self::default();
        (dial.clone(), dial)
    }

    pub fn set(&self, value: usize) {
        self.0.store(value, SeqCst);
    }

    pub fn get(&self) -> usize {
        self.0.load(SeqCst)
    }
}

/// Binary that starts as MPEG-TS does and then gives its name, so that a failure can show it.
pub fn video(name: &str, length: usize) -> Bytes {
    let seed = blake3::hash(name.as_bytes()).as_bytes()[..8].try_into().unwrap();
    let mut body = Vec::from(random_body(u64::from_le_bytes(seed), length));
    let label = [b"G\x1f\xff\x10", name.as_bytes(), b"\0"].concat();
    body[..label.len()].copy_from_slice(&label);
    body.iter_mut().step_by(188).for_each(|sync| *sync = b'G');
    body.into()
}

pub fn film() -> Bytes {
    video("the film", LENGTH)
}

/// As long as the film, so that only a validator tells them apart.
pub fn preview() -> Bytes {
    video("the preview", LENGTH)
}

/// A body in a few words.
pub fn shown(body: &[u8]) -> String {
    let text = |bytes: &[u8]| String::from_utf8_lossy(&bytes[..bytes.len().min(160)]).into_owned();
    match body.strip_prefix(b"G\x1f\xff\x10").and_then(|rest| rest.split(|&byte| byte == 0).next())
    {
        Some(name) => format!("<{}, {} bytes>", text(name), body.len()),
        None if str::from_utf8(body).is_ok() => format!("{:?}", text(body)),
        None => format!("<{} bytes>", body.len()),
    }
}

/// An HLS playlist of two-second segments that has not ended.
pub fn playlist(sequence: usize, segments: impl IntoIterator<Item = impl fmt::Display>) -> String {
    let list: String = segments.into_iter().map(|name| format!("#EXTINF:2,\n{name}\n")).collect();
    format!("#EXTM3U\n#EXT-X-TARGETDURATION:2\n#EXT-X-MEDIA-SEQUENCE:{sequence}\n{list}")
}

/// The last segment of the path that the origin was asked for.
pub fn file_name(asked: &Asked) -> &str {
    asked.path.rsplit('/').next().unwrap()
}

/// Whether a request has one of the forms in which a viewer's credentials are checked.
pub fn is_check(asked: &Asked) -> bool {
    let is_one_byte = asked.range(usize::MAX).is_some_and(|range| range.len() == 1);
    asked.method == "HEAD" || is_one_byte || is_conditional(asked)
}

pub fn is_conditional(asked: &Asked) -> bool {
    ["if-none-match", "if-modified-since"].iter().any(|name| !asked.header(name).is_empty())
}

pub async fn sleep_ms(milliseconds: u64) {
    tokio::time::sleep(Duration::from_millis(milliseconds)).await;
}

/// Whether `condition` comes to hold within `limit`.
pub async fn holds_within(limit: Duration, mut condition: impl AsyncFnMut() -> bool) -> bool {
    let wait = async {
        while !condition().await {
            sleep_ms(20).await;
        }
    };
    tokio::time::timeout(limit, wait).await.is_ok()
}
