//! Who serves, under each policy and on each side of θ.

use super::*;

const FILE: &str = "/film-1000000.bin";

/// The part of [`FILE`] that a new viewer gets from holders with these uploads, and their site.
async fn peer_share(changes: &str, uploads: &[&str]) -> (f64, Site) {
    let origin = catalogue();
    let mut site = site_with_holders(&origin, changes, uploads, FILE).await;
    let viewer = site.add_agent("").await;
    fetch(&site, viewer, FILE).await;
    assert_eq!(origin.served()[FILE].requests, 1);
    (share_of(&site.agents[viewer], "peer").await, site)
}

#[tokio::test]
async fn single_uses_a_holder_from_theta_up_and_the_isp_below() {
    let rules = "policy = 'single'\ntheta = '2mbit'";
    assert_eq!(peer_share(rules, &["1.9mbit", "1.9mbit"]).await.0, 0.0);
    let (share, site) = peer_share(rules, &["3mbit", "8mbit"]).await;
    assert_eq!((share, count(&site.agents[0], "uploaded").await), (1.0, 0));
}

#[tokio::test]
async fn a_multiple_follows_the_renditions_bitrate() {
    let origin = catalogue();
    let mut site =
        site_with_holders(&origin, "policy = 'single'\ntheta = '3x'", &["1gbit"], "/a/1.ts").await;
    for (upload, from_peer) in [("2.9mbit", 0), ("3.1mbit", SEGMENT as u64)] {
        set_uploads(&mut site, &[upload]).await;
        let viewer = site.add_agent("upload = 0").await;
        fetch(&site, viewer, "/a/index.m3u8").await;
        fetch(&site, viewer, "/a/1.ts").await;
        assert_eq!(count(&site.agents[viewer], "bytes.peer").await, from_peer, "{upload}");
    }
}

#[tokio::test]
async fn weak_uplinks_add_up_and_each_carries_a_part() {
    let (share, site) = peer_share("theta = '1mbit'", &["800kbit"; 3]).await;
    assert!(share > 0.9, "{share}");
    for holder in &site.agents[..3] {
        assert!(count(holder, "uploaded").await > 150_000);
    }
}

#[tokio::test]
async fn topup_sends_the_deficit_where_swarm_sends_most() {
    let (topped_up, site) = peer_share("theta = '2mbit'", &["500kbit"; 2]).await;
    assert!((0.3..0.55).contains(&topped_up), "{topped_up}");
    let swarm = &site.isp.status().await.unwrap()["swarms"][0];
    assert_eq!((&swarm["assisting"], &swarm["theta_bps"]), (&true.into(), &2_000_000.into()));
    let (beside, _) = peer_share("theta = '2mbit'\npolicy = 'swarm'", &["500kbit"; 2]).await;
    assert!(beside < 0.3, "{beside}");
}

#[tokio::test]
async fn the_isp_leaves_the_swarm_when_the_peers_recover() {
    let (_, mut site) = peer_share("theta = '2mbit'\npolicy = 'swarm'", &["1mbit"]).await;
    set_uploads(&mut site, &["50mbit"]).await;
    let viewer = site.add_agent("").await;
    fetch(&site, viewer, FILE).await;
    assert_eq!(share_of(&site.agents[viewer], "peer").await, 1.0);
    assert_eq!(count(&site.isp, "swarms_assisted").await, 0);
}

#[tokio::test]
async fn at_theta_zero_the_isp_never_assists() {
    assert_eq!(peer_share("theta = 0", &["2mbit"]).await.0, 1.0);
}

