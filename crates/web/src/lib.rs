//! The paths of release 0.1, for programs written against it.
//!
//! The code is in `hearth-http`, `hearth-origin`, `hearth-cache`, `hearth-gateway` and `hearth-daemon`.
#![doc(hidden)]

pub use hearth_daemon::{config, control, html, page};
pub use hearth_http::{Failure, body, clock};
pub use hearth_origin::{catalog, node as isp_client};

pub mod cache {
    pub use hearth_cache::{
        Cache, Counters, Described, Feed, Fill, Located, Neighbours, Object, Playback, Profile,
        Request, Shared, Swarm, Waiting, slice_of, slice_start,
    };
}

pub mod daemon {
    pub use hearth_daemon::process::{
        LogLevel, Order, Signals, block_on, exit_code, start_logging,
    };
    pub use hearth_http::tasks::{Tasks, blocking};
}

pub mod gateway {
    pub use hearth_gateway::{Audience, Gateway, Viewings};
    pub use hearth_http::rules::headers::authority_of;
}

pub mod origin {
    pub use hearth_origin::{
        Origin, OriginClient, OriginTraffic, Origins, RouteError, Target, parse_base,
    };
}

pub mod rules {
    pub use hearth_http::rules::{conditions, cookie, headers, range};

    pub mod freshness {
        pub use hearth_http::compat::judge;
        pub use hearth_http::rules::freshness::{
            Defaults, Directives, Freshness, age_ms, has_validator, same_version, version_of,
        };
    }
}

pub mod server {
    pub use hearth_daemon::ports::PlayerPorts;
    pub use hearth_http::server::{
        Client, ConnectionLimiter as Door, Limits, Tls, accept, listen, listen_on_all, serve,
        serve_connection,
    };
}

pub mod status {
    pub use hearth_daemon::status::{
        CacheStatus, CommonStatus, Snapshot, health, is_local_name, respond,
    };
    pub use hearth_http::metrics::Metrics;
    pub use hearth_policy::tier::{ByTier, Tally, Tier};
}

pub mod upstream {
    pub use hearth_cache::Upstream;
    pub use hearth_http::rules::headers::DECLINED_HEADER;
    pub use hearth_origin::{
        Answerer, Description, OBJECT_HEADER, Outbound, Reply, VERSION_HEADER, forbids_transform,
    };
}
