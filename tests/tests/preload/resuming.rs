//! Restarts of either side, and routers that stay away.

use crate::*;

#[tokio::test]
async fn a_restart_of_either_side_in_mid_fill_fetches_nothing_twice() {
    let origin = catalogue();
    let mut site = site_with(&origin.url("/"), "preload.rate = '12mbit'", &[CONSENTING]).await;
    preload(&site.isp, &["--title", "/v/demo/new/index.m3u8"]).unwrap();
    let holds = |slices: u64| move |it: &Status| it["cache"]["slices"].as_u64() >= Some(slices);
    site.agents[0].wait_for("begin to fill", holds(3)).await.unwrap();
    site.agents[0].kill();
    site.agents[0].start().await.unwrap();
    site.agents[0].wait_for("go on", holds(9)).await.unwrap();
    site.isp.kill();
    let kept = count(&site.agents[0], "cache.slices").await;
    site.isp.start().await.unwrap();
    wait_state(&mut site.isp, "placed", "").await;
    assert_eq!(count(&site.agents[0], "cache.slices").await, 20);
    assert!(count(&site.isp, "preload.sent_bytes").await <= (20 - kept) * SEGMENT as u64);
    assert!(origin.served().iter().all(|(path, it)| it.requests == 1 || !path.ends_with(".ts")));
}

#[tokio::test]
async fn a_router_that_stays_away_is_replaced_and_drops_a_cancelled_title_when_it_returns() {
    let origin = catalogue();
    let mut site = site_with(&origin.url("/"), "preload.away = '2s'", &[CONSENTING]).await;
    place(&mut site, "/new/index.m3u8").await;
    site.agents[0].kill();
    wait_state(&mut site.isp, "waiting", "").await;
    let spare = site.add_agent(CONSENTING).await;
    let is_replaced = |it: &Status| {
        let title = &it["preload"]["titles"][0];
        title["state"] == "placed" && title["routers"] == 1
    };
    site.isp.wait_for("replace it", is_replaced).await.unwrap();
    assert_eq!(count(&site.agents[spare], "cache.slices").await, 20);

    preload(&site.isp, &["--cancel", "/v/demo/new/index.m3u8"]).unwrap();
    site.isp.restart().await.unwrap();
    site.agents[0].start().await.unwrap();
    wait_empty(&site.agents[0]).await;
}

#[tokio::test]
async fn what_the_nodes_cache_has_lost_is_fetched_again() {
    let origin = catalogue();
    let mut site = site_with(&origin.url("/"), "", &[]).await;
    preload(&site.isp, &["--title", "/v/demo/new/index.m3u8"]).unwrap();
    wait_state(&mut site.isp, "waiting", "no router").await;
    site.isp.stop().await.unwrap();
    std::fs::remove_dir_all(site.isp.data_dir().join("cache")).unwrap();
    site.isp.start().await.unwrap();
    site.add_agent(CONSENTING).await;
    assert_eq!(wait_state(&mut site.isp, "placed", "").await["held_bytes"], TITLE_BYTES);
}

#[tokio::test]
async fn a_cache_too_small_for_the_title_is_named_and_a_larger_one_mends_it() {
    let origin = catalogue();
    let mut site =
        site_with(&origin.url("/"), "cache_size = '2MiB'\nmemory_cache = '0'", &[CONSENTING]).await;
    preload(&site.isp, &["--title", "/v/demo/new/index.m3u8"]).unwrap();
    wait_state(&mut site.isp, "failed", "raise `cache_size`").await;
    site.isp.set("cache_size", "64MiB").restart().await.unwrap();
    assert_eq!(wait_state(&mut site.isp, "placed", "").await["coverage"], 1.0);
}
