//! `isp.toml`.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use hearth_daemon::config::{HttpAddress, OneOrMany, Source};
use hearth_daemon::process::LogLevel;
use hearth_http::rules::admission::IGNORABLE_HEADERS;
use hearth_http::server::{Limits, Tls};
use hearth_origin::{parse_base, parse_token_pattern};
use hearth_overlay::Keypair;
use hearth_overlay::address::ListenAddress;
use hearth_overlay::message::Settings;
use hearth_policy::networks::Networks;
use hearth_policy::origin::OriginSpec;
use hearth_policy::quality::Thresholds;
use hearth_policy::units::{Rate, Size, Span};
use hearth_policy::{Eviction, Policy, Theta};
use ipnet::IpNet;
use parking_lot::RwLock;
use serde::Deserialize;

use crate::cluster::config::{ClusterConfig, ClusterKeys, NodeConfig};
use crate::home_https::config as home_https;
use crate::prefixes::{self, Prefix};
use crate::preload::config as preload;
use crate::transcode;

/// HLS players name their session in this parameter. It is always among `ignore_params`.
pub(crate) const INTERSTITIAL_SESSION: &str = "_HLS_primary_id";

/// The file's keys; `docs/configuration.md` describes each.
#[derive(Debug, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct File {
    pub data_dir: PathBuf,
    pub listen: OneOrMany<ListenAddress>,
    pub http: OneOrMany<HttpAddress>,
    pub https: OneOrMany<HttpAddress>,
    pub tls_cert: Option<PathBuf>,
    pub tls_key: Option<PathBuf>,
    pub admin: HttpAddress,
    pub admin_token: Option<String>,
    pub cache_size: Size,
    pub memory_cache: Size,
    networks: Option<OneOrMany<Prefix>>,
    networks_file: Option<PathBuf>,
    pub theta: Theta,
    pub live_theta: Theta,
    pub policy: Policy,
    pub eviction: Eviction,
    pub startup: Span,
    pub default_bitrate: Rate,
    pub redirect: bool,
    pub steer: bool,
    pub ipv6_home_prefix: u8,
    pub max_agents: usize,
    pub proxies: OneOrMany<Prefix>,
    pub threads: Option<usize>,
    pub log: LogLevel,
    pub access_log: Option<PathBuf>,
    pub access_log_addresses: bool,
    cluster: Option<ClusterKeys>,
    home_https: Option<home_https::Keys>,
    pub preload: preload::Keys,
    pub transcoding: transcode::Keys,
    pub origins: BTreeMap<String, OriginKeys>,
}

impl Default for File {
    fn default() -> Self {
        let loopback = |port| (IpAddr::from([127, 0, 0, 1]), port).into();
        Self {
            data_dir: "/var/lib/hearth".into(),
            listen: OneOrMany(vec![ListenAddress(loopback(4401))]),
            http: OneOrMany(vec![HttpAddress(loopback(8401))]),
            https: OneOrMany::default(),
            tls_cert: None,
            tls_key: None,
            admin: HttpAddress(loopback(9401)),
            admin_token: None,
            cache_size: Size(20 << 30),
            memory_cache: Size(256 << 20),
            networks: None,
            networks_file: None,
            theta: Theta::default(),
            live_theta: Theta::Multiple(1.25),
            policy: Policy::default(),
            eviction: Eviction::default(),
            startup: Span(Duration::from_millis(100)),
            default_bitrate: Rate::from_bits_per_second(2_000_000),
            redirect: false,
            steer: false,
            ipv6_home_prefix: 56,
            max_agents: 20_000,
            proxies: OneOrMany::default(),
            threads: None,
            log: LogLevel::default(),
            access_log: None,
            access_log_addresses: false,
            cluster: None,
            home_https: None,
            preload: preload::Keys::default(),
            transcoding: transcode::Keys::default(),
            origins: BTreeMap::new(),
        }
    }
}

impl File {
    /// Whether `address` is among `proxies`.
    pub fn is_proxy(&self, address: IpAddr) -> bool {
        self.proxies.0.iter().any(|prefix| prefix.0.contains(&address.to_canonical()))
    }

