//! Makes one derived segment, and judges one against the origin's segment.

use std::sync::Arc;

use bytes::Bytes;
use hearth_http::tasks::blocking;
use hearth_media::derived::{Clip, Fit, RenditionTemplate, ssim};

use super::ffmpeg::Task;
use super::pool::Permit;
use super::reason::Reason;
use super::settings::Keys;
use super::wanted::Source;

/// Encodings of one segment. The first nearly always fits.
const ATTEMPTS: usize = 3;

/// A second generation from a quick encoder needs more bytes than the origin's for the same quality.
const HEADROOM: f64 = 1.25;

/// The most SSIM that a derived segment may lose against the origin's segment.
const MOST_LOSS: f64 = 0.03;

/// Below this SSIM against the top rung, a rung is taken to show something else.
const SAME_PICTURE: f64 = 0.7;

/// One segment to derive.
pub(super) struct Job {
    pub source: Arc<Source>,
    pub template: Arc<RenditionTemplate>,
    pub fit: Fit,
    /// The most bytes that the rung's bandwidth allows.
    pub limit: u64,
    /// The size of the origin's segment, if known.
    pub original: Option<u64>,
}

impl Job {
    /// The same job always gives the same bytes.
    pub async fn run(&self, permit: &mut Permit, keys: &Keys) -> Result<Bytes, Reason> {
        let (limit, fit) = (self.limit, self.fit);
        let mut aim =
            self.original.map_or(limit, |bytes| limit.min((bytes as f64 * HEADROOM) as u64));
        for _ in 0..ATTEMPTS {
            let (source, template) = (self.source.clone(), self.template.clone());
            let recipe = template.recipe(&source.top, aim)?;
            let task =
                Task::encode(source.top.video(), &recipe, keys.preset, 4 * limit + (1 << 20));
            let encoded = permit.run(keys, task).await?;
            let muxed = blocking(move || template.mux(&source.top, &encoded, fit));
            let segment = muxed.await.ok_or(Reason::Deadline)??;
            if segment.len() as u64 <= limit {
                return Ok(segment.into());
            }
            aim = (aim as f64 * 0.95 * limit as f64 / segment.len() as f64) as u64;
        }
        Err(Reason::OverBandwidth)
    }

    /// Decodes the top rung, the origin's segment and `derived`, and compares their first, middle
    /// and last pictures. A fault anywhere in the derived segment carries on into its last.
    pub async fn judge(
        &self,
        original: Clip,
        derived: &[u8],
        permit: &mut Permit,
        keys: &Keys,
    ) -> Result<(), Reason> {
        let (derived, top) = (Clip::read(derived, self.template.init())?, &self.source.top);
        let (frames, (width, height)) = (top.frame_count(), original.size());
        let mut chosen = vec![0, frames / 2, frames - 1];
        chosen.dedup();
        let wanted: Vec<_> =
            (0..3).flat_map(|clip| chosen.iter().map(move |at| clip * frames + at)).collect();
        let video = [top, &original, &derived].map(Clip::video).concat();
        let pictures = permit.run(keys, Task::pictures(video, &wanted, (width, height))).await?;
        let each = chosen.len() * width as usize * height as usize;
        if pictures.len() != 3 * each {
            return Err(Reason::FfmpegFailed);
        }
        let compare = move || {
            let (top, others) = pictures.split_at(each);
            [&others[..each], &others[each..]].map(|other| ssim(top, other, width as usize))
        };
        let [original, derived] = blocking(compare).await.ok_or(Reason::Deadline)?;
        tracing::debug!(original, derived, "SSIM against the top rung");
        match () {
            () if original < SAME_PICTURE => Err(Reason::OtherPicture),
            () if derived < original - MOST_LOSS => Err(Reason::LowQuality),
            () => Ok(()),
        }
    }
}
