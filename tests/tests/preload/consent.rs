//! The owner's terms, and the origin's.

use std::time::SystemTime;

use hearth_tests::rig::Launcher;

use crate::*;

/// The hour of the day, `ahead` hours east of Greenwich.
fn hour(ahead: u64) -> u64 {
    (SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs() / 3600 + ahead) % 24
}

#[tokio::test]
async fn a_router_fills_only_in_its_own_hours_and_one_without_consent_never() {
    let origin = catalogue();
    let hours = format!("preload = '{:02}:00-{:02}:00'", hour(9), hour(11));
    let mut site = site_with(&origin.url("/"), "", &[&hours, ""]).await;
    let silent = site.add_agent("preload = 'always'\nupload = '0'").await;
    let in_zone = |zone| Launcher::new(binary("hearth-agent")).env("TZ", zone);
    site.agents[0].launcher = in_zone("UTC0");
    site.agents[0].restart().await.unwrap();
    preload(&site.isp, &["--title", "/v/demo/new/index.m3u8", "--viewers", "100"]).unwrap();
    wait_state(&mut site.isp, "waiting", "outside their hours").await;
    assert_eq!(site.agents[0].status().await.unwrap()["preload"]["state"], "outside_hours");
    assert_eq!(held(&site.agents[0]).await, 0);

    site.agents[0].launcher = in_zone("JST-9");
    site.agents[0].restart().await.unwrap();
    wait_state(&mut site.isp, "placed", "").await;
    assert!(held(&site.agents[0]).await > TITLE_BYTES);
    for (agent, state) in [(1, "off"), (silent, "not_sharing")] {
        let status = site.agents[agent].status().await.unwrap();
        assert_eq!(
            (&status["cache"]["bytes"], &status["preload"]["state"]),
            (&0.into(), &state.into())
        );
    }

    site.agents[0].set("preload", "off").restart().await.unwrap();
    wait_empty(&site.agents[0]).await;
    wait_state(&mut site.isp, "waiting", "no router").await;
}

#[tokio::test]
async fn it_takes_no_more_than_the_stated_part_and_nothing_that_the_household_watched() {
    let origin = catalogue();
    let mut site = site_with(&origin.url("/"), "", &[]).await;
    let watcher = site.add_agent("preload = 'always'\ncache_size = '6MiB'").await;
    let sparing =
        site.add_agent("preload = 'always'\ncache_size = '10MiB'\npreload_share = '20%'").await;
    play(&site, watcher, "own").await;
    site.agents[watcher].restart().await.unwrap();
    site.isp.wait_for("hear of the room", |it| it["preload"]["routers"] == 2).await.unwrap();
    preload(&site.isp, &["--title", "/v/demo/new/index.m3u8", "--viewers", "100"]).unwrap();
    wait_state(&mut site.isp, "waiting", "too little room").await;
    assert!((1 << 20..=2 << 20).contains(&held(&site.agents[sparing]).await));
    assert!(count(&site.agents[watcher], "cache.bytes").await <= 6 << 20);
    play(&site, watcher, "own").await;
    assert_eq!(swarm::share_of(&site.agents[watcher], "local").await.round(), 1.0);
    assert!(count(&site.agents[watcher], "bytes.local").await >= TITLE_BYTES);
}

#[tokio::test]
async fn what_the_household_plays_of_it_is_its_own_from_then_on() {
    let origin = catalogue();
    let mut site = site_with(&origin.url("/"), "", &[CONSENTING]).await;
    place(&mut site, "/new/index.m3u8").await;
    play(&site, 0, "new").await;
    assert_eq!(count(&site.agents[0], "bytes.local").await, TITLE_BYTES);
    eventually("all is taken over", async || held(&site.agents[0]).await == 0).await;
    preload(&site.isp, &["--cancel", "/v/demo/new/index.m3u8"]).unwrap();
    site.agents[0].restart().await.unwrap();
    play(&site, 0, "new").await;
    assert!(count(&site.agents[0], "bytes.local").await >= TITLE_BYTES);
}

