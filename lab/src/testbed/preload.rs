//! The night before a run: the ISP node places titles on the routers, and what that cost.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use http::header::CONTENT_TYPE;
use serde::Serialize;
use serde_json::json;

use super::content::Content;
use super::site::{MOUNT, SETTLE, Site};
use super::study::Run;
use crate::progress::Progress;
use crate::rig::{Daemon, Status};

const POLL: Duration = Duration::from_millis(250);
/// Placing takes as long as the lines need, so only a standstill ends the wait.
const STANDSTILL_TIMEOUT: Duration = Duration::from_secs(60);

/// What preloading cost before the first viewer, and what came of it. All but the time are bytes.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct PreloadFigures {
    pub seconds: f64,
    pub isp_sent: u64,
    pub peers_sent: u64,
    pub held: u64,
    pub played: Option<u64>,
    pub never_played: Option<u64>,
}

impl PreloadFigures {
    /// Adds what the viewers made of it. A node that has failed since has lost its counts.
    pub async fn after_viewing(self, site: &Site, run: &Run) -> Result<Self> {
        if run.script.outages.iter().any(|outage| outage.home.is_none()) {
            return Ok(self);
        }
        // For the routers' last reports.
        tokio::time::sleep(SETTLE).await;
        let status = site.isp.daemon.status().await?;
        let never_played =
            status.count("preload.unplayed_bytes")? + status.count("preload.wasted_bytes")?;
        let played = Some(status.count("preload.played_bytes")?);
        Ok(Self { played, never_played: Some(never_played), ..self })
    }
}

/// Orders the scenario's preload on a started site, and waits until all of it is placed.
pub async fn place(site: &mut Site, run: &Run) -> Result<Option<PreloadFigures>> {
    let Some(preload) = &run.scenario.preload else { return Ok(None) };
    let mut routers = 0;
    for agent in &site.agents {
        let consents = agent.daemon.config["preload"].as_str() != Some("off");
        routers += u64::from(consents && agent.daemon.status().await?["sharing"]["limit_bps"] != 0);
    }
    ensure!(routers > 0, "no router can be preloaded: each has `preload` off, or does not share");
    let isp = &mut site.isp.daemon;
    isp.wait_for("hear every router's consent", |status| status["preload"]["routers"] == routers)
        .await?;

    let began = Instant::now();
    for title in 0..preload.titles {
        order(isp, title, preload.viewers).await?;
    }
    let status = wait_placed(isp, preload.titles, &run.name()).await?;
    let seconds = began.elapsed().as_secs_f64();
    tokio::time::sleep(SETTLE).await;
    Ok(Some(PreloadFigures {
        seconds,
        isp_sent: status.count("preload.sent_bytes")?,
        peers_sent: status.count("preload.peer_bytes")?,
        held: status.count("preload.held_bytes")?,
        ..PreloadFigures::default()
    }))
}

async fn order(isp: &Daemon, title: usize, viewers: Option<u32>) -> Result<()> {
    let title = format!("{MOUNT}{}", Content::master_path(title));
    let body = json!({ "title": title, "viewers": viewers }).to_string();
    let request = http::Request::post(isp.admin_url("/preload"))
        .header(CONTENT_TYPE, "application/json")
        .body(body.into())?;
    let reply = isp.client().send(request).await?.success();
    reply.map(drop).with_context(|| format!("the ISP node refuses to preload {title}"))
}

async fn wait_placed(isp: &mut Daemon, count: usize, name: &str) -> Result<Status> {
    let progress = Progress::new(format!("{name}: preloading"), 100);
    let (mut moved, mut moved_at) = (0, Instant::now());
    loop {
        isp.ensure_running()?;
        let status = isp.status().await?;
        let titles = status["preload"]["titles"].as_array().map_or(&[][..], Vec::as_slice);
        ensure!(titles.len() == count, "the ISP node lists {} of {count} titles", titles.len());
        let failed = titles.iter().find(|title| title["state"] == "failed");
        let Some(title) = failed.or(titles.iter().find(|title| title["state"] != "placed")) else {
            return Ok(status);
        };
        let bytes = |key: &str| status.count(&format!("preload.{key}_bytes"));
        let now = bytes("origin")? + bytes("sent")? + bytes("peer")?;
        if now != moved {
            (moved, moved_at) = (now, Instant::now());
        }
        ensure!(failed.is_none(), "preloading failed: {title}");
        ensure!(
            moved_at.elapsed() < STANDSTILL_TIMEOUT,
            "preloading has moved nothing for {STANDSTILL_TIMEOUT:?}: {title}"
        );
        progress.set(bytes("held")? * 100 / bytes("planned")?.max(1));
        tokio::time::sleep(POLL).await;
    }
}
