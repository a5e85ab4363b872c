//! Hits are slowed only while speed would lure the player to a rendition that the origin cannot feed.

use std::time::{Duration, Instant};

use hearth_tests::{Answer, Fixture, Site, eventually, get};

use crate::{body, start};

/// Less than the high rendition needs, in bytes a second.
const SLOW: usize = 15_000;

struct Title {
    fixture: Fixture,
    manifests: &'static [&'static str],
    low: fn(usize) -> String,
    high: fn(usize) -> String,
    high_bitrate: f64,
}

const HLS: Title = Title {
    fixture: Fixture::HlsFmp4,
    manifests: &["/master.m3u8", "/low/index.m3u8"],
    low: |n| format!("/low/{n}.m4s"),
    high: |n| format!("/high/{n}.m4s"),
    high_bitrate: 475_200.0,
};

const DASH: Title = Title {
    fixture: Fixture::Dash,
    manifests: &["/manifest.mpd"],
    low: |n| format!("/0-{n}.m4s"),
    high: |n| format!("/1-{n}.m4s"),
    high_bitrate: 400_000.0,
};

impl Title {
    /// A site where agent 0 has played the start of the low rendition, and agent 1 is about to.
    async fn site(&self, origin_rate: usize) -> (hearth_tests::ScriptedOrigin, Site) {
        let folder = self.fixture.folder();
        let (origin, site) =
            start(2, "", move |asked| Answer::file(&folder, &asked.path).paced(origin_rate)).await;
        for agent in [0, 1] {
            for path in self.manifests {
                body(&site.url(agent, path)).await;
            }
            if agent == 0 {
                fetch_start(&site, self.low).await;
            }
        }
        (origin, site)
    }
}

async fn fetch_start(site: &Site, path: fn(usize) -> String) {
    futures::future::join_all((1..6).map(async |n| body(&site.url(0, &path(n))).await)).await;
}

async fn is_paced(url: &str) -> bool {
    get(url).await.header("cache-status").contains("paced")
}

#[tokio::test]
async fn hits_are_no_faster_than_a_rendition_that_is_cold_and_too_heavy_for_the_origin() {
    for title in [HLS, DASH] {
        let (_origin, site) = title.site(SLOW).await;
        let path = (title.low)(2);
        let urls = [site.url(0, &path), site.url(1, &path), site.isp_url(&path)];
        for url in &urls {
            let began = Instant::now();
            let segment = body(url).await;
            let least = Duration::from_secs_f64(segment.len() as f64 * 8.0 / title.high_bitrate);
            assert!(began.elapsed() > least, "{url} came in {:?}", began.elapsed());
            assert!(segment == title.fixture.read(&path));
        }

        // Once the high rendition is cached too, climbing to it is safe.
        fetch_start(&site, title.high).await;
        for url in &urls {
            eventually("hits are at full speed again", async || !is_paced(url).await).await;
        }
        assert!(!is_paced(&site.url(0, &(title.high)(2))).await);
    }
}

#[tokio::test]
async fn hits_are_at_full_speed_while_the_origin_keeps_up() {
    let (origin, site) = HLS.site(usize::MAX).await;
    for url in [site.url(0, "/low/2.m4s"), site.url(1, "/low/2.m4s"), site.isp_url("/low/2.m4s")] {
        assert!(!is_paced(&url).await, "{url}");
    }
    assert!(origin.asked().iter().all(|asked| !asked.path.starts_with("/high/")));
}
