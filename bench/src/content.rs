//! The video that is served: HLS titles of incompressible segments, all of one size.

use std::sync::LazyLock;

use anyhow::{Result, ensure};
use bytes::Bytes;
use futures::future::try_join_all;
use hearth_lab::rig::{Client, Daemon, Resource};
use hearth_store::{GroupHashes, Head, Label, Record, SliceId, SliceName, Store, StoreConfig};

/// The origin's name.
pub const ORIGIN: &str = "bench";

/// The largest object.
pub const LARGEST: usize = 512 << 20;

/// Segments in a title.
pub const TITLE: u32 = 500;

const SEGMENT_SECONDS: usize = 4;

/// Each segment begins at its own number in this.
fn noise(length: usize) -> Bytes {
    let mut noise = vec![0; length + (1 << 20)];
    blake3::Hasher::new().finalize_xof().fill(&mut noise);
    noise.into()
}

/// Segments of one size, numbered from 0.
#[derive(Debug, Clone, Copy)]
pub struct Segments {
    pub size: usize,
    pub count: u32,
}

impl Segments {
    pub fn path(self, number: u32) -> String {
        format!("/{}/{}/{number}.ts", self.size, number / TITLE)
    }

    pub fn body(self, number: u32) -> Bytes {
        static SMALL: LazyLock<Bytes> = LazyLock::new(|| noise(4 << 20));
        static LARGE: LazyLock<Bytes> = LazyLock::new(|| noise(LARGEST));
        let noise = if self.size <= 4 << 20 { &SMALL } else { &LARGE };
        noise.slice(number as usize % (1 << 20)..).slice(..self.size)
    }

    /// Gets a title's playlists from `root`, as a player does first.
    pub async fn open_title(self, client: &Client, root: &str, title: u32) -> Result<()> {
        for playlist in ["master", "low"] {
            client
                .get(&format!("{root}/{}/{title}/{playlist}.m3u8", self.size))
                .await?
                .success()?;
        }
        Ok(())
    }

    /// Gets a segment from `root`, and checks its bytes.
    pub async fn fetch(self, client: &Client, root: &str, number: u32) -> Result<()> {
        let url = format!("{root}{}", self.path(number));
        ensure!(client.get(&url).await?.success()? == self.body(number), "{url} has wrong bytes");
        Ok(())
    }

    /// Opens every title at `root`, and gets every segment.
    pub async fn play_all(self, root: &str) -> Result<()> {
        const PLAYERS: u32 = 32;
        for title in 0..self.count.div_ceil(TITLE) {
            self.open_title(&Client::default(), root, title).await?;
        }
        let play = async |player| {
            let client = Client::default();
            for number in (player..self.count).step_by(PLAYERS as usize) {
                self.fetch(&client, root, number).await?;
            }
            anyhow::Ok(())
        };
        try_join_all((0..PLAYERS).map(play)).await.map(drop)
    }

    /// Writes them all into the cache of a daemon that is not running, and returns their ids.
    pub fn store_in(self, daemon: &Daemon) -> Result<Vec<SliceId>> {
        self.store_as_titles(daemon, TITLE)
    }

    /// The same, labelled as titles of `length` segments.
    pub fn store_as_titles(self, daemon: &Daemon, length: u32) -> Result<Vec<SliceId>> {
        let root = daemon.data_dir().join("cache");
        let store = Store::open(StoreConfig { root, capacity: 20 << 30, index_cache: 64 << 20 })?;
        let born_ms = std::time::UNIX_EPOCH.elapsed()?.as_millis() as i64;
        let put = |number| {
            let (path, body) = (self.path(number), self.body(number));
            let (key, hashes) = (format!("{ORIGIN}{path}"), GroupHashes::of(&body));
            let name = SliceName { key: &key, index: 0 };
            let record = Record { head: self.head(number, length), born_ms };
            ensure!(store.put(name, &record, &hashes, &body), "{:?}", store.usage().health);
            Ok(hashes.id(name))
        };
        let ids = (0..self.count).map(put).collect();
        store.save();
        ids
    }

    fn head(self, number: u32, title_length: u32) -> Head {
        let resource = self.resource(number).header("date", "Thu, 01 Jan 2026 00:00:00 GMT");
        let headers = resource.headers.iter();
        Head {
            version: number.into(),
            length: Some(self.size as u64),
            headers: headers
                .map(|(name, value)| (name.to_string(), value.as_bytes().to_vec().into()))
                .collect(),
            lifetime_ms: 86_400_000,
            label: Label {
                title: format!("{ORIGIN}/{}/{}/master.m3u8", self.size, number / title_length),
                bitrate: Some(4_000_000),
                start_ms: Some(u64::from(number % title_length) * SEGMENT_SECONDS as u64 * 1000),
            },
            ..Head::default()
        }
    }

    fn resource(self, number: u32) -> Resource {
        Resource::file("segment.ts", self.body(number))
            .header("etag", &format!("\"{:x}-{number:x}\"", self.size))
    }
}

/// What the origin has at `path`. Each title has a higher rendition too, which pacing must weigh.
pub fn resource(path: &str) -> Option<Resource> {
    let [_, size, title, name] = path.split('/').collect::<Vec<_>>()[..] else { return None };
    let size = size.parse().ok().filter(|size| *size <= LARGEST)?;
    let (first, bitrate) =
        (title.parse::<u32>().ok()?.checked_mul(TITLE)?, size * 8 / SEGMENT_SECONDS);
    let playlist = match name {
        "master.m3u8" => format!(
            "#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH={bitrate},RESOLUTION=1280x720\nlow.m3u8\n\
             #EXT-X-STREAM-INF:BANDWIDTH={},RESOLUTION=1920x1080\nhigh.m3u8\n",
            2 * bitrate
        ),
        "low.m3u8" => {
            let entry = |at| format!("#EXTINF:{SEGMENT_SECONDS},\n{}.ts\n", first + at);
            let entries: String = (0..TITLE).map(entry).collect();
            format!("#EXTM3U\n#EXT-X-TARGETDURATION:{SEGMENT_SECONDS}\n{entries}#EXT-X-ENDLIST\n")
        }
        _ => {
            return Some(
                Segments { size, count: 0 }.resource(name.strip_suffix(".ts")?.parse().ok()?),
            );
        }
    };
    Some(Resource::file(name, playlist))
}
