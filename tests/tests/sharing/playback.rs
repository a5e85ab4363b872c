//! The main job: real video through a router, fed by its neighbour.

use super::*;

async fn plays_alike_and_mostly_from_the_neighbour(fixture: Fixture) {
    let expected = frames(&fixture.origin().url(fixture.entry())).await;
    let origin = fixture.origin();
    let mut site = Site::start(&origin.url("/"), "").await;
    let first = site.add_agent("").await;
    assert_eq!(frames(&site.url(first, fixture.entry())).await, expected);
    let sent_once = origin.served();
    wait_announced(&mut site, first, 1).await;

    let second = site.add_agent("").await;
    assert_eq!(frames(&site.url(second, fixture.entry())).await, expected);
    let from_peer = share_of(&site.agents[second], "peer").await
        + share_of(&site.agents[second], "local").await;
    assert!(from_peer >= 0.85, "only {from_peer} came from the neighbour");
    assert!(count(&site.agents[first], "uploaded").await > 0);

    assert_eq!(frames(&site.isp_url(fixture.entry())).await, expected);
    for (path, served) in origin.served().iter().filter(|(_, served)| served.bytes > 100) {
        // ffmpeg seeks in a progressive file, which takes the first viewer more than one request.
        let requests = if fixture == Fixture::Mp4 { sent_once[path].requests } else { 1 };
        assert_eq!(served.requests, requests, "{path}");
    }
}

#[tokio::test]
async fn hls() {
    plays_alike_and_mostly_from_the_neighbour(Fixture::HlsTs).await;
}

#[tokio::test]
async fn dash() {
    plays_alike_and_mostly_from_the_neighbour(Fixture::Dash).await;
}

#[tokio::test]
async fn progressive_mp4() {
    plays_alike_and_mostly_from_the_neighbour(Fixture::Mp4).await;
}

#[tokio::test]
async fn one_origin_fetch_serves_all_waiters_and_streams_as_it_arrives() {
    use http_body_util::BodyExt;
    let (body, gate) = (random_body(1, 600_000), Gate::default());
    let answer = Answer::ok(body.clone()).tagged().pause_after(100_000, &gate);
    let origin = ScriptedOrigin::start(move |_| answer.clone());
    let site = Site::with_agents(&origin.url("/"), "", 2).await;
    let urls =
        [site.url(0, "/a.ts"), site.url(0, "/a.ts"), site.url(1, "/a.ts"), site.isp_url("/a.ts")];
    let begun = futures::future::join_all(urls.iter().map(async |url| {
        let mut rest = Client::default().stream(url).await.unwrap().into_body();
        (rest.frame().await.unwrap().unwrap().into_data().unwrap(), rest)
    }));
    let begun = begun.await;
    gate.open();
    for (first, rest) in begun {
        assert!([first, rest.collect().await.unwrap().to_bytes()].concat() == body);
    }
    assert_eq!(origin.asked().len(), 1);
}

#[tokio::test]
async fn an_https_origin_is_fetched_only_if_its_certificate_is_trusted() {
    let certificate = Certificate::new(&["127.0.0.1"]);
    let origin = ScriptedOrigin::start_tls(&certificate, |asked| Answer::ok(body_of(&asked.path)));
    let mut site = Site::with_agents(&origin.url("/"), "", 1).await;
    let refused = get(&site.url(0, "/a.ts")).await;
    assert!(refused.status == 502 && refused.text().contains("certificate"), "{}", refused.text());

    site.isp.set("origins.demo.ca_file", certificate.cert_file().display().to_string());
    site.isp.restart().await.unwrap();
    site.agents[0].restart().await.unwrap();
    fetch(&site, 0, "/a.ts").await;
    site.isp.kill();
    fetch(&site, 0, "/b.ts").await;
}

#[tokio::test]
async fn status_metrics_and_cache_status_tell_the_same_story() {
    let origin = catalogue();
    let mut site = Site::start(&origin.url("/"), "theta = 0").await;
    let holder = add_holder(&mut site, "", "/shared-50000.bin").await;
    get(&site.isp_url("/warm-7000.bin")).await;
    let viewer = site.add_agent("").await;
    for (path, told) in [
        ("/shared-50000.bin", "detail=peer"),
        ("/warm-7000.bin", "detail=isp"),
        ("/cold-300.bin", "detail=origin"),
        ("/cold-300.bin", "hearth-agent; hit"),
    ] {
        let reply = fetch(&site, viewer, path).await;
        assert!(
            reply.header("cache-status").contains(told),
            "{path}: {}",
            reply.header("cache-status")
        );
    }
    let bytes = &site.agents[viewer].status().await.unwrap()["bytes"];
    assert_eq!(
        *bytes,
        serde_json::json!({"local": 300, "peer": 50000, "isp": 7000, "origin": 300})
    );
    let metrics = get(&site.agents[viewer].url("/metrics")).await.text();
    assert!(metrics.contains("hearth_bytes_total{tier=\"peer\"} 50000\n"), "{metrics}");
    assert_eq!(count(&site.agents[holder], "uploaded").await, 50000);
    site.isp
        .wait_for("hear of the peer bytes", |status| status["bytes"]["peer"] == 50000)
        .await
        .unwrap();
    assert!(get(&site.isp.admin_url("/metrics")).await.text().contains("hearth_agents 2\n"));
}
