//! What reading a manifest yields.

use std::collections::HashSet;

use url::Url;

use crate::budget::{Budget, url_size};
use crate::compare::{decoded, same};
use crate::{Format, ManifestError, Rendition};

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
