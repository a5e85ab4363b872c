//! What a scenario file says, and what makes one impossible.

use std::collections::BTreeMap;
use std::str::FromStr;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use hearth_policy::Theta;
use hearth_policy::units::{BadValue, Rate, Span};
use serde::{Deserialize, Serialize};
use toml::Table;

use crate::link_rate::LinkRate;
use crate::rig::{Line, Profile};
use crate::settings::nearest;

/// Each home costs two processes, two namespaces and a dozen descriptors.
const MOST_HOMES: usize = 1000;
/// The origin and the viewers hold whole segments in memory.
const LARGEST_SEGMENT: f64 = 64e6;
const LONGEST: Duration = Duration::from_secs(24 * 3600);
/// Config keys that wire the daemons together.
const WIRING: [&str; 7] = ["data_dir", "listen", "http", "admin", "isp", "networks", "origins"];

const fn seconds(count: u64) -> Span {
    Span(Duration::from_secs(count))
}

/// One experiment.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Scenario {
    pub description: String,
    pub seed: u64,
    pub network: Mode,
    pub catalogue: Catalogue,
    /// Groups of like homes, by name.
    pub homes: BTreeMap<String, Group>,
    pub preload: Option<Preload>,
    pub demand: Demand,
    pub player: Player,
    /// Goes into the ISP node's config as it is.
    pub isp: Table,
    /// Goes into every agent's config as it is.
    pub agent: Table,
    pub faults: Vec<Fault>,
    pub churn: Option<Churn>,
    pub household: Option<Household>,
    /// Each a `name` and the settings that differ.
    pub variants: Vec<Table>,
    /// Every variant runs once for each.
    pub thetas: Vec<Theta>,
    pub targets: Vec<Target>,
}

/// A bound on one figure.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Target {
    pub figure: String,
    /// Every variant if left out.
    pub variant: Option<String>,
    /// The figure is divided by this variant's.
    pub over: Option<String>,
    /// This variant's figure is subtracted.
    pub minus: Option<String>,
    pub at_least: Option<f64>,
    pub at_most: Option<f64>,
}

/// What connects the homes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Mode {
    /// Namespaces where they can be made, else loopback.
    #[default]
    Auto,
    Namespaces,
    Loopback,
}

/// The titles at the origin.
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Catalogue {
    pub titles: usize,
    /// Of a live title, how long each viewer stays.
    pub length: Span,
    pub segment: Span,
    pub ladder: Vec<Rate>,
    pub zipf: f64,
    pub live: bool,
}

impl Default for Catalogue {
    fn default() -> Self {
        let ladder = vec![Rate::from_bits_per_second(2_000_000)];
        Self { titles: 1, length: seconds(32), segment: seconds(2), ladder, zipf: 0.8, live: false }
    }
}

impl Catalogue {
    /// The bitrate that relative rates refer to.
    pub fn top_rung(&self) -> Rate {
        self.ladder.last().copied().unwrap_or_default()
    }

    /// How many segments make a title. The length is rounded up to whole ones.
    pub fn segments(&self) -> u64 {
        self.length.0.as_micros().div_ceil(self.segment.0.as_micros()) as u64
    }

    /// The size of one segment at `bitrate`.
    pub fn segment_bytes(&self, bitrate: Rate) -> u64 {
        (bitrate.bytes_per_second() * self.segment.0.as_secs_f64()) as u64
    }

    /// The size of one title in all its rungs.
    pub fn title_bytes(&self) -> u64 {
        self.ladder.iter().map(|&rung| self.segment_bytes(rung) * self.segments()).sum()
    }

    /// The cache of a home in `group`: its warm titles and one more.
    pub fn home_cache(&self, group: &Group) -> u64 {
        room(self.segment_bytes(self.top_rung()) * self.segments() * (group.warm as u64 + 1))
    }
}

/// A cache for `bytes` of video: a tenth more for hashes and playlists, and enough that a daemon takes it for a cache at all.
pub fn room(bytes: u64) -> u64 {
    bytes.saturating_add(bytes / 10).clamp(16 << 20, 1 << 50)
}

/// Homes that are alike but for the draw of their uplink and their titles.
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Group {
    pub count: usize,
    pub uplink: LinkRate,
    pub uplink_sd: LinkRate,
    pub downlink: Rate,
    /// The longest that a packet waits in the modem on its way up.
    pub queue: Span,
    /// Stands for the next three, which override it.
    pub line: Option<Profile>,
    pub delay: Option<Span>,
    pub jitter: Option<Span>,
    pub loss: Option<Loss>,
    /// Titles in each cache at the start.
    pub warm: usize,
    /// The rung in which they are held; the top one if left out.
    pub warm_rung: Option<Rate>,
    pub watch: bool,
    /// Overrides the scenario's `agent`.
    pub agent: Table,
}

impl Default for Group {
    fn default() -> Self {
        Self {
            count: 1,
            uplink: LinkRate::times(2.0),
            uplink_sd: LinkRate::times(0.0),
            downlink: Rate::from_bits_per_second(50_000_000),
            queue: Span(Duration::from_millis(100)),
            line: None,
            delay: None,
            jitter: None,
            loss: None,
            warm: 0,
            warm_rung: None,
            watch: true,
            agent: Table::new(),
        }
    }
}

