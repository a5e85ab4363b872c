//! Listening sockets and HTTP connections, with their limits.

mod connection;
mod limiter;
mod refusal;
mod socket;
mod tls;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use http::{Request, Response};
use hyper::body::Incoming;
pub use limiter::{ConnectionLimiter, Limits};
use refusal::Refusal;
use socket::PlayerSocket;
use socket2::{Domain, Socket, Type};
pub use tls::{Tls, crypto};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};

use crate::body::Body;
use crate::tasks::Tasks;

/// How long a connection may sit idle, or take over its handshake or a request's headers.
const IDLE_TIMEOUT: Duration = Duration::from_secs(30);

/// Connections that wait to be accepted: a reconnect storm's worth. The kernel may allow fewer.
const BACKLOG: i32 = 16_384;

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
        socket.listen(BACKLOG)?;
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

/// The next connection. Running out of descriptors passes, so errors only cause a pause.
pub async fn accept(listener: &TcpListener) -> (TcpStream, SocketAddr) {
    accept_or(listener, || ()).await
}

async fn accept_or(listener: &TcpListener, make_room: impl Fn()) -> (TcpStream, SocketAddr) {
    loop {
        match listener.accept().await {
            Ok(accepted) => return accepted,
            Err(_) => make_room(),
        }
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
}

/// Serves HTTP on `listener` until shutdown, within `limits` or those of a number of connections.
pub fn serve<H, F>(
    tasks: &Tasks,
    listener: TcpListener,
    tls: Option<Tls>,
    limits: impl Into<Limits>,
    handler: H,
) where
    H: Fn(Request<Incoming>, Client) -> F + Clone + Send + Sync + 'static,
    F: Future<Output = Response<Body>> + Send + 'static,
{
    ConnectionLimiter::new(limits).accept_on(tasks, listener, tls, handler);
}

impl ConnectionLimiter {
    /// Serves one connection of `client`, or tells it why not.
    pub async fn serve<F: Future<Output = Response<Body>>>(
        self: &Arc<Self>,
        tasks: &Tasks,
        client: Client,
        stream: impl AsyncRead + AsyncWrite + Unpin,
        handler: impl Fn(Request<Incoming>) -> F,
    ) {
        match self.admit(client).await {
            Ok(permit) => connection::serve(tasks, permit, stream, handler).await,
            Err(refusal) => connection::close_with(stream, &refusal.on_the_wire()).await,
        }
    }

    /// Serves the connections of `listener` until shutdown.
    pub fn accept_on<H, F>(
        self: &Arc<Self>,
        tasks: &Tasks,
        listener: TcpListener,
        tls: Option<Tls>,
        handler: H,
    ) where
        H: Fn(Request<Incoming>, Client) -> F + Clone + Send + Sync + 'static,
        F: Future<Output = Response<Body>> + Send + 'static,
    {
        let (limiter, all) = (self.clone(), tasks.clone());
        tasks.spawn_until_draining(async move {
            while let Some(place) = limiter.reserve_pending().await {
                let (socket, address) = accept_or(&listener, || limiter.shed()).await;
                let Ok(local) = socket.local_addr() else { continue };
                let socket = PlayerSocket::new(socket, limiter.large_buffers.clone());
                let client = Client { address, local, secure: tls.is_some() };
                let (limiter, tls, handler, tasks) =
                    (limiter.clone(), tls.clone(), handler.clone(), all.clone());
                all.spawn_drained(async move {
                    let permit = match limiter.admit(client).await {
                        Ok(permit) => permit,
                        // A handshake is too dear for a refusal.
                        Err(_) if client.secure => return,
                        Err(refusal) => {
                            return connection::close_with(socket, &refusal.on_the_wire()).await;
                        }
                    };
                    drop(place);
                    let handler = move |request| handler(request, client);
                    let Some(tls) = tls else {
                        return connection::serve(&tasks, permit, socket, handler).await;
                    };
                    let handshake = tokio::select! {
                        handshake = tokio::time::timeout(IDLE_TIMEOUT, tls.acceptor().accept(socket)) => handshake,
                        () = permit.evicted() => return,
                    };
                    if let Ok(Ok(socket)) = handshake {
                        // Boxed, so that plain connections do not carry room for it.
                        Box::pin(connection::serve(&tasks, permit, socket, handler)).await;
                    }
                });
            }
        });
    }
}

/// Serves one connection that needs no admitting. On shutdown it finishes the response under way.
pub async fn serve_connection<F>(
    tasks: &Tasks,
    connection: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    handler: impl Fn(Request<Incoming>) -> F,
) where
    F: Future<Output = Response<Body>> + Send + 'static,
{
    let here = SocketAddr::from(([127, 0, 0, 1], 0));
    let client = Client { address: here, local: here, secure: false };
    ConnectionLimiter::new(1).serve(tasks, client, connection, handler).await;
}
