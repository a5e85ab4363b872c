//! What players say of themselves (CMCD), and what they are told (CMSD).

use super::*;

const TWO_SEGMENTS: usize = 2 * SEGMENT;

#[tokio::test]
async fn cmcd_in_the_query_reaches_the_origin_and_stays_out_of_the_key() {
    let origin = ScriptedOrigin::start(|asked| Answer::ok(body_of(&asked.path)).tagged());
    let mut site = Site::with_agents(&origin.url("/"), "theta = 0", 2).await;
    site.wait_reachable().await;
    let said = |session| format!("/a.ts?v=1&CMCD=bl%3D1200%2Csid%3D%22{session}%22");
    assert!(get(&site.url(0, &said("one"))).await.body == body_of("/a.ts"));
    wait_announced(&mut site, 0, 1).await;
    for url in [site.url(1, &said("two")), site.isp_url(&said("three"))] {
        assert!(get(&url).await.body == body_of("/a.ts"));
    }
    let queries: Vec<_> = origin.gets("/a.ts").into_iter().map(|asked| asked.query).collect();
    assert_eq!(queries, ["v=1&CMCD=bl%3D1200%2Csid%3D%22one%22"]);
    assert_eq!(count(&site.agents[1], "bytes.peer").await, SEGMENT as u64);
}

#[tokio::test]
async fn one_viewers_cmcd_is_not_echoed_to_another() {
    let origin = ScriptedOrigin::start(|asked| match &*asked.path {
        "/old.m3u8" => Answer::status(301)
            .header("location", &format!("/new.m3u8?{}", asked.query))
            .cache("max-age=600"),
        _ => {
            let echo = asked.query.replace("%3D", "%3d");
            Answer::ok(format!("#EXTM3U\n#EXTINF:2,\n0.ts?{echo}\n#EXT-X-ENDLIST\n"))
                .cache("max-age=600")
        }
    });
    let site = Site::with_agents(&origin.url("/"), "", 1).await;
    for path in ["/old.m3u8", "/new.m3u8"] {
        get(&site.url(0, &format!("{path}?CMCD=sid%3Dfirst"))).await;
        let reply = get(&site.url(0, &format!("{path}?CMCD=sid%3Dsecond"))).await;
        let seen = reply.text() + reply.header("location");
        assert!(
            (seen.contains("new.m3u8") || seen.contains("second")) && !seen.contains("first"),
            "{seen}"
        );
    }
}

#[tokio::test]
async fn the_buffer_that_a_player_states_decides_how_long_its_peers_get() {
    let origin = catalogue();
    let mut site = Site::start(&origin.url("/"), "theta = '1x'").await;
    let holder = site.add_agent("upload = '4mbit'").await;
    for path in ["/film/0.ts", "/film/10.ts"] {
        fetch(&site, holder, path).await;
    }
    wait_announced(&mut site, holder, 2).await;
    let viewer = site.add_agent("upload = '0'").await;
    fetch(&site, viewer, "/film/index.m3u8").await;
    // Each looks like a start or a seek. The holder needs half a second for one, and `startup` is a tenth.
    let mut from_peer = Vec::new();
    for (path, said) in [("/film/0.ts", "bl=9000"), ("/film/10.ts", "bl=9000,dl=0")] {
        get_with(&site.url(viewer, path), &[("cmcd-request", said)]).await.success().unwrap();
        from_peer.push(count(&site.agents[viewer], "bytes.peer").await as usize);
    }
    assert!(
        from_peer[0] > SEGMENT * 3 / 4 && from_peer[1] - from_peer[0] < SEGMENT / 2,
        "{from_peer:?}"
    );
}

#[tokio::test]
async fn the_object_that_a_player_names_is_read_ahead_from_peers() {
    let origin = catalogue();
    let mut site = Site::start(&origin.url("/"), "theta = 0").await;
    let holder = site.add_agent("upload = '100mbit'").await;
    for path in ["/low/1.ts", "/high/2.ts"] {
        fetch(&site, holder, path).await;
    }
    wait_announced(&mut site, holder, 2).await;
    let viewer = site.add_agent("").await;
    let said = [("cmcd-request", "nor=\"..%2Fhigh%2F2.ts\"")];
    get_with(&site.url(viewer, "/low/1.ts"), &said).await.success().unwrap();
    let sent = async || count(&site.agents[holder], "uploaded").await == TWO_SEGMENTS as u64;
    eventually("the named segment is read ahead", sent).await;
    assert_eq!(count(&site.agents[viewer], "bytes.peer").await, SEGMENT as u64);
}

#[tokio::test]
async fn a_page_can_read_the_rate_that_it_can_count_on() {
    let origin = catalogue();
    let site = Site::with_agents(&origin.url("/"), "", 1).await;
    get(&site.isp_url("/film/0.ts")).await;
    let measured = async || !fetch(&site, 0, "/film/0.ts").await.header("cmsd-dynamic").is_empty();
    eventually("the line has been measured", measured).await;
    let reply = fetch(&site, 0, "/film/0.ts").await;
    let kbit: u64 = reply
        .header("cmsd-dynamic")
        .strip_prefix("\"hearth-agent\";etp=")
        .unwrap()
        .parse()
        .unwrap();
    assert!(kbit > 0 && reply.header("access-control-expose-headers").contains("CMSD-Dynamic"));
}
