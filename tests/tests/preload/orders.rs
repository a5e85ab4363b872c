//! Ordering, listing, cancelling and purging, and what the accounts then say.

use http::Method;

use crate::*;

#[tokio::test]
async fn the_node_sends_one_copy_and_the_accounts_keep_filling_apart_from_viewing() {
    let origin = catalogue();
    let mut site = site_with(&origin.url("/"), "", &[CONSENTING; 4]).await;
    let viewer = site.add_agent("").await;
    let title = origin.url("/new/index.m3u8");
    let said = preload(&site.isp, &["--title", &title, "--viewers", "40", "--wait"]).unwrap();
    assert!(said.contains("placing 20 files of demo/new/index.m3u8"), "{said}");
    let listed = preload(&site.isp, &["--list"]).unwrap();
    assert!(listed.contains(": placed") && listed.contains("4 routers, 100% covered"), "{listed}");

    let status = site.isp.status().await.unwrap();
    let bytes = |name: &str| status.count(&format!("preload.{name}_bytes")).unwrap();
    assert_eq!([bytes("origin"), bytes("sent")], [TITLE_BYTES; 2]);
    assert!(bytes("peer") >= TITLE_BYTES, "{}", status["preload"]);
    assert_eq!([bytes("held"), bytes("unplayed")], [bytes("sent") + bytes("peer"); 2]);
    for key in ["preload.played_bytes", "bytes.isp", "bytes.origin", "bytes.peer", "uploaded"] {
        assert_eq!(status.count(key).unwrap(), 0, "{key}");
    }
    let page = get(&site.isp.admin_url("/")).await.text();
    assert!(page.contains("Preloading") && page.contains("100%"), "{page}");
    assert!(get(&site.agents[0].url("/")).await.text().contains("Held for others."));
    assert!(!get(&site.agents[viewer].url("/")).await.text().contains("Held for others."));
    let metrics = get(&site.isp.admin_url("/metrics")).await.text();
    assert!(metrics.contains(&format!("preload_filled_bytes_total{{tier=\"isp\"}} {TITLE_BYTES}")));

    fetch(&site, viewer, "/new/7.ts").await;
    let from_peers = count(&site.agents[viewer], "bytes.peer").await;
    assert!(from_peers > 0);
    let is_counted = |it: &Status| {
        it["preload"]["played_bytes"].as_u64() >= Some(from_peers)
            && it["preload"]["unplayed_bytes"].as_u64() < Some(bytes("held"))
    };
    let status = site.isp.wait_for("count what was played", is_counted).await.unwrap();
    let unplayed = status.count("preload.unplayed_bytes").unwrap();
    assert!(unplayed >= bytes("held") - 4 * SEGMENT as u64);

    preload(&site.isp, &["--cancel", &title]).unwrap();
    for holder in &site.agents[..viewer] {
        wait_empty(holder).await;
    }
    assert_eq!(count(&site.isp, "preload.wasted_bytes").await, unplayed);
    assert!(preload(&site.isp, &["--list"]).unwrap().contains("no title"));
    assert!(preload(&site.isp, &["--cancel", &title]).unwrap_err().contains("not among"));
    assert_eq!(origin.served()["/new/7.ts"].requests, 1);
}

#[tokio::test]
async fn every_kind_of_title_is_placed_whole_and_plays_from_the_routers() {
    for fixture in [Fixture::HlsFmp4, Fixture::HlsAes, Fixture::Dash, Fixture::Mp4] {
        let origin = fixture.origin();
        let fast = "preload = 'always'";
        let mut site =
            site_with(&origin.url("/"), "startup = '5s'\ntheta = '0'", &[fast, fast]).await;
        let title = place(&mut site, fixture.entry()).await;
        assert_eq!(title["coverage"], 1.0);
        let fetched = origin.served();
        assert!(!fetched.contains_key("/secret.bin"), "a key is not for routers");

        let viewer = site.add_agent("").await;
        let expected = frames(&origin.url(fixture.entry())).await;
        assert_eq!(frames(&site.url(viewer, fixture.entry())).await, expected, "{fixture:?}");
        let share = swarm::share_of(&site.agents[viewer], "peer").await;
        assert!(share > 0.9, "{fixture:?}: {share}");
    }
}

#[tokio::test]
async fn a_purge_of_any_scope_ends_the_preload_also_on_a_router_that_was_off() {
    let origin = catalogue();
    let mut site = site_with(&origin.url("/"), "", &[CONSENTING; 2]).await;
    for scope in [
        r#"{"title": "demo/new/index.m3u8"}"#,
        r#"{"url": "demo/new/3.ts"}"#,
        r#"{"origin": "demo"}"#,
    ] {
        preload(&site.isp, &["--title", "demo/new/index.m3u8", "--viewers", "40", "--wait"])
            .unwrap();
        assert!(held(&site.agents[0]).await > 0 && held(&site.agents[1]).await > 0, "{scope}");
        site.agents[1].stop().await.unwrap();
        let purge = http::Request::post(site.isp.admin_url("/purge")).body(scope.into()).unwrap();
        assert_eq!(Client::default().send(purge).await.unwrap().status, 200);
        wait_empty(&site.agents[0]).await;
        site.agents[1].start().await.unwrap();
        wait_empty(&site.agents[1]).await;
        let is_gone =
            |it: &Status| it["preload"]["titles"][0].is_null() && it["preload"]["routers"] == 2;
        site.isp.wait_for("forget the order", is_gone).await.unwrap();
    }
}

