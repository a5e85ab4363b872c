//! The `[cluster]` section of `isp.toml`.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use hearth_daemon::config::{OneOrMany, Source};
use hearth_overlay::address::ListenAddress;
use hearth_overlay::site::MAX_ADDRESSES;
use hearth_policy::networks::Networks;
use hearth_policy::units::{Rate, Span};
use parking_lot::RwLock;
use redis::IntoConnectionInfo;
use serde::Deserialize;

use super::plan_file::PlanFile;

/// Stands for the origins in `link_rates` and in the status.
pub(super) const ORIGIN: &str = "origin";

/// The most parents of one site.
pub(super) const MAX_PARENTS: usize = 8;

const DEFAULT_LINK_RATE: Rate = Rate::from_bits_per_second(10_000_000_000);

/// The section's keys; `docs/cluster.md` describes each.
#[derive(Debug, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct ClusterKeys {
    pub redis: Option<RedisUrl>,
    pub sentinels: OneOrMany<RedisUrl>,
    ca_file: Option<PathBuf>,
    pub asn: u32,
    pub site: String,
    advertise: OneOrMany<ListenAddress>,
    pub parents: OneOrMany<String>,
    link_rates: BTreeMap<String, Rate>,
    pub placement: Placement,
    pub routing: Routing,
    pub round: Span,
    pub hot_rate: Rate,
    plan_file: Option<PathBuf>,
    plan_file_ttl: Span,
}

impl Default for ClusterKeys {
    fn default() -> Self {
        Self {
            redis: None,
            sentinels: OneOrMany::default(),
            ca_file: None,
            asn: 0,
            site: "main".to_owned(),
            advertise: OneOrMany::default(),
            parents: OneOrMany::default(),
            link_rates: BTreeMap::new(),
            placement: Placement::Planned,
            routing: Routing::Planned,
            round: Span(Duration::from_secs(120)),
            hot_rate: Rate::from_bits_per_second(1_000_000_000),
            plan_file: None,
            plan_file_ttl: Span(Duration::from_secs(30 * 86_400)),
        }
    }
}

/// What a node of a tree keeps.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Placement {
    Planned,
    Lfu,
    Lru,
}

/// How it splits its misses.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Routing {
    Planned,
    Shortest,
}

/// It may hold a password, so it is never printed.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct RedisUrl(pub url::Url);

impl std::fmt::Debug for RedisUrl {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str("RedisUrl")
    }
}

impl FromStr for RedisUrl {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let url = text.trim().parse::<url::Url>().ok();
        let url = url
            .filter(|url| url.fragment().is_none() && url.as_str().into_connection_info().is_ok());
        url.map(Self).ok_or(
            "this is not a Redis URL: write it like \"redis://:PASSWORD@192.0.2.5:6379\", with \
             rediss:// for TLS, and percent-encode any / ? # or % in the password",
        )
    }
}

hearth_policy::deserialize_from_text!(RedisUrl);

/// What the cluster uses of the rest of the file.
#[derive(Debug, Clone)]
pub(crate) struct NodeConfig {
    /// Where the nodes last known are saved.
    pub state_file: PathBuf,
    pub cache_bytes: u64,
    pub networks: Networks,
    pub origin_urls: Vec<url::Url>,
}

/// The configuration in force. A reload replaces it for every clone.
pub(super) type SharedConfig = Arc<RwLock<Arc<ClusterConfig>>>;

/// The section, checked, with the files that it names.
#[derive(Debug, Clone)]
pub(crate) struct ClusterConfig {
    pub keys: ClusterKeys,
    pub node: NodeConfig,
    /// Where other nodes and agents dial this node.
    pub addresses: Vec<SocketAddr>,
    pub ca_pem: Option<Vec<u8>>,
    pub(super) plan: Option<Arc<PlanFile>>,
    pub warning: Option<String>,
}