impl Group {
    /// Each way of each home's line.
    pub fn line(&self) -> Line {
        let profile = self.line.map(Line::from).unwrap_or_default();
        Line {
            delay: self.delay.map_or(profile.delay, |delay| delay.0),
            jitter: self.jitter.map_or(profile.jitter, |jitter| jitter.0),
            loss: self.loss.map_or(profile.loss, |loss| loss.0),
        }
    }
}

/// A fraction of packets, written like `"0.05%"` or `0.0005`.
#[derive(Clone, Copy, Debug)]
pub struct Loss(f64);

impl FromStr for Loss {
    type Err = BadValue;

    fn from_str(text: &str) -> Result<Self, BadValue> {
        let (number, whole) = text.trim().strip_suffix('%').map_or((text, 1.0), |it| (it, 100.0));
        let fraction = number.trim().parse().ok().map(|number: f64| number / whole);
        let mend = "write it like \"0.05%\" or 0.0005, up to 20%";
        fraction
            .filter(|it| (0.0..=0.2).contains(it))
            .map(Self)
            .ok_or_else(|| BadValue::new(text, "a loss", mend))
    }
}

hearth_policy::deserialize_from_text!(Loss);

/// What the ISP node is told to place on the routers before the first viewer.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Preload {
    /// How many titles, the most popular first.
    #[serde(default = "one")]
    pub titles: usize,
    /// Expected for each. The node's default if left out.
    pub viewers: Option<u32>,
}

/// Who watches when.
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Demand {
    pub at_once: usize,
    /// The first viewers join at random within this time.
    pub ramp: Span,
    pub arrivals: Arrivals,
    /// Until this time, another viewer replaces each one who leaves.
    pub replace_until: Span,
    /// The fraction of viewers who stop at a random point.
    pub leave_early: f64,
}

impl Default for Demand {
    fn default() -> Self {
        Self {
            at_once: 1,
            ramp: seconds(0),
            arrivals: Arrivals::Even,
            replace_until: seconds(0),
            leave_early: 0.0,
        }
    }
}

/// How the first viewers spread over the ramp.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Arrivals {
    Even,
    /// As at a release: the rate is highest at once, and falls in a straight line to nothing.
    Rush,
}

/// The viewers' player.
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Player {
    /// The most video that it holds ahead of the playhead.
    pub buffer: Span,
    /// The viewer gives up after waiting this long in all.
    pub patience: Span,
    pub abr: Abr,
    /// Whether it asks the ISP node, and not its home's router.
    pub direct: bool,
}

/// How a player chooses its rung.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
pub enum Abr {
    /// By two moving averages of throughput.
    #[serde(rename = "hls.js")]
    HlsJs,
    /// By the slower of its last two downloads.
    #[serde(rename = "last-two")]
    LastTwo,
}

impl Default for Player {
    fn default() -> Self {
        Self { buffer: seconds(8), patience: seconds(20), abr: Abr::HlsJs, direct: false }
    }
}

/// Something that goes wrong at a set time.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Fault {
    pub at: Span,
    pub action: Action,
    /// "isp", the name of a group, or any home if left out.
    pub target: Option<String>,
    #[serde(default = "one")]
    pub count: usize,
    /// For good if left out.
    pub lasting: Option<Span>,
}

fn one() -> usize {
    1
}

/// What a fault does to a daemon.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Action {
    /// SIGKILL: its sockets close.
    Kill,
    /// SIGSTOP: its sockets stay open and silent.
    Freeze,
}

/// Routers that go off and come back, after exponentially distributed times with these means.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Churn {
    pub online: Span,
    pub offline: Span,
}

/// A bulk upload by the people in the first home of a group.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Household {
    pub group: String,
    pub at: Span,
    pub lasting: Span,
}

impl Scenario {
    /// Refuses settings that are well-formed but cannot be run.
    pub fn check(&self) -> Result<()> {
        self.check_catalogue()?;
        self.check_homes()?;
        self.check_events()?;
        self.check_preload()?;
        let Demand { at_once, ramp, replace_until, leave_early, .. } = self.demand;
        let watching: usize =
            self.homes.values().filter(|group| group.watch).map(|group| group.count).sum();
        ensure!(
            (1..=watching).contains(&at_once),
            "`demand.at_once` is {at_once}, but must be from 1 to the number of homes that watch, {watching}"
        );
        ensure!((0.0..=1.0).contains(&leave_early), "`demand.leave_early` must be from 0 to 1");
        ensure!(
            ramp.max(replace_until).0 <= LONGEST,
            "the times in `demand` must be a day at most"
        );
        ensure!(
            self.player.buffer.0 >= self.catalogue.segment.0 * 2,
            "`player.buffer` must hold two segments of {}",
            self.catalogue.segment
        );
        ensure!(!self.player.patience.0.is_zero(), "`player.patience` must be more than 0");
        let configs = [&self.isp, &self.agent]
            .into_iter()
            .chain(self.homes.values().map(|group| &group.agent));
        if let Some(key) = configs.flat_map(Table::keys).find(|key| WIRING.contains(&key.as_str()))
        {
            bail!("the testbed sets the daemons' `{key}` itself; leave it out");
        }
        Ok(())
    }

