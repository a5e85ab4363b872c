//! Who held the last segment of each rendition being played. The next is likely to be the same.

use std::num::NonZeroUsize;
use std::time::{Duration, Instant};

use hearth_origin::catalog::Place;
use hearth_overlay::PeerId;
use lru::LruCache;
use parking_lot::Mutex;

const REMEMBERED: NonZeroUsize = NonZeroUsize::new(24).unwrap();

/// Longer than a segment plays. After a pause the tracker is asked first.
const HOLDS_FOR: Duration = Duration::from_secs(15);

pub(super) struct Renditions(Mutex<LruCache<u64, (Vec<PeerId>, Instant)>>);

impl Default for Renditions {
    fn default() -> Self {
        Self(Mutex::new(LruCache::new(REMEMBERED)))
    }
}

impl Renditions {
    /// Takes in a look-up. Read-ahead that finds nobody says little: a neighbour may be just ahead.
    pub fn note(&self, place: Option<&Place>, holders: Vec<PeerId>, ahead: bool) {
        if let Some(step) =
            place.and_then(|place| place.step).filter(|_| !ahead || !holders.is_empty())
        {
            self.0.lock().put(step.rendition, (holders, Instant::now()));
        }
    }

    pub fn holders(&self, place: &Place) -> Vec<PeerId> {
        self.last(place).unwrap_or_default()
    }

    /// Whether nobody held the last segment, and read-ahead has found nobody since.
    pub fn is_unshared(&self, place: &Place) -> bool {
        self.last(place).is_some_and(|holders| holders.is_empty())
    }

    fn last(&self, place: &Place) -> Option<Vec<PeerId>> {
        let mut renditions = self.0.lock();
        let (holders, when) = renditions.get(&place.step?.rendition)?;
        (when.elapsed() < HOLDS_FOR).then(|| holders.clone())
    }
}
