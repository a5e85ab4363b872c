//! How a command such as `purge` or `doctor` talks to its running daemon.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use bytes::Bytes;
use http::header::HOST;
use http::{HeaderValue, Request};
use http_body_util::{BodyExt, Full, Limited};
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;

/// Far more than any status.
const MAX_ANSWER: usize = 4 << 20;

/// Sends `request` to the daemon that listens on `address`. Any answer but a success is an error.
pub async fn ask(
    mut address: SocketAddr,
    mut request: Request<Bytes>,
    limit: Duration,
) -> anyhow::Result<Bytes> {
    if address.ip().is_unspecified() {
        address.set_ip(match address {
            SocketAddr::V4(_) => Ipv4Addr::LOCALHOST.into(),
            SocketAddr::V6(_) => Ipv6Addr::LOCALHOST.into(),
        });
    }
    request.headers_mut().insert(HOST, HeaderValue::try_from(address.to_string())?);
    let exchange = async {
        let socket = TcpStream::connect(address).await;
        let socket = socket.with_context(|| format!("nothing answers at {address}"))?;
        let (mut sender, connection) =
            hyper::client::conn::http1::handshake(TokioIo::new(socket)).await?;
        tokio::spawn(connection);
        let response = sender.send_request(request.map(Full::new)).await;
        let (head, body) = response.with_context(|| format!("no HTTP at {address}"))?.into_parts();
        let body = Limited::new(body, MAX_ANSWER).collect().await;
        let body = body.map_err(|error| anyhow!(error))?.to_bytes();
        let text = String::from_utf8_lossy(&body);
        ensure!(head.status.is_success(), "{}: {:.200}", head.status, text.trim());
        Ok(body)
    };
    let outcome = tokio::time::timeout(limit, exchange).await;
    outcome.map_err(|_| anyhow!("{address} did not answer in {} s", limit.as_secs()))?
}
