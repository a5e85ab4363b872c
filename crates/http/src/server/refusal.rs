//! Why a client is turned away, and how it is told.

use http::header::RETRY_AFTER;
use http::{HeaderMap, HeaderValue, Response, StatusCode};

use crate::body::{Body, text_response};
use crate::rules::headers::DECLINED_HEADER;

/// A request's headers. Both leave room for what an agent adds on the way to the ISP node.
const HEADER_BYTES: usize = 32 << 10;
const HEADER_FIELDS: usize = 90;

/// A limit that was passed, with its value.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub(super) enum Refusal {
    #[error("all {0} connections are in use; try again shortly")]
    Full(usize),
    #[error("too many connections from this address; the limit is {0}")]
    AddressFull(usize),
    #[error("too many requests from this address; the limit is {0} a second")]
    TooFast(u32),
    #[error(
        "the request's headers are too large; the limit is {HEADER_FIELDS} fields and {} KiB",
        HEADER_BYTES >> 10
    )]
    Headers,
}

impl Refusal {
    pub fn check_headers(headers: &HeaderMap) -> Result<(), Self> {
        let sizes = headers.iter().map(|(name, value)| name.as_str().len() + value.len());
        let fits = headers.len() <= HEADER_FIELDS && sizes.sum::<usize>() <= HEADER_BYTES;
        fits.then_some(()).ok_or(Self::Headers)
    }

    fn status(self) -> StatusCode {
        match self {
            Self::Full(_) => StatusCode::SERVICE_UNAVAILABLE,
            Self::AddressFull(_) | Self::TooFast(_) => StatusCode::TOO_MANY_REQUESTS,
            Self::Headers => StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE,
        }
    }

    /// The answer to a request. An agent that gets it goes to the origin.
    pub fn response(self) -> Response<Body> {
        let mut response = text_response(self.status(), self);
        response.headers_mut().insert(DECLINED_HEADER, HeaderValue::from_static("limit"));
        if self != Self::Headers {
            response.headers_mut().insert(RETRY_AFTER, 1.into());
        }
        response
    }

    /// The same as bytes, for a connection whose request is not even read.
    pub fn on_the_wire(self) -> Vec<u8> {
        let (response, line) = (self.response(), format!("{self}\n"));
        let mut wire = format!("HTTP/1.1 {}\r\n", response.status()).into_bytes();
        for (name, value) in response.headers() {
            wire.extend([name.as_ref(), &b": "[..], value.as_bytes(), b"\r\n"].concat());
        }
        let end = format!("connection: close\r\ncontent-length: {}\r\n\r\n{line}", line.len());
        wire.extend(end.into_bytes());
        wire
    }
}
