//! `hearth-isp preload`, and the JSON of `/preload` that it speaks.

use std::num::NonZeroU32;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use clap::{ArgGroup, Args};
use hearth_daemon::page::counted;
use hearth_http::rules::headers::to_pairs;
use hearth_policy::units::Size;
use http::Method;
use serde::{Deserialize, Serialize};

use super::status::{State, Status, Title};
use crate::client::{ask_node, parse_headers};
use crate::config::Config;

/// The node reads the title's manifests, and tells the site's other nodes, before it answers.
const TIMEOUT: Duration = Duration::from_secs(120);
const POLL: Duration = Duration::from_millis(500);

/// The body of `POST /preload` and `DELETE /preload`.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct PreloadOrder {
    pub title: String,
    pub viewers: Option<NonZeroU32>,
    /// Each as `Name: value`.
    #[serde(default)]
    pub headers: Vec<String>,
}

impl PreloadOrder {
    pub(super) fn header_pairs(&self) -> Result<Vec<(String, String)>, String> {
        let headers = parse_headers(&self.headers).map_err(|error| error.to_string())?;
        let text =
            |(name, value): (_, Vec<u8>)| (name, String::from_utf8_lossy(&value).into_owned());
        Ok(to_pairs(&headers).map(text).collect())
    }
}

/// Their answer.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Ordered {
    pub title: String,
    pub files: usize,
    /// The site's other nodes that could not be told.
    pub missed_nodes: Vec<String>,
}

#[derive(Debug, Args)]
#[command(group(ArgGroup::new("action").required(true)))]
pub(crate) struct Options {
    /// Place this manifest's video, or this file: by its URL at the origin or at Hearth, or as /v/ORIGIN/PATH
    #[arg(long, value_name = "URL", group = "action")]
    title: Option<String>,
    /// How many homes are expected to watch it at once
    #[arg(long, value_name = "N", conflicts_with_all = ["list", "cancel"])]
    viewers: Option<NonZeroU32>,
    /// A header that the origin needs, such as 'Cookie: session=1'; may be repeated
    #[arg(short = 'H', long = "header", value_name = "NAME: VALUE", conflicts_with_all = ["list", "cancel"])]
    headers: Vec<String>,
    /// Return only when this node's routers have it, and fail if it cannot be fetched
    #[arg(long, conflicts_with_all = ["list", "cancel"])]
    wait: bool,
    /// List the preloads and their progress
    #[arg(long, group = "action")]
    list: bool,
    /// End a title's preload, and take it off the routers
    #[arg(long, value_name = "URL", group = "action")]
    cancel: Option<String>,
}

pub(crate) async fn run(config: &Config, options: Options) -> anyhow::Result<()> {
    let Options { title, viewers, headers, wait, cancel, .. } = options;
    let (method, title) = match (title, cancel) {
        (Some(title), _) => (Method::POST, title),
        (_, Some(title)) => (Method::DELETE, title),
        _ => {
            let titles = titles(config).await?;
            titles.iter().for_each(|title| println!("{}", line(title)));
            if titles.is_empty() {
                println!("no title is being preloaded");
            }
            return Ok(());
        }
    };
    let (is_order, order) = (method == Method::POST, PreloadOrder { title, viewers, headers });
    let answer = ask_node(config, (method, "/preload"), Some(&order), TIMEOUT).await;
    let Ordered { title, files, missed_nodes } =
        answer.context(if is_order { "cannot preload" } else { "cannot cancel" })?;
    match is_order {
        true => println!(
            "placing {} of {title}; `hearth-isp preload --list` shows the progress",
            counted(files as u64, "file")
        ),
        false => println!("cancelled; the routers drop {title}, those offline when they connect"),
    }
    ensure!(
        missed_nodes.is_empty(),
        "these nodes could not be told, so repeat the command when they are up: {}",
        missed_nodes.join(", ")
    );
    if wait { follow(config, &title).await } else { Ok(()) }
}

async fn titles(config: &Config) -> anyhow::Result<Vec<Title>> {
    let status = ask_node::<Status>(config, (Method::GET, "/preload"), None::<&()>, TIMEOUT).await;
    Ok(status.context("cannot list the preloads")?.titles)
}

async fn follow(config: &Config, name: &str) -> anyhow::Result<()> {
    let mut shown = None;
    loop {
        let title = titles(config).await?.into_iter().find(|it| it.title == name);
        let title = title.context("the preload has been cancelled or purged")?;
        if shown.replace(title.state) != Some(title.state) {
            println!("{}", line(&title));
        }
        match title.state {
            State::Placed => return Ok(()),
            State::Failed => bail!("cannot fetch all of it; the node tries again every 10 minutes"),
            _ => tokio::time::sleep(POLL).await,
        }
    }
}

fn line(title: &Title) -> String {
    let reason = title.reason.as_ref().map(|reason| format!(" ({reason})")).unwrap_or_default();
    format!(
        "{}: {}{reason}, {} in all, {} filled on {}, {} covered",
        title.title,
        title.state_name(),
        Size(title.bytes),
        title.progress(),
        counted(title.routers, "router"),
        title.coverage_text()
    )
}
