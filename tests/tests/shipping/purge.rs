//! Purging from the command line and the admin API.

use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use hearth_tests::{
    Answer, Client, ScriptedOrigin, Site, binary, count, eventually, get, random_body,
};
use http::Request;

use crate::{Outcome, assert_mentions, clip_origin, watch_and_keep};

const PLAYLIST: &str =
    "#EXTM3U\n#EXT-X-TARGETDURATION:2\n#EXTINF:2,\n0.ts\n#EXTINF:2,\n1.ts\n#EXT-X-ENDLIST\n";
const OBJECTS: [&str; 5] =
    ["demo/a/0.ts", "demo/a/1.ts", "demo/b/0.ts", "demo/b/1.ts", "other/c.mp4"];

pub fn command(site: &Site, arguments: &[&str]) -> Outcome {
    let mut purge = Command::new(binary("hearth-isp"));
    purge.args(["purge", "--config"]).arg(site.isp.folder().join("config.toml")).args(arguments);
    purge.output().unwrap().into()
}

/// Plays everything through an agent, and tells which edition of each object it gave.
async fn editions(site: &Site, agent: usize) -> Vec<u64> {
    let url = |key: &str| site.agents[agent].url(&format!("/v/{key}"));
    for title in ["demo/a/index.m3u8", "demo/b/index.m3u8"] {
        get(&url(title)).await.success().unwrap();
    }
    let mut editions = Vec::new();
    for key in OBJECTS {
        editions.push(u64::from(get(&url(key)).await.success().unwrap()[0]));
    }
    editions
}

#[tokio::test]
async fn a_purge_reaches_routers_that_are_online_and_those_that_were_not() {
    let edition = Arc::new(AtomicU64::new(0));
    let current = edition.clone();
    let origin = ScriptedOrigin::start(move |asked| {
        let seed =
            asked.path.bytes().map(u64::from).fold(0, |sum: u64, byte| sum.rotate_left(7) ^ byte);
        let segment = [&[current.load(SeqCst) as u8][..], &random_body(seed, 100_000)].concat();
        let body = if asked.path.ends_with(".m3u8") { PLAYLIST.into() } else { segment };
        Answer::ok(body).cache("max-age=3600").tagged()
    });
    let other = format!("origins.other.url = '{}'", origin.url("/other/"));
    let mut site = Site::with_agents(&origin.url("/demo/"), &other, 2).await;
    for agent in 0..2 {
        assert_eq!(editions(&site, agent).await, [0; 5]);
        let kept = async || count(&site.agents[agent], "cache.slices").await >= 5;
        eventually("everything is on disk", kept).await;
    }
    assert!(site.agents[1].stop().await.unwrap().success());

    let url = origin.url("/demo/a/0.ts");
    for (order, expected) in [
        (["--url", &url], [1, 0, 0, 0, 0]),
        (["--title", "demo/b/index.m3u8"], [1, 0, 2, 2, 0]),
        (["--origin", "other"], [1, 0, 2, 2, 3]),
    ] {
        edition.fetch_add(1, SeqCst);
        assert_mentions(&command(&site, &order).out, &["told 1 router"]);
        eventually("the router forgets", async || editions(&site, 0).await == expected).await;
    }

    // The order outlives the node's own restart too.
    site.isp.restart().await.unwrap();
    edition.fetch_add(1, SeqCst);
    site.agents[1].start().await.unwrap();
    let caught_up = async || editions(&site, 1).await == [1, 0, 2, 2, 3];
    eventually("the router that was offline forgets", caught_up).await;
}

#[tokio::test]
async fn the_admin_api_takes_purged_video_off_every_disk() {
    let origin = clip_origin();
    let site = Site::with_agents(&origin.url("/"), "", 1).await;
    watch_and_keep(&site, 0, "/a.mp4").await;
    let order =
        Request::post(site.isp.admin_url("/purge")).body(r#"{"url": "/v/demo/a.mp4"}"#.into());
    let reply = Client::default().send(order.unwrap()).await.unwrap();
    assert_mentions(&reply.text(), &[r#""agents":1"#]);
    for daemon in site.daemons() {
        let files =
            async || crate::shell(&daemon.data_dir(), "find cache/slices -type f", "").is_empty();
        eventually("the files are gone", files).await;
    }
}

#[tokio::test]
async fn a_purge_that_cannot_be_carried_out_says_why() {
    let origin = clip_origin();
    let mut site = Site::start(&origin.url("/"), "").await;
    let refused = |site: &Site, arguments: &[&str], reason| {
        let outcome = command(site, arguments);
        assert!(!outcome.success);
        assert_mentions(&outcome.err, &[reason]);
    };
    refused(&site, &[], "--url");
    refused(&site, &["--origin", "demo", "--title", "demo/a"], "cannot be used with");
    refused(&site, &["--origin", "dmeo"], "no origin of that name");
    refused(&site, &["--url", "https://elsewhere.example/a.ts"], "no configured origin");
    site.isp.kill();
    refused(&site, &["--origin", "demo"], "nothing answers");
}
