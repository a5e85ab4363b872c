//! `agent.toml`, and the same keys in UCI.

mod router;
#[cfg(test)]
mod tests;

use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};
use std::str::FromStr;

use hearth_daemon::config::{HttpAddress, OneOrMany, Source};
use hearth_daemon::process::LogLevel;
use hearth_http::server::Tls;
use hearth_overlay::address::{IspAddress, ListenAddress};
use hearth_policy::Eviction;
use hearth_policy::preload::Hours;
use hearth_policy::units::{BadValue, Rate, Size};
pub(crate) use router::Query;
use serde::Deserialize;

use crate::uci::{self, UCI_PATH};

pub(crate) const NO_ISP: &str = "the key `isp` is missing; add the address that your ISP gave, like \"/ip4/192.0.2.1/tcp/4401/p2p/ID\"";

/// How much of the uplink may be shared.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Upload {
    Off,
    /// As much as the household leaves free.
    Auto,
    AtMost(Rate),
}

impl FromStr for Upload {
    type Err = BadValue;

    fn from_str(text: &str) -> Result<Self, BadValue> {
        Ok(match text.trim().to_ascii_lowercase().as_str() {
            "auto" => Self::Auto,
            "off" => Self::Off,
            _ => Some(text.parse()?)
                .filter(|rate| *rate > Rate::ZERO)
                .map_or(Self::Off, Self::AtMost),
        })
    }
}

/// A whole number from 1 to 100.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Percent(pub u8);

impl FromStr for Percent {
    type Err = BadValue;

    fn from_str(text: &str) -> Result<Self, BadValue> {
        let number = text.trim().trim_end_matches(['%', ' ']).parse().ok();
        let bad = || BadValue::new(text, "a percentage", "write a whole number from 1 to 100");
        number.filter(|it| (1..=100).contains(it)).map(Self).ok_or_else(bad)
    }
}

hearth_policy::deserialize_from_text!(Upload, Percent);

/// The file's keys; `docs/configuration.md` describes each.
#[derive(Debug, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct File {
    pub data_dir: PathBuf,
    pub identity: Option<PathBuf>,
    pub isp: OneOrMany<IspAddress>,
    pub listen: OneOrMany<ListenAddress>,
    pub http: OneOrMany<HttpAddress>,
    pub https: OneOrMany<HttpAddress>,
    pub tls_cert: Option<PathBuf>,
    pub tls_key: Option<PathBuf>,
    pub player_url: Option<String>,
    pub cache_size: Size,
    pub upload: Upload,
    pub quota: Option<Size>,
    pub eviction: Option<Eviction>,
    pub preload: Hours,
    pub preload_share: Percent,
    pub wan: Option<String>,
    pub threads: usize,
    pub log: LogLevel,
    pub require_disk: Option<bool>,
    /// This and the next three are for the OpenWrt service, and are never set in TOML.
    pub enabled: Option<bool>,
    pub lan: Option<String>,
    pub lan_https: Option<bool>,
    pub firewall_zone: Option<String>,
}

impl Default for File {
    fn default() -> Self {
        Self {
            data_dir: PathBuf::new(),
            identity: None,
            isp: OneOrMany::default(),
            listen: OneOrMany(vec![ListenAddress((IpAddr::from([0; 4]), 4402).into())]),
            http: OneOrMany(vec![HttpAddress((IpAddr::from([127, 0, 0, 1]), 8480).into())]),
            https: OneOrMany::default(),
            tls_cert: None,
            tls_key: None,
            player_url: None,
            cache_size: Size(1 << 30),
            upload: Upload::Off,
            quota: None,
            eviction: None,
            preload: Hours::Off,
            preload_share: Percent(50),
            wan: None,
            threads: 1,
            log: LogLevel::default(),
            require_disk: None,
            enabled: None,
            lan: None,
            lan_https: None,
            firewall_zone: None,
        }
    }
}

