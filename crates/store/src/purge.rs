//! An order to forget content.

use hearth_policy::shard::without_variant;
use serde::{Deserialize, Serialize};

use crate::Record;

/// What a purge covers.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Scope {
    /// One object, by its key, in all its variants, and what was derived from it.
    Key(String),
    /// A title: its top manifest or file, and all that is labelled with it.
    Title(String),
    /// All keys that begin with this.
    Prefix(String),
}

impl Default for Scope {
    /// Everything, which is the safe reading of a scope that is not understood.
    fn default() -> Self {
        Self::Prefix(String::new())
    }
}

/// A purge. It spares what was fetched after it, so applying it late or twice does no harm.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Purge {
    /// What it covers.
    #[serde(deserialize_with = "crate::or_default")]
    pub scope: Scope,
    /// When it was ordered, in Unix milliseconds on the ISP node's clock.
    pub at_ms: i64,
}

impl Purge {
    /// Whether the object must go.
    pub fn covers(&self, key: &str, record: &Record) -> bool {
        self.names(key, record) && record.born_ms <= self.at_ms
    }

    /// Whether the object is in its scope, whenever it was fetched.
    pub fn names(&self, key: &str, record: &Record) -> bool {
        let plain_key = without_variant(key);
        match &self.scope {
            Scope::Key(key) => plain_key == key || record.head.is_derived_from(key),
            Scope::Title(title) => plain_key == title || record.head.label.title == *title,
            Scope::Prefix(prefix) => key.starts_with(prefix),
        }
    }
}
