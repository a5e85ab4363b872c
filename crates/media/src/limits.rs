//! What one manifest may cost a router.

/// The largest manifest that is read. A day of two-second HLS segments is about half of it.
pub const MAX_MANIFEST_BYTES: usize = 8 << 20;

/// A bound that a manifest can exceed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Limit {
    /// The size of the input.
    #[error("{} bytes", self.most())]
    Bytes,
    /// The size after rewriting.
    #[error("{} bytes once rewritten", self.most())]
    RewrittenBytes,
    /// XML nesting.
    #[error("{} levels of nesting", self.most())]
    Depth,
    /// XML elements.
    #[error("{} XML elements", self.most())]
    Elements,
    /// Playlists of a master playlist, or representations summed over periods.
    #[error("{} renditions", self.most())]
    Renditions,
    /// Entries of one list. Templates name any number of segments.
    #[error("{} listed segments", self.most())]
    Segments,
    /// HLS variables.
    #[error("{} variables", self.most())]
    Variables,
    /// One reference, with its variables or template filled in.
    #[error("{} bytes in one URL", self.most())]
    UrlBytes,
    /// Combinations of `BaseURL` alternatives for one element.
    #[error("{} alternative base URLs", self.most())]
    Bases,
    /// Memory for what variables, templates and base URLs expand to.
    #[error("the memory allowed for its size")]
    Memory,
    /// Bytes of addresses that rewriting may resolve.
    #[error("the work allowed for resolving its URLs")]
    Work,
}

impl Limit {
    /// The most that is allowed.
    pub const fn most(self) -> usize {
        match self {
            Self::Bytes => MAX_MANIFEST_BYTES,
            Self::RewrittenBytes | Self::Memory => 2 * MAX_MANIFEST_BYTES,
            Self::Depth => 32,
            Self::Elements => 400_000,
            Self::Renditions => 4096,
            Self::Segments => 200_000,
            Self::Variables => 256,
            // Room for a `data:` key that carries a PlayReady header.
            Self::UrlBytes => 64 << 10,
            Self::Bases => 64,
            Self::Work => 16 * MAX_MANIFEST_BYTES,
        }
    }
}
