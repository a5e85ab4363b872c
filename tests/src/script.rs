//! An origin that writes raw HTTP/1.1 as a script tells it to, and records what it was asked.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener};
use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, Weak};
use std::thread::JoinHandle;

use hearth_lab::rig::{LOOPBACK, free_port};

use crate::{Answer, Certificate};

/// A request as the origin saw it.
#[derive(Clone, Debug)]
pub struct Asked {
    /// `GET` and so on.
    pub method: String,
    /// The path, as sent.
    pub path: String,
    /// The query without its question mark, as sent.
    pub query: String,
    /// Names in lower case, and values.
    pub headers: Vec<(String, String)>,
    /// The request's body.
    pub body: Vec<u8>,
    /// How many requests for this path came before it.
    pub earlier: usize,
}

impl Asked {
    /// A header's value, or "".
    pub fn header(&self, name: &str) -> &str {
        self.headers.iter().find(|header| header.0 == name).map_or("", |header| &header.1)
    }

    /// A query parameter's value, or "".
    pub fn param(&self, name: &str) -> &str {
        let mut pairs = self.query.split('&').filter_map(|pair| pair.split_once('='));
        pairs.find(|pair| pair.0 == name).map_or("", |pair| pair.1)
    }

    /// A cookie's value, or "".
    pub fn cookie(&self, name: &str) -> &str {
        let mut pairs = self.header("cookie").split(';').filter_map(|pair| pair.split_once('='));
        pairs.find(|pair| pair.0.trim() == name).map_or("", |pair| pair.1)
    }

    /// The one range that it asks of a body of `length` bytes; empty if that lies past the end.
    pub fn range(&self, length: usize) -> Option<Range<usize>> {
        Some(match self.header("range").strip_prefix("bytes=")?.split_once('-')? {
            ("", last) => length.saturating_sub(last.parse().ok()?)..length,
            (start, "") => start.parse().ok()?..length,
            (start, end) => start.parse().ok()?..length.min(end.parse::<usize>().ok()? + 1),
        })
    }
}

struct Shared {
    script: Box<dyn Fn(&Asked) -> Answer + Send + Sync>,
    asked: Mutex<Vec<Asked>>,
    recording: AtomicBool,
    sent: AtomicUsize,
    answering: AtomicUsize,
    stopping: AtomicBool,
}

/// A running origin. Each connection has a thread, so a script may sleep. Dropping it stops it.
pub struct ScriptedOrigin {
    scheme: &'static str,
    address: SocketAddr,
    shared: Arc<Shared>,
    listener: TcpListener,
    acceptor: Option<JoinHandle<()>>,
}

impl ScriptedOrigin {
    /// Serves plain HTTP on loopback.
    pub fn start(script: impl Fn(&Asked) -> Answer + Send + Sync + 'static) -> Self {
        Self::serve(None, script)
    }

    /// Serves HTTPS on loopback.
    pub fn start_tls(
        certificate: &Certificate,
        script: impl Fn(&Asked) -> Answer + Send + Sync + 'static,
    ) -> Self {
        Self::serve(Some(certificate.server_config()), script)
    }

    fn serve(
        tls: Option<Arc<rustls::ServerConfig>>,
        script: impl Fn(&Asked) -> Answer + Send + Sync + 'static,
    ) -> Self {
        let listener = TcpListener::bind((LOOPBACK, free_port().unwrap())).unwrap();
        let address = listener.local_addr().unwrap();
        let scheme = if tls.is_some() { "https" } else { "http" };
        let shared = Arc::new(Shared {
            script: Box::new(script),
            asked: Mutex::default(),
            recording: AtomicBool::new(true),
            sent: AtomicUsize::new(0),
            answering: AtomicUsize::new(0),
            stopping: AtomicBool::new(false),
        });
        let (theirs, listening) = (Arc::clone(&shared), listener.try_clone().unwrap());
        let acceptor = Some(std::thread::spawn(move || accept(&listening, tls, &theirs)));
        Self { scheme, address, shared, listener, acceptor }
    }

    /// Keeps no record of requests, for tests that make millions. `Asked::earlier` is then 0.
    pub fn unrecorded(self) -> Self {
        self.shared.recording.store(false, Ordering::SeqCst);
        self
    }

