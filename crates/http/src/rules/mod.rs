//! HTTP's rules for a shared cache (RFC 9110 and 9111), free of I/O.

pub mod conditions;
pub mod cookie;
pub mod freshness;
pub mod headers;
pub mod range;
