//! A viewer: the player model driven over real HTTP, with every byte checked.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use hearth_policy::units::Rate;
use serde::Serialize;
use tokio::time::{Instant, sleep, sleep_until, timeout_at};

use super::content::Content;
use super::player::{Experience, Player};
use super::scenario;
use super::script::Viewing;
use crate::rig::Client;

const RETRY_AFTER: Duration = Duration::from_millis(500);
/// A live viewer joins this many segments from the end, as RFC 8216 asks.
const LIVE_DISTANCE: u64 = 3;

/// The record of one viewing.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Viewed {
    pub home: String,
    pub title: usize,
    pub start_seconds: f64,
    #[serde(flatten)]
    pub experience: Experience,
    pub received_bytes: u64,
    pub wrong_segments: u64,
    pub failed_requests: u64,
    pub first_failure: Option<String>,
    pub segments: Vec<Download>,
    /// Of a live title, the longest from a segment's being listed until it began to play.
    pub behind_live_seconds: Option<f64>,
}

/// One segment as a viewer got it.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Download {
    /// In bit/s.
    pub bitrate: u64,
    pub first_byte_ms: f64,
    pub whole_ms: f64,
}

/// A viewer who has yet to press play.
pub struct Viewer {
    pub content: Arc<Content>,
    pub client: Client,
    /// The URL of the origin's root at the home's agent, or at the ISP node.
    pub base: String,
    pub record: Viewed,
}

struct Playlist {
    positions: Range<u64>,
    ended: bool,
    reload_at: Instant,
}

/// What a viewer knows of the title so far.
#[derive(Default)]
struct Cursor {
    ladder: Vec<Rate>,
    playlists: BTreeMap<Rate, Playlist>,
    position: Option<u64>,
}

impl Viewer {
    /// Watches from now until the viewer leaves.
    pub async fn watch(mut self, viewing: Viewing, settings: scenario::Player) -> Viewed {
        let began = Instant::now();
        let mut player = Player::new(settings, self.content.catalogue.segment.0, viewing.watch);
        let mut cursor = Cursor::default();
        loop {
            let leaves = player.leaves_at().min(viewing.cut_after.unwrap_or(Duration::MAX));
            let step = async {
                while let Err(error) = self.step(&mut cursor, &mut player, began).await {
                    self.record.failed_requests += 1;
                    self.record.first_failure.get_or_insert_with(|| format!("{error:#}"));
                    sleep(RETRY_AFTER).await;
                }
            };
            if timeout_at(began + leaves, step).await.is_err() {
                return Viewed { experience: player.finish(leaves), ..self.record };
            }
        }
    }

    /// Fetches the next segment, and the playlists that lead to it. Never ends after the last one.
    async fn step(
        &mut self,
        cursor: &mut Cursor,
        player: &mut Player,
        began: Instant,
    ) -> Result<()> {
        let title = self.record.title;
        if cursor.ladder.is_empty() {
            cursor.ladder =
                ladder(&String::from_utf8_lossy(&self.get(&Content::master_path(title)).await?.0))?;
        }
        sleep_until(began + player.next_request()).await;
        let bitrate = player.choose(&cursor.ladder, began.elapsed());
        let Some(position) = self.await_listing(cursor, bitrate).await? else {
            return std::future::pending().await;
        };
        let asked = began.elapsed();
        let (body, first_byte) = self.get(&Content::segment_path(title, bitrate, position)).await?;
        let now = began.elapsed();
        player.receive(bitrate, asked, now);
        let [first_byte_ms, whole_ms] = [first_byte, now - asked].map(|it| it.as_secs_f64() * 1e3);
        self.record.segments.push(Download {
            bitrate: bitrate.bits_per_second(),
            first_byte_ms,
            whole_ms,
        });
        if self.content.catalogue.live {
            let plays = (began + player.last_plays_at()).into_std();
            let behind = plays.duration_since(self.content.published_at(position)).as_secs_f64();
            let most = self.record.behind_live_seconds.get_or_insert(behind);
            *most = most.max(behind);
        }
        cursor.position = Some(position + 1);
        self.record.received_bytes += body.len() as u64;
        self.record.wrong_segments +=
            u64::from(body != self.content.segment(title, bitrate, position));
        Ok(())
    }