    fn check_catalogue(&self) -> Result<()> {
        let Catalogue { titles, length, segment, ref ladder, zipf, .. } = self.catalogue;
        ensure!((1..=100_000).contains(&titles), "`catalogue.titles` must be from 1 to 100000");
        ensure!(segment.0.as_millis() >= 100, "`catalogue.segment` must be 100ms or more");
        ensure!(
            (segment.0..=LONGEST).contains(&length.0),
            "`catalogue.length` must be from one segment to a day"
        );
        ensure!(
            ladder.first().is_some_and(|lowest| lowest.bits_per_second() >= 8000)
                && ladder.is_sorted_by(|a, b| a < b),
            "`catalogue.ladder` must list bitrates of 8kbit or more, lowest first, like [\"1mbit\", \"2mbit\"]"
        );
        ensure!(
            self.catalogue.segment_bytes(self.catalogue.top_rung()) as f64 <= LARGEST_SEGMENT,
            "a segment of the top rung would exceed 64 MB; lower `catalogue.ladder` or `catalogue.segment`"
        );
        ensure!((0.0..=10.0).contains(&zipf), "`catalogue.zipf` must be from 0 to 10");
        Ok(())
    }

    fn check_homes(&self) -> Result<()> {
        let count =
            self.homes.values().fold(0, |sum: usize, group| sum.saturating_add(group.count));
        ensure!(count > 0, "there are no homes; add a group, like [homes.street] with count = 3");
        ensure!(count <= MOST_HOMES, "{count} homes are too many; the most is {MOST_HOMES}");
        for (name, group) in &self.homes {
            ensure!(
                name != "isp" && name.chars().all(|c| c.is_alphanumeric() || "-_".contains(c)),
                "the group `{name}` needs another name: letters, digits, - and _, and not `isp`"
            );
            let slowest = group.uplink.at(self.catalogue.top_rung()).min(group.downlink);
            ensure!(
                slowest.bits_per_second() >= 32_000,
                "the links of `homes.{name}` must carry 32kbit or more; to stop sharing, set `agent.upload` to \"0\""
            );
            ensure!(
                (1..=10_000).contains(&group.queue.0.as_millis()),
                "`homes.{name}.queue` must be from 1ms to 10s"
            );
            let Line { delay, jitter, .. } = group.line();
            ensure!(
                delay.max(jitter) <= Duration::from_millis(300),
                "`homes.{name}.delay` and `.jitter` are one way on one line, and must be 300ms at most"
            );
            ensure!(
                group.warm_rung.is_none_or(|rung| self.catalogue.ladder.contains(&rung)),
                "`homes.{name}.warm_rung` must be one of `catalogue.ladder`"
            );
            let storable = if self.catalogue.live { 0 } else { self.catalogue.titles };
            ensure!(
                group.warm <= storable,
                "`homes.{name}.warm` is {}, but there are {storable} recorded titles",
                group.warm
            );
        }
        Ok(())
    }

    fn check_preload(&self) -> Result<()> {
        let Some(Preload { titles, viewers }) = self.preload else { return Ok(()) };
        ensure!(!self.catalogue.live, "live titles cannot be preloaded; leave out `preload`");
        ensure!(
            (1..=self.catalogue.titles).contains(&titles),
            "`preload.titles` is {titles}, but must be from 1 to the {} of the catalogue",
            self.catalogue.titles
        );
        ensure!(viewers != Some(0), "`preload.viewers` must be 1 or more");
        Ok(())
    }

    fn check_events(&self) -> Result<()> {
        for group in self.faults.iter().filter_map(|fault| fault.target.as_deref()) {
            if group != "isp" {
                self.group(group)?;
            }
        }
        if let Some(Churn { online, offline }) = self.churn {
            ensure!(online.min(offline) >= seconds(1), "the times in `churn` must be 1s or more");
        }
        if let Some(household) = &self.household {
            ensure!(self.group(&household.group)?.count > 0, "the household's group has no homes");
            ensure!(
                (seconds(4)..=Span(LONGEST)).contains(&household.lasting)
                    && household.at.0 <= LONGEST,
                "`household.lasting` must be 4s or more, and the household's times a day at most"
            );
        }
        Ok(())
    }

    /// The group of homes with this name.
    pub fn group(&self, name: &str) -> Result<&Group> {
        self.homes
            .get(name)
            .ok_or_else(|| not_among("group of homes", name, self.homes.keys().map(String::as_str)))
    }
}

/// The error for a name that is not one of `known`.
pub fn not_among<'a>(
    kind: &str,
    name: &str,
    known: impl IntoIterator<Item = &'a str>,
) -> anyhow::Error {
    let known: Vec<&str> = known.into_iter().collect();
    let hint = nearest(name, known.iter().copied())
        .map_or(String::new(), |near| format!("; did you mean `{near}`?"));
    anyhow::anyhow!("there is no {kind} `{name}`{hint} (there are: {})", known.join(", "))
}
