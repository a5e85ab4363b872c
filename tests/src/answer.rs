//! What a scripted origin sends, and the ways in which it can go wrong.

use std::io::{self, Write};
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Condvar, Mutex};
use std::time::{Duration, Instant};

use bytes::Bytes;
use hearth_lab::rig::Resource;

use crate::Asked;

/// Ends the threads of a test that forgot to open a gate.
const LONGEST_WAIT: Duration = Duration::from_secs(120);

/// Holds an origin back until the test opens it.
#[derive(Clone, Default)]
pub struct Gate(Arc<(Mutex<bool>, Condvar)>);

impl Gate {
    /// Lets all waiters through, now and later.
    pub fn open(&self) {
        *self.0.0.lock().unwrap() = true;
        self.0.1.notify_all();
    }

    /// Blocks until it is open. A script that calls this is an origin that hangs.
    pub fn wait(&self) {
        let open = self.0.0.lock().unwrap();
        drop(self.0.1.wait_timeout_while(open, LONGEST_WAIT, |open| !*open));
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Framing {
    Length,
    Chunked,
    UntilClose,
}

/// Gives the piece of a body that has this number, or `None` after the last.
type Source = Arc<dyn Fn(usize) -> Option<Bytes> + Send + Sync>;

/// A response. It has no headers but its length, and honours `Range` and validators unless told not to.
#[derive(Clone)]
pub struct Answer {
    status: u16,
    headers: Vec<(String, String)>,
    body: Bytes,
    framing: Framing,
    ranges: bool,
    cut_after: Option<usize>,
    pause: Option<(usize, Gate)>,
    bytes_per_second: Option<usize>,
    source: Option<Source>,
    counter: Option<Arc<AtomicUsize>>,
    hangs_up: bool,
}

impl Answer {
    /// A 200.
    pub fn ok(body: impl Into<Bytes>) -> Self {
        Self {
            status: 200,
            headers: Vec::new(),
            body: body.into(),
            framing: Framing::Length,
            ranges: true,
            cut_after: None,
            pause: None,
            bytes_per_second: None,
            source: None,
            counter: None,
            hangs_up: false,
        }
    }

    /// Any status, with no body.
    pub fn status(status: u16) -> Self {
        Self { status, ..Self::ok("") }
    }

    /// No response: the connection is closed.
    pub fn hang_up() -> Self {
        Self { hangs_up: true, ..Self::ok("") }
    }

    /// A chunked 200 whose pieces `source` makes as they are sent, given their number, until it
    /// returns `None`. It may sleep, and is dropped when the reply ends or its reader has left.
    pub fn flowing(source: impl Fn(usize) -> Option<Bytes> + Send + Sync + 'static) -> Self {
        Self { source: Some(Arc::new(source)), ..Self::ok("").chunked() }
    }

    /// The file under `folder` that `path` names, with its content type, or a 404.
    pub fn file(folder: &Path, path: &str) -> Self {
        Resource::read(folder, path).map_or(Self::status(404), |file| {
            Self::ok(file.body)
                .header("content-type", file.headers["content-type"].to_str().unwrap())
        })
    }

    /// Adds a header. The name must be in lower case.
    pub fn header(mut self, name: &str, value: &str) -> Self {
        self.headers.push((name.to_owned(), value.to_owned()));
        self
    }

    /// Changes the status, and keeps the body.
    pub fn with_status(self, status: u16) -> Self {
        Self { status, ..self }
    }

    /// Adds the bytes of body that it sends to `counter`.
    pub fn counted(self, counter: &Arc<AtomicUsize>) -> Self {
        Self { counter: Some(Arc::clone(counter)), ..self }
    }

    /// Adds `Cache-Control`.
    pub fn cache(self, directives: &str) -> Self {
        self.header("cache-control", directives)
    }

    /// Adds an `ETag` that depends on the body.
    pub fn tagged(self) -> Self {
        let tag = format!("\"{}\"", &blake3::hash(&self.body).to_hex()[..16]);
        self.header("etag", &tag)
    }

    /// Sends the whole body whatever range was asked for.
    pub fn ignoring_range(self) -> Self {
        Self { ranges: false, ..self }
    }

    /// Sends the whole body in chunks, with no length.
    pub fn chunked(self) -> Self {
        Self { framing: Framing::Chunked, ranges: false, ..self }
    }

    /// Sends the whole body with no length, and ends it by closing the connection.
    pub fn until_close(self) -> Self {
        Self { framing: Framing::UntilClose, ranges: false, ..self }
    }

    /// Closes the connection after this many bytes of the body that it sends.
    pub fn cut_after(self, bytes: usize) -> Self {
        Self { cut_after: Some(bytes), ..self }
    }

    /// Stops after this many bytes of the body that it sends, until `gate` opens.
    pub fn pause_after(self, bytes: usize, gate: &Gate) -> Self {
        Self { pause: Some((bytes, gate.clone())), ..self }
    }

    /// Sends the body no faster than this.
    pub fn paced(self, bytes_per_second: usize) -> Self {
        Self { bytes_per_second: Some(bytes_per_second), ..self }
    }

    fn has(&self, name: &str, value: &str) -> bool {
        self.headers.iter().any(|header| header.0 == name && header.1 == value)
    }

    /// Applies the request's conditions and range.
    fn narrow(self, asked: &Asked) -> Self {
        if self.status != 200 || !matches!(&*asked.method, "GET" | "HEAD") {
            return self;
        }
        let unchanged = match asked.header("if-none-match") {
            "" => self.has("last-modified", asked.header("if-modified-since")),
            tag => self.has("etag", tag),
        };
        if unchanged {
            return Self { status: 304, body: Bytes::new(), ..self };
        }
        let known = asked.header("if-range");
        let same = known.is_empty() || self.has("etag", known) || self.has("last-modified", known);
        let length = self.body.len();
        match asked.range(length).filter(|_| self.ranges && same) {
            None => self,
            Some(range) if range.is_empty() => Self { status: 416, body: Bytes::new(), ..self }
                .header("content-range", &format!("bytes */{length}")),
            Some(range) => Self { status: 206, body: self.body.slice(range.clone()), ..self }
                .header(
                    "content-range",
                    &format!("bytes {}-{}/{length}", range.start, range.end - 1),
                ),
        }
    }

    /// Writes it, telling `sent` of each piece of body. Returns whether the connection can go on.
    pub(crate) fn write(
        self,
        asked: &Asked,
        out: &mut impl Write,
        sent: impl Fn(usize),
    ) -> io::Result<bool> {
        if self.hangs_up {
            return Ok(false);
        }
        let answer = self.narrow(asked);
        let sent = |bytes| {
            sent(bytes);
            if let Some(counter) = &answer.counter {
                counter.fetch_add(bytes, Ordering::SeqCst);
            }
        };
        out.write_all(answer.head().as_bytes())?;
        out.flush()?;
        if asked.method != "HEAD" && !matches!(answer.status, 204 | 304) {
            answer.write_body(out, sent)?;
        }
        Ok(answer.framing != Framing::UntilClose)
    }

    fn head(&self) -> String {
        let headers: String =
            self.headers.iter().map(|(name, value)| format!("{name}: {value}\r\n")).collect();
        let framing = match self.framing {
            _ if matches!(self.status, 204 | 304) => String::new(),
            Framing::Length => format!("content-length: {}\r\n", self.body.len()),
            Framing::Chunked => "transfer-encoding: chunked\r\n".to_owned(),
            Framing::UntilClose => "connection: close\r\n".to_owned(),
        };
        format!("HTTP/1.1 {} Scripted\r\n{headers}{framing}\r\n", self.status)
    }

    fn write_body(&self, out: &mut impl Write, sent: impl Fn(usize)) -> io::Result<()> {
        let step = self.bytes_per_second.map_or(256 << 10, |rate| rate.div_ceil(50));
        let stops = [self.cut_after, self.pause.as_ref().map(|pause| pause.0)];
        let (began, mut at) = (Instant::now(), 0);
        while at < self.body.len() {
            if let Some((_, gate)) = self.pause.as_ref().filter(|pause| pause.0 == at) {
                gate.wait();
            }
            if self.cut_after == Some(at) {
                return Err(io::ErrorKind::ConnectionAborted.into());
            }
            let ahead = stops.into_iter().flatten().filter(|&stop| stop > at);
            let end = ahead.fold(self.body.len().min(at + step), usize::min);
            if let Some(rate) = self.bytes_per_second {
                let due = Duration::from_secs_f64(end as f64 / rate as f64);
                std::thread::sleep(due.saturating_sub(began.elapsed()));
            }
            sent(end - at);
            self.write_piece(out, &self.body[at..end])?;
            at = end;
        }
        for piece in (0..).map_while(|number| self.source.as_ref()?(number)) {
            sent(piece.len());
            self.write_piece(out, &piece)?;
        }
        if self.framing == Framing::Chunked {
            out.write_all(b"0\r\n\r\n")?;
        }
        out.flush()
    }

    fn write_piece(&self, out: &mut impl Write, piece: &[u8]) -> io::Result<()> {
        if self.framing == Framing::Chunked {
            out.write_all(&[format!("{:x}\r\n", piece.len()).as_bytes(), piece, b"\r\n"].concat())?;
        } else {
            out.write_all(piece)?;
        }
        out.flush()
    }
}
