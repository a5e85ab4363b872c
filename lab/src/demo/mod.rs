//! `hearth demo`: a clip played through three homes in turn, and where its bytes came from.

mod clip;
mod stream;

use std::process::ExitCode;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use hearth_policy::units::Rate;
use hearth_policy::{Policy, Theta};
use serde::{Deserialize, Serialize};
use tempfile::TempDir;
use url::{Position, Url};

use self::stream::Stream;
use crate::command::{Common, INTERRUPTED, print};
use crate::link_rate::{LinkRate, spelled};
use crate::progress::Progress;
use crate::rig::{Daemon, LOOPBACK, Launcher, Origin, Resource, interrupted};
use crate::table::{Table, megabytes, percent};
use crate::tiers::{TIER_NAMES, Tiers};

/// The arguments of `hearth demo`.
#[derive(clap::Args)]
#[command(
    after_help = "Settings: theta (2x), policy (topup), slow_uplink (0.5x), fast_uplink (20x).\n\
                        A rate is written like 5mbit, or as a multiple of the video's bitrate."
)]
pub struct Args {
    /// Leave everything running, and print a URL for any player
    #[arg(long)]
    keep: bool,
    /// Play the start of this HLS playlist, DASH manifest or MP4 file instead of the built-in clip
    #[arg(long, value_name = "URL", value_parser = web_address)]
    origin: Option<Url>,
    #[command(flatten)]
    common: Common,
}

#[derive(Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Settings {
    theta: Theta,
    policy: Policy,
    /// Of the first home.
    slow_uplink: LinkRate,
    /// Of the others.
    fast_uplink: LinkRate,
}

impl Default for Settings {
    fn default() -> Self {
        let (slow_uplink, fast_uplink) = (LinkRate::times(0.5), LinkRate::times(20.0));
        Self { theta: Theta::default(), policy: Policy::default(), slow_uplink, fast_uplink }
    }
}

#[derive(Serialize)]
struct Summary {
    policy: Policy,
    theta: Theta,
    bitrate: u64,
    video_seconds: f64,
    viewers: Vec<Viewing>,
    /// What every viewer's bytes were found equal to.
    checked_against: &'static str,
    /// With `--keep`, where to point a player.
    url: Option<String>,
}

#[derive(Serialize)]
struct Viewing {
    home: usize,
    situation: String,
    bytes: Tiers<u64>,
    share: Tiers<f64>,
    seconds: f64,
}

fn web_address(text: &str) -> Result<Url, &'static str> {
    let url = Url::parse(text.trim()).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
    url.ok_or("write the whole address, starting with http:// or https://")
}

/// Runs the demo.
pub fn run(args: Args) -> Result<ExitCode> {
    let settings = crate::settings::from_sets(&args.common.set)?;
    tokio::runtime::Runtime::new()?.block_on(async {
        let mut interrupted = std::pin::pin!(interrupted()?);
        let (mut street, summary) = tokio::select! {
            biased;
            () = &mut interrupted => return Ok(ExitCode::from(INTERRUPTED)),
            shown = show(&args, &settings) => shown?,
        };
        print(if args.common.json {
            serde_json::to_string_pretty(&summary)?
        } else {
            summary.text()
        })?;
        if let Some(home) = street.homes.last().filter(|_| args.keep) {
            eprintln!(
                "Home 4 counts its bytes at {}. Ctrl-C stops everything.",
                home.url("/status.json")
            );
            interrupted.await;
            street
                .homes
                .iter_mut()
                .chain([&mut street.isp])
                .try_for_each(Daemon::ensure_running)?;
        }
        Ok(ExitCode::SUCCESS)
    })
}

async fn show(args: &Args, settings: &Settings) -> Result<(Street, Summary)> {
    eprintln!("Starting an ISP node and three homes on loopback; this takes about 10 s.");
    let mut street = Street::open(args.origin.as_ref(), settings).await?;
    street.add_home(Rate::ZERO).await?;
    let first = street.view(1, "nobody has it yet".to_owned()).await?;

    // Only now is the bitrate known, which the uplinks are relative to.
    let bitrate = Rate::of(first.bytes.total(), street.stream.duration);
    let [slow, fast] =
        [settings.slow_uplink, settings.fast_uplink].map(|uplink| uplink.at(bitrate));
    let theta = settings.theta.for_bitrate(bitrate);
    let offer = |home, uplink: Rate| {
        format!("home {home} offers {uplink}, {} θ", if uplink < theta { "below" } else { "above" })
    };
    street.homes[0].set("upload", spelled(slow)).restart().await?;
    street.add_home(fast).await?;
    let second = street.view(2, offer(1, slow)).await?;
    street.add_home(fast).await?;
    let third = street.view(3, offer(2, fast)).await?;
    let again = street.view(3, "watches it again".to_owned()).await?;

    if args.keep {
        street.add_home(fast).await?;
    }
    let summary = Summary {
        policy: settings.policy,
        theta: settings.theta,
        bitrate: bitrate.bits_per_second(),
        video_seconds: street.stream.duration.as_secs_f64(),
        viewers: vec![first, second, third, again],
        checked_against: if args.origin.is_some() { "the first viewer's" } else { "the origin's" },
        url: street.homes.get(3).map(|home| home.url(&street.entry)),
    };
    Ok((street, summary))
}

