//! `hearth-isp explain`: plays a title as two viewers would, and says what keeps it from being shared.
//!
//! The cache's own rules judge each reply. Whatever mends a fault is applied to the config in
//! memory, and the title is played again, until it is shared or nothing more helps.

mod address;
mod client;
mod links;
mod play;
mod report;
mod sharing;
mod tokens;
mod trial;
mod viewer;

use std::io::Write;
use std::net::IpAddr;
use std::time::Duration;

use anyhow::Context;
use client::Client;
use hearth_http::rules::cmcd::take_from_query;
use hearth_policy::origin::OriginSpec;
use report::Report;
use trial::Trials;
use viewer::{PLAYERS, Viewer};

use crate::advice::{Cause, Change};
use crate::target::target_named;

/// Each trial but the last mends something, and few origins have more faults than this.
const MOST_TRIALS: usize = 8;

const TIME_LIMIT: Duration = Duration::from_secs(300);

#[derive(Debug, clap::Args)]
pub(crate) struct Options {
    /// What a player opens: a manifest, file, channel or list, at the origin or at Hearth
    url: String,
    /// The second viewer's own link to the same title, if each viewer has one
    #[arg(long, value_name = "URL")]
    second: Option<String>,
    /// A header that both viewers send, such as 'Cookie: session=1'; may be repeated
    #[arg(short = 'H', long = "header", value_name = "NAME: VALUE")]
    headers: Vec<String>,
    /// The address of the viewer to whom the link was given
    #[arg(long, value_name = "IP")]
    address: Option<IpAddr>,
    /// Print the answer as JSON
    #[arg(long)]
    json: bool,
}

/// One thing that keeps the video from being shared.
#[derive(Debug, Clone)]
struct Finding {
    cause: Cause,
    origin: String,
    /// What was seen. It never quotes a URL, a header or a body.
    detail: String,
    changes: Vec<Change>,
    /// Whether the changes cannot be tried out.
    is_guess: bool,
}

impl Finding {
    fn new(cause: Cause, origin: &str) -> Self {
        let (detail, changes) = Default::default();
        Self { cause, origin: origin.to_owned(), detail, changes, is_guess: false }
    }

    fn saying(self, detail: impl Into<String>) -> Self {
        Self { detail: detail.into(), ..self }
    }

    /// Makes its changes, and tells whether any was news.
    fn apply(&self, origins: &mut [OriginSpec]) -> bool {
        let origin = origins.iter_mut().find(|origin| origin.name == self.origin);
        let Some(origin) = origin.filter(|_| !self.is_guess) else { return false };
        self.changes.iter().filter(|change| change.apply(origin)).count() > 0
    }
}

pub(crate) async fn run(origins: &[OriginSpec], options: Options) -> anyhow::Result<()> {
    let report = tokio::time::timeout(TIME_LIMIT, explain(origins, &options)).await;
    let report = report.ok().context("the origin is too slow: no answer after five minutes")??;
    let text = if options.json { format!("{}\n", report.json()) } else { report.to_string() };
    Ok(std::io::stdout().write_all(text.as_bytes())?)
}

async fn explain(configured: &[OriginSpec], options: &Options) -> anyhow::Result<Report> {
    let (client, headers) =
        (Client::new(configured)?, crate::client::parse_headers(&options.headers)?);
    let viewer = |url: &str, player| {
        let url = take_from_query(url).map_or(url.to_owned(), |(rest, _)| rest);
        let target = target_named(&client.cache.origins, url.trim());
        let (url, target) = target
            .and_then(|it| Some((it.urls().next()?, it.clone())))
            .with_context(|| unconfigured(configured))?;
        let mut viewer = Viewer::new(url, &target.origin.spec.name, player, &headers);
        viewer.address = options.address;
        anyhow::Ok(viewer)
    };
    let second = options.second.as_ref().unwrap_or(&options.url);
    let viewers = [viewer(&options.url, PLAYERS[0])?, viewer(second, PLAYERS[1])?];
    let (mut trials, mut origins) = (Trials::new(client, viewers), configured.to_vec());
    let (mut mended, mut left) = (Vec::new(), trials.run(&origins).await?);
    for _ in 1..MOST_TRIALS {
        let tried: Vec<_> = left.iter().filter(|it| it.apply(&mut origins)).cloned().collect();
        if tried.is_empty() {
            break;
        }
        mended.extend(tried);
        left = trials.run(&origins).await?;
    }
    Ok(Report::new(configured, mended, left, trials.notes))
}

/// The URL is not quoted, since it may hold a token.
fn unconfigured(origins: &[OriginSpec]) -> String {
    let urls: Vec<_> = origins.iter().flat_map(|origin| &origin.urls).take(8).cloned().collect();
    let known = if urls.is_empty() { "there is none".to_owned() } else { urls.join(", ") };
    format!("the URL is at no configured origin ({known}), nor at /v/ORIGIN/ on Hearth")
}
