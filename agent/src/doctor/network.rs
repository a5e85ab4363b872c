//! Checks of the ISP link, of whether neighbours can connect, and of the clock.

use std::io::{self, ErrorKind};
use std::time::{Duration, Instant};

use hearth_daemon::page::duration;
use hearth_http::clock::system_ms;
use hearth_overlay::Keypair;
use hearth_overlay::address::IspAddress;
use hearth_overlay::frame::{self, MAX_FROM_ISP};
use hearth_overlay::link::{Endpoint, Protocol};
use hearth_overlay::message::{Hello, ToAgent, ToTracker};
use serde_json::Value;
use tokio::time::timeout;

use super::Finding;
use crate::config::{Config, Upload};

/// For the welcome, once the link is up.
const ISP_TIMEOUT: Duration = Duration::from_secs(6);

/// More than NTP or the way to the ISP could explain.
const CLOCK_TOLERANCE_MS: u64 = 120_000;

/// The start of 2025, before Hearth existed.
const SURELY_PAST_MS: i64 = 1_735_689_600_000;

/// Greets each node. One that fails is only a warning while another answers.
pub(super) async fn isp_nodes(config: &Config, isp_ahead_ms: &mut Option<i64>) -> Vec<Finding> {
    let nodes = &config.file.isp.0;
    if nodes.is_empty() {
        return vec![Finding::failure("no address is set", "ask your ISP for it, and set `isp`")];
    }
    let visits = futures::future::join_all(nodes.iter().map(|node| visit(config, node))).await;
    *isp_ahead_ms = visits.iter().find_map(|visit| Some(visit.as_ref().ok()?.ahead_ms));
    let trouble = if isp_ahead_ms.is_some() { Finding::Warning } else { Finding::Failure };
    let finding = |(node, visit)| match visit {
        Ok(Welcome { origins: 0, .. }) => {
            Finding::warning(format!("{node} has no origins"), "ask your ISP to add some")
        }
        Ok(Welcome { origins, took, .. }) => Finding::fine(format!(
            "{node} answered in {} ms; origins: {origins}",
            Duration::as_millis(&took)
        )),
        Err((found, mend)) => trouble(format!("{node}: {found}"), String::from(mend)),
    };
    nodes.iter().zip(visits).map(finding).collect()
}

struct Welcome {
    took: Duration,
    origins: usize,
    /// How far the node's clock is ahead of this one.
    ahead_ms: i64,
}

/// The node's welcome, or what went wrong and the mend.
async fn visit(config: &Config, node: &IspAddress) -> Result<Welcome, (String, &'static str)> {
    let no_address = |error| (format!("{error}"), "check the name in `isp`, and the router's DNS");
    node.resolve().await.map_err(no_address)?;
    let began = Instant::now();
    match greet(config, node).await {
        Ok(ToAgent::Welcome { unix_ms, settings, .. }) => Ok(Welcome {
            took: began.elapsed(),
            origins: settings.origins.len(),
            ahead_ms: unix_ms.saturating_sub(system_ms()),
        }),
        Ok(ToAgent::Refused { reason }) => Err((
            format!("refused: {reason}"),
            "send that reason to your ISP; a VPN must not carry the traffic to this node",
        )),
        Ok(_) => Err(("it sent no welcome".to_owned(), "upgrade the agent")),
        Err(error) => Err((error.to_string(), mend_for(&error))),
    }
}

async fn greet(config: &Config, node: &IspAddress) -> io::Result<ToAgent> {
    // Under the agent's own identity this would end the agent's session.
    let endpoint = Endpoint::new(&Keypair::generate_ed25519(), &config.listen_addresses())?;
    let (link, _open) = crate::isp::dial(&endpoint, node).await?;
    timeout(ISP_TIMEOUT, async {
        let mut stream = link.open(Protocol::Control).await?;
        let version = env!("CARGO_PKG_VERSION").to_owned();
        let hello = Hello { version, purged_through_ms: i64::MAX, ..Hello::default() };
        frame::send(&mut stream, &ToTracker::Hello(hello)).await?;
        loop {
            if let Some(message) = frame::receive(&mut stream, MAX_FROM_ISP).await? {
                return Ok(message);
            }
        }
    })
    .await?
}

fn mend_for(error: &io::Error) -> &'static str {
    match error.kind() {
        ErrorKind::ConnectionRefused => "check the port in `isp`; if it is right, the node is down",
        ErrorKind::TimedOut | ErrorKind::HostUnreachable | ErrorKind::NetworkUnreachable => {
            "check that the router is online, and the address and port in `isp`"
        }
        ErrorKind::AddrNotAvailable => "set `listen` to an address that this router has",
        _ => "compare `isp` with the address from your ISP, including the id after /p2p/",
    }
}

pub(super) fn reachability(config: &Config, status: Option<&Value>) -> Finding {
    if config.file.upload == Upload::Off {
        return Finding::fine("not needed while sharing is off");
    }
    let reachable = status.and_then(|status| status["sharing"]["reachable"].as_bool());
    match (config.listen_addresses().first().map(|address| address.port()), reachable) {
        (None, _) => Finding::warning("`listen` is empty", "set it to /ip4/0.0.0.0/tcp/4402"),
        (_, Some(true)) => Finding::fine("the ISP node has connected back, so neighbours can too"),
        (Some(port), Some(false)) => Finding::warning(
            format!(
                "TCP port {port} is closed from outside, so only reachable neighbours are served"
            ),
            "open it in the firewall, forward it on any modem in front, then restart the agent; \
             behind carrier NAT, add /ip6/YOUR-ADDRESS/tcp/PORT to `listen`",
        ),
        (_, None) => Finding::warning(
            "not known until the agent is connected to the ISP node",
            "mend the above, then run this again",
        ),
    }
}

pub(super) fn clock(now_ms: i64, isp_ahead_ms: Option<i64>) -> Finding {
    let wrong = |how: String| {
        Finding::warning(
            format!(
                "{how}. The cache goes by the ISP's time, but HTTPS origins fail if the node is down"
            ),
            "switch NTP on; on OpenWrt, run `service sysntpd restart`",
        )
    };
    match isp_ahead_ms {
        Some(ahead) if ahead.unsigned_abs() <= CLOCK_TOLERANCE_MS => {
            Finding::fine("agrees with the ISP node's")
        }
        Some(ahead) => {
            let direction = if ahead > 0 { "behind" } else { "ahead of" };
            wrong(format!("{} {direction} the ISP node's", duration(ahead.unsigned_abs() / 1000)))
        }
        None if now_ms < SURELY_PAST_MS => wrong("has not been set".to_owned()),
        None => Finding::fine("is plausible; there is no ISP node to compare it with"),
    }
}
