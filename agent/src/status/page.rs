//! The page on which the router's owner sees what was watched and what was given.

use hearth_daemon::page::{Html, Tone};
use hearth_daemon::{html, page};
use hearth_http::body::Body;
use hearth_policy::units::{Rate, Size};
use http::Response;

use super::{Sharing, SharingState, Status};
use crate::certificate::{State, date};

const TIERS: [&str; 4] = ["This router", "Neighbours", "ISP", "Origin"];

pub(super) fn respond(status: &Status) -> Response<Body> {
    let bytes = status.common.bytes;
    let sources = html!("{}{}", page::tier_bar(bytes), page::legend(TIERS, bytes));
    let content = [
        sharing_notice(&status.sharing),
        status.preload.notice(),
        isp_notice(status),
        https_notice(status),
        status.missing_disk.as_deref().map(disk_notice).unwrap_or_default(),
        figures(status),
        page::section("Where the video came from", sources),
        page::section("Watched lately", watched(status)),
        page::section("Play through this router", origins(status)),
    ];
    page::respond("router", &status.common, Html::from_iter(content))
}

fn sharing_notice(sharing: &Sharing) -> Html {
    let limit = Rate::from_bits_per_second(sharing.limit_bps);
    let unreachable = match sharing.reachable {
        Some(false) => {
            " They cannot connect to this router, so it calls those that can be reached."
        }
        _ => "",
    };
    match sharing.state {
        SharingState::On => {
            Tone::Good.notice("Sharing.", format!("Neighbours get up to {limit}.{unreachable}"))
        }
        SharingState::Yielding => Tone::Warn.notice("Holding back.", sharing.reason),
        SharingState::Off => Tone::Plain.notice("Not sharing.", sharing.reason),
        SharingState::NoIsp
        | SharingState::NoCache
        | SharingState::QuotaSpent
        | SharingState::QuotaUnsaved => Tone::Warn.notice("Not sharing.", sharing.reason),
    }
}

fn isp_notice(status: &Status) -> Html {
    let Some(error) = &status.isp_error else { return Html::default() };
    let effect = match status.origins {
        Some(_) => "Video comes straight from its origin",
        None => "Nothing can be played",
    };
    let detail = format!("{effect} until it answers. The last attempt ended with: {error}.");
    Tone::Bad.notice("No ISP node.", detail)
}

fn https_notice(status: &Status) -> Html {
    let certificate = &status.certificate;
    let name = certificate.name.as_deref().unwrap_or_default();
    let until = date(certificate.expires.unwrap_or(0));
    let pending = certificate.pending.as_ref().map(|reason| format!(" Waiting: {reason}."));
    let pending = pending.unwrap_or_default();
    let lack = match certificate.state {
        State::Valid => {
            let detail = format!("Certified as {name} until {until}.{pending}");
            return Tone::Good.notice("HTTPS.", detail);
        }
        State::Off | State::Own
            if name.is_empty()
                || status.player_url.as_ref().is_some_and(|url| url.starts_with("https:")) =>
        {
            return Html::default();
        }
        State::Off => {
            "Players in HTTPS pages are served by the ISP until you switch it on.".to_owned()
        }
        State::Own => "The ISP needs `player_url` to send players to your certificate.".to_owned(),
        State::NoName => "The ISP has given this router no name.".to_owned(),
        State::Pending => format!("{name} has no certificate yet.{pending}"),
        State::Expired => format!("The certificate of {name} ended on {until}.{pending}"),
    };
    Tone::Warn.notice("No HTTPS.", lack)
}

fn disk_notice(folder: &str) -> Html {
    Tone::Warn.notice("No disk.", format!("Nothing is mounted for {folder}, so nothing is cached."))
}

fn figures(status: &Status) -> Html {
    let (common, sharing) = (&status.common, &status.sharing);
    let watched = page::total(common.bytes);
    let nearby = page::percent(common.bytes.local + common.bytes.peer, watched);
    let given = match sharing.quota {
        Some(quota) => format!("{} of {} this month", Size(sharing.quota_used), Size(quota)),
        None => "no monthly quota".to_owned(),
    };
    page::figures(&[
        ("Watched", Size(watched).to_string(), format!("{nearby} from here or nearby")),
        ("Given to neighbours", Size(common.uploaded).to_string(), given),
        (
            "Neighbours",
            status.neighbours.to_string(),
            format!("{} downloading", sharing.downloaders),
        ),
        page::cache_figure(&common.cache),
    ])
}

fn watched(status: &Status) -> Html {
    let rows = status.watched.iter().map(|watched| {
        let [local, peer, isp, origin] = page::tiers(watched.bytes).map(|(_, bytes)| match bytes {
            0 => html!("<span class=soft>–</span>"),
            _ => html!("{}", Size(bytes)),
        });
        [page::title(&watched.title), page::tier_bar(watched.bytes), local, peer, isp, origin]
    });
    let [local, peer, isp, origin] = TIERS;
    let headings = ["Title", "Sources", local, peer, isp, origin];
    page::table(headings, rows, "Nothing has been watched since the agent started.")
}

fn origins(status: &Status) -> Html {
    let paths = status.origins.iter().flatten().map(|name| html!("<code>/v/{}/…</code> ", name));
    match &status.origins {
        Some(origins) if !origins.is_empty() => html!(
            "<p class=name>Give a player this page's address, followed by {}</p>",
            paths.collect::<Html>()
        ),
        _ => html!("<p class=soft>The ISP has named no video sources yet.</p>"),
    }
}
