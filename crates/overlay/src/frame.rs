//! Messages on a stream: a 32-bit big-endian length, then CBOR with named fields.

use std::io;

use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

/// The largest message from an agent: a full batch of slice ids, or a request with large headers.
pub const MAX_FROM_AGENT: usize = 128 << 10;

/// The largest message from the ISP node: the settings, with some hundred origins.
pub const MAX_FROM_ISP: usize = 1 << 20;

/// Writes one message and flushes it.
pub async fn send(
    stream: &mut (impl AsyncWrite + Unpin),
    message: &impl Serialize,
) -> io::Result<()> {
    // Room for the answer to a look-up.
    let mut frame = Vec::with_capacity(1000);
    frame.extend([0; 4]);
    ciborium::into_writer(message, &mut frame).map_err(io::Error::other)?;
    let length = (frame.len() - 4) as u32;
    frame[..4].copy_from_slice(&length.to_be_bytes());
    stream.write_all(&frame).await?;
    stream.flush().await
}

/// Reads one message of at most `limit` bytes; `None` if it is of a kind that this release does
/// not know. Not safe to cancel.
pub async fn receive<T: DeserializeOwned>(
    stream: &mut (impl AsyncRead + Unpin),
    limit: usize,
) -> io::Result<Option<T>> {
    read(stream, limit).await.map(|frame| decode(&frame))
}

/// The first half of [`receive`], for a caller that needs the message's size.
pub async fn read(stream: &mut (impl AsyncRead + Unpin), limit: usize) -> io::Result<Vec<u8>> {
    let length = stream.read_u32().await? as usize;
    if length > limit {
        let reason = format!("a message of {length} bytes is over the limit of {limit}");
        return Err(io::Error::new(io::ErrorKind::InvalidData, reason));
    }
    let mut frame = vec![0; length];
    stream.read_exact(&mut frame).await?;
    Ok(frame)
}

/// The second half of [`receive`].
pub fn decode<T: DeserializeOwned>(frame: &[u8]) -> Option<T> {
    ciborium::de::from_reader_with_recursion_limit(frame, 16).ok()
}
