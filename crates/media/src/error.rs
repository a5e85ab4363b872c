//! Why a manifest is refused.

use crate::Limit;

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

impl Limit {
    pub(crate) fn check(self, amount: usize) -> Result<(), ManifestError> {
        if amount > self.most() { Err(ManifestError::TooLarge(self)) } else { Ok(()) }
    }
}
