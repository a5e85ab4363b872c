//! The agent's upstream: the ISP's cache over the overlay, and the origins when that is down.

use std::time::Duration;

use async_trait::async_trait;
use hearth_overlay::link::Protocol;
use hearth_web::upstream::{Answerer, DECLINED_HEADER, Description, Outbound, Reply, Upstream};
use hearth_web::{Failure, body};
use http::header::{CONNECTION, HOST, TRANSFER_ENCODING};
use http::{HeaderValue, Request};
use hyper_util::rt::TokioIo;
use tokio::time::timeout;

use super::Isp;

/// How long to wait for a free stream on the link before going to the origin.
const OPEN_PATIENCE: Duration = Duration::from_secs(2);

/// Bounds a reply's headers, and what is read ahead of a slow player.
const READ_BUFFER: usize = 64 << 10;

/// Why the ISP's cache gave no reply.
pub(crate) enum NoReply {
    /// It never saw the request.
    NotSent,
    /// It may have passed the request on.
    Lost,
}

#[async_trait]
impl Upstream for Isp {
    async fn send(&self, mut request: Outbound) -> Result<Reply, Failure> {
        match self.fetch(&mut request).await {
            Ok(reply) => Ok(reply),
            Err(NoReply::Lost)
                if !matches!(request.method, http::Method::GET | http::Method::HEAD) =>
            {
                Err(Failure::Unreachable("the ISP node broke off".into()))
            }
            Err(_) => self.origins.send(request).await,
        }
    }
}

impl Isp {
    /// Asks the ISP's cache, and nobody else.
    pub async fn fetch(&self, outbound: &mut Outbound) -> Result<Reply, NoReply> {
        let link = self.link().ok_or(NoReply::NotSent)?;
        let uri = outbound.target.local_path().parse().map_err(|_| NoReply::NotSent)?;
        let stream =
            timeout(OPEN_PATIENCE, link.open(Protocol::Http)).await.ok().and_then(Result::ok);
        let stream = TokioIo::new(stream.ok_or(NoReply::NotSent)?);
        let handshake = hyper::client::conn::http1::Builder::new()
            .max_buf_size(READ_BUFFER)
            .handshake(stream)
            .await;
        let (mut sender, connection) = handshake.map_err(|_| NoReply::NotSent)?;
        tokio::spawn(connection);

        let mut request = Request::new(outbound.body.take().unwrap_or_default());
        (*request.method_mut(), *request.uri_mut()) = (outbound.method.clone(), uri);
        *request.headers_mut() = outbound.headers.clone();
        request.headers_mut().insert(HOST, HeaderValue::from_static("isp.invalid"));
        // The node gives up on the origin first, and says why. A dead node ends the link sooner still.
        let spec = &outbound.target.origin.spec;
        let patience =
            Duration::from_millis(spec.timeout_ms.saturating_mul(spec.urls.len() as u64 + 2));
        let response =
            timeout(patience, sender.send_request(request)).await.ok().and_then(Result::ok);
        let response =
            response.filter(|response| !response.headers().contains_key(DECLINED_HEADER));
        let (mut parts, incoming) = response.ok_or(NoReply::Lost)?.into_parts();
        parts.headers.remove(CONNECTION);
        parts.headers.remove(TRANSFER_ENCODING);
        let from = Answerer::Isp(Description::take_from(&mut parts.headers));
        Ok(Reply {
            status: parts.status,
            headers: parts.headers,
            body: body::received(incoming, patience, |_| ()),
            from,
        })
    }
}
