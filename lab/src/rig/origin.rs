//! An origin server that honours ranges and validators, and counts what it sends.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::net::{SocketAddr, TcpListener};
use std::path::{Component, Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::Result;
use bytes::Bytes;
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method, Response, StatusCode, header};
use http_body_util::Full;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::sync::oneshot;

use super::{LOOPBACK, free_port};

/// What the origin answers for one URL.
#[derive(Clone, Debug, Default)]
pub struct Resource {
    /// Ranges and validators apply only to 200.
    pub status: StatusCode,
    /// An `ETag` is added if there is none.
    pub headers: HeaderMap,
    /// The whole body.
    pub body: Bytes,
    /// How long to wait before answering.
    pub delay: Duration,
}

impl Resource {
    /// A file that may be cached for a day, with the content type that its name implies.
    pub fn file(name: &str, body: impl Into<Bytes>) -> Self {
        let content_type = match name.rsplit('.').next().unwrap_or_default() {
            "m3u8" => "application/vnd.apple.mpegurl",
            "mpd" => "application/dash+xml",
            "ts" => "video/mp2t",
            "mp4" | "m4s" => "video/mp4",
            "html" => "text/html; charset=utf-8",
            "js" => "text/javascript",
            _ => "application/octet-stream",
        };
        Self { body: body.into(), ..Self::default() }
            .header("content-type", content_type)
            .header("cache-control", "public, max-age=86400")
    }

    /// The file under `folder` that a request's `path` names, if there is one.
    pub fn read(folder: &Path, path: &str) -> Option<Self> {
        let name = percent_encoding::percent_decode_str(path).decode_utf8().ok()?;
        let relative = Path::new(name.trim_start_matches('/'));
        relative.components().all(|part| matches!(part, Component::Normal(_))).then_some(())?;
        Some(Self::file(&name, std::fs::read(folder.join(relative)).ok()?))
    }

    /// Sets a header. Panics if HTTP does not allow the name or the value.
    pub fn header(mut self, name: &'static str, value: &str) -> Self {
        self.headers.insert(name, value.parse().expect("a valid header value"));
        self
    }

    /// Sets the status.
    pub fn status(self, status: StatusCode) -> Self {
        Self { status, ..self }
    }

    /// Cuts the body down to what the request's conditions and range ask for.
    fn narrow(mut self, request: &HeaderMap) -> Self {
        let hash = || format!("\"{}\"", &blake3::hash(&self.body).to_hex()[..16]);
        let etag = self
            .headers
            .entry(header::ETAG)
            .or_insert_with(|| hash().parse().expect("hex"))
            .clone();
        self.headers.insert(header::ACCEPT_RANGES, HeaderValue::from_static("bytes"));
        if request.get(header::IF_NONE_MATCH) == Some(&etag) {
            return Self { body: Bytes::new(), ..self }.status(StatusCode::NOT_MODIFIED);
        }
        let length = self.body.len();
        let unchanged = request.get(header::IF_RANGE).is_none_or(|known| *known == etag);
        let range = request.get(header::RANGE).filter(|_| unchanged);
        match range.and_then(|range| byte_range(range.to_str().ok()?, length)) {
            None => self,
            Some((start, end)) if start < end => Self { body: self.body.slice(start..end), ..self }
                .status(StatusCode::PARTIAL_CONTENT)
                .header("content-range", &format!("bytes {start}-{}/{length}", end - 1)),
            Some(_) => Self { body: Bytes::new(), ..self }
                .status(StatusCode::RANGE_NOT_SATISFIABLE)
                .header("content-range", &format!("bytes */{length}")),
        }
    }
}

/// The start and exclusive end of a single range. Anything else is ignored, as HTTP allows.
fn byte_range(header: &str, length: usize) -> Option<(usize, usize)> {
    Some(match header.strip_prefix("bytes=")?.split_once('-')? {
        ("", last) => (length.saturating_sub(last.parse().ok()?), length),
        (start, "") => (start.parse().ok()?, length),
        (start, end) => {
            (start.parse().ok()?, end.parse::<usize>().ok()?.saturating_add(1).min(length))
        }
    })
}

/// How much the origin was asked for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Served {
    /// Requests of any method and outcome.
    pub requests: u64,
    /// The length of the bodies in the answers.
    pub bytes: u64,
}

type Counts = Mutex<BTreeMap<String, Served>>;
type Content = dyn Fn(&Parts) -> Option<Resource> + Send + Sync;

/// A running origin. It has a thread of its own, so callers may block. Dropping it stops it.
pub struct Origin {
    address: SocketAddr,
    counts: Arc<Counts>,
    running: Option<(oneshot::Sender<()>, JoinHandle<()>)>,
}

