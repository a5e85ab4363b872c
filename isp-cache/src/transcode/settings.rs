//! The `[transcoding]` section of `isp.toml`.

use std::collections::BTreeSet;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use hearth_daemon::config::Source;
use hearth_policy::units::{BadValue, Size, Span};
use serde::{Deserialize, Serialize};

use super::ffmpeg::{self, Preset, Program};

/// What is kept, and what is derived when it is asked for.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Strategy {
    /// Every rung, as the origin has it.
    AllRates,
    /// The top rung alone.
    TopOnly,
    /// Every rung of the most popular segments, and the top rung of the next.
    #[default]
    Paint,
    /// Top rungs by popularity, and each lower one for as long as it earns its room.
    Lyapunov,
}

/// A number that is finite and not negative.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Amount(pub f64);

impl FromStr for Amount {
    type Err = BadValue;

    fn from_str(text: &str) -> Result<Self, BadValue> {
        let number = text.trim().parse().ok().filter(|number| (0.0..=1e12).contains(number));
        let mend = "write it like 0.02, with a point and no currency";
        number.map(Self).ok_or_else(|| BadValue::new(text, "a number of 0 or more", mend))
    }
}

hearth_policy::deserialize_from_text!(Amount);

/// The section's keys; `docs/transcoding.md` describes each.
#[derive(Debug, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Keys {
    pub strategy: Strategy,
    pub fetch_price: Amount,
    pub cpu_price: Amount,
    pub storage_price: Amount,
    pub slot: Span,
    pub half_life: Span,
    pub storage_budget: Option<Size>,
    pub cpu_budget: Option<Amount>,
    pub v: Amount,
    pub ffmpeg: PathBuf,
    pub preset: Preset,
    pub workers: Option<NonZeroUsize>,
    pub deadline: Option<Span>,
    pub time_limit: Span,
    pub memory_limit: Size,
}

impl Default for Keys {
    fn default() -> Self {
        Self {
            strategy: Strategy::default(),
            fetch_price: Amount(0.02),
            cpu_price: Amount(0.01),
            storage_price: Amount(0.03),
            slot: Span(Duration::from_secs(60)),
            half_life: Span(Duration::from_secs(6 * 3600)),
            storage_budget: None,
            cpu_budget: None,
            v: Amount(10.0),
            ffmpeg: "ffmpeg".into(),
            preset: Preset::Veryfast,
            workers: None,
            deadline: None,
            time_limit: Span(Duration::from_secs(20)),
            memory_limit: Size(2 << 30),
        }
    }
}

/// The prices in the units that are measured.
#[derive(Debug, Clone, Copy)]
pub(super) struct Prices {
    pub byte_fetched: f64,
    pub cpu_second: f64,
    pub byte_second_stored: f64,
}

impl Keys {
    pub(super) fn prices(&self) -> Prices {
        Prices {
            byte_fetched: self.fetch_price.0 / 1e9,
            cpu_second: self.cpu_price.0 / 3600.0,
            byte_second_stored: self.storage_price.0 / 1e9 / (30.0 * 86_400.0),
        }
    }

    pub(super) fn program(&self) -> Program<'_> {
        Program { path: &self.ffmpeg, time_limit: self.time_limit, memory_limit: self.memory_limit }
    }

    pub(super) fn workers(&self) -> usize {
        let half = || std::thread::available_parallelism().map_or(1, usize::from).div_ceil(2);
        self.workers.map_or_else(half, usize::from)
    }
}

/// The checked section, with the origins that it applies to.
#[derive(Debug, Clone, Default)]
pub(crate) struct Settings {
    pub(super) keys: Keys,
    pub(super) origins: BTreeSet<String>,
    /// Why ffmpeg cannot be used.
    pub(super) trouble: Option<String>,
}

impl Settings {
    /// Checks `keys`, and tries ffmpeg if any origin needs it.
    pub fn new(keys: &Keys, origins: BTreeSet<String>, source: &Source) -> anyhow::Result<Self> {
        let mut keys = keys.clone();
        let zero = Span::default();
        let mistakes = [
            ("slot", keys.slot.0 < Duration::from_millis(100), "must be 100ms or more"),
            ("half_life", keys.half_life < keys.slot, "must be at least as long as `slot`"),
            ("deadline", keys.deadline == Some(zero), "of 0 would refuse every job"),
            ("time_limit", keys.time_limit == zero, "of 0 would end every job"),
            ("memory_limit", keys.memory_limit.0 < 256 << 20, "must be 256MiB or more"),
            ("storage_budget", keys.storage_budget == Some(Size(0)), "must be above 0"),
            ("cpu_budget", keys.cpu_budget == Some(Amount(0.0)), "must be above 0"),
            ("workers", keys.workers() > 1024, "must be 1024 or fewer"),
            ("ffmpeg", keys.ffmpeg.as_os_str().is_empty(), "is empty; name the program"),
        ];
        if let Some((key, _, mend)) = mistakes.into_iter().find(|(_, wrong, _)| *wrong) {
            return Err(source.error_at("transcoding", key, format!("`{key}` {mend}")));
        }
        // A bare name is looked for on the PATH.
        if keys.ffmpeg.components().count() > 1 {
            source.anchor(&mut keys.ffmpeg);
        }
        let trouble = (!origins.is_empty()).then(|| ffmpeg::check(&keys.ffmpeg).err());
        Ok(Self { keys, origins, trouble: trouble.flatten() })
    }

    /// What the operator should know.
    pub fn warning(&self) -> Option<String> {
        let trouble = self.trouble.as_ref()?;
        Some(format!("{trouble}; nothing is transcoded, and every rendition is cached"))
    }

    pub(super) fn covers(&self, origin: &str) -> bool {
        self.trouble.is_none() && self.origins.contains(origin)
    }

    /// Whether it covers the origin of the object at `key`.
    pub(super) fn covers_key(&self, key: &str) -> bool {
        key.split('/').next().is_some_and(|origin| self.covers(origin))
    }
}
