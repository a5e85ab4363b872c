//! One HTTP connection, which keeps its permit told of what it is doing.

use std::convert::Infallible;
use std::io::{self, IoSlice};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use futures::future::{Either, FutureExt, ready};
use http::{Request, Response};
use hyper::body::{Frame, Incoming, SizeHint};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::time::{Sleep, sleep, timeout};

use super::limiter::{Activity, Permit};
use super::socket::STALLED_TIMEOUT;
use super::{IDLE_TIMEOUT, Refusal};
use crate::Failure;
use crate::body::Body;
use crate::tasks::Tasks;

/// Bounds what is read of a request's head, and what is buffered for a slow reader.
const CONNECTION_BUFFER: usize = 64 << 10;

/// Closing with input unread resets the connection, which can cost the client its refusal.
const LINGER: Duration = Duration::from_millis(100);
const LINGER_BYTES: u64 = 4 << 20;

struct Watch {
    permit: Permit,
    answering: AtomicBool,
    stalled: AtomicBool,
}

impl Watch {
    fn set(&self, flag: &AtomicBool, value: bool) {
        flag.store(value, Relaxed);
        self.permit.note(match (self.stalled.load(Relaxed), self.answering.load(Relaxed)) {
            (true, _) => Activity::Stalled,
            (false, true) => Activity::Busy,
            (false, false) => Activity::Idle,
        });
    }
}

/// Serves a connection until it ends or loses its permit. On shutdown it finishes the response under way.
pub(super) async fn serve<F>(
    tasks: &Tasks,
    permit: Permit,
    mut stream: impl AsyncRead + AsyncWrite + Unpin,
    handler: impl Fn(Request<Incoming>) -> F,
) where
    F: Future<Output = Response<Body>>,
{
    let watch = Arc::new(Watch { permit, answering: false.into(), stalled: false.into() });
    let service = hyper::service::service_fn(|request: Request<Incoming>| {
        watch.set(&watch.answering, true);
        let allowed = watch.permit.count_request().and(Refusal::check_headers(request.headers()));
        let response = match allowed {
            Ok(()) => Either::Left(handler(request)),
            Err(refusal) => Either::Right(ready(refusal.response())),
        };
        let watch = watch.clone();
        response.map(|response| Ok::<_, Infallible>(response.map(|body| Answer { body, watch })))
    });
    let mut builder = hyper::server::conn::http1::Builder::new();
    builder
        .timer(TokioTimer::new())
        .header_read_timeout(IDLE_TIMEOUT)
        .max_buf_size(CONNECTION_BUFFER)
        // Otherwise a slice in memory is copied whole for each stream of a link.
        .writev(true);
    let outcome = {
        let watched = Watched { stream: &mut stream, watch: watch.clone(), cut_off: None };
        let mut connection = pin!(builder.serve_connection(TokioIo::new(watched), service));
        let served = async {
            tokio::select! {
                biased;
                outcome = connection.as_mut() => outcome,
                () = tasks.draining() => {
                    connection.as_mut().graceful_shutdown();
                    connection.await
                }
            }
        };
        tokio::select! {
            biased;
            outcome = served => outcome,
            () = watch.permit.evicted() => Ok(()),
        }
    };
    if outcome.is_err_and(|error| error.is_parse()) {
        close_with(stream, &[]).await;
    }
}

/// Writes `message`, and closes in a way that lets it arrive.
pub(super) async fn close_with(mut stream: impl AsyncRead + AsyncWrite + Unpin, message: &[u8]) {
    let parting = async {
        stream.write_all(message).await?;
        stream.shutdown().await?;
        tokio::io::copy(&mut stream.take(LINGER_BYTES), &mut tokio::io::sink()).await
    };
    let _ = timeout(LINGER, parting).await;
}

/// A response's body. The connection is idle again once it is dropped.
struct Answer {
    body: Body,
    watch: Arc<Watch>,
}

impl hyper::body::Body for Answer {
    type Data = Bytes;
    type Error = Failure;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context,
    ) -> Poll<Option<Result<Frame<Bytes>, Failure>>> {
        Pin::new(&mut self.body).poll_frame(context)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

impl Drop for Answer {
    fn drop(&mut self) {
        self.watch.set(&self.watch.answering, false);
    }
}

/// A stream that notices when its reader stalls, and in the end gives up on it.
struct Watched<S> {
    stream: S,
    watch: Arc<Watch>,
    cut_off: Option<Pin<Box<Sleep>>>,
}

impl<S> Watched<S> {
    fn wrote(
        &mut self,
        context: &mut Context,
        outcome: Poll<io::Result<usize>>,
    ) -> Poll<io::Result<usize>> {
        if outcome.is_ready() {
            self.cut_off = None;
            self.watch.set(&self.watch.stalled, false);
            return outcome;
        }
        let cut_off = self.cut_off.get_or_insert_with(|| {
            self.watch.set(&self.watch.stalled, true);
            Box::pin(sleep(STALLED_TIMEOUT))
        });
        cut_off.as_mut().poll(context).map(|()| Err(io::ErrorKind::TimedOut.into()))
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Watched<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(context, buffer)
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Watched<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let outcome = Pin::new(&mut self.stream).poll_write(context, bytes);
        self.wrote(context, outcome)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        parts: &[IoSlice],
    ) -> Poll<io::Result<usize>> {
        let outcome = Pin::new(&mut self.stream).poll_write_vectored(context, parts);
        self.wrote(context, outcome)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
