//! What reading a manifest yields.

use std::collections::HashSet;

use url::Url;

use crate::compare::{decoded, same};
use crate::limits::Budget;
use crate::{Limit, Rendition};

/// A manifest's language.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    /// An HLS playlist, master or media.
    Hls,
    /// A DASH MPD.
    Dash,
}

/// A parsed manifest. All its addresses are the origin's.
#[derive(Clone, Debug)]
pub struct Manifest {
    /// The language it was written in.
    pub format: Format,
    /// An HLS media playlist that may still grow, or a dynamic MPD.
    pub live: bool,
    /// In the manifest's order.
    pub renditions: Vec<Rendition>,
    /// The HTTP addresses of keys and licences, each once. A DASH key template keeps its `$Number$`.
    pub secrets: Vec<Url>,
}

impl Manifest {
    /// Whether `url` is one of [`secrets`](Self::secrets), or fits a key template among them.
    pub fn is_secret(&self, url: &Url, ignore: &[String]) -> bool {
        let fits_template = |secret: &Url| {
            let parts = (secret.as_str().split_once('$'), secret.path().rsplit_once('$'));
            let (Some((before, _)), after) = parts else { return false };
            decoded(url.as_str()).starts_with(&decoded(before))
                && after.is_none_or(|(_, after)| decoded(url.path()).ends_with(&decoded(after)))
        };
        self.secrets.iter().any(|secret| same(secret, url, ignore) || fits_template(secret))
    }

    /// Bytes held on the heap, with what renditions share counted once.
    pub fn heap_size(&self) -> usize {
        let renditions = self.renditions.iter().map(|r| size_of::<Rendition>() + r.heap_size());
        renditions.chain(self.secrets.iter().map(url_size)).sum()
    }
}

/// Why a manifest cannot be read. Messages never quote it, since its URLs may hold tokens.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ManifestError {
    /// It starts with neither `#EXTM3U` nor an `MPD` element.
    #[error("not an HLS playlist or a DASH MPD")]
    NotAManifest,
    /// It breaks its format's rules.
    #[error("line {line} of the manifest: {problem}")]
    Malformed {
        /// Counted from 1.
        line: usize,
        /// What is wrong there.
        problem: &'static str,
    },
    /// It is beyond a limit.
    #[error("the manifest exceeds {0}")]
    TooLarge(Limit),
    /// No one spelling of an inherited reference is right for all who inherit it.
    #[error("representations with different base URLs share a reference that leaves the origin")]
    Unmappable,
}

impl ManifestError {
    pub(crate) fn at(text: &[u8], offset: usize, problem: &'static str) -> Self {
        let line = 1 + text.iter().take(offset).filter(|&&byte| byte == b'\n').count();
        Self::Malformed { line, problem }
    }
}

pub(crate) fn url_size(url: &Url) -> usize {
    size_of::<Url>() + url.as_str().len()
}

/// Collects the addresses of keys and licences.
#[derive(Default)]
pub(crate) struct Secrets(HashSet<Url>);

impl Secrets {
    pub(crate) fn add(
        &mut self,
        base: &Url,
        reference: &str,
        budget: &Budget,
    ) -> Result<(), ManifestError> {
        if let Ok(url) = base.join(reference)
            && !reference.is_empty()
            && matches!(url.scheme(), "http" | "https")
            && !self.0.contains(&url)
        {
            budget.spend(url_size(&url))?;
            self.0.insert(url);
        }
        Ok(())
    }

    pub(crate) fn into_sorted(self) -> Vec<Url> {
        let mut urls = Vec::from_iter(self.0);
        urls.sort_unstable();
        urls
    }
}