    /// The limits of a port for this many connections.
    pub fn limits(&self, connections: usize) -> Limits {
        let proxies = Networks(self.proxies.0.iter().map(|prefix| prefix.0).collect());
        Limits { proxies, ..connections.into() }
    }
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct OriginKeys {
    url: BaseUrl,
    #[serde(default)]
    mirrors: OneOrMany<BaseUrl>,
    #[serde(default)]
    resolve: OneOrMany<IpAddr>,
    #[serde(default)]
    hosts: OneOrMany<String>,
    #[serde(default)]
    token_params: OneOrMany<String>,
    token_segment: Option<std::num::NonZeroUsize>,
    token_pattern: Option<TokenPattern>,
    #[serde(default)]
    ignore_params: OneOrMany<ParamName>,
    #[serde(default)]
    ignore_headers: OneOrMany<IgnoredHeader>,
    #[serde(default)]
    forward_address: bool,
    #[serde(default)]
    token_cookies: OneOrMany<FieldName>,
    #[serde(default)]
    token_headers: OneOrMany<FieldName>,
    token_scope: Option<TokenScope>,
    token_ttl: Option<Span>,
    #[serde(default)]
    private_paths: OneOrMany<String>,
    cors: Option<OneOrMany<String>>,
    #[serde(default)]
    pass_redirects: bool,
    segment_ttl: Option<Span>,
    live_segment_ttl: Option<Span>,
    manifest_ttl: Option<Span>,
    live_manifest_ttl: Option<Span>,
    stale_if_error: Option<Span>,
    timeout: Option<Span>,
    ca_file: Option<PathBuf>,
    #[serde(default)]
    transcode: bool,
    #[serde(default)]
    preload: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum TokenScope {
    Object,
    Folder,
}

/// The name of a header or a cookie. One that could never match would leave video unguarded.
#[derive(Debug, Clone)]
struct FieldName(String);

impl FromStr for FieldName {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let name = text.trim();
        let valid = http::HeaderName::try_from(name).is_ok() && !name.contains('*');
        let mend = "write the name alone and in full, like \"session\" or \"X-Api-Key\"";
        valid.then(|| Self(name.to_owned())).ok_or_else(|| format!("{text:?} is no name; {mend}"))
    }
}

/// The name of a query parameter, in which `*` stands for any text.
#[derive(Debug, Clone)]
struct ParamName(String);

impl FromStr for ParamName {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let name = text.trim();
        let valid =
            !name.is_empty() && !name.contains(['=', '&', '?', ',']) && !name.contains(".*");
        let mend = "write each name alone, like [\"sid\", \"utm_*\"]";
        valid
            .then(|| Self(name.to_owned()))
            .ok_or_else(|| format!("{text:?} is no parameter; {mend}"))
    }
}

#[derive(Debug, Clone)]
struct TokenPattern(String);

impl FromStr for TokenPattern {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        parse_token_pattern(text).map(|_| Self(text.to_owned()))
    }
}

#[derive(Debug, Clone)]
struct IgnoredHeader(&'static str);

impl FromStr for IgnoredHeader {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let names = IGNORABLE_HEADERS.map(|(name, _)| name);
        let name = names.into_iter().find(|name| name.eq_ignore_ascii_case(text.trim()));
        name.map(Self)
            .ok_or_else(|| format!("{text:?} cannot be ignored; name any of {}", names.join(", ")))
    }
}

hearth_policy::deserialize_from_text!(FieldName, ParamName, TokenPattern, IgnoredHeader);

#[derive(Debug, Clone)]
struct BaseUrl(String);

impl FromStr for BaseUrl {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        // The text is not quoted, since it may hold a password.
        parse_base(text)
            .map(|url| Self(url.into()))
            .map_err(|mend| format!("this is not an origin's URL: {mend}"))
    }
}

hearth_policy::deserialize_from_text!(BaseUrl);

/// A checked configuration.
pub struct Config {
    pub(crate) path: PathBuf,
    pub(crate) file: File,
    /// The part that agents are told.
    pub(crate) settings: Settings,
    pub(crate) tls: Option<Tls>,
    pub(crate) cluster: Option<Arc<ClusterConfig>>,
    pub(crate) home_https: Option<Arc<home_https::Settings>>,
    pub(crate) transcoding: transcode::Settings,
}

/// The configuration in force. A reload replaces it for every clone.
#[derive(Clone)]
pub(crate) struct SharedConfig(Arc<RwLock<Arc<Config>>>);

impl SharedConfig {
    pub fn new(config: Arc<Config>) -> Self {
        Self(Arc::new(RwLock::new(config)))
    }

    pub fn get(&self) -> Arc<Config> {
        self.0.read().clone()
    }

    pub fn set(&self, config: Arc<Config>) {
        *self.0.write() = config;
    }
}

