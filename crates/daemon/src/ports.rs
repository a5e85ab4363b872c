//! The ports that players reach.

use hearth_http::body::Body;
use hearth_http::server::{Client, ConnectionLimiter, Limits, Tls, listen};
use hearth_http::tasks::Tasks;
use http::{Request, Response};
use hyper::body::Incoming;
use tokio::net::TcpListener;

use crate::config::{HttpAddress, OneOrMany};

/// The `http` and `https` ports, bound before anything slow is started.
pub struct PlayerPorts(Vec<(TcpListener, Option<Tls>)>);

impl PlayerPorts {
    /// Binds them all.
    pub fn bind(
        http: &OneOrMany<HttpAddress>,
        https: &OneOrMany<HttpAddress>,
        tls: Option<Tls>,
    ) -> anyhow::Result<Self> {
        let plain = http.0.iter().map(|address| Ok((listen("http", address.0)?, None)));
        let secure = https.0.iter().map(|address| Ok((listen("https", address.0)?, tls.clone())));
        plain.chain(secure).collect::<anyhow::Result<_>>().map(Self)
    }

    /// Serves each as [`hearth_http::server::serve`] does. The limits are for all of them together.
    pub fn serve<H, F>(self, tasks: &Tasks, limits: impl Into<Limits>, handler: H)
    where
        H: Fn(Request<Incoming>, Client) -> F + Clone + Send + Sync + 'static,
        F: Future<Output = Response<Body>> + Send + 'static,
    {
        let limiter = ConnectionLimiter::new(limits);
        for (listener, tls) in self.0 {
            limiter.accept_on(tasks, listener, tls, handler.clone());
        }
    }
}
