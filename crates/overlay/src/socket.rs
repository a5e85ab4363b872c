//! The TCP connection under a link.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use futures::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_util::compat::{Compat, TokioAsyncReadCompatExt};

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

pub(crate) struct Socket {
    inner: Compat<TcpStream>,
    heard: Arc<LastHeard>,
}

impl Socket {
    pub fn new(stream: TcpStream) -> io::Result<(Self, Arc<LastHeard>)> {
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
        Ok((Self { inner: stream.compat(), heard: heard.clone() }, heard))
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        buffer: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        let read = std::task::ready!(Pin::new(&mut self.inner).poll_read(context, buffer));
        self.heard.at_ms.store(self.heard.since.elapsed().as_millis() as u64, Relaxed);
        Poll::Ready(read)
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.inner).poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_flush(context)
    }

    fn poll_close(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_close(context)
    }
}
