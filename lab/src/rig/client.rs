//! A plain HTTP/1.1 client that sends paths exactly as given.

use std::net::SocketAddr;
use std::ops::Range;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use http::{HeaderMap, Method, Request, Response, StatusCode, Uri, header};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::client::conn::http1::{SendRequest, handshake};
use hyper_util::rt::TokioIo;
use tokio::net::TcpSocket;

use super::Namespace;

/// Far beyond any healthy reply, so that a hung daemon ends a run with an error.
const TIMEOUT: Duration = Duration::from_secs(120);

type Connection = SendRequest<Full<Bytes>>;

/// A whole reply.
#[derive(Clone, Debug)]
pub struct Reply {
    /// The status code.
    pub status: StatusCode,
    /// The headers.
    pub headers: HeaderMap,
    /// The body.
    pub body: Bytes,
}

impl Reply {
    /// A header's value, or "" if there is none.
    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).and_then(|value| value.to_str().ok()).unwrap_or_default()
    }

    /// The body as text.
    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    /// The body, or an error if the status is not 2xx.
    pub fn success(self) -> Result<Bytes> {
        let reason = || String::from_utf8_lossy(&self.body[..self.body.len().min(200)]);
        ensure!(self.status.is_success(), "{}: {}", self.status, reason().trim());
        Ok(self.body)
    }
}

/// Fetches `http://ADDRESS:PORT/...` URLs, and keeps its last connection open as a player does.
#[derive(Debug, Default)]
pub struct Client {
    namespace: Namespace,
    idle: Mutex<Option<(SocketAddr, Connection)>>,
}

impl Client {
    /// A client that connects from inside `namespace`.
    pub fn inside(namespace: &Namespace) -> Self {
        Self { namespace: namespace.clone(), idle: Mutex::default() }
    }

    /// Sends a GET.
    pub async fn get(&self, url: &str) -> Result<Reply> {
        self.request(Method::GET, url, &[]).await
    }

    /// Sends a GET for a range of bytes.
    pub async fn get_range(&self, url: &str, range: Range<u64>) -> Result<Reply> {
        let range = format!("bytes={}-{}", range.start, range.end.saturating_sub(1));
        self.request(Method::GET, url, &[("range", &range)]).await
    }

    /// Sends a request without a body.
    pub async fn request(
        &self,
        method: Method,
        url: &str,
        headers: &[(&str, &str)],
    ) -> Result<Reply> {
        let mut request = Request::builder().method(method).uri(url);
        for (name, value) in headers {
            request = request.header(*name, *value);
        }
        self.send(request.body(Bytes::new())?).await
    }

    /// Sends any request and reads the whole reply.
    pub async fn send(&self, request: Request<Bytes>) -> Result<Reply> {
        Ok(self.send_timed(request).await?.0)
    }

    /// The same, with the time until the reply began.
    pub(crate) async fn send_timed(&self, request: Request<Bytes>) -> Result<(Reply, Duration)> {
        let (what, asked) = (format!("{} {}", request.method(), request.uri()), Instant::now());
        let exchange = async {
            let (response, connection) = self.begin(request).await?;
            let first_byte = asked.elapsed();
            let (head, body) = response.into_parts();
            let body = body.collect().await?.to_bytes();
            *self.idle.lock().unwrap_or_else(PoisonError::into_inner) = Some(connection);
            anyhow::Ok((Reply { status: head.status, headers: head.headers, body }, first_byte))
        };
        let reply = tokio::time::timeout(TIMEOUT, exchange).await;
        reply.context("no reply in time").and_then(|reply| reply).context(what)
    }

    /// Sends a GET and returns as soon as the headers are in, with the body still to be read.
    pub async fn stream(&self, url: &str) -> Result<Response<Incoming>> {
        Ok(self.begin(Request::get(url).body(Bytes::new())?).await?.0)
    }

    async fn begin(
        &self,
        mut request: Request<Bytes>,
    ) -> Result<(Response<Incoming>, (SocketAddr, Connection))> {
        let authority = request.uri().authority().context("the URL has no host")?.to_string();
        let server: SocketAddr = authority.parse().context("the host must be ADDRESS:PORT")?;
        *request.uri_mut() =
            request.uri().path_and_query().cloned().map(Uri::from).unwrap_or_default();
        request.headers_mut().entry(header::HOST).or_insert(authority.parse()?);
        let request = request.map(Full::new);

        let idle = self.idle.lock().unwrap_or_else(PoisonError::into_inner).take();
        // The server may have closed a kept connection, which is only worth a second try.
        if let Some((_, mut kept)) = idle.filter(|(to, _)| *to == server)
            && request.method().is_idempotent()
            && kept.ready().await.is_ok()
            && let Ok(response) = kept.send_request(request.clone()).await
        {
            return Ok((response, (server, kept)));
        }
        let open = if server.is_ipv4() { TcpSocket::new_v4 } else { TcpSocket::new_v6 };
        let stream = self.namespace.run(open)?.connect(server).await?;
        stream.set_nodelay(true)?;
        let (mut connection, driver) = handshake(TokioIo::new(stream)).await?;
        tokio::spawn(driver);
        Ok((connection.send_request(request).await?, (server, connection)))
    }
}
