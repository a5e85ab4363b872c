//! The operator's rules for one origin, as the ISP node hands them to agents.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

/// One origin. Fields that a release does not know are ignored, and missing ones take their defaults.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct OriginSpec {
    /// Its name in `/v/<name>/`, and the start of its cache keys.
    pub name: String,
    /// Base URLs that serve the same content, in order of preference.
    pub urls: Vec<String>,
    /// Addresses to use for the first URL's host, in place of DNS.
    pub resolve: Vec<IpAddr>,
    /// Host names under which Hearth answers for it.
    pub hosts: Vec<String>,
    /// Query parameters that hold the viewer's token.
    pub token_params: Vec<String>,
    /// The path segment that holds the viewer's token, counted from 1.
    pub token_segment: Option<usize>,
    /// Whether a `*` in `token_params` stands for any text. A node of release 0.1 takes it literally.
    pub wildcards: bool,
    /// A regular expression on the path, whose groups hold the viewer's token.
    pub token_pattern: Option<String>,
    /// Query parameters that are neither part of the key nor credentials. `*` stands for any text.
    pub ignore_params: Vec<String>,
    /// Headers of replies with media that do not decide how it is cached.
    pub ignore_headers: Vec<String>,
    /// Whether the node tells it each viewer's address.
    pub forward_address: bool,
    /// The cookies that hold the viewer's token. With none named, any cookie may.
    pub token_cookies: Vec<String>,
    /// Request headers that hold the viewer's token, beside `Authorization`.
    pub token_headers: Vec<String>,
    /// Whether a verdict on a token covers the object's whole folder.
    pub token_covers_folder: bool,
    /// How long a verdict on a token is kept.
    pub token_ttl_ms: u64,
    /// Paths that hold any of these are never cached.
    pub private_paths: Vec<String>,
    /// Web origins whose pages may read it; `*` is any.
    pub cors: Vec<String>,
    /// Whether a redirect to an unconfigured host is handed to the player. It is never followed.
    pub pass_redirects: bool,
    /// Freshness of media for which the origin states none.
    pub segment_ttl_ms: u64,
    /// The same for the segments of a live stream, whose names an encoder may use again.
    pub live_segment_ttl_ms: u64,
    /// The same for manifests that do not change.
    pub manifest_ttl_ms: u64,
    /// The same for live manifests.
    pub live_manifest_ttl_ms: u64,
    /// How long stale content is served while the origin fails, where it states nothing.
    pub stale_if_error_ms: u64,
    /// How long the origin may be silent.
    pub timeout_ms: u64,
    /// Certificates in PEM to trust for it, beside the system's.
    pub ca_pem: Option<String>,
    /// Whether its video may be placed on routers whose homes have not watched it.
    pub preload: bool,
}

impl OriginSpec {
    /// Whether its URLs hold tokens, which are left out of the cache key.
    pub fn has_url_tokens(&self) -> bool {
        !self.token_params.is_empty() || self.has_path_tokens()
    }

    /// Whether its paths do.
    pub fn has_path_tokens(&self) -> bool {
        self.token_segment.is_some() || self.token_pattern.is_some()
    }

    /// Whether `ignore_headers` names this header.
    pub fn ignores_header(&self, name: &str) -> bool {
        self.ignore_headers.iter().any(|ignored| ignored.eq_ignore_ascii_case(name))
    }
}

impl Default for OriginSpec {
    fn default() -> Self {
        Self {
            name: String::new(),
            urls: Vec::new(),
            resolve: Vec::new(),
            hosts: Vec::new(),
            token_params: Vec::new(),
            token_segment: None,
            wildcards: false,
            token_pattern: None,
            ignore_params: Vec::new(),
            ignore_headers: Vec::new(),
            forward_address: false,
            token_cookies: Vec::new(),
            token_headers: Vec::new(),
            token_covers_folder: false,
            token_ttl_ms: 10_000,
            private_paths: Vec::new(),
            cors: vec!["*".to_owned()],
            pass_redirects: false,
            segment_ttl_ms: 3_600_000,
            live_segment_ttl_ms: 30_000,
            manifest_ttl_ms: 30_000,
            live_manifest_ttl_ms: 250,
            stale_if_error_ms: 0,
            timeout_ms: 15_000,
            ca_pem: None,
            preload: false,
        }
    }
}
