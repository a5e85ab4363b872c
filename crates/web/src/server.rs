//! Listening sockets and HTTP connections, with their limits.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use http::{Request, Response};
use hyper::body::Incoming;
use hyper_util::rt::{TokioIo, TokioTimer};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use socket2::{Domain, SockRef, Socket, Type};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
pub use tokio_rustls::TlsAcceptor;

use crate::body::Body;
use crate::config::{HttpAddress, OneOrMany};
use crate::daemon::Tasks;

/// How long a connection may sit idle, or take over its handshake or a request's headers.
const IDLE_TIMEOUT: Duration = Duration::from_secs(30);

/// A paused player is cut off after this long; it resumes with a range request.
const STALLED_TIMEOUT: Duration = Duration::from_secs(300);

/// Bounds a request's headers, and what is buffered for a slow reader.
const CONNECTION_BUFFER: usize = 64 << 10;

/// Who is asking, and how.
#[derive(Debug, Clone, Copy)]
pub struct Client {
    /// The client's address.
    pub address: SocketAddr,
    /// The address that it reached.
    pub local: SocketAddr,
    /// Whether it uses HTTPS.
    pub secure: bool,
}

/// Listens on `address`. `key` is the configuration key to name if that fails.
pub fn listen(key: &str, address: SocketAddr) -> anyhow::Result<TcpListener> {
    let bind = || {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
        if address.is_ipv6() {
            // So that the same port can be listed for IPv4 too.
            socket.set_only_v6(true)?;
        }
        socket.set_reuse_address(true)?;
        socket.set_nonblocking(true)?;
        socket.bind(&address.into())?;
        socket.listen(1024)?;
        TcpListener::from_std(socket.into())
    };
    bind().with_context(|| format!("cannot listen on {address} (set by `{key}`)"))
}

/// Listens on each of `addresses`.
pub fn listen_on_all(
    key: &str,
    addresses: impl IntoIterator<Item = SocketAddr>,
) -> anyhow::Result<Vec<TcpListener>> {
    addresses.into_iter().map(|address| listen(key, address)).collect()
}

/// The `http` and `https` ports, bound before anything slow is started.
pub struct PlayerPorts(Vec<(TcpListener, Option<TlsAcceptor>)>);

impl PlayerPorts {
    /// Binds them all.
    pub fn bind(
        http: &OneOrMany<HttpAddress>,
        https: &OneOrMany<HttpAddress>,
        tls: Option<TlsAcceptor>,
    ) -> anyhow::Result<Self> {
        let plain = http.0.iter().map(|address| Ok((listen("http", address.0)?, None)));
        let secure = https.0.iter().map(|address| Ok((listen("https", address.0)?, tls.clone())));
        plain.chain(secure).collect::<anyhow::Result<_>>().map(Self)
    }

    /// Serves each as [`serve`] does.
    pub fn serve<H, F>(self, tasks: &Tasks, connections: usize, handler: H)
    where
        H: Fn(Request<Incoming>, Client) -> F + Clone + Send + Sync + 'static,
        F: Future<Output = Response<Body>> + Send + 'static,
    {
        for (listener, tls) in self.0 {
            serve(tasks, listener, tls, connections, handler.clone());
        }
    }
}

/// The next connection. Running out of descriptors passes, so errors only cause a pause.
pub async fn accept(listener: &TcpListener) -> (TcpStream, SocketAddr) {
    loop {
        match listener.accept().await {
            Ok(accepted) => return accepted,
            Err(_) => tokio::time::sleep(Duration::from_millis(50)).await,
        }
    }
}

/// ring, which noise links already; a second crypto library would not fit the router build.
#[allow(deprecated, reason = "it lacks only post-quantum key exchange")]
pub(crate) fn crypto() -> Arc<rustls::crypto::CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

/// Reads a PEM certificate chain and its key.
pub fn load_tls(certificate: &Path, key: &Path) -> anyhow::Result<TlsAcceptor> {
    let chain =
        CertificateDer::pem_file_iter(certificate).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    let chain =
        chain.with_context(|| format!("cannot read `tls_cert` {}", certificate.display()))?;
    let key = PrivateKeyDer::from_pem_file(key)
        .with_context(|| format!("cannot read `tls_key` {}", key.display()))?;
    let config = rustls::ServerConfig::builder_with_provider(crypto())
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_single_cert(chain, key)
        .context("`tls_cert` and `tls_key` are not a certificate and its key in PEM")?;
    Ok(Arc::new(config).into())
}

/// Serves HTTP on `listener` until shutdown, to at most `connections` clients at once.
pub fn serve<H, F>(
    tasks: &Tasks,
    listener: TcpListener,
    tls: Option<TlsAcceptor>,
    connections: usize,
    handler: H,
) where
    H: Fn(Request<Incoming>, Client) -> F + Clone + Send + Sync + 'static,
    F: Future<Output = Response<Body>> + Send + 'static,
{
    let (slots, all) = (Arc::new(Semaphore::new(connections)), tasks.clone());
    tasks.spawn_until_draining(async move {
        while let Ok(slot) = slots.clone().acquire_owned().await {
            let (socket, address) = accept(&listener).await;
            let _ = socket.set_nodelay(true);
            #[cfg(target_os = "linux")]
            let _ = SockRef::from(&socket).set_tcp_user_timeout(Some(STALLED_TIMEOUT));
            let Ok(local) = socket.local_addr() else { continue };
            let client = Client { address, local, secure: tls.is_some() };
            let (tls, handler, tasks) = (tls.clone(), handler.clone(), all.clone());
            all.spawn_drained(async move {
                let handler = move |request| handler(request, client);
                match tls {
                    None => serve_connection(&tasks, socket, handler).await,
                    Some(tls) => {
                        if let Ok(Ok(socket)) =
                            tokio::time::timeout(IDLE_TIMEOUT, tls.accept(socket)).await
                        {
                            serve_connection(&tasks, socket, handler).await;
                        }
                    }
                }
                drop(slot);
            });
        }
    });
}

/// Serves one connection. On shutdown it finishes the response under way.
pub async fn serve_connection<F>(
    tasks: &Tasks,
    connection: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    handler: impl Fn(Request<Incoming>) -> F,
) where
    F: Future<Output = Response<Body>> + Send + 'static,
{
    use futures::FutureExt;
    let service =
        hyper::service::service_fn(move |request| handler(request).map(Ok::<_, Infallible>));
    let mut builder = hyper::server::conn::http1::Builder::new();
    builder
        .timer(TokioTimer::new())
        .header_read_timeout(IDLE_TIMEOUT)
        .max_buf_size(CONNECTION_BUFFER);
    let mut connection =
        std::pin::pin!(builder.serve_connection(TokioIo::new(connection), service));
    tokio::select! {
        _ = connection.as_mut() => {}
        () = tasks.draining() => {
            connection.as_mut().graceful_shutdown();
            let _ = connection.await;
        }
    }
}
