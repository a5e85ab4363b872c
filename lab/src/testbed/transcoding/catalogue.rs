//! Titles of five rungs in HLS with fMP4. Every segment of a rung is the same second of real video.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use bytes::Bytes;

use crate::rig::{Launcher, Resource};

/// Width, height and kbit/s, the lowest first.
pub const RUNGS: [(u32, u32, u32); 5] =
    [(192, 108, 300), (256, 144, 500), (320, 180, 800), (384, 216, 1200), (480, 270, 1800)];

/// Grain keeps the encoder from coming in under the bitrate.
const SOURCE: &str =
    "-nostdin -v error -f lavfi -i testsrc2=s=480x270:r=25:d=1,noise=alls=8:allf=t";
const OUTPUT: &str = "-c:v libx264 -threads 1 -pix_fmt yuv420p -f hls -hls_segment_type fmp4";

#[derive(Clone)]
pub struct Catalogue {
    /// Each rung's init segment and media segment.
    rungs: Arc<[[Bytes; 2]]>,
    segments: usize,
}

impl Catalogue {
    /// Encodes the rungs in `folder`, for titles of `segments` each.
    pub fn encode(folder: &Path, segments: usize) -> Result<Self> {
        let rung = |(width, height, kilobits)| {
            let rate = format!(
                "-s {width}x{height} -b:v {kilobits}k -maxrate {kilobits}k -bufsize {}k",
                kilobits / 2
            );
            let words = [SOURCE, &rate, OUTPUT].into_iter().flat_map(str::split_whitespace);
            let ffmpeg =
                words.fold(Launcher::new("ffmpeg"), Launcher::arg).arg(folder.join("rung.m3u8"));
            let output = ffmpeg.output().context("this study needs ffmpeg")?;
            ensure!(output.status.success(), "ffmpeg: {}", String::from_utf8_lossy(&output.stderr));
            let read = |name| std::fs::read(folder.join(name)).map(Bytes::from);
            Ok([read("init.mp4")?, read("rung0.m4s")?])
        };
        Ok(Self { rungs: RUNGS.into_iter().map(rung).collect::<Result<_>>()?, segments })
    }

    /// The bytes of a segment in each rung.
    pub fn sizes(&self) -> Vec<f64> {
        self.rungs.iter().map(|[_, segment]| segment.len() as f64).collect()
    }

    pub fn manifests(title: usize) -> impl Iterator<Item = String> {
        let playlists = (0..RUNGS.len()).map(move |rung| format!("{title}/{rung}/index.m3u8"));
        std::iter::once(format!("{title}/master.m3u8")).chain(playlists)
    }

    pub fn segment(title: usize, rung: usize, index: usize) -> String {
        format!("{title}/{rung}/{index}.m4s")
    }

    pub fn resource(&self, path: &str) -> Option<Resource> {
        let files = |rung: &str| self.rungs.get(rung.parse::<usize>().ok()?);
        let body = match path.split('/').collect::<Vec<_>>()[..] {
            [_, _, "master.m3u8"] => self.master().into(),
            [_, _, _, "index.m3u8"] => self.playlist().into(),
            [_, _, rung, "init.mp4"] => files(rung)?[0].clone(),
            [_, _, rung, _] => files(rung)?[1].clone(),
            _ => return None,
        };
        Some(Resource::file(path, body))
    }

    fn master(&self) -> String {
        let variant = |(rung, ((width, height, _), size)): (usize, (&(u32, u32, u32), f64))| {
            // The peak, a tenth above the mean.
            let bandwidth = (8.8 * size) as u64;
            format!(
                "#EXT-X-STREAM-INF:BANDWIDTH={bandwidth},RESOLUTION={width}x{height}\n{rung}/index.m3u8\n"
            )
        };
        let variants = RUNGS.iter().zip(self.sizes()).enumerate().map(variant);
        format!("#EXTM3U\n{}", variants.collect::<String>())
    }

    fn playlist(&self) -> String {
        let segments: String =
            (0..self.segments).map(|at| format!("#EXTINF:1,\n{at}.m4s\n")).collect();
        format!(
            "#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXT-X-MAP:URI=\"init.mp4\"\n{segments}#EXT-X-ENDLIST\n"
        )
    }
}
