//! Counts what reading one manifest takes, against its limits.

use std::cell::Cell;

use url::Url;

use crate::{Limit, ManifestError};

/// An allowance for costs that multiply, such as a long base URL times many representations.
pub(crate) struct Budget {
    left: Cell<usize>,
    limit: Limit,
}

impl Budget {
    pub(crate) fn memory(input_bytes: usize) -> Self {
        let left = (input_bytes.saturating_mul(8) + (1 << 20)).min(Limit::Memory.most());
        Self { left: Cell::new(left), limit: Limit::Memory }
    }

    pub(crate) fn work() -> Self {
        Self { left: Cell::new(Limit::Work.most()), limit: Limit::Work }
    }

    pub(crate) fn spend(&self, amount: usize) -> Result<(), ManifestError> {
        let left = self.left.get().checked_sub(amount);
        self.left.set(left.ok_or(ManifestError::TooLarge(self.limit))?);
        Ok(())
    }
}

pub(crate) fn url_size(url: &Url) -> usize {
    size_of::<Url>() + url.as_str().len()
}
