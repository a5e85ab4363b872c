//! Connections to one origin: name look-up, TLS and pooling.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroUsize;
use std::sync::atomic::AtomicUsize;
use std::task::{Context, Poll};
use std::time::Duration;

use futures::future::BoxFuture;
use hearth_http::Failure;
use hearth_http::body::Body;
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::client::legacy::connect::dns::Name;
use hyper_util::rt::{TokioExecutor, TokioTimer};
use lru::LruCache;
use parking_lot::Mutex;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use tokio::sync::OnceCell;

use super::Origin;

/// Short, so that a dead host leaves time to try its mirror.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);

type Pool = Client<HttpsConnector<HttpConnector<Resolver>>, Body>;

/// Redirects to another of the hosts that wait for their player to follow them.
const REMEMBERED_REDIRECTS: NonZeroUsize = NonZeroUsize::new(1024).unwrap();

#[derive(Debug)]
pub(crate) struct Connections {
    /// Made on first use: a router that reaches its ISP node never needs certificates in memory.
    pool: OnceCell<Pool>,
    /// The base URL that answered last.
    pub preferred: AtomicUsize,
    /// The base URL that a redirect named for a key. On Hearth all of them have the same address.
    pub redirected: Mutex<LruCache<blake3::Hash, usize>>,
}

impl Default for Connections {
    fn default() -> Self {
        let redirected = Mutex::new(LruCache::sparse(REMEMBERED_REDIRECTS));
        Self { pool: OnceCell::new(), preferred: 0.into(), redirected }
    }
}

impl Origin {
    pub(crate) async fn pool(&self) -> Result<&Pool, Failure> {
        self.connections.pool.get_or_try_init(|| self.new_pool()).await
    }

    async fn new_pool(&self) -> Result<Pool, Failure> {
        let mut roots = rustls::RootCertStore::empty();
        if self.bases.iter().any(|base| base.scheme() == "https") {
            let system = tokio::task::spawn_blocking(rustls_native_certs::load_native_certs).await;
            roots.add_parsable_certificates(system.into_iter().flat_map(|found| found.certs));
            let extra = self.spec.ca_pem.as_deref().unwrap_or_default();
            roots.add_parsable_certificates(
                CertificateDer::pem_slice_iter(extra.as_bytes()).flatten(),
            );
        }
        let tls = rustls::ClientConfig::builder_with_provider(hearth_http::server::crypto())
            .with_safe_default_protocol_versions()
            .map_err(|error| Failure::Unreachable(error.to_string()))?
            .with_root_certificates(roots)
            .with_no_client_auth();
        let host = self.bases[0].host_str().unwrap_or_default().to_owned();
        let mut tcp =
            HttpConnector::new_with_resolver(Resolver { host, pinned: self.spec.resolve.clone() });
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        tcp.set_connect_timeout(Some(CONNECT_TIMEOUT));
        let connector = HttpsConnectorBuilder::new()
            .with_tls_config(tls)
            .https_or_http()
            .enable_http1()
            .wrap_connector(tcp);
        Ok(Client::builder(TokioExecutor::new())
            .pool_timer(TokioTimer::new())
            .pool_idle_timeout(Duration::from_secs(30))
            .pool_max_idle_per_host(32)
            .build(connector))
    }
}

/// DNS, but for a host whose addresses are pinned because its name leads to Hearth itself.
#[derive(Debug, Clone)]
pub(crate) struct Resolver {
    host: String,
    pinned: Vec<IpAddr>,
}

impl tower_service::Service<Name> for Resolver {
    type Response = std::vec::IntoIter<SocketAddr>;
    type Error = io::Error;
    type Future = BoxFuture<'static, io::Result<Self::Response>>;

    fn poll_ready(&mut self, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, name: Name) -> Self::Future {
        let pinned = self.pinned.iter().filter(|_| name.as_str() == self.host);
        let mut found: Vec<SocketAddr> = pinned.map(|&ip| (ip, 0).into()).collect();
        Box::pin(async move {
            if found.is_empty() {
                found.extend(tokio::net::lookup_host((name.as_str(), 0)).await?);
            }
            Ok(found.into_iter())
        })
    }
}
