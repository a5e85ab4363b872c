//! The other names that a title's objects may be stored under.
//!
//! A player's requests can reach different nodes. One that has not seen the top manifest labels
//! segments with their playlist, and one that has seen neither with their folder.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use hearth_cache::{Cache, Upstream};
use hearth_http::tasks::blocking;
use hearth_media::Rendition;
use hearth_origin::Origins;
use http::HeaderValue;
use http::header::CACHE_CONTROL;

use super::backfill::{request_for, text_of};

const MANIFEST_TIMEOUT: Duration = Duration::from_secs(5);

/// More than any ladder has, with its sound and subtitles.
const MOST_NAMES: usize = 128;

/// The playlists and folders that the manifest at `key` leads to; none if it cannot be read.
pub(super) async fn aliases_of(
    cache: Arc<Cache>,
    upstream: &dyn Upstream,
    key: &str,
) -> BTreeSet<String> {
    let read = async {
        let target = cache.origins.route(None, &format!("/v/{key}")).ok()?;
        let (mut request, url) = (request_for(&target), target.urls().next()?);
        // It has probably been taken off the origin.
        request.headers.insert(CACHE_CONTROL, HeaderValue::from_static("max-stale"));
        let text = text_of(upstream.send(request).await.ok()?).await?;
        let names = move || {
            let renditions = hearth_media::parse(&text, &url).ok()?.renditions;
            let names = renditions.iter().flat_map(|one| names_of(one, &cache.origins));
            Some(names.take(MOST_NAMES).collect())
        };
        blocking(names).await?
    };
    tokio::time::timeout(MANIFEST_TIMEOUT, read).await.ok().flatten().unwrap_or_default()
}

fn names_of(rendition: &Rendition, origins: &Origins) -> Vec<String> {
    let playlist = rendition.playlist.as_ref().and_then(|url| origins.target_of(url));
    let first = rendition.segment(rendition.positions().start);
    let first = first.and_then(|segment| origins.target_of(&segment.url));
    let folders = playlist.iter().chain(&first).map(|target| target.folder().to_owned());
    folders.chain(playlist.iter().map(|playlist| playlist.key.clone())).collect()
}