/// The daemons, and the stream that they serve. The folder is last so that it is removed last.
struct Street {
    homes: Vec<Daemon>,
    isp: Daemon,
    _origin: Option<Origin>,
    /// The path that a player opens.
    entry: String,
    stream: Stream,
    /// What each piece must hash to, as far as that is known.
    hashes: Vec<blake3::Hash>,
    folder: TempDir,
}

impl Street {
    async fn open(own_stream: Option<&Url>, settings: &Settings) -> Result<Self> {
        let folder =
            TempDir::with_prefix("hearth-demo-").context("cannot make a temporary folder")?;
        let (origin, source) = match own_stream {
            Some(url) => (None, url.clone()),
            None => {
                let origin = Origin::start(|request| {
                    Some(Resource::file(request.uri.path(), clip::file(request.uri.path())?))
                })?;
                let url = origin.url(clip::ENTRY).parse()?;
                (Some(origin), url)
            }
        };
        let mut isp =
            Daemon::isp(Launcher::subcommand("isp")?, folder.path().join("isp"), LOOPBACK)?;
        isp.set("origins.demo.url", format!("{}/", &source[..Position::BeforePath]))
            .set("theta", toml::Value::try_from(settings.theta)?)
            .set("policy", toml::Value::try_from(settings.policy)?)
            .start()
            .await?;
        let entry = format!("/v/demo{}", &source[Position::BeforePath..Position::AfterQuery]);
        let stream = Stream::discover(&isp.url(&entry).parse()?)
            .await
            .with_context(|| format!("cannot play {source}"))?;
        let built_in = stream.pieces.iter().filter(|_| origin.is_some());
        let hashes = built_in
            .map(|piece| blake3::hash(clip::file(&piece.path).unwrap_or_default()))
            .collect();
        Ok(Self { homes: Vec::new(), isp, _origin: origin, entry, stream, hashes, folder })
    }

    async fn add_home(&mut self, uplink: Rate) -> Result<()> {
        let folder = self.folder.path().join(format!("home-{}", self.homes.len() + 1));
        let mut home = Daemon::agent(Launcher::subcommand("agent")?, folder, LOOPBACK, &self.isp)?;
        home.set("upload", spelled(uplink)).set("cache_size", "1GiB").start().await?;
        self.homes.push(home);
        for home in &mut self.homes {
            home.wait_ready().await?;
        }
        Ok(())
    }

    /// Fetches the stream through a home, counted from 1, as a player that is filling its buffer.
    async fn view(&mut self, number: usize, situation: String) -> Result<Viewing> {
        let home = &self.homes[number - 1];
        let (client, base) = (home.client(), home.url(""));
        let progress =
            Progress::new(format!("Home {number}: {situation}"), self.stream.pieces.len() as u64);
        for manifest in &self.stream.manifests {
            manifest.fetch(&client, &base).await?;
        }
        let (before, began) = (Tiers::delivered(&home.status().await?)?, Instant::now());
        for (index, piece) in self.stream.pieces.iter().enumerate() {
            let hash = blake3::hash(&piece.fetch(&client, &base).await?);
            if index == self.hashes.len() {
                self.hashes.push(hash);
            }
            ensure!(
                hash == self.hashes[index],
                "home {number} received wrong bytes for {}",
                piece.path
            );
            progress.advance(1);
        }
        let seconds = began.elapsed().as_secs_f64();
        let bytes = Tiers::delivered(&home.status().await?)? - before;
        Ok(Viewing { home: number, situation, bytes, share: bytes.shares(), seconds })
    }
}

impl Summary {
    fn text(&self) -> String {
        let mut table = Table::new(["Viewer"].into_iter().chain(TIER_NAMES).chain(["Took"]));
        for Viewing { home, situation, share, seconds, .. } in &self.viewers {
            let shares =
                share.all().map(|share| if share > 0.0 { percent(share) } else { "-".to_owned() });
            table.row(
                [format!("Home {home}: {situation}")]
                    .into_iter()
                    .chain(shares)
                    .chain([format!("{seconds:.1} s")]),
            );
        }
        let bitrate = Rate::from_bits_per_second(self.bitrate);
        let size = megabytes(self.viewers.first().map_or(0, |viewer| viewer.bytes.total()));
        let player = self.url.as_ref().map_or(String::new(), |url| {
            format!("\n\nOpen this in any player, to watch as home 4:\n\n    {url}\n")
        });
        format!(
            "\n{:.0} s of video at {bitrate} ({size}). The ISP steps in when neighbours offer less than θ = {}.\n\n\
             {table}\n\nEvery viewer's bytes were checked, and match {}.{player}",
            self.video_seconds,
            self.theta.for_bitrate(bitrate),
            self.checked_against
        )
    }
}
