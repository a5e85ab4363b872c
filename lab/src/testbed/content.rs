//! A catalogue of synthetic video: real HLS playlists over seeded pseudo-random segments.

use std::time::Instant;

use hearth_policy::units::Rate;

use super::scenario::Catalogue;
use crate::rig::Resource;

/// The segments that a live playlist lists.
const LIVE_WINDOW: u64 = 6;

/// What the origin serves, and so what a viewer must receive.
#[derive(Debug)]
pub struct Content {
    pub catalogue: Catalogue,
    seed: u64,
    on_air: Instant,
}

impl Content {
    /// Live titles have a full window from this moment on.
    pub fn new(catalogue: Catalogue, seed: u64) -> Self {
        Self { catalogue, seed, on_air: Instant::now() }
    }

    /// The path of a title's master playlist.
    pub fn master_path(title: usize) -> String {
        format!("/{title}/master.m3u8")
    }

    /// The path of a rung's media playlist.
    pub fn playlist_path(title: usize, bitrate: Rate) -> String {
        format!("/{title}/{}/index.m3u8", bitrate.bits_per_second())
    }

    /// The path of a segment.
    pub fn segment_path(title: usize, bitrate: Rate, position: u64) -> String {
        format!("/{title}/{}/{position}.ts", bitrate.bits_per_second())
    }

    /// The bytes of a segment.
    pub fn segment(&self, title: usize, bitrate: Rate, position: u64) -> Vec<u8> {
        let name = format!("{}{}", self.seed, Self::segment_path(title, bitrate, position));
        let mut bytes = vec![0; self.catalogue.segment_bytes(bitrate) as usize];
        blake3::Hasher::new().update(name.as_bytes()).finalize_xof().fill(&mut bytes);
        bytes
    }

    /// The origin's answer for `path`.
    pub fn resource(&self, path: &str) -> Option<Resource> {
        let (title, rest) = path.strip_prefix('/')?.split_once('/')?;
        let title = title.parse().ok().filter(|title| *title < self.catalogue.titles)?;
        if rest == "master.m3u8" {
            return Some(Resource::file(path, self.master()));
        }
        let (bitrate, file) = rest.split_once('/')?;
        let bitrate = Rate::from_bits_per_second(bitrate.parse().ok()?);
        self.catalogue.ladder.contains(&bitrate).then_some(())?;
        if file == "index.m3u8" {
            let playlist = Resource::file(path, self.playlist());
            let half_segment = format!("max-age={}", self.catalogue.segment.0.as_secs() / 2);
            return Some(if self.catalogue.live {
                playlist.header("cache-control", &half_segment)
            } else {
                playlist
            });
        }
        let position =
            file.strip_suffix(".ts")?.parse().ok().filter(|at| *at < self.published())?;
        Some(Resource::file(path, self.segment(title, bitrate, position)))
    }

    /// When a live segment was first listed. Those of the first window were so before the run.
    pub fn published_at(&self, position: u64) -> Instant {
        let segments = |count: u64| self.catalogue.segment.0 * count as u32;
        self.on_air + segments(position + 1) - segments(LIVE_WINDOW)
    }

    fn published(&self) -> u64 {
        if self.catalogue.live {
            LIVE_WINDOW + self.on_air.elapsed().div_duration_f64(self.catalogue.segment.0) as u64
        } else {
            self.catalogue.segments()
        }
    }

    fn master(&self) -> String {
        let rungs = self.catalogue.ladder.iter().map(|rung| rung.bits_per_second());
        let entries =
            rungs.map(|bits| format!("#EXT-X-STREAM-INF:BANDWIDTH={bits}\n{bits}/index.m3u8\n"));
        format!("#EXTM3U\n{}", entries.collect::<String>())
    }

    fn playlist(&self) -> String {
        let (seconds, end) = (self.catalogue.segment.0.as_secs_f64(), self.published());
        let (first, ending) =
            if self.catalogue.live { (end - LIVE_WINDOW, "") } else { (0, "#EXT-X-ENDLIST\n") };
        let entries: String =
            (first..end).map(|at| format!("#EXTINF:{seconds:.6},\n{at}.ts\n")).collect();
        format!(
            "#EXTM3U\n#EXT-X-VERSION:3\n#EXT-X-TARGETDURATION:{}\n#EXT-X-MEDIA-SEQUENCE:{first}\n{entries}{ending}",
            seconds.ceil()
        )
    }
}
