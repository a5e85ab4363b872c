//! The plan file that `hearth plan` writes, as JSON.

use serde::{Deserialize, Serialize};

/// The version of the format that this code reads and writes.
const FORMAT: u32 = 1;

/// The format's version. Any other than the current one fails to load.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "u32", into = "u32")]
pub struct Format;

impl TryFrom<u32> for Format {
    type Error = String;

    fn try_from(found: u32) -> Result<Self, String> {
        if found == FORMAT {
            Ok(Self)
        } else {
            Err(format!("the plan has format {found}, and this version reads {FORMAT}"))
        }
    }
}

impl From<Format> for u32 {
    fn from(_: Format) -> Self {
        FORMAT
    }
}

/// What to configure, and what each node is to hold. Readers ignore fields that they do not know.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Plan {
    /// The format's version.
    pub format: Format,
    /// θ, as `isp.toml` spells it.
    pub theta: String,
    /// The policy that θ was found for.
    pub policy: String,
    /// The eviction rule that θ was found for.
    pub eviction: String,
    /// The rungs in bit/s, highest first.
    pub ladder: Vec<u64>,
    /// The caches.
    pub nodes: Vec<NodePlan>,
    /// For a plan made from a log, the keys that pins refer to, by rank.
    pub objects: Vec<String>,
}

/// One cache's part of a plan.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct NodePlan {
    /// Its name in the topology.
    pub name: String,
    /// The next node on its shortest path; `None` at the source.
    pub parent: Option<String>,
    /// Its size in bytes.
    pub cache_bytes: u64,
    /// If it transcodes: how many of the most popular items it holds in every rung.
    pub all_rungs: usize,
    /// If it transcodes: how many more it holds in the top rung only.
    pub top_only: usize,
    /// If it does not: what it holds.
    pub pins: Vec<Pin>,
    /// How it splits its misses.
    pub paths: Vec<WeightedPath>,
}

/// A run of items by popularity, ranked from 0.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pin {
    /// The rung in bit/s, or `None` if the ranks are places in [`Plan::objects`].
    pub rung: Option<u64>,
    /// The first rank.
    pub from: usize,
    /// The rank after the last.
    pub to: usize,
}

/// A way to the source.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct WeightedPath {
    /// The nodes after this one, the source last.
    pub via: Vec<String>,
    /// Its share of the misses.
    pub weight: f64,
}
