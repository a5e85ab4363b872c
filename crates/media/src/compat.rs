//! Names of release 0.1, kept for code that was written against it.

use crate::derived::{Clip, Fit, RenditionTemplate, Unfit};

pub mod stand_in {
    pub use crate::derived::{
        Clip, Fit, Init, OPENING_BYTES, Recipe, RenditionTemplate as Mould, Unfit, ssim,
    };
}

impl RenditionTemplate {
    #[doc(hidden)]
    pub fn cast(&self, top: &Clip, encoded: &[u8], fit: Fit) -> Result<Vec<u8>, Unfit> {
        self.mux(top, encoded, fit)
    }
}
