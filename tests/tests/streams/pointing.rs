//! Ways to bring a player to Hearth: by host name, over HTTPS, and by a redirect to its home.

use std::process::Command;

use hearth_tests::rig::free_port;
use hearth_tests::{
    Answer, Asked, Certificate, ScriptedOrigin, Signal, Site, count, eventually, get, get_with,
};

use crate::{body, start, summary};

fn stream(asked: &Asked) -> Answer {
    match &*asked.path {
        "/vod/list.m3u8" => {
            let host = asked.header("host");
            Answer::ok(format!("#EXTM3U\n#EXTINF:2,\nhttp://{host}/vod/a.ts\n#EXT-X-ENDLIST\n"))
        }
        "/vod/a.ts" => Answer::ok("video"),
        _ => Answer::status(404),
    }
}

/// What curl prints for `url`, trusting `certificate` alone.
fn curl(certificate: &Certificate, url: &str) -> String {
    let mut command = Command::new("curl");
    command.args(["-sSf", "--noproxy", "*", "--max-time", "60", url, "--cacert"]);
    let output = command.arg(certificate.cert_file()).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

/// An HTTPS address, and the config that serves it.
fn https(certificate: &Certificate) -> (String, String) {
    let address = format!("127.0.0.1:{}", free_port().unwrap());
    let (cert, key) = (certificate.cert_file(), certificate.key_file());
    (
        format!("https://{address}"),
        format!("https = '{address}'\ntls_cert = {cert:?}\ntls_key = {key:?}\n"),
    )
}

#[tokio::test]
async fn an_origin_is_matched_by_host_under_its_own_paths() {
    let origin = ScriptedOrigin::start(stream);
    // The origin's name leads to Hearth, so its address is given.
    let url = format!("http://video.example:{}/vod/", origin.address().port());
    let changes = "[origins.demo]\nhosts = ['video.example']\nresolve = ['127.0.0.1']";
    let site = Site::with_agents(&url, changes, 1).await;
    for daemon in site.daemons() {
        let ask = async |host, path| get_with(&daemon.url(path), &[("host", host)]).await;
        assert!(
            ask("video.example", "/vod/list.m3u8")
                .await
                .text()
                .contains("\nhttp://video.example/vod/a.ts\n")
        );
        assert_eq!(summary(&ask("Video.Example:80", "/vod/a.ts").await), (200, "video".into()));
        assert!(ask("other.example", "/vod/a.ts").await.status.is_client_error());
    }
    assert_eq!(body(&site.url(0, "/a.ts")).await, "video");
    assert_eq!(origin.gets("/vod/a.ts").len(), 1);
    assert!(origin.asked().iter().all(|asked| asked.header("host").starts_with("video.example:")));
}

#[tokio::test]
async fn both_daemons_serve_https_and_keep_the_player_on_it() {
    let certificate = Certificate::new(&["127.0.0.1"]);
    let ((isp, isp_config), (agent, agent_config)) = (https(&certificate), https(&certificate));
    let (_origin, mut site) = start(0, &isp_config, stream).await;
    site.add_agent(&agent_config).await;
    for address in [isp, agent] {
        let playlist = curl(&certificate, &format!("{address}/v/demo/vod/list.m3u8"));
        let segment = playlist.lines().nth(2).unwrap();
        assert_eq!(segment, format!("{address}/v/demo/vod/a.ts"));
        assert_eq!(curl(&certificate, segment), "video");
    }
}

#[tokio::test]
async fn a_reload_takes_up_a_renewed_certificate() {
    let [old, new] = [(); 2].map(|()| Certificate::new(&["127.0.0.1"]));
    let (address, config) = https(&old);
    let (_origin, mut site) = start(0, &config, stream).await;
    std::fs::copy(new.cert_file(), old.cert_file()).unwrap();
    std::fs::copy(new.key_file(), old.key_file()).unwrap();
    site.isp.signal(Signal::HUP).unwrap();
    eventually("it reloads", async || site.isp.log().contains("reloaded")).await;
    assert_eq!(curl(&new, &format!("{address}/v/demo/vod/a.ts")), "video");
}

#[tokio::test]
async fn an_https_origin_must_show_a_trusted_certificate() {
    let certificate = Certificate::new(&["127.0.0.1"]);
    let origin = ScriptedOrigin::start_tls(&certificate, stream);
    let wary = Site::with_agents(&origin.url("/vod/"), "", 1).await;
    let (status, text) = summary(&get(&wary.url(0, "/a.ts")).await);
    assert!(status == 502 && text.contains("certificate"), "{status} {text}");
    let changes = format!("origins.demo.ca_file = {:?}", certificate.cert_file());
    let trusting = Site::with_agents(&origin.url("/vod/"), &changes, 1).await;
    assert_eq!(body(&trusting.url(0, "/a.ts")).await, "video");
}

#[tokio::test]
async fn the_isp_node_sends_a_player_to_the_agent_in_its_home() {
    let certificate = Certificate::new(&["127.0.0.1"]);
    let (secure, config) = https(&certificate);
    let (_origin, mut site) = start(0, &format!("redirect = true\n{config}"), stream).await;
    let url = site.isp_url("/vod/a.ts?x=1");
    assert_eq!(body(&url).await, "video", "a home without an agent is served by the node");

    site.add_agent("").await;
    site.wait_reachable().await;
    let reply = get(&url).await;
    assert_eq!(
        (reply.status.as_u16(), reply.header("location")),
        (307, &*site.url(0, "/vod/a.ts?x=1"))
    );
    assert_eq!(body(reply.header("location")).await, "video");
    let over_https = curl(&certificate, &format!("{secure}/v/demo/vod/a.ts"));
    assert_eq!(over_https, "video", "HTTPS is never sent on to plain HTTP");

    site.agents[0].kill();
    hearth_tests::eventually("the agent is missed", async || count(&site.isp, "agents").await == 0)
        .await;
    assert_eq!(body(&url).await, "video");
}