#[tokio::test]
async fn holding_guarded_video_gives_the_household_no_access() {
    let origin = ScriptedOrigin::start(|asked| {
        let is_let_in =
            asked.param("token").starts_with("paid") || asked.cookie("session") == "paid";
        match asked.path.rsplit('/').next() {
            _ if !is_let_in => Answer::status(403),
            Some("index.m3u8") => Answer::ok("#EXTM3U\n#EXTINF:2,\n0.ts\n#EXT-X-ENDLIST\n"),
            _ => Answer::ok(body_of("/0.ts")).cache("max-age=3600").tagged(),
        }
    });
    let by_cookie =
        format!("origins.jar.url = '{}'\norigins.jar.preload = true", origin.url("/jar/"));
    let changes = format!("origins.demo.token_params = ['token']\n{by_cookie}");
    let mut site = site_with(&origin.url("/demo/"), &changes, &[CONSENTING]).await;
    preload(&site.isp, &["--title", "/v/demo/index.m3u8?token=paid-operator", "--wait"]).unwrap();
    preload(&site.isp, &["--title", "/v/jar/index.m3u8", "-H", "Cookie: session=paid", "--wait"])
        .unwrap();
    assert!(held(&site.agents[0]).await > 2 * SEGMENT as u64);
    for text in [site.isp.status().await.unwrap().to_string(), site.isp.log(), site.agents[0].log()]
    {
        assert!(!text.contains("paid"), "{text}");
    }
    let found = Command::new("grep").args(["-rl", "paid"]).arg(site.agents[0].data_dir()).output();
    assert_eq!(found.unwrap().status.code(), Some(1), "a token has reached the router");

    let refused = async |site: &Site| {
        for path in ["/v/demo/0.ts", "/v/demo/0.ts?token=forged", "/v/jar/0.ts"] {
            for headers in [&[][..], &[("cache-control", "only-if-cached, max-stale")]] {
                let reply = get_with(&site.agents[0].url(path), headers).await;
                assert!(reply.status.as_u16() >= 400, "{path} {headers:?}: {}", reply.status);
            }
        }
    };
    refused(&site).await;
    // Nor with the node down and the index rebuilt from the files.
    site.isp.stop().await.unwrap();
    site.agents[0].stop().await.unwrap();
    std::fs::remove_dir_all(site.agents[0].data_dir().join("cache/index")).unwrap();
    site.agents[0].start().await.unwrap();
    assert!(held(&site.agents[0]).await > 2 * SEGMENT as u64);
    refused(&site).await;

    site.isp.start().await.unwrap();
    site.agents[0].wait_ready().await.unwrap();
    assert_eq!(get(&site.url(0, "/0.ts?token=paid-viewer")).await.body, body_of("/0.ts"));
    assert_eq!(count(&site.agents[0], "bytes.local").await, SEGMENT as u64);
    refused(&site).await;
}

#[tokio::test]
async fn an_origin_that_withdraws_its_consent_is_taken_off_the_routers() {
    let origin = catalogue();
    let mut site = site_with(&origin.url("/"), "", &[CONSENTING]).await;
    place(&mut site, "/new/index.m3u8").await;
    site.isp.set("origins.demo.preload", false).run("check").unwrap();
    site.isp.signal(Signal::HUP).unwrap();
    wait_empty(&site.agents[0]).await;
}

#[tokio::test]
async fn settings_that_cannot_be_meant_are_refused() {
    let mut site = Site::start("http://127.0.0.1:9/", "").await;
    for (line, mend) in [
        ("preload = '1-6'", "01:00-06:00"),
        ("preload = true", "\"always\""),
        ("preload_share = 120", "1 to 100"),
    ] {
        let complaint = site.unstarted_agent(line).run("check").unwrap_err().to_string();
        assert!(complaint.contains(mend), "{complaint}");
    }
    let complaint = site.isp.set("preload.rate", "0").run("check").unwrap_err().to_string();
    assert!(complaint.contains("would fill nothing"), "{complaint}");
    let complaint = site.isp.set("preload", true).run("check").unwrap_err().to_string();
    assert!(complaint.contains("under [origins.NAME]"), "{complaint}");
}

#[tokio::test]
async fn a_full_cache_returns_the_stated_part_only_while_the_isp_is_short_of_room() {
    let origin = catalogue();
    let mut site =
        site_with(&origin.url("/"), "", &["preload = 'always'\ncache_size = '4MiB'"]).await;
    play(&site, 0, "first").await;
    play(&site, 0, "second").await;
    assert!(count(&site.agents[0], "cache.bytes").await > 3 << 20);

    preload(&site.isp, &["--title", "/v/demo/new/index.m3u8"]).unwrap();
    wait_state(&mut site.isp, "waiting", "room").await;
    assert_eq!(held(&site.agents[0]).await, 0);
    play(&site, 0, "third").await;
    eventually("the part is used", async || held(&site.agents[0]).await > 1 << 20).await;
}

#[tokio::test]
async fn a_router_that_has_spent_its_quota_is_replaced() {
    let origin = catalogue();
    let mut site =
        site_with(&origin.url("/"), "", &[&format!("{CONSENTING}\nquota = '100kB'")]).await;
    place(&mut site, "/new/index.m3u8").await;
    let viewer = site.add_agent("upload = '0'").await;
    play(&site, viewer, "new").await;
    wait_state(&mut site.isp, "waiting", "quota").await;
    assert_eq!(site.agents[0].status().await.unwrap()["preload"]["state"], "quota_spent");
    site.add_agent(CONSENTING).await;
    assert_eq!(wait_state(&mut site.isp, "placed", "").await["coverage"], 1.0);
}

#[tokio::test]
async fn a_seek_in_a_placed_file_is_served_from_the_router_too() {
    let (origin, path) = (catalogue(), "/film-9000000.bin");
    let mut site = site_with(&origin.url("/"), "", &[CONSENTING]).await;
    place(&mut site, path).await;
    for start in [0, 3 * SLICE] {
        let reply = Client::default()
            .get_range(&site.url(0, path), start as u64..start as u64 + 1000)
            .await;
        assert_eq!(reply.unwrap().body, body_of(path)[start..start + 1000]);
    }
    assert_eq!(count(&site.agents[0], "bytes.local").await, 2000);
}
