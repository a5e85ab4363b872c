//! A slice as it is noted for preloading: its name, and where it stands in its title.

use hearth_cache::{Request, slice_start};
use hearth_policy::SLICE_BYTES;
use hearth_policy::shard::of_rendition;
use hearth_policy::units::Rate;
use hearth_store::{Head, SliceId};
use serde::{Deserialize, Serialize};

/// What a router needs to fetch and verify a slice.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Slice {
    pub id: SliceId,
    pub key: Box<str>,
    pub index: u32,
    pub bytes: u32,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Sighting {
    pub slice: Slice,
    pub title: String,
    /// The same for all slices of a rendition.
    pub rendition: u64,
    pub bitrate: Option<Rate>,
    pub start_seconds: u64,
    /// Whether its object is a segment of one slice. Routers read further ahead in those.
    pub is_segment: bool,
}

impl Sighting {
    /// Slice `index` of the object that `request` has found under `key`; `None` if it is not for placing.
    pub fn of(request: &Request, key: &str, head: &Head, index: u32, id: SliceId) -> Option<Self> {
        // Nobody asks for live video tomorrow, and a derived copy is purged by its source's name.
        let is_lasting = !request.is_live() && head.position.is_none() && head.derived.is_none();
        (request.target.origin.spec.preload && is_lasting).then_some(())?;
        let (place, label) = (request.place.as_ref(), &head.label);
        let bitrate = place.and_then(|place| place.bitrate(head.length));
        let bitrate = bitrate.or(label.bitrate.map(Rate::from_bits_per_second));
        let is_segment = head.length? <= SLICE_BYTES as u64;
        // A long file's own place is that of whichever range was asked for.
        let step = place.and_then(|place| place.step).filter(|_| head.length < Some(32 << 20));
        let into_file =
            bitrate.map_or(index.into(), |it| it.time_for(slice_start(index)).as_secs());
        let labelled = label.start_ms.filter(|_| is_segment).map(|ms| ms / 1000);
        Some(Self {
            slice: Slice { id, key: key.into(), index, bytes: head.slice_length(index)? as u32 },
            title: label.title.clone(),
            rendition: step.map_or_else(|| of_rendition(key), |step| step.rendition),
            bitrate,
            start_seconds: step.map(|it| it.start.as_secs()).or(labelled).unwrap_or(into_file),
            is_segment,
        })
    }
}
