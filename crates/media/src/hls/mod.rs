//! HLS playlists (RFC 8216 and its second edition).

mod parse;
mod rewrite;
mod syntax;
mod variables;

pub(crate) use parse::parse;
pub(crate) use rewrite::rewrite;
pub(crate) use variables::{Variables, has_variable};
