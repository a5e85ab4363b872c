//! An authenticated, multiplexed connection to one peer.

use std::future::poll_fn;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures::{AsyncRead as Read, AsyncWrite as Write};
use libp2p::core::upgrade::{InboundConnectionUpgrade, OutboundConnectionUpgrade};
use libp2p::identity::Keypair;
use libp2p::{PeerId, noise};
use multistream_select::{Negotiated, Version, dialer_select_proto, listener_select_proto};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpSocket, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, oneshot};
use tokio::time::timeout;
use tokio_util::compat::{Compat, FuturesAsyncReadCompatExt};
use tokio_util::sync::CancellationToken;

use crate::socket::{LastHeard, SharedWriter, SmallFrames, Socket, dial_from};

const NOISE: &str = "/noise";
const YAMUX: &str = "/yamux/1.0.0";

/// Long enough for a slow router behind a full queue.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(8);

/// yamux hands over whole frames, and a full one is more than TCP sends in its first round trip
/// after a pause. So this much of what follows a read goes in smaller ones.
const OPENING: usize = 4 << 10;
const OPENING_FRAME: usize = 3 << 10;

/// What a stream carries.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Protocol {
    /// An agent's session with the tracker.
    Control,
    /// HTTP/1.1 with the ISP's cache.
    Http,
    /// One run of groups from a neighbour.
    Slice,
    /// The same for a slice that is being placed, from a neighbour or the ISP node.
    Fill,
}

impl AsRef<str> for Protocol {
    fn as_ref(&self) -> &str {
        match self {
            Self::Control => "/hearth/control/1",
            Self::Http => "/hearth/http/1",
            Self::Slice => "/hearth/slice/1",
            Self::Fill => "/hearth/fill/1",
        }
    }
}

/// Who is at the two ends, which sets the link's limits.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// An agent and the ISP node.
    Isp,
    /// Two agents.
    Neighbours,
}

impl Kind {
    /// Streams that one end may have open.
    pub(crate) fn streams(self) -> usize {
        match self {
            Self::Isp => 48,
            Self::Neighbours => 4,
        }
    }

    /// The most that goes into one of noise's frames. Each link keeps several times as much.
    fn frame(self) -> usize {
        match self {
            Self::Isp => 4000,
            // A group, with yamux's header.
            Self::Neighbours => (16 << 10) + 12,
        }
    }

    fn yamux(self) -> yamux::Config {
        // yamux ends a connection that passes its limit, and forgets closed streams a little late.
        let streams = 2 * self.streams() + 16;
        let mut config = yamux::Config::default();
        config.set_max_num_streams(streams);
        // Left alone, the windows grow toward 1 GiB.
        config.set_max_connection_receive_window(Some(
            streams * yamux::DEFAULT_CREDIT as usize + (2 << 20),
        ));
        config
    }
}

/// A daemon's side of its links.
#[derive(Clone)]
pub struct Endpoint {
    id: PeerId,
    noise: noise::Config,
    sources: Vec<IpAddr>,
}

impl Endpoint {
    /// It dials from the addresses that it listens on, so that others see one address for it.
    pub fn new(key: &Keypair, listening: &[SocketAddr]) -> io::Result<Self> {
        let sources =
            listening.iter().map(SocketAddr::ip).filter(|ip| !ip.is_unspecified()).collect();
        Ok(Self {
            id: key.public().to_peer_id(),
            noise: noise::Config::new(key).map_err(io::Error::other)?,
            sources,
        })
    }

    /// This daemon's peer id.
    pub fn id(&self) -> PeerId {
        self.id
    }

