//! A player's socket, and how much the kernel may hold unsent for it.
//!
//! Left alone the kernel takes megabytes for each slow reader. Held to little, a quick reader
//! costs a wake-up for every 64 KiB. So a few of the quick ones get more.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// A paused player is cut off after this long; it resumes with a range request.
pub(super) const STALLED_TIMEOUT: Duration = Duration::from_secs(300);

const UNSENT_BYTES: u32 = 128 << 10;
const UNSENT_BYTES_IF_QUICK: u32 = 1 << 20;

/// A reader is quick once it has made room within the first, until it takes longer than the second.
const QUICK_WAIT: Duration = Duration::from_millis(10);
const SLOW_WAIT: Duration = Duration::from_millis(250);

/// The places for quick readers among this many connections. A router has none.
pub(super) fn large_buffers(connections: usize) -> Arc<Semaphore> {
    Arc::new(Semaphore::new(connections / 1024 * 16))
}

pub(super) struct PlayerSocket {
    stream: TcpStream,
    large_buffers: Arc<Semaphore>,
    large_buffer: Option<OwnedSemaphorePermit>,
    full_since: Option<Instant>,
}

impl PlayerSocket {
    pub fn new(stream: TcpStream, large_buffers: Arc<Semaphore>) -> Self {
        let _ = stream.set_nodelay(true);
        let _ = SockRef::from(&stream).set_tcp_user_timeout(Some(STALLED_TIMEOUT));
        let socket = Self { stream, large_buffers, large_buffer: None, full_since: None };
        socket.limit_unsent();
        socket
    }

    fn limit_unsent(&self) {
        let bytes = if self.large_buffer.is_some() { UNSENT_BYTES_IF_QUICK } else { UNSENT_BYTES };
        let _ = SockRef::from(&self.stream).set_tcp_notsent_lowat(bytes);
    }

    fn note_wait(&mut self, wait: Duration) {
        match self.large_buffer {
            Some(_) if wait > SLOW_WAIT => self.large_buffer = None,
            None if wait < QUICK_WAIT && self.large_buffers.available_permits() > 0 => {
                self.large_buffer = self.large_buffers.clone().try_acquire_owned().ok();
            }
            _ => return,
        }
        self.limit_unsent();
    }

    fn wrote<T>(&mut self, outcome: Poll<T>) -> Poll<T> {
        if outcome.is_pending() {
            self.full_since.get_or_insert_with(Instant::now);
        } else if let Some(since) = self.full_since.take() {
            self.note_wait(since.elapsed());
        }
        outcome
    }
}

impl AsyncRead for PlayerSocket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(context, buffer)
    }
}

impl AsyncWrite for PlayerSocket {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        parts: &[IoSlice],
    ) -> Poll<io::Result<usize>> {
        let outcome = Pin::new(&mut self.stream).poll_write_vectored(context, parts);
        self.wrote(outcome)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}

#[cfg(test)]
mod tests {
    use tokio::net::TcpListener;

    use super::*;

    #[tokio::test]
    async fn only_as_many_quick_readers_get_more_as_there_are_lanes() {
        let (listener, large_buffers) =
            (TcpListener::bind("127.0.0.1:0").await.unwrap(), Arc::new(Semaphore::new(1)));
        let connect = async || {
            let stream = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
            PlayerSocket::new(stream, large_buffers.clone())
        };
        let mut sockets = [connect().await, connect().await];
        let (quick, middling, slow) = (Duration::ZERO, 2 * QUICK_WAIT, 2 * SLOW_WAIT);
        for (reader, wait, expected_kib) in [
            (0, middling, [128, 128]),
            (0, quick, [1024, 128]),
            (1, quick, [1024, 128]),
            (0, middling, [1024, 128]),
            (0, slow, [128, 128]),
            (1, quick, [128, 1024]),
        ] {
            sockets[reader].note_wait(wait);
            let limit = |it: &PlayerSocket| SockRef::from(&it.stream).tcp_notsent_lowat().unwrap();
            assert_eq!(sockets.each_ref().map(|it| limit(it) >> 10), expected_kib);
        }
    }
}