/// A checked configuration.
pub struct Config {
    pub(crate) file: File,
    pub(crate) tls: Option<Tls>,
    /// The `data_dir` that was given up, with the cache, because no disk is mounted there.
    pub(crate) missing_disk: Option<PathBuf>,
}

impl Config {
    /// Reads and checks the file, and those that it names.
    pub fn load(path: &Path) -> anyhow::Result<Self> {
        Self::parse(&Source::read(path)?)
    }

    fn parse(source: &Source) -> anyhow::Result<Self> {
        if uci::is_uci(source) {
            let mut file: File = uci::read(source, &["isp", "listen", "http", "https"])?;
            file.default_to_openwrt(&source.path);
            return Self::check(file, source);
        }
        let file: File = source.parse_toml()?;
        match file.key_for_openwrt() {
            Some(key) => Err(source.error_at(
                "",
                key,
                format!("`{key}` is only for OpenWrt's {UCI_PATH}; remove it"),
            )),
            None => Self::check(file, source),
        }
    }

    fn check(mut file: File, source: &Source) -> anyhow::Result<Self> {
        let error = |key, message| Err(source.error_at("", key, message));
        if file.data_dir.as_os_str().is_empty() {
            return error(
                "data_dir",
                "the key `data_dir` is missing; name a folder for the cache, on a disk",
            );
        }
        if file.isp.0.is_empty() && file.enabled != Some(false) {
            return error("isp", NO_ISP);
        }
        if file.player_url.as_deref().is_some_and(|url| hearth_origin::parse_base(url).is_err()) {
            return error(
                "player_url",
                "`player_url` is not a URL; write it like \"http://192.168.1.1:8480\"",
            );
        }
        source.anchor(&mut file.data_dir);
        file.identity.iter_mut().for_each(|path| source.anchor(path));
        let has_https = !file.https.0.is_empty();
        let tls = match (&file.tls_cert, &file.tls_key) {
            (None, None) if has_https => Some(Tls::without_certificate()?),
            (Some(_), None) | (None, Some(_)) if has_https => {
                return error(
                    if file.tls_cert.is_some() { "tls_cert" } else { "tls_key" },
                    "set both `tls_cert` and `tls_key`, or neither for a certificate from the ISP",
                );
            }
            (certificate, key) => source.tls(has_https, certificate, key)?,
        };
        let mut config = Self { file, tls, missing_disk: None };
        config.check_disk();
        Ok(config)
    }

    pub(crate) fn identity_path(&self) -> PathBuf {
        self.file.identity.clone().unwrap_or_else(|| self.file.data_dir.join("identity.key"))
    }

    /// A folder of its own, which the agent's user can be given without the identity's.
    pub(crate) fn certificate_dir(&self) -> PathBuf {
        self.identity_path().with_extension("https")
    }

    pub(crate) fn listen_addresses(&self) -> Vec<SocketAddr> {
        self.file.listen.0.iter().map(|address| address.0).collect()
    }

    /// Whether the certificate of the `https` ports is to come through the ISP node.
    pub(crate) fn is_certified_by_node(&self) -> bool {
        self.tls.is_some() && self.file.tls_cert.is_none()
    }

    /// Where the router's name is to lead. Loopback would lead a player to itself, so it comes only alone.
    pub(crate) fn https_addresses(&self) -> Vec<IpAddr> {
        let all = || self.file.https.0.iter().map(|address| address.0.ip());
        let only_loopback = all().all(|address| address.is_loopback());
        all().filter(|address| only_loopback || !address.is_loopback()).collect()
    }

    /// Where the household's players reach this agent while it has no name, if that can be told.
    pub(crate) fn player_url(&self) -> Option<String> {
        let specific = self.file.http.0.iter().filter(|address| !address.0.ip().is_unspecified());
        // Other devices of the home cannot reach loopback.
        let specific = specific.min_by_key(|address| address.0.ip().is_loopback());
        self.file.player_url.clone().or_else(|| Some(format!("http://{}", specific?.0)))
    }
}
