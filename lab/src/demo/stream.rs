//! Works out what a player would ask for in the first seconds of an HLS, DASH or plain file.

use std::ops::Range;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use hearth_media::{Rendition, Sniff, Track};
use hearth_policy::units::Rate;
use url::{Position, Url};

use crate::rig::Client;

/// How much of a stream each viewer fetches.
const SAMPLE: Duration = Duration::from_secs(16);
const MOST_SEGMENTS: usize = 64;
/// Enough to tell a manifest from a video, and to find an MP4's duration.
const HEAD: u64 = 64 * 1024;
/// Of a plain file; the demo holds each reply in memory.
const MOST_BYTES: u64 = 64 << 20;
/// For a plain file that does not tell its duration.
const ASSUMED_BITRATE: Rate = Rate::from_bits_per_second(2_000_000);

/// One request for video, by its path on a daemon.
pub struct Piece {
    pub path: String,
    range: Option<Range<u64>>,
}

impl Piece {
    /// Fetches it from the daemon at `base`.
    pub async fn fetch(&self, client: &Client, base: &str) -> Result<Bytes> {
        let url = format!("{base}{}", self.path);
        let reply = match self.range.clone() {
            Some(range) => client.get_range(&url, range).await,
            None => client.get(&url).await,
        };
        reply?.success().with_context(|| self.path.clone())
    }
}

/// The requests of one viewing, in order.
#[derive(Default)]
pub struct Stream {
    pub manifests: Vec<Piece>,
    pub pieces: Vec<Piece>,
    /// How long the pieces play.
    pub duration: Duration,
}

impl Stream {
    /// Reads the stream at `entry`, a URL on the ISP node, which does the talking to the origin.
    pub async fn discover(entry: &Url) -> Result<Self> {
        let client = Client::default();
        let head = client.get_range(entry.as_str(), 0..HEAD).await?.success()?;
        if !matches!(hearth_media::sniff(&head), Sniff::Manifest(_)) {
            return Self::of_file(&client, entry).await;
        }
        let mut manifests = vec![piece(entry, entry, None)?];
        let mut manifest =
            hearth_media::parse(&client.get(entry.as_str()).await?.success()?, entry)?;
        let mut rendition = first_video(manifest.renditions)?;
        if let Some(playlist) = rendition.playlist.clone() {
            manifests.push(piece(entry, &playlist, None)?);
            let body =
                client.get(playlist.as_str()).await?.success().context("its media playlist")?;
            manifest = rendition.parse_playlist(&body, &playlist)?;
            rendition = first_video(manifest.renditions)?;
        }

        // The start of a recording, or the end of a live stream.
        let listed = rendition.positions();
        let positions: Vec<u64> = if manifest.live {
            listed.rev().take(MOST_SEGMENTS).collect()
        } else {
            listed.take(MOST_SEGMENTS).collect()
        };
        let mut stream = Self::default();
        for segment in positions.into_iter().filter_map(|position| rendition.segment(position)) {
            if stream.duration < SAMPLE {
                stream.duration += segment.duration;
                stream.pieces.push(piece(entry, &segment.url, segment.range)?);
            }
        }
        if manifest.live {
            stream.pieces.reverse();
        }
        ensure!(
            !stream.pieces.is_empty(),
            "it lists no segments; if each rendition is one file, give the address of such a file"
        );
        Ok(Self { manifests, ..stream })
    }

    async fn of_file(client: &Client, file: &Url) -> Result<Self> {
        let mut piece = piece(file, file, None)?;
        let reply = client.get_range(file.as_str(), 0..HEAD).await?;
        let is_page = reply.header("content-type").starts_with("text/html");
        let length =
            reply.header("content-range").rsplit('/').next().and_then(|total| total.parse().ok());
        let head = reply.success()?;
        ensure!(
            !is_page,
            "it is a web page; give the address of a playlist, an MPD or a video file"
        );
        ensure!(!head.is_empty(), "it is empty");
        let length = length.unwrap_or(head.len() as u64);
        let bitrate = hearth_media::mp4::duration(&head)
            .map_or(ASSUMED_BITRATE, |time| Rate::of(length, time));
        let wanted = ((bitrate.bytes_per_second() * SAMPLE.as_secs_f64()) as u64)
            .clamp(1, MOST_BYTES)
            .min(length);
        piece.range = Some(0..wanted);
        Ok(Self { manifests: Vec::new(), pieces: vec![piece], duration: bitrate.time_for(wanted) })
    }
}

fn first_video(mut renditions: Vec<Rendition>) -> Result<Rendition> {
    renditions.sort_by_key(|rendition| rendition.track != Track::Video);
    renditions.into_iter().next().context("it lists no renditions")
}

fn piece(entry: &Url, url: &Url, range: Option<Range<u64>>) -> Result<Piece> {
    ensure!(
        url.origin() == entry.origin(),
        "part of it is on {}, and the demo serves one host; give a URL on that host",
        url.origin().ascii_serialization()
    );
    Ok(Piece { path: url[Position::BeforePath..Position::AfterQuery].to_owned(), range })
}
