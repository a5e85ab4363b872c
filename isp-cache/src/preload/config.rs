//! The `[preload]` table of `isp.toml`.

use std::collections::BTreeSet;
use std::time::Duration;

use hearth_daemon::config::Source;
use hearth_planner::placement::estimates::{AWAY, INTERVAL};
use hearth_policy::Theta;
use hearth_policy::preload::Hours;
use hearth_policy::units::{Rate, Span};
use serde::Deserialize;

/// Slower than this, a router takes the node for silent.
const LEAST_RATE: Rate = Rate::from_bits_per_second(64_000);

#[derive(Debug, Clone, Copy, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[serde(expecting = "a section; `preload = true` belongs under [origins.NAME]")]
pub(crate) struct Keys {
    pub rate: Rate,
    pub hours: Hours,
    pub interval: Span,
    pub away: Span,
    pub keep: Span,
}

impl Default for Keys {
    fn default() -> Self {
        let keep = Span(Duration::from_secs(7 * 86_400));
        let rate = Rate::from_bits_per_second(100_000_000);
        Self { rate, hours: Hours::Always, interval: Span(INTERVAL), away: Span(AWAY), keep }
    }
}

impl Keys {
    pub fn check(&self, source: &Source) -> anyhow::Result<()> {
        let error = |key, mend: String| Err(source.error_at("preload", key, mend));
        if self.rate < LEAST_RATE {
            return error(
                "rate",
                format!(
                    "a `rate` under {LEAST_RATE} would fill nothing; write it like \"100mbit\""
                ),
            );
        }
        let spans = [("interval", self.interval), ("away", self.away), ("keep", self.keep)];
        match spans.into_iter().find(|(_, span)| span.0 < Duration::from_secs(1)) {
            Some((key, _)) => {
                error(key, format!("`{key}` is under a second; write it like \"6h\""))
            }
            None => Ok(()),
        }
    }
}

/// All of the configuration that placing goes by.
#[derive(Debug, Clone)]
pub(super) struct Rules {
    pub keys: Keys,
    pub theta: Theta,
    pub default_bitrate: Rate,
    /// Those with `preload = true`.
    pub origins: BTreeSet<String>,
}

impl Rules {
    pub fn allows(&self, key: &str) -> bool {
        self.origins.contains(origin_of(key))
    }
}

pub(super) fn origin_of(key: &str) -> &str {
    key.split('/').next().unwrap_or_default()
}
