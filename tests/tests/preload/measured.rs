//! Placing by what has been watched.

use crate::*;

#[tokio::test]
async fn the_part_that_several_homes_watched_is_placed_and_a_single_viewing_is_not() {
    let origin = catalogue();
    let other = format!("origins.other.url = '{}'", origin.url("/other/"));
    let mut site =
        site_with(&origin.url("/"), &format!("preload.interval = '1s'\n{other}"), &[CONSENTING])
            .await;
    // These homes keep nothing, so all their demand falls on the node.
    for home in 1..=5 {
        site.add_agent("cache_size = '0'\nupload = '0'").await;
        fetch(&site, home, "/hit/index.m3u8").await;
        for at in 0..6 {
            fetch(&site, home, &format!("/hit/{at}.ts")).await;
            get(&site.agents[home].url(&format!("/v/other/hit/{at}.ts"))).await.success().unwrap();
        }
    }
    play(&site, 1, "once").await;
    let rounds = count(&site.isp, "preload.rounds").await;
    let is_settled = |it: &Status| {
        let preload = &it["preload"];
        preload["rounds"].as_u64() > Some(rounds + 1)
            && preload["held_bytes"] == preload["planned_bytes"]
    };
    let status = site.isp.wait_for("place it", is_settled).await.unwrap();
    assert_eq!(status["preload"]["held_bytes"], 6 * SEGMENT);
    assert_eq!(status["preload"]["origin_bytes"], 0);

    let viewer = site.add_agent("").await;
    fetch(&site, viewer, "/hit/3.ts").await;
    assert!(count(&site.agents[viewer], "bytes.peer").await > 0);
}