    /// Connects to `address`, where `peer` must answer.
    pub async fn dial(
        &self,
        address: SocketAddr,
        peer: PeerId,
        kind: Kind,
    ) -> io::Result<(Link, Incoming)> {
        timeout(HANDSHAKE_TIMEOUT, async {
            let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
            let reaches = |ip: &&IpAddr| {
                ip.is_ipv4() == address.is_ipv4() && ip.is_loopback() == address.ip().is_loopback()
            };
            if let Some(&source) = self.sources.iter().find(reaches) {
                dial_from(&socket, source)?;
            }
            let socket = Socket::new(socket.connect(address).await?, kind.frame())?;
            let ends = (socket.writer.clone(), socket.heard.clone());
            let (_, plain) = dialer_select_proto(socket, [NOISE], Version::V1Lazy).await?;
            let (found, secure) = self
                .noise
                .clone()
                .upgrade_outbound(plain, NOISE)
                .await
                .map_err(io::Error::other)?;
            if found != peer {
                return Err(io::Error::other(format!("it has the peer id {found}, not {peer}")));
            }
            let (_, secure) = dialer_select_proto(secure, [YAMUX], Version::V1).await?;
            Ok(start(secure, yamux::Mode::Client, peer, address, kind, ends))
        })
        .await?
    }

    /// Answers a connection.
    pub async fn accept(&self, socket: TcpStream, kind: Kind) -> io::Result<(Link, Incoming)> {
        timeout(HANDSHAKE_TIMEOUT, async {
            let address = socket.peer_addr()?;
            let socket = Socket::new(socket, kind.frame())?;
            let ends = (socket.writer.clone(), socket.heard.clone());
            let (_, plain) = listener_select_proto(socket, [NOISE]).await?;
            let (peer, secure) =
                self.noise.clone().upgrade_inbound(plain, NOISE).await.map_err(io::Error::other)?;
            let (_, secure) = listener_select_proto(secure, [YAMUX]).await?;
            Ok(start(secure, yamux::Mode::Server, peer, address, kind, ends))
        })
        .await?
    }
}

type Opening = oneshot::Sender<yamux::Stream>;

/// A handle on a connection. It stays up until it fails, is closed, or its [`Incoming`] is dropped.
#[derive(Debug, Clone)]
pub struct Link {
    /// The proven id of the other end.
    pub peer: PeerId,
    /// Its address.
    pub address: SocketAddr,
    openings: mpsc::Sender<Opening>,
    permits: Arc<Semaphore>,
    heard: Arc<LastHeard>,
    closed: CancellationToken,
}

impl Link {
    /// Opens a stream, waiting while too many are open.
    pub async fn open(&self, protocol: Protocol) -> io::Result<Stream> {
        let open = async {
            let permit = self.permits.clone().acquire_owned().await.ok()?;
            let (opening, opened) = oneshot::channel();
            self.openings.send(opening).await.ok()?;
            let (_, stream) =
                dialer_select_proto(opened.await.ok()?, [protocol], Version::V1Lazy).await.ok()?;
            Some(Stream { inner: stream.compat(), _permit: Some(permit), failed: None, opening: 0 })
        };
        self.closed
            .run_until_cancelled(open)
            .await
            .flatten()
            .ok_or(io::ErrorKind::NotConnected.into())
    }

    /// How many more streams this end may open without waiting.
    pub(crate) fn free_streams(&self) -> usize {
        self.permits.available_permits()
    }

    /// How long it is since anything arrived, on any stream.
    pub fn silence(&self) -> Duration {
        self.heard.elapsed()
    }

    /// Whether both are handles on one connection.
    pub fn is_same_as(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.permits, &other.permits)
    }

    /// Ends the connection and all its streams.
    pub fn close(&self) {
        self.closed.cancel();
    }

    /// Whether the connection has ended.
    pub fn is_closed(&self) -> bool {
        self.closed.is_cancelled()
    }

    /// Waits for the connection to end.
    pub async fn closed(&self) {
        self.closed.cancelled().await;
    }
}

/// The streams that the other end opens.
#[derive(Debug)]
pub struct Incoming {
    /// Boxed, since a channel takes room for 32 at once.
    streams: mpsc::Receiver<Box<yamux::Stream>>,
    _close_on_drop: tokio_util::sync::DropGuard,
}

impl Incoming {
    /// The next stream; `None` once the connection has ended.
    pub async fn next(&mut self) -> Option<Offered> {
        self.streams.recv().await.map(|stream| Offered(*stream))
    }
}

/// A stream whose protocol has not been agreed yet.
#[derive(Debug)]
pub struct Offered(yamux::Stream);