impl Origin {
    /// Serves the files under `folder` on loopback, reading them anew for each request.
    pub fn folder(folder: impl Into<PathBuf>) -> Result<Self> {
        let folder = folder.into();
        Self::start(move |request| Resource::read(&folder, request.uri.path()))
    }

    /// Serves whatever `content` returns on loopback. `None` is a 404.
    pub fn start(
        content: impl Fn(&Parts) -> Option<Resource> + Send + Sync + 'static,
    ) -> Result<Self> {
        Self::on(TcpListener::bind((LOOPBACK, free_port()?))?, content)
    }

    /// Like [`Origin::start`], on a listener of the caller's.
    pub fn on(
        listener: TcpListener,
        content: impl Fn(&Parts) -> Option<Resource> + Send + Sync + 'static,
    ) -> Result<Self> {
        let address = listener.local_addr()?;
        listener.set_nonblocking(true)?;
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let counts = Arc::default();
        let serving = serve(listener, Arc::new(content), Arc::clone(&counts));
        let (stop, stopped) = oneshot::channel();
        let thread = std::thread::spawn(move || {
            runtime.spawn(serving);
            let _ = runtime.block_on(stopped);
        });
        Ok(Self { address, counts, running: Some((stop, thread)) })
    }

    /// Where it listens.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// The URL of `path`, which starts with a slash.
    pub fn url(&self, path: &str) -> String {
        format!("http://{}{path}", self.address)
    }

    /// What was served so far, by path without the query.
    pub fn served(&self) -> BTreeMap<String, Served> {
        self.counts.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    /// What was served so far, over all paths.
    pub fn total(&self) -> Served {
        self.served().values().fold(Served::default(), |sum, path| Served {
            requests: sum.requests + path.requests,
            bytes: sum.bytes + path.bytes,
        })
    }
}

impl Drop for Origin {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.running.take() {
            drop(stop);
            let _ = thread.join();
        }
    }
}

async fn serve(listener: TcpListener, content: Arc<Content>, counts: Arc<Counts>) -> Result<()> {
    let listener = tokio::net::TcpListener::from_std(listener)?;
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_millis(50)).await;
            continue;
        };
        let _ = stream.set_nodelay(true);
        let (content, counts) = (Arc::clone(&content), Arc::clone(&counts));
        let service = service_fn(move |request: http::Request<_>| {
            let resource = answer(&request.into_parts().0, &*content, &counts);
            async move {
                if !resource.delay.is_zero() {
                    tokio::time::sleep(resource.delay).await;
                }
                let mut response = Response::new(Full::new(resource.body));
                *response.status_mut() = resource.status;
                *response.headers_mut() = resource.headers;
                Ok::<_, Infallible>(response)
            }
        });
        let server = hyper::server::conn::http1::Builder::new();
        tokio::spawn(server.serve_connection(TokioIo::new(stream), service));
    }
}

fn answer(request: &Parts, content: &Content, counts: &Counts) -> Resource {
    let resource = match content(request) {
        Some(resource) if resource.status == StatusCode::OK => resource.narrow(&request.headers),
        Some(resource) => resource,
        None => Resource::default().status(StatusCode::NOT_FOUND),
    };
    let mut counts = counts.lock().unwrap_or_else(PoisonError::into_inner);
    let served = counts.entry(request.uri.path().to_owned()).or_default();
    served.requests += 1;
    served.bytes += if request.method == Method::HEAD { 0 } else { resource.body.len() as u64 };
    resource
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rig::Client;

    #[tokio::test]
    async fn serves_ranges_and_validators_and_counts_them() {
        let folder = tempfile::tempdir().unwrap();
        std::fs::write(folder.path().join("a b.ts"), "0123456789").unwrap();
        let origin = Origin::folder(folder.path()).unwrap();
        let (client, url) = (Client::default(), origin.url("/a%20b.ts?token=1"));
        let whole = client.get(&url).await.unwrap();
        assert_eq!((whole.header("content-type"), &*whole.text()), ("video/mp2t", "0123456789"));

        for (headers, status, body) in [
            (&[("range", "bytes=2-4")][..], 206, "234"),
            (&[("range", "bytes=-2")], 206, "89"),
            (&[("range", "bytes=7-99")], 206, "789"),
            (&[("range", "bytes=10-")], 416, ""),
            (&[("range", "bytes=2-4"), ("if-range", "\"old\"")], 200, "0123456789"),
            (&[("if-none-match", whole.header("etag"))], 304, ""),
        ] {
            let reply = client.request(Method::GET, &url, headers).await.unwrap();
            assert_eq!((reply.status.as_u16(), &*reply.text()), (status, body), "{headers:?}");
        }
        assert_eq!(origin.served()["/a%20b.ts"], Served { requests: 7, bytes: 28 });
        assert_eq!(client.get(&origin.url("/missing")).await.unwrap().status, 404);
        drop(origin);
        assert!(client.get(&url).await.is_err());
    }
}
