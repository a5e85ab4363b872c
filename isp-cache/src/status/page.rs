//! The page on which the operator sees what Hearth saves, what it cannot share, and which swarms need help.

use std::sync::atomic::Ordering::Relaxed;

use hearth_daemon::page::{Html, Tone};
use hearth_daemon::{html, page};
use hearth_http::body::Body;
use hearth_policy::units::{Rate, Size};
use http::Response;

use super::plot::Periods;
use super::{Sample, Status, Swarm};

const TIERS: [&str; 4] = ["Own router", "Neighbours", "This node", "Origin"];

pub(crate) fn respond(status: &Status) -> Response<Body> {
    let (common, origin_bytes) = (&status.common, status.origin.bytes.load(Relaxed));
    let now = Sample { uptime_seconds: common.uptime_seconds, bytes: common.bytes, origin_bytes };
    let periods = Periods::of(&status.history, now);
    let by_tier = periods.plot("Delivered to players", |period| page::tiers(period.bytes));
    let saving = periods.plot("Fetched from origins, and saved", |period| {
        [("origin", period.origin_bytes), ("saved", period.saved())]
    });
    let saving = html!(
        "{}<ul class=legend><li class=saved>Saved <b>{}</b></li>\
         <li class=origin>Fetched from origins <b>{}</b></li></ul>",
        saving,
        Size(now.saved()),
        Size(origin_bytes)
    );
    let content = [
        figures(status, now),
        page::section("Bytes by tier", html!("{}{}", by_tier, page::legend(TIERS, now.bytes))),
        page::section("Origin traffic saved", saving),
        status.losses.section(),
        page::section("Swarms", swarms(status)),
        status.preload.section().unwrap_or_default(),
        status.steering.section().unwrap_or_default(),
        status.home_https.iter().map(|it| it.section()).collect(),
        status.cluster.iter().map(|cluster| cluster.section()).collect(),
    ];
    page::respond(
        "ISP node",
        common,
        content.into_iter().chain(status.transcoding.section()).collect(),
    )
}

impl Sample {
    /// What players got, less what the origins had to send.
    fn saved(self) -> u64 {
        page::total(self.bytes).saturating_sub(self.origin_bytes)
    }
}

fn figures(status: &Status, now: Sample) -> Html {
    let delivered = page::total(now.bytes);
    let share =
        |part| (page::percent(part, delivered), format!("{} of {}", Size(part), Size(delivered)));
    let (saved, offloaded) = (share(now.saved()), share(now.bytes.local + now.bytes.peer));
    page::figures(&[
        ("Origin traffic saved", saved.0, saved.1),
        ("Served by routers", offloaded.0, offloaded.1),
        ("Routers", status.agents.to_string(), format!("{} sharing", status.sharing_agents)),
        page::cache_figure(&status.common.cache),
    ])
}

fn swarms(status: &Status) -> Html {
    let rate = |bits| html!("{}", Rate::from_bits_per_second(bits));
    let rows = status.swarms.iter().map(|swarm| {
        let part = match swarm.assisting {
            true => Tone::Warn.word("Assisting"),
            false => Tone::Good.word("Peers alone"),
        };
        let (title, peers) = (page::title(&swarm.title), html!("{}", swarm.peers));
        [title, peers, rate(swarm.peer_bps), rate(swarm.theta_bps), against_theta(swarm), part]
    });
    let headings = ["Title", "Peers", "Peer upload", "θ", "Upload against θ", "This node"];
    html!(
        "{}<p class=soft>Assisting {} of {}. Policy {}, θ = {}.</p>",
        page::table(headings, rows, "No router has asked for a title in the last minute."),
        status.swarms_assisted,
        status.swarms_active,
        status.policy,
        status.theta
    )
}

/// The peers' upload as a bar, with θ marked in the middle.
fn against_theta(swarm: &Swarm) -> Html {
    let width = (swarm.peer_bps.saturating_mul(50) / swarm.theta_bps.max(1)).min(100);
    html!(
        "<svg class=bar aria-hidden=true><rect width=100% height=100% />\
         <rect class=peer width={}% height=100% /><rect class=mark x=50% width=2 height=100% /></svg>",
        width
    )
}