    /// The next position once the rung's playlist lists it, or `None` at the end of the title.
    async fn await_listing(&self, cursor: &mut Cursor, bitrate: Rate) -> Result<Option<u64>> {
        loop {
            let known = cursor.playlists.get(&bitrate);
            if let Some(Playlist { positions, ended, reload_at }) = known {
                let joins_at = if *ended { 0 } else { positions.end.saturating_sub(LIVE_DISTANCE) };
                let position = cursor.position.unwrap_or(joins_at).max(positions.start);
                let listed = positions.contains(&position);
                if *ended || (listed && Instant::now() < *reload_at) {
                    return Ok(listed.then_some(position));
                }
                sleep_until(*reload_at).await;
            }
            let asked = Instant::now();
            let (body, _) = self.get(&Content::playlist_path(self.record.title, bitrate)).await?;
            let text = String::from_utf8_lossy(&body);
            let positions = positions(&text)?;
            // RFC 8216: reload after a target duration, or half of one if nothing was new.
            let unchanged = known.is_some_and(|known| known.positions == positions);
            let wait = self.content.catalogue.segment.0 / if unchanged { 2 } else { 1 };
            // However slow the reply was, what it lists gets its turn before the next reload.
            let reload_at = (asked + wait).max(Instant::now() + wait / 4);
            cursor.playlists.insert(
                bitrate,
                Playlist { positions, ended: text.contains("#EXT-X-ENDLIST"), reload_at },
            );
        }
    }

    /// The body, and the time until the reply began.
    async fn get(&self, path: &str) -> Result<(Bytes, Duration)> {
        let request = http::Request::get(format!("{}{path}", self.base)).body(Bytes::new())?;
        let (reply, first_byte) = self.client.send_timed(request).await?;
        Ok((reply.success().with_context(|| path.to_owned())?, first_byte))
    }
}

fn ladder(master: &str) -> Result<Vec<Rate>> {
    let rungs = master
        .lines()
        .filter_map(|line| line.strip_prefix("#EXT-X-STREAM-INF:BANDWIDTH=")?.parse().ok());
    let ladder: Vec<Rate> = rungs.map(Rate::from_bits_per_second).collect();
    ensure!(!ladder.is_empty(), "the master playlist lists no rendition");
    Ok(ladder)
}

fn positions(playlist: &str) -> Result<Range<u64>> {
    let first =
        playlist.lines().find_map(|line| line.strip_prefix("#EXT-X-MEDIA-SEQUENCE:")?.parse().ok());
    let first: u64 = first.context("the media playlist has no sequence number")?;
    Ok(first..first.saturating_add(playlist.matches("#EXTINF:").count() as u64))
}

#[cfg(test)]
mod tests {
    use hearth_policy::units::Span;

    use super::*;
    use crate::rig::{Origin, Resource};
    use crate::testbed::scenario::Catalogue;

    /// Watches ten short segments straight from an origin that passes its answers through `meddle`.
    async fn watch(live: bool, meddle: fn(&str, Resource) -> Option<Resource>) -> (Viewed, Origin) {
        let (segment, watch) = (Duration::from_millis(100), Duration::from_secs(1));
        let catalogue =
            Catalogue { live, segment: Span(segment), length: Span(watch), ..Catalogue::default() };
        let content = Arc::new(Content::new(catalogue, 1));
        let served = Arc::clone(&content);
        let origin = Origin::start(move |request| {
            meddle(request.uri.path(), served.resource(request.uri.path())?)
        })
        .unwrap();
        let viewer = Viewer {
            content,
            client: Client::default(),
            base: origin.url(""),
            record: Viewed::default(),
        };
        let viewing = Viewing { home: 0, title: 0, start: Duration::ZERO, watch, cut_after: None };
        let settings =
            scenario::Player { patience: Span(Duration::from_secs(4)), ..Default::default() };
        (viewer.watch(viewing, settings).await, origin)
    }

    #[tokio::test]
    async fn a_wrong_segment_is_noticed() {
        let swap = |path: &str, right| {
            Some(if path.ends_with("/4.ts") {
                Resource::file(path, vec![0; 25_000])
            } else {
                right
            })
        };
        let (viewed, _) = watch(false, swap).await;
        assert_eq!(
            (viewed.received_bytes, viewed.wrong_segments, viewed.failed_requests),
            (250_000, 1, 0)
        );
    }

    #[tokio::test]
    async fn a_missing_segment_is_retried_until_the_viewer_gives_up() {
        let (viewed, _) =
            watch(false, |path, right| (!path.ends_with("/4.ts")).then_some(right)).await;
        assert!(
            viewed.experience.gave_up && viewed.experience.stalls > 0 && viewed.failed_requests > 1
        );
        assert!(viewed.first_failure.unwrap().contains("404"));
    }

    #[tokio::test]
    async fn a_live_viewer_joins_near_the_edge_and_follows_the_playlist() {
        let (viewed, origin) = watch(true, |_, right| Some(right)).await;
        assert_eq!(
            (viewed.experience.played_seconds, viewed.wrong_segments, viewed.failed_requests),
            (1.0, 0, 0)
        );
        let served = origin.served();
        assert!(!served.contains_key("/0/2000000/2.ts"));
        assert!(served["/0/2000000/index.m3u8"].requests > 1);
    }
}
