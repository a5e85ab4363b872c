//! The one body type of requests and responses.

use std::time::Duration;

use bytes::Bytes;
use futures::{Stream, TryStreamExt};
use http::header::{CACHE_CONTROL, CONTENT_TYPE, X_CONTENT_TYPE_OPTIONS};
use http::{HeaderValue, Response, StatusCode};
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Full, StreamBody};
use hyper::body::{Frame, Incoming};

use crate::Failure;

/// A stream of bytes that may fail.
pub type Body = UnsyncBoxBody<Bytes, Failure>;

/// A body held in memory.
pub fn full(bytes: impl Into<Bytes>) -> Body {
    Full::new(bytes.into()).map_err(|never| match never {}).boxed_unsync()
}

/// A body of the chunks of `stream`.
pub fn streamed(stream: impl Stream<Item = Result<Bytes, Failure>> + Send + 'static) -> Body {
    StreamBody::new(stream.map_ok(Frame::data)).boxed_unsync()
}

/// A body off the network, which fails if it is silent for `limit`. `count` sees each chunk's size.
pub fn received(body: Incoming, limit: Duration, count: impl Fn(usize) + Send + 'static) -> Body {
    let body = body.map_err(|_| Failure::Truncated).boxed_unsync();
    let chunks = futures::stream::try_unfold(body, move |mut body| async move {
        let chunk = tokio::time::timeout(limit, next_chunk(&mut body))
            .await
            .map_err(|_| Failure::Timeout)??;
        Ok(chunk.map(|chunk| (chunk, body)))
    });
    streamed(chunks.inspect_ok(move |chunk| count(chunk.len())))
}

/// `first`, then `rest`.
pub fn prepended(first: Bytes, rest: Body) -> Body {
    use futures::StreamExt;
    streamed(futures::stream::iter([Ok(first)]).chain(rest.into_data_stream()))
}

/// The next chunk that is not empty; `None` at the end.
pub async fn next_chunk(body: &mut Body) -> Result<Option<Bytes>, Failure> {
    while let Some(frame) = body.frame().await {
        if let Ok(chunk) = frame?.into_data()
            && !chunk.is_empty()
        {
            return Ok(Some(chunk));
        }
    }
    Ok(None)
}

/// Reads onto `buffer` until `enough` says so or the body ends, and tells whether it ended.
pub async fn read_until(
    body: &mut Body,
    buffer: &mut Vec<u8>,
    enough: impl Fn(&[u8]) -> bool,
) -> Result<bool, Failure> {
    while !enough(buffer) {
        let Some(chunk) = next_chunk(body).await? else { return Ok(true) };
        buffer.extend_from_slice(&chunk);
    }
    Ok(false)
}

/// A response of Hearth's own, which nobody should cache.
pub fn own_response(
    status: StatusCode,
    content_type: &'static str,
    body: impl Into<Bytes>,
) -> Response<Body> {
    let mut response = Response::new(full(body));
    *response.status_mut() = status;
    let headers = response.headers_mut();
    headers.insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    headers.insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    response
}

/// One line of plain text.
pub fn text_response(status: StatusCode, line: impl std::fmt::Display) -> Response<Body> {
    own_response(status, "text/plain; charset=utf-8", format!("{line}\n"))
}