impl Config {
    /// Reads and checks the file, and those that it names.
    pub fn load(path: &Path) -> anyhow::Result<Self> {
        let source = Source::read(path)?;
        let mut file: File = source.parse_toml()?;
        source.anchor(&mut file.data_dir);
        file.access_log.iter_mut().for_each(|path| source.anchor(path));
        match file.admin_token.as_deref() {
            Some("") => {
                return Err(source.error_at(
                    "",
                    "admin_token",
                    "`admin_token` is empty; give it a value or remove it",
                ));
            }
            None if !file.admin.0.ip().is_loopback() => {
                return Err(source.error_at(
                    "",
                    "admin",
                    "`admin` is not on loopback, so it needs an `admin_token`",
                ));
            }
            _ => {}
        }
        if !(48..=128).contains(&file.ipv6_home_prefix) {
            let mend = "`ipv6_home_prefix` is the length of the prefix that each home gets, from 48 to 128";
            return Err(source.error_at("", "ipv6_home_prefix", mend));
        }
        if file.listen.0.is_empty() {
            return Err(source.error_at(
                "",
                "listen",
                "`listen` is empty, so no agent could connect; add an address",
            ));
        }
        file.preload.check(&source)?;
        let origins = file.origins.iter().map(|(name, keys)| keys.to_spec(name, &source));
        let settings = Settings {
            origins: origins.collect::<Result<_, _>>()?,
            networks: file.networks(&source)?,
            policy: file.policy,
            eviction: file.eviction,
            startup: file.startup.0,
            thresholds: Some(Thresholds {
                theta: file.theta,
                live_theta: if file.policy == Policy::Topup { file.live_theta } else { file.theta },
                default_bitrate: file.default_bitrate,
            }),
        };
        if serde_json::to_vec(&settings)?.len() > hearth_overlay::frame::MAX_FROM_ISP - 1024 {
            anyhow::bail!(
                "{}: the origins, their `ca_file`s and the networks are over 1 MiB in all; list fewer",
                path.display()
            );
        }
        let tls = source.tls(!file.https.0.is_empty(), &file.tls_cert, &file.tls_key)?;
        let cluster = file.cluster.as_ref().map(|keys| {
            let urls =
                settings.origins.iter().filter_map(|origin| origin.urls.first()?.parse().ok());
            let node = NodeConfig {
                state_file: file.data_dir.join("cluster"),
                cache_bytes: file.cache_size.0,
                networks: settings.networks.clone(),
                origin_urls: urls.collect(),
            };
            keys.check(&file.listen.0, node, &source)
        });
        let cluster = cluster.transpose()?.map(Arc::new);
        let transcoded = file.origins.iter().filter(|(_, keys)| keys.transcode);
        let transcoded = transcoded.map(|(name, _)| name.clone()).collect();
        let transcoding = transcode::Settings::new(&file.transcoding, transcoded, &source)?;
        let home_https = file.home_https.as_ref().map(|keys| keys.check(&file.data_dir, &source));
        let home_https = home_https.transpose()?.map(Arc::new);
        Ok(Self { path: path.to_owned(), file, settings, tls, cluster, home_https, transcoding })
    }

    /// Whether it has to know the routers of the site's other nodes.
    pub(crate) fn needs_homes(&self) -> bool {
        self.file.steer || self.file.redirect || self.home_https.is_some()
    }

    /// What is allowed, but probably not what the operator meant.
    pub(crate) fn warnings(&self) -> Vec<String> {
        let no_origins = self
            .file
            .origins
            .is_empty()
            .then(|| "no origins are configured, so nothing can be played".to_owned());
        let no_networks = self
            .settings
            .networks
            .0
            .is_empty()
            .then(|| "`networks` is empty, so no agent is admitted".to_owned());
        let no_plan = self.cluster.as_ref().and_then(|cluster| cluster.warning.clone());
        let no_servers = self.home_https.as_ref().and_then(|it| it.warning(self.cluster.is_some()));
        [self.transcoding.warning(), no_servers, no_origins, no_networks, no_plan]
            .into_iter()
            .flatten()
            .collect()
    }

    /// The node's key, made if there is none.
    pub(crate) fn identity(&self) -> anyhow::Result<Keypair> {
        let path = self.file.data_dir.join("identity.key");
        hearth_overlay::identity::load_or_create(&path)
            .with_context(|| format!("cannot use the key {}", path.display()))
    }
}

