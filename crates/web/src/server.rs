//! Listening sockets and HTTP connections, with their limits.

mod connection;
mod door;
mod refusal;
mod socket;
mod tls;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
pub use door::{Door, Limits};
use http::{Request, Response};
use hyper::body::Incoming;
use refusal::Refusal;
use socket::PlayerSocket;
use socket2::{Domain, Socket, Type};
pub use tls::Tls;
pub(crate) use tls::crypto;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};

use crate::body::Body;
use crate::config::{HttpAddress, OneOrMany};
use crate::daemon::Tasks;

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

/// The `http` and `https` ports, bound before anything slow is started.
pub struct PlayerPorts(Vec<(TcpListener, Option<Tls>)>);

impl PlayerPorts {
    /// Binds them all.
    pub fn bind(
        http: &OneOrMany<HttpAddress>,
        https: &OneOrMany<HttpAddress>,
        tls: Option<Tls>,
    ) -> anyhow::Result<Self> {
        let plain = http.0.iter().map(|address| Ok((listen("http", address.0)?, None)));
        let secure = https.0.iter().map(|address| Ok((listen("https", address.0)?, tls.clone())));
        plain.chain(secure).collect::<anyhow::Result<_>>().map(Self)
    }

    /// Serves each as [`serve`] does. The limits are for all of them together.
    pub fn serve<H, F>(self, tasks: &Tasks, limits: impl Into<Limits>, handler: H)
    where
        H: Fn(Request<Incoming>, Client) -> F + Clone + Send + Sync + 'static,
        F: Future<Output = Response<Body>> + Send + 'static,
    {
        let door = Door::new(limits);
        for (listener, tls) in self.0 {
            door.keep(tasks, listener, tls, handler.clone());
        }
    }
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
    Door::new(limits).keep(tasks, listener, tls, handler);
}

impl Door {
    /// Serves one connection of `client`, or tells it why not.
    pub async fn serve<F: Future<Output = Response<Body>>>(
        self: &Arc<Self>,
        tasks: &Tasks,
        client: Client,
        stream: impl AsyncRead + AsyncWrite + Unpin,
        handler: impl Fn(Request<Incoming>) -> F,
    ) {
        match self.admit(client).await {
            Ok(seat) => connection::serve(tasks, seat, stream, handler).await,
            Err(refusal) => connection::part_with(stream, &refusal.on_the_wire()).await,
        }
    }

    fn keep<H, F>(
        self: &Arc<Self>,
        tasks: &Tasks,
        listener: TcpListener,
        tls: Option<Tls>,
        handler: H,
    ) where
        H: Fn(Request<Incoming>, Client) -> F + Clone + Send + Sync + 'static,
        F: Future<Output = Response<Body>> + Send + 'static,
    {
        let (door, all) = (self.clone(), tasks.clone());
        tasks.spawn_until_draining(async move {
            while let Some(place) = door.place_in_lobby().await {
                let (socket, address) = accept_or(&listener, || door.shed()).await;
                let Ok(local) = socket.local_addr() else { continue };
                let socket = PlayerSocket::new(socket, door.quick_lanes.clone());
                let client = Client { address, local, secure: tls.is_some() };
                let (door, tls, handler, tasks) =
                    (door.clone(), tls.clone(), handler.clone(), all.clone());
                all.spawn_drained(async move {
                    let seat = match door.admit(client).await {
                        Ok(seat) => seat,
                        // A handshake is too dear for a refusal.
                        Err(_) if client.secure => return,
                        Err(refusal) => {
                            return connection::part_with(socket, &refusal.on_the_wire()).await;
                        }
                    };
                    drop(place);
                    let handler = move |request| handler(request, client);
                    let Some(tls) = tls else {
                        return connection::serve(&tasks, seat, socket, handler).await;
                    };
                    let handshake = tokio::select! {
                        handshake = tokio::time::timeout(IDLE_TIMEOUT, tls.acceptor().accept(socket)) => handshake,
                        () = seat.shown_out() => return,
                    };
                    if let Ok(Ok(socket)) = handshake {
                        // Boxed, so that plain connections do not carry room for it.
                        Box::pin(connection::serve(&tasks, seat, socket, handler)).await;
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
    Door::new(1).serve(tasks, client, connection, handler).await;
}