impl Offered {
    /// Agrees on one of `protocols`.
    pub async fn accept(self, protocols: &[Protocol]) -> io::Result<(Protocol, Stream)> {
        let (protocol, stream) =
            timeout(HANDSHAKE_TIMEOUT, listener_select_proto(self.0, protocols.to_vec())).await??;
        Ok((protocol, Stream { inner: stream.compat(), _permit: None, failed: None, opening: 0 }))
    }
}

fn start<T>(
    secure: T,
    mode: yamux::Mode,
    peer: PeerId,
    address: SocketAddr,
    kind: Kind,
    (writer, heard): (Arc<SharedWriter>, Arc<LastHeard>),
) -> (Link, Incoming)
where
    T: Read + Write + Unpin + Send + 'static,
{
    let secure = SmallFrames::new(secure, kind.frame());
    // Boxed, or the task would hold two copies of it.
    let mut connection = Box::new(yamux::Connection::new(secure, kind.yamux(), mode));
    writer.drive();
    let (openings, mut to_open) = mpsc::channel::<Opening>(kind.streams());
    let (arrivals, streams) = mpsc::channel(2 * kind.streams() + 16);
    let mut waiting = None;
    let drive = poll_fn(move |context| {
        loop {
            if waiting.is_none()
                && let Poll::Ready(opening) = to_open.poll_recv(context)
            {
                waiting = opening;
            }
            if waiting.is_some()
                && let Poll::Ready(opened) = connection.poll_new_outbound(context)
            {
                let (Ok(stream), Some(opening)) = (opened, waiting.take()) else {
                    return Poll::Ready(());
                };
                let _ = opening.send(stream);
                continue;
            }
            match connection.poll_next_inbound(context) {
                Poll::Ready(Some(Ok(stream))) => drop(arrivals.try_send(Box::new(stream))),
                Poll::Ready(_) => return Poll::Ready(()),
                Poll::Pending => {
                    let broken = matches!(writer.poll_send(context), Poll::Ready(Err(_)));
                    return if broken { Poll::Ready(()) } else { Poll::Pending };
                }
            }
        }
    });
    let closed = CancellationToken::new();
    let ended = closed.clone();
    tokio::spawn(async move {
        ended.run_until_cancelled(drive).await;
        ended.cancel();
    });
    let incoming = Incoming { streams, _close_on_drop: closed.clone().drop_guard() };
    let address = SocketAddr::new(address.ip().to_canonical(), address.port());
    (
        Link {
            peer,
            address,
            openings,
            permits: Arc::new(Semaphore::new(kind.streams())),
            heard,
            closed,
        },
        incoming,
    )
}

/// One stream of a link. Dropping it resets it.
#[derive(Debug)]
pub struct Stream {
    inner: Compat<Negotiated<yamux::Stream>>,
    _permit: Option<OwnedSemaphorePermit>,
    /// Why a read failed. multistream-select panics if it is used again after reading a refusal.
    failed: Option<io::ErrorKind>,
    /// The bytes of an answer that have yet to go in small frames.
    opening: usize,
}

impl Stream {
    fn poll_with<T>(
        &mut self,
        poll: impl FnOnce(Pin<&mut Compat<Negotiated<yamux::Stream>>>) -> Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        match self.failed {
            Some(kind) => Poll::Ready(Err(kind.into())),
            None => poll(Pin::new(&mut self.inner)),
        }
    }
}

impl AsyncRead for Stream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        let read = ready!(self.poll_with(|inner| inner.poll_read(context, buffer)));
        self.opening = OPENING;
        self.failed = read.as_ref().err().map(io::Error::kind);
        Poll::Ready(read)
    }
}

impl AsyncWrite for Stream {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let most = if self.opening > 0 { bytes.len().min(OPENING_FRAME) } else { bytes.len() };
        let written = ready!(self.poll_with(|inner| inner.poll_write(context, &bytes[..most])))?;
        self.opening = self.opening.saturating_sub(written);
        Poll::Ready(Ok(written))
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        self.poll_with(|inner| inner.poll_flush(context))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        self.poll_with(|inner| inner.poll_shutdown(context))
    }
}