impl File {
    /// `networks` and `networks_file` together; loopback if neither is set.
    fn networks(&self, source: &Source) -> anyhow::Result<Networks> {
        let typed = self.networks.iter().flat_map(|typed| &typed.0);
        let mut networks: Vec<_> = typed.map(|prefix| prefix.0).collect();
        if let Some(mut path) = self.networks_file.clone() {
            source.anchor(&mut path);
            networks.extend(prefixes::read_list(&path)?);
        } else if self.networks.is_none() {
            networks.extend(["127.0.0.0/8", "::1/128"].iter().flat_map(|net| net.parse::<IpNet>()));
        }
        Ok(Networks(IpNet::aggregate(&networks)))
    }
}

impl OriginKeys {
    fn to_spec(&self, name: &str, source: &Source) -> anyhow::Result<OriginSpec> {
        let error = |key, message: String| source.error_at(name, key, message);
        let plain = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
        if name.is_empty() || name.starts_with('.') || !name.chars().all(plain) {
            return Err(error(
                "",
                format!("the origin's name {name:?} goes into URLs; use letters, digits, - and _"),
            ));
        }
        if let Some(host) =
            self.hosts.0.iter().find(|host| host.is_empty() || !host.chars().all(plain))
        {
            return Err(error(
                "hosts",
                format!("{host:?} is not a host name; leave out the scheme, port and path"),
            ));
        }
        if self.timeout == Some(Span::default()) {
            return Err(error(
                "timeout",
                "a `timeout` of 0 would fail every request; write it like \"15s\"".into(),
            ));
        }
        let ca_pem = self.ca_file.clone().map(|mut path| {
            source.anchor(&mut path);
            match std::fs::read_to_string(&path).map(|pem| certificates_in(&pem)) {
                Ok(pem) if pem.is_empty() => {
                    Err(error("ca_file", format!("{} holds no PEM certificate", path.display())))
                }
                outcome => outcome.map_err(|cause| {
                    error("ca_file", format!("cannot read {}: {cause}", path.display()))
                }),
            }
        });
        let defaults = OriginSpec::default();
        let ms =
            |span: Option<Span>, default| span.map_or(default, |span| span.0.as_millis() as u64);
        let cors = self.cors.as_ref().map(|pages| {
            pages.0.iter().map(|page| page.trim_end_matches('/').to_owned()).collect()
        });
        let ignored = self.ignore_params.0.iter().map(|name| name.0.clone());
        Ok(OriginSpec {
            name: name.to_owned(),
            urls: [&self.url].into_iter().chain(&self.mirrors.0).map(|url| url.0.clone()).collect(),
            resolve: self.resolve.0.clone(),
            hosts: self.hosts.0.clone(),
            token_params: self.token_params.0.clone(),
            token_segment: self.token_segment.map(usize::from),
            wildcards: true,
            token_pattern: self.token_pattern.as_ref().map(|pattern| pattern.0.clone()),
            ignore_params: ignored.chain([INTERSTITIAL_SESSION.to_owned()]).collect(),
            ignore_headers: self.ignore_headers.0.iter().map(|name| name.0.to_owned()).collect(),
            forward_address: self.forward_address,
            token_cookies: self.token_cookies.0.iter().map(|name| name.0.clone()).collect(),
            token_headers: self.token_headers.0.iter().map(|name| name.0.clone()).collect(),
            token_covers_folder: self.token_scope == Some(TokenScope::Folder),
            token_ttl_ms: ms(self.token_ttl, defaults.token_ttl_ms),
            private_paths: self.private_paths.0.clone(),
            cors: cors.unwrap_or(defaults.cors),
            pass_redirects: self.pass_redirects,
            segment_ttl_ms: ms(self.segment_ttl, defaults.segment_ttl_ms),
            live_segment_ttl_ms: ms(self.live_segment_ttl, defaults.live_segment_ttl_ms),
            manifest_ttl_ms: ms(self.manifest_ttl, defaults.manifest_ttl_ms),
            live_manifest_ttl_ms: ms(self.live_manifest_ttl, defaults.live_manifest_ttl_ms),
            stale_if_error_ms: ms(self.stale_if_error, defaults.stale_if_error_ms),
            timeout_ms: ms(self.timeout, defaults.timeout_ms),
            ca_pem: ca_pem.transpose()?,
            preload: self.preload,
        })
    }
}

/// The certificates alone: every router is sent them, and a PEM file may hold a private key too.
fn certificates_in(pem: &str) -> String {
    const BEGIN: &str = "-----BEGIN CERTIFICATE-----";
    const END: &str = "-----END CERTIFICATE-----";
    let bodies = pem.split(BEGIN).skip(1).filter_map(|block| block.split_once(END));
    bodies.map(|(body, _)| format!("{BEGIN}{body}{END}\n")).collect()
}
