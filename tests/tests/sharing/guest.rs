//! The upload limit, its fair shares, and the quota.

use std::time::{Duration, Instant};

use super::*;

#[tokio::test]
async fn the_limit_is_never_exceeded_and_downloaders_share_it_evenly() {
    let origin = catalogue();
    let files = ["/a-1500000.bin", "/b-1500000.bin", "/c-1500000.bin"];
    let mut site = Site::with_agents(&origin.url("/"), "theta = 0", 1).await;
    for file in files {
        fetch(&site, 0, file).await;
    }
    wait_announced(&mut site, 0, 3).await;
    set_uploads(&mut site, &["4mbit"]).await;
    let (greedy, modest) = (site.add_agent("upload = 0").await, site.add_agent("upload = 0").await);
    let downloads = async {
        tokio::join!(
            fetch(&site, greedy, files[0]),
            fetch(&site, greedy, files[1]),
            fetch(&site, modest, files[2])
        )
    };
    let watch = async {
        let mut samples = Vec::new();
        while count(&site.agents[modest], "bytes.peer").await < 1_500_000 {
            // Timed from before one reading to after the other, so that a slow machine only lowers the rate.
            let before = Instant::now();
            samples.push((before, count(&site.agents[0], "uploaded").await, Instant::now()));
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
        (samples, count(&site.agents[0], "uploaded").await)
    };
    let (_, (samples, total_when_modest_was_done)) = tokio::join!(downloads, watch);
    for (at, (began, earlier, _)) in samples.iter().enumerate() {
        for (_, later, ended) in &samples[at..] {
            let seconds = (*ended - *began).as_secs_f64().max(5.0);
            assert!(
                (later - earlier) as f64 <= 500_000.0 * seconds * 1.02,
                "{} bytes in {seconds} s",
                later - earlier
            );
        }
    }
    assert!(
        (2_500_000..3_600_000).contains(&total_when_modest_was_done),
        "{total_when_modest_was_done}"
    );
}

#[tokio::test]
async fn upload_zero_gives_and_announces_nothing() {
    let origin = catalogue();
    let mut site = site_with_holders(&origin, "theta = 0", &["0"], "/a.ts").await;
    let viewer = site.add_agent("upload = 0").await;
    fetch(&site, viewer, "/a.ts").await;
    assert_eq!(
        (share_of(&site.agents[viewer], "isp").await, count(&site.isp, "tracked_slices").await),
        (1.0, 0)
    );
    assert_eq!(site.agents[0].status().await.unwrap()["sharing"]["state"], "off");
}

#[tokio::test]
async fn the_quota_stops_uploads_and_survives_a_power_cut() {
    const FILE: &str = "/film-1000000.bin";
    let origin = catalogue();
    let mut site = Site::start(&origin.url("/"), "theta = 0").await;
    add_holder(&mut site, "quota = '600 kB'", FILE).await;
    let viewer = site.add_agent("upload = 0").await;
    fetch(&site, viewer, FILE).await;
    assert!((560_000..=600_000).contains(&count(&site.agents[0], "uploaded").await));
    assert_eq!(site.agents[0].status().await.unwrap()["sharing"]["state"], "quota_spent");

    site.agents[0].kill();
    site.agents[0].start().await.unwrap();
    site.agents[0]
        .wait_for("know its quota", |status| status["sharing"]["state"] == "quota_spent")
        .await
        .unwrap();
    let viewer = site.add_agent("").await;
    fetch(&site, viewer, FILE).await;
    assert_eq!(count(&site.agents[0], "uploaded").await, 0);
}

#[tokio::test]
async fn links_to_neighbours_are_capped() {
    let origin = catalogue();
    let mut site = Site::start(&origin.url("/"), "theta = 0").await;
    add_holder(&mut site, "", "/a.ts").await;
    let address: hearth_overlay::address::ListenAddress =
        site.agents[0].config["listen"].as_str().unwrap().parse().unwrap();
    let peer = site.agents[0].status().await.unwrap()["peer_id"].as_str().unwrap().parse().unwrap();
    let mut idle = Vec::new();
    for _ in 0..50 {
        idle.push(
            stranger::Stranger::endpoint()
                .dial(address.0, peer, hearth_overlay::link::Kind::Neighbours)
                .await
                .unwrap(),
        );
    }
    eventually("it keeps 32", async || {
        idle.iter().filter(|(link, _)| !link.is_closed()).count() == 32
    })
    .await;
    let viewer = site.add_agent("").await;
    fetch(&site, viewer, "/a.ts").await;
    assert_eq!(share_of(&site.agents[viewer], "peer").await, 1.0);
}
