//! The TCP connection under a link.
//!
//! noise reads and writes a few KiB at a time, and yamux flushes after each frame. Both go through
//! buffers here, which spare system calls and exist only while they hold bytes: a tracker has ten
//! thousand idle links.

use std::io;
use std::net::IpAddr;
use std::os::fd::AsRawFd;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use futures::{AsyncRead, AsyncWrite};
use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWrite as _};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpSocket, TcpStream};

/// The most that one system call moves.
const BATCH: usize = 64 << 10;

/// What is read at first after a pause. Most of what an idle link gets is a heartbeat.
const FIRST_READ: usize = 1000;

/// Sets the address that a connection will come from, and leaves its port to be chosen as it connects.
///
/// A plain bind searches for a port that no connection has, even a closed one. That took a fifth of
/// the ISP node's time in a reconnect storm, and allows only 28,000 dials a minute.
#[allow(unsafe_code, reason = "this socket option has no safe interface")]
pub(crate) fn dial_from(socket: &TcpSocket, source: IpAddr) -> io::Result<()> {
    let (level, option, on) = (libc::IPPROTO_IP, libc::IP_BIND_ADDRESS_NO_PORT, 1 as libc::c_int);
    // SAFETY: the descriptor is open, and the pointer and length are those of `on`.
    // Without the option the bind is only slower, so its failure is ignored.
    unsafe {
        let length = size_of_val(&on) as libc::socklen_t;
        libc::setsockopt(socket.as_raw_fd(), level, option, (&raw const on).cast(), length);
    }
    socket.bind((source, 0).into())
}

/// When bytes last arrived.
#[derive(Debug)]
pub(crate) struct LastHeard {
    since: Instant,
    at_ms: AtomicU64,
}

impl LastHeard {
    pub fn elapsed(&self) -> Duration {
        self.since.elapsed().saturating_sub(Duration::from_millis(self.at_ms.load(Relaxed)))
    }
}

/// Bytes on their way through, from `start` on.
#[derive(Default)]
struct Buffered {
    bytes: Vec<u8>,
    start: usize,
}

/// The sending half, which the socket shares with whoever drives the link.
pub(crate) struct SharedWriter {
    unsent: Mutex<(OwnedWriteHalf, Buffered)>,
    driven: AtomicBool,
}

impl SharedWriter {
    /// From now on a flush does nothing, and the driver calls [`Self::poll_send`] before it sleeps.
    pub fn drive(&self) {
        self.driven.store(true, Relaxed);
    }

    pub fn poll_send(&self, context: &mut Context) -> Poll<io::Result<()>> {
        let (stream, unsent) = &mut *self.unsent.lock();
        while unsent.start < unsent.bytes.len() {
            match ready!(Pin::new(&mut *stream).poll_write(context, &unsent.bytes[unsent.start..]))?
            {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                sent => unsent.start += sent,
            }
        }
        *unsent = Buffered::default();
        Poll::Ready(Ok(()))
    }
}

pub(crate) struct Socket {
    stream: OwnedReadHalf,
    unread: Buffered,
    /// The most that noise is given at once, which its own buffer then grows to.
    frame: usize,
    pub writer: Arc<SharedWriter>,
    pub heard: Arc<LastHeard>,
}

impl Socket {
    pub fn new(stream: TcpStream, frame: usize) -> io::Result<Self> {
        stream.set_nodelay(true)?;
        #[cfg(target_os = "linux")]
        {
            let options = socket2::SockRef::from(&stream);
            // A router that has moved to a new address sends no reset from its old one.
            let _ = options.set_tcp_user_timeout(Some(Duration::from_secs(12)));
            // Control messages share the connection, and must not queue behind seconds of video.
            let _ = options.set_tcp_notsent_lowat(64 << 10);
        }
        let heard = Arc::new(LastHeard { since: Instant::now(), at_ms: AtomicU64::new(0) });
        let (stream, sending) = stream.into_split();
        let unsent = Mutex::new((sending, Buffered::default()));
        let writer = Arc::new(SharedWriter { unsent, driven: false.into() });
        Ok(Self { stream, unread: Buffered::default(), frame, writer, heard })
    }

    fn poll_refill(&mut self, context: &mut Context) -> Poll<io::Result<()>> {
        let Buffered { mut bytes, .. } = std::mem::take(&mut self.unread);
        ready!(self.stream.as_ref().poll_read_ready(context))?;
        let size = if bytes.len() >= FIRST_READ { BATCH } else { FIRST_READ };
        bytes.clear();
        bytes.reserve_exact(size);
        ready!(std::pin::pin!(self.stream.read_buf(&mut bytes)).poll(context))?;
        self.unread.bytes = bytes;
        self.heard.at_ms.store(self.heard.since.elapsed().as_millis() as u64, Relaxed);
        Poll::Ready(Ok(()))
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        buffer: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        if self.unread.start == self.unread.bytes.len() {
            ready!(self.poll_refill(context))?;
        }
        let unread = &self.unread.bytes[self.unread.start..];
        let length = unread.len().min(buffer.len()).min(self.frame);
        buffer[..length].copy_from_slice(&unread[..length]);
        self.unread.start += length;
        Poll::Ready(Ok(length))
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let held = self.writer.unsent.lock().1.bytes.len();
        if held > 0 && held + bytes.len() > BATCH {
            ready!(self.writer.poll_send(context))?;
        }
        let unsent = &mut self.writer.unsent.lock().1.bytes;
        if unsent.len() + bytes.len() > FIRST_READ {
            unsent.reserve_exact(BATCH.saturating_sub(unsent.len()));
        }
        unsent.extend_from_slice(bytes);
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        if self.writer.driven.load(Relaxed) {
            return Poll::Ready(Ok(()));
        }
        self.writer.poll_send(context)
    }

    fn poll_close(self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        ready!(self.writer.poll_send(context))?;
        Pin::new(&mut self.writer.unsent.lock().0).poll_shutdown(context)
    }
}

/// Keeps noise's frames small. It never gives back the three buffers that its largest frame took.
pub(crate) struct SmallFrames<T> {
    noise: T,
    frame: usize,
    unflushed: usize,
}

impl<T> SmallFrames<T> {
    pub fn new(noise: T, frame: usize) -> Self {
        Self { noise, frame, unflushed: 0 }
    }
}

impl<T: AsyncRead + Unpin> AsyncRead for SmallFrames<T> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        buffer: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.noise).poll_read(context, buffer)
    }
}

impl<T: AsyncWrite + Unpin> AsyncWrite for SmallFrames<T> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        if self.unflushed >= self.frame {
            ready!(self.as_mut().poll_flush(context))?;
        }
        let bytes = &bytes[..bytes.len().min(self.frame - self.unflushed)];
        let written = ready!(Pin::new(&mut self.noise).poll_write(context, bytes))?;
        self.unflushed += written;
        Poll::Ready(Ok(written))
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        ready!(Pin::new(&mut self.noise).poll_flush(context))?;
        self.unflushed = 0;
        Poll::Ready(Ok(()))
    }

    fn poll_close(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.noise).poll_close(context)
    }
}
