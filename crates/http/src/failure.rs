//! Why a request could not be served.

use http::StatusCode;

/// Who failed, and how. No variant holds a URL, so all may be logged.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Failure {
    /// No connection, or it broke before an answer.
    #[error("the origin cannot be reached: {0}")]
    Unreachable(String),
    /// No answer in time.
    #[error("the origin did not answer in time")]
    Timeout,
    /// The body ended early.
    #[error("the origin cut the body short")]
    Truncated,
    /// An error status where bytes were expected.
    #[error("the origin answered {0}")]
    Status(StatusCode),
    /// An answer that breaks HTTP or a limit.
    #[error("the origin sent {0}")]
    BadReply(&'static str),
    /// A redirect out of the configured origins.
    #[error(
        "the origin redirects to a host that is not configured; add it to `mirrors`, or set `pass_redirects`"
    )]
    ForeignRedirect,
    /// Another version took the place of the one being served.
    #[error("the object changed at the origin while it was being read")]
    Changed,
    /// This daemon's buffers are all in use.
    #[error("too many downloads at once; try again shortly")]
    Overloaded,
}

impl Failure {
    /// The status that tells a player.
    pub fn status(&self) -> StatusCode {
        match self {
            Self::Timeout => StatusCode::GATEWAY_TIMEOUT,
            Self::Overloaded => StatusCode::SERVICE_UNAVAILABLE,
            _ => StatusCode::BAD_GATEWAY,
        }
    }

    /// Whether asking for the rest of the same version again may help.
    pub fn is_worth_retrying(&self) -> bool {
        matches!(self, Self::Unreachable(_) | Self::Truncated)
    }
}