impl ClusterKeys {
    pub fn check(
        &self,
        listen: &[ListenAddress],
        node: NodeConfig,
        source: &Source,
    ) -> anyhow::Result<ClusterConfig> {
        let error = |key, message: String| source.error_at("cluster", key, message);
        let named = if self.advertise.0.is_empty() { listen } else { &self.advertise.0 };
        let addresses = named.iter().map(|address| address.0);
        let addresses: Vec<_> = addresses
            .filter(|address| !address.ip().is_unspecified())
            .take(MAX_ADDRESSES)
            .collect();
        if let Some((key, message)) = self.first_mistake(&addresses) {
            return Err(error(key, message));
        }
        let anchored = |path: &PathBuf| {
            let mut path = path.clone();
            source.anchor(&mut path);
            path
        };
        let ca_pem = self.ca_file.as_ref().map(anchored).map(|path| match std::fs::read(&path) {
            Ok(pem) if pem.windows(17).any(|text| text == b"BEGIN CERTIFICATE") => Ok(pem),
            Ok(_) => Err(error("ca_file", format!("{} holds no PEM certificate", path.display()))),
            Err(cause) => Err(error("ca_file", format!("cannot read {}: {cause}", path.display()))),
        });
        let (mut plan, mut warning) = (None, None);
        if let Some(path) = self.plan_file.as_ref().map(anchored) {
            plan = PlanFile::load(&path, &self.site, &self.parents.0, self.plan_file_ttl.0)
                .map_err(|cause| error("plan_file", format!("{}: {cause}", path.display())))?;
            let trouble = match &plan {
                None => Some("is missing"),
                Some(plan) => plan.is_stale().then_some("is older than `plan_file_ttl`"),
            };
            warning =
                trouble.map(|trouble| format!("the plan {} {trouble}; using LRU", path.display()));
        }
        let (keys, ca_pem, plan) = (self.clone(), ca_pem.transpose()?, plan.map(Arc::new));
        Ok(ClusterConfig { keys, node, addresses, ca_pem, plan, warning })
    }

    fn first_mistake(&self, addresses: &[SocketAddr]) -> Option<(&'static str, String)> {
        let (parents, alone) = (&self.parents.0, self.redis.is_none());
        let is_name = |name: &String| {
            (1..=64).contains(&name.len()) && name != ORIGIN && !name.contains(char::is_control)
        };
        let is_link = |name: &String| name == ORIGIN || parents.contains(name);
        if let Some(name) = self.link_rates.keys().find(|name| !is_link(name)) {
            return Some((
                "link_rates",
                format!("{name:?} is neither in `parents` nor \"origin\""),
            ));
        }
        let repeats = parents.iter().enumerate().any(|(at, name)| parents[..at].contains(name));
        let mistakes = [
            (
                alone && self.plan_file.is_none(),
                "redis",
                "[cluster] needs `redis`; add it, or remove the section",
            ),
            (
                alone && !parents.is_empty(),
                "parents",
                "parents are found through Redis; set `redis`",
            ),
            (
                self.asn == 0 && !parents.is_empty(),
                "parents",
                "set `asn` on every node of the tree, so that no other AS's site can pass for a parent",
            ),
            (
                !is_name(&self.site),
                "site",
                "a site's name has 1 to 64 characters, and is not \"origin\"",
            ),
            (
                !parents.iter().all(is_name),
                "parents",
                "list other sites by name; the origins need no entry",
            ),
            (
                parents.contains(&self.site),
                "parents",
                "a site cannot be its own parent, since that is a loop; give each level its own `site`",
            ),
            (
                parents.len() > MAX_PARENTS || repeats,
                "parents",
                "list at most 8 parents, each once",
            ),
            (
                !alone && addresses.is_empty(),
                "redis",
                "others cannot dial the address in `listen`; set `advertise` in [cluster], like \"/ip4/192.0.2.1/tcp/4401\"",
            ),
            (
                self.link_rates.values().any(|rate| *rate == Rate::ZERO),
                "link_rates",
                "a link's rate must be above 0",
            ),
            (self.hot_rate == Rate::ZERO, "hot_rate", "`hot_rate` must be above 0"),
            (
                !(1..=86_400).contains(&self.round.0.as_secs()),
                "round",
                "a round takes from 1 second to 1 day",
            ),
        ];
        mistakes.into_iter().find(|(made, ..)| *made).map(|(_, key, mend)| (key, mend.to_owned()))
    }

    /// The rate of the link to a parent, or to [`ORIGIN`].
    pub fn link_rate(&self, name: &str) -> Rate {
        self.link_rates.get(name).copied().unwrap_or(DEFAULT_LINK_RATE)
    }

    /// Whether a plan file, and not the cluster's rounds, says what this node keeps.
    pub fn follows_file(&self) -> bool {
        self.plan_file.is_some()
    }
}
