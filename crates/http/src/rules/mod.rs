//! HTTP's rules for a shared cache (RFC 9110 and 9111), free of I/O.

pub mod access;
pub mod admission;
pub mod cmcd;
pub mod conditions;
pub mod content;
pub mod cookie;
pub mod credentials;
mod date;
pub mod freshness;
pub mod headers;
pub mod range;
mod reason;

pub use reason::Reason;

/// Headers from lines of `name: value`.
#[cfg(test)]
fn parse_headers(lines: &str) -> http::HeaderMap {
    let pairs = lines.lines().filter_map(|line| line.split_once(": "));
    pairs.map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect()
}