#[tokio::test]
async fn an_order_that_cannot_be_placed_is_refused_with_its_cause() {
    let origin = ScriptedOrigin::start(|asked| match asked.path.as_str() {
        "/live.m3u8" => Answer::ok("#EXTM3U\n#EXT-X-TARGETDURATION:2\n#EXTINF:2,\n0.ts\n"),
        "/away.m3u8" => {
            Answer::ok("#EXTM3U\n#EXTINF:2,\nhttp://elsewhere.example/0.ts\n#EXT-X-ENDLIST\n")
        }
        "/holes.m3u8" => {
            Answer::ok("#EXTM3U\n#EXTINF:2,\n0.ts\n#EXTINF:2,\n1.ts\n#EXT-X-ENDLIST\n")
        }
        "/moved.m3u8" => Answer::status(302).header("location", "/holes.m3u8"),
        "/private.mp4" => Answer::ok(body_of("/a")).cache("private"),
        "/by-player.mp4" => Answer::ok(body_of("/a")).tagged().header("vary", "User-Agent"),
        "/0.ts" => Answer::ok(body_of("/0.ts")).tagged(),
        _ => Answer::status(404),
    });
    let other = format!("origins.other.url = '{}'", origin.url("/other/"));
    let mut site = site_with(&origin.url("/"), &other, &[]).await;
    for (title, cause) in [
        ("http://elsewhere.example/a.m3u8", "no configured origin"),
        ("/v/other/a.m3u8", "`preload = true` under [origins.other]"),
        ("/v/demo/absent.m3u8", "404"),
        ("/v/demo/live.m3u8", "is live"),
        ("/v/demo/away.m3u8", "outside the configured origins"),
        ("/v/demo/private.mp4", "cannot be shared (private)"),
        ("/v/demo/by-player.mp4", "cannot be shared (vary)"),
    ] {
        let complaint = preload(&site.isp, &["--title", title]).unwrap_err();
        assert!(complaint.contains(cause), "{title}: {complaint}");
    }
    for body in [
        "",
        "{}",
        r#"{"title": "demo/0.ts", "viewers": 0}"#,
        r#"{"title": "demo/0.ts", "veiwers": 3}"#,
    ] {
        let order = http::Request::post(site.isp.admin_url("/preload")).body(body.into()).unwrap();
        assert_eq!(Client::default().send(order).await.unwrap().status, 400, "{body}");
    }
    let from_a_page = [("origin", "http://page.example")];
    let cancel = Client::default()
        .request(Method::DELETE, &site.isp.admin_url("/preload"), &from_a_page)
        .await;
    assert_eq!(cancel.unwrap().status, 403);
    assert!(preload(&site.isp, &["--list"]).unwrap().contains("no title"));

    // What can be fetched is placed all the same.
    assert!(preload(&site.isp, &["--title", "/v/demo/moved.m3u8", "--wait"]).is_err());
    wait_state(&mut site.isp, "failed", "1 of its 2 files are missing: the origin answers 404")
        .await;
    let holder = site.add_agent(CONSENTING).await;
    eventually("the rest is placed", async || held(&site.agents[holder]).await > 0).await;
}

#[tokio::test]
async fn the_node_keeps_to_its_rate() {
    let origin = catalogue();
    let mut site = site_with(&origin.url("/"), "preload.rate = '16mbit'", &[CONSENTING; 2]).await;
    let began = std::time::Instant::now();
    place(&mut site, "/new/index.m3u8").await;
    // One copy from the origin and one to the routers. A slow machine only adds to the time.
    assert!(began.elapsed().as_secs_f64() > 0.95 * (2 * TITLE_BYTES * 8) as f64 / 16e6);
}

#[tokio::test]
async fn a_large_file_is_fetched_no_faster_than_the_rate_and_counted_as_it_comes() {
    let origin = catalogue();
    let mut site = site_with(&origin.url("/"), "preload.rate = '16mbit'", &[]).await;
    let began = std::time::Instant::now();
    preload(&site.isp, &["--title", "/v/demo/film-60000000.bin"]).unwrap();
    let has_begun =
        |it: &Status| it["preload"]["titles"][0]["bytes"].as_u64() >= Some(2 * SLICE as u64);
    site.isp.wait_for("fetch two slices", has_begun).await.unwrap();
    preload(&site.isp, &["--cancel", "/v/demo/film-60000000.bin"]).unwrap();
    let (sent, allowed) = (origin.total().bytes, began.elapsed().as_secs_f64() * 2e6);
    assert!(
        sent as f64 <= allowed + 2.0 * SLICE as f64,
        "{sent} bytes, where {allowed} were allowed"
    );
    assert!(count(&site.isp, "preload.origin_bytes").await + SLICE as u64 >= sent);
}

#[tokio::test]
async fn large_files_come_whole_from_origins_without_ranges_lengths_or_validators() {
    let film = || body_of("/film-5000000.bin");
    let origin = ScriptedOrigin::start(move |asked| {
        let answer = Answer::ok(film()).header("content-type", "video/mp4").cache("max-age=3600");
        match asked.path.as_str() {
            "/no-ranges.mp4" => answer.tagged().ignoring_range(),
            "/no-length.mp4" => answer.tagged().ignoring_range().chunked(),
            _ => answer,
        }
    });
    let site = site_with(&origin.url("/"), "", &[CONSENTING]).await;
    for path in ["/no-ranges.mp4", "/no-length.mp4", "/no-validator.mp4"] {
        let said = preload(&site.isp, &["--title", &format!("demo{path}"), "--wait"]).unwrap();
        assert_eq!(
            said.contains("no ETag or Last-Modified"),
            path == "/no-validator.mp4",
            "{said}"
        );
        let before = count(&site.agents[0], "bytes.local").await;
        assert!(get(&site.url(0, path)).await.body == film(), "{path}");
        assert_eq!(count(&site.agents[0], "bytes.local").await - before, 5_000_000, "{path}");
    }
}