    /// Where it listens.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// The URL of `path`, which starts with a slash.
    pub fn url(&self, path: &str) -> String {
        format!("{}://{}{path}", self.scheme, self.address)
    }

    /// Every request so far, in order.
    pub fn asked(&self) -> Vec<Asked> {
        self.shared.asked.lock().unwrap().clone()
    }

    /// The GETs so far for `path`.
    pub fn gets(&self, path: &str) -> Vec<Asked> {
        self.asked()
            .into_iter()
            .filter(|asked| asked.method == "GET" && asked.path == path)
            .collect()
    }

    /// The bytes of bodies written so far.
    pub fn sent(&self) -> usize {
        self.shared.sent.load(Ordering::SeqCst)
    }

    /// How many requests it is answering now. It learns that a client has left when it next writes.
    pub fn answering(&self) -> usize {
        self.shared.answering.load(Ordering::SeqCst)
    }
}

impl Drop for ScriptedOrigin {
    fn drop(&mut self) {
        self.shared.stopping.store(true, Ordering::SeqCst);
        // Wakes the acceptor, in whichever namespace it listens.
        let _ = rustix::net::shutdown(&self.listener, rustix::net::Shutdown::Both);
        drop(self.acceptor.take().map(JoinHandle::join));
    }
}

fn accept(listener: &TcpListener, tls: Option<Arc<rustls::ServerConfig>>, shared: &Arc<Shared>) {
    let mut connections = Vec::new();
    for stream in listener.incoming() {
        if shared.stopping.load(Ordering::SeqCst) {
            break;
        }
        let Ok(stream) = stream else { continue };
        let (stream, shared, tls) = (Arc::new(stream), Arc::clone(shared), tls.clone());
        connections.push(Arc::downgrade(&stream));
        std::thread::spawn(move || {
            stream.set_nodelay(true)?;
            match tls.map(|config| rustls::ServerConnection::new(config).unwrap()) {
                Some(session) => converse(rustls::StreamOwned::new(session, &*stream), &shared),
                None => converse(&*stream, &shared),
            }
        });
    }
    for stream in connections.iter().filter_map(Weak::upgrade) {
        drop(stream.shutdown(Shutdown::Both));
    }
}

fn converse(stream: impl Read + Write, shared: &Shared) -> io::Result<()> {
    let mut stream = BufReader::new(stream);
    loop {
        let mut asked = read_request(&mut stream)?;
        if shared.recording.load(Ordering::SeqCst) {
            let mut log = shared.asked.lock().unwrap();
            asked.earlier = log.iter().filter(|earlier| earlier.path == asked.path).count();
            log.push(asked.clone());
        }
        let count = |bytes| _ = shared.sent.fetch_add(bytes, Ordering::SeqCst);
        shared.answering.fetch_add(1, Ordering::SeqCst);
        let goes_on = (shared.script)(&asked).write(&asked, stream.get_mut(), count);
        shared.answering.fetch_sub(1, Ordering::SeqCst);
        if !goes_on? {
            return Ok(());
        }
    }
}

fn read_request(stream: &mut impl BufRead) -> io::Result<Asked> {
    let mut head = Vec::new();
    while !head.ends_with(b"\r\n\r\n") {
        if stream.read_until(b'\n', &mut head)? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
    }
    let mut headers = [httparse::EMPTY_HEADER; 100];
    let mut request = httparse::Request::new(&mut headers);
    request.parse(&head).map_err(io::Error::other)?;
    let target = request.path.unwrap_or_default();
    let (path, query) = target.split_once('?').unwrap_or((target, ""));
    let mut asked = Asked {
        method: request.method.unwrap_or_default().to_owned(),
        path: path.to_owned(),
        query: query.to_owned(),
        headers: (request.headers.iter())
            .map(|header| {
                (header.name.to_lowercase(), String::from_utf8_lossy(header.value).into())
            })
            .collect(),
        body: Vec::new(),
        earlier: 0,
    };
    asked.body = vec![0; asked.header("content-length").parse().unwrap_or(0)];
    stream.read_exact(&mut asked.body)?;
    Ok(asked)
}