#[tokio::test]
async fn read_ahead_takes_the_next_segments_from_peers_alone_and_follows_a_seek() {
    let origin = catalogue();
    let mut site = Site::with_agents(&origin.url("/"), "theta = '1gbit'", 1).await;
    for at in 0..20 {
        fetch(&site, 0, &format!("/a/{at}.ts")).await;
    }
    wait_announced(&mut site, 0, 20).await;
    set_uploads(&mut site, &["4mbit"]).await;
    let viewer = site.add_agent("").await;
    fetch(&site, viewer, "/a/index.m3u8").await;
    // The playlist, the segment asked for and the next one; then the same again after the seek.
    for (asked, slices) in [(0, 3), (10, 5)] {
        fetch(&site, viewer, &format!("/a/{asked}.ts")).await;
        wait_announced(&mut site, viewer, slices).await;
    }
    let (from_isp, from_peer) =
        (count(&site.isp, "uploaded").await, count(&site.agents[viewer], "bytes.peer").await);
    assert_eq!(count(&site.agents[viewer], "read_ahead.fetched").await, 2 * SEGMENT as u64);
    fetch(&site, viewer, "/a/11.ts").await;
    assert_eq!(count(&site.agents[viewer], "bytes.peer").await - from_peer, SEGMENT as u64);
    assert_eq!(count(&site.agents[viewer], "read_ahead.played").await, SEGMENT as u64);
    assert_eq!(count(&site.isp, "uploaded").await, from_isp);
}

#[tokio::test]
async fn a_router_shares_a_slice_that_it_is_still_downloading() {
    let origin = catalogue();
    let mut site = site_with_holders(&origin, "theta = 0", &["1500kbit"], FILE).await;
    let (relay, late) = (site.add_agent("").await, site.add_agent("").await);
    let joins_late = async {
        eventually("the relay is under way", async || {
            count(&site.agents[relay], "bytes.peer").await > 300_000
        })
        .await;
        fetch(&site, late, FILE).await;
    };
    let relays = async {
        fetch(&site, relay, FILE).await;
        count(&site.agents[relay], "uploaded").await
    };
    let (uploaded_by_its_last_byte, ()) = tokio::join!(relays, joins_late);
    assert!(uploaded_by_its_last_byte > 200_000, "{uploaded_by_its_last_byte}");
}

#[tokio::test]
async fn scrubbing_through_a_file_does_not_use_up_the_routers_memory() {
    const FILM: &str = "/film-33000000.bin";
    let origin = catalogue();
    let mut site = site_with_holders(&origin, "", &["500kbit"], FILM).await;
    let (viewer, film) = (site.add_agent("").await, body_of(FILM));
    for start in (0..16).map(|slice| slice * SLICE) {
        let range = start as u64..start as u64 + 40_000;
        let reply = Client::default().get_range(&site.url(viewer, FILM), range).await.unwrap();
        assert!(reply.body == film[start..start + 40_000], "{}", reply.status);
    }
}

#[tokio::test]
async fn a_player_below_the_top_rendition_is_served_faster_than_theta_until_it_has_stayed() {
    let list: String = (0..8).map(|at| format!("#EXTINF:2,\n{at}.ts\n")).collect();
    let origin = ScriptedOrigin::start(move |asked| match &*asked.path {
        "/master.m3u8" => Answer::ok(
            "#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=1000000\nlow/index.m3u8\n\
             #EXT-X-STREAM-INF:BANDWIDTH=12000000\nhigh/index.m3u8\n",
        ),
        path if path.ends_with(".m3u8") => Answer::ok(format!("#EXTM3U\n{list}#EXT-X-ENDLIST\n")),
        path => Answer::ok(body_of(path)).tagged(),
    });
    let mut site = Site::start(&origin.url("/"), "theta = '1x'").await;
    let holder = site.add_agent("upload = '2mbit'").await;
    for at in 0..8 {
        fetch(&site, holder, &format!("/low/{at}.ts")).await;
    }
    let tracked = async || count(&site.isp, "tracked_slices").await >= 8;
    eventually("the tracker hears of the segments", tracked).await;
    let viewer = site.add_agent("upload = '0'").await;
    for path in ["/master.m3u8", "/low/index.m3u8"] {
        fetch(&site, viewer, path).await;
    }
    // The holder is twice as fast as θ, and a ninth of what a climb takes.
    let mut from_peer = Vec::new();
    for at in 0..8 {
        fetch(&site, viewer, &format!("/low/{at}.ts")).await;
        from_peer.push(count(&site.agents[viewer], "bytes.peer").await as usize);
    }
    let (climbing, staying) = (from_peer[4] - from_peer[0], from_peer[7] - from_peer[4]);
    assert!(climbing < 2 * SEGMENT && staying > 2 * SEGMENT, "{from_peer:?}");
}
