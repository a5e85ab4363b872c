//! The ways in which an operator may name an object.

use hearth_origin::{Origins, Target};

pub(crate) const UNKNOWN: &str =
    "that is at no configured origin; give the origin's URL, or /v/<origin>/<path>";

/// Reads a URL at an origin or at Hearth, a `/v/` path, or a key as the status shows it.
pub(crate) fn target_named(origins: &Origins, address: &str) -> Option<Target> {
    match address.parse::<url::Url>() {
        Ok(url) => origins.target_of(&url).or_else(|| {
            origins
                .route(url.host_str(), &url[url::Position::BeforePath..url::Position::AfterQuery])
                .ok()
        }),
        Err(_) if address.starts_with('/') => origins.route(None, address).ok(),
        Err(_) => origins.route(None, &format!("/v/{address}")).ok(),
    }
}
