//! Idle connections, slow readers and floods of requests starve nobody.

use hearth_overlay::frame;
use hearth_overlay::link::{Kind, Protocol};
use hearth_overlay::message::ToAgent;
use rustix::process::{Resource, getrlimit, setrlimit};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};

use super::*;

/// Well under the 30 s after which an idle connection is closed anyway.
const PROMPTLY: Duration = Duration::from_secs(20);

/// Opens `count` connections that send `request` and read nothing.
async fn crowd(source: IpAddr, to: SocketAddr, count: usize, request: &str) -> Vec<TcpStream> {
    let mut descriptors = getrlimit(Resource::Nofile);
    descriptors.current = descriptors.maximum;
    setrlimit(Resource::Nofile, descriptors).unwrap();
    let mut sockets = Vec::new();
    for _ in 0..count {
        let socket = TcpSocket::new_v4().unwrap();
        socket.set_recv_buffer_size(4096).unwrap();
        socket.bind((source, 0).into()).unwrap();
        let mut socket = socket.connect(to).await.unwrap();
        let _ = socket.write_all(request.as_bytes()).await;
        sockets.push(socket);
    }
    sockets
}

fn request(path: &str) -> String {
    format!("GET {path} HTTP/1.1\r\nHost: x\r\nConnection: close\r\n\r\n")
}

/// All that the daemon answers, up to the close or a reset.
async fn answer(source: IpAddr, daemon: &Daemon, path: &str) -> Vec<u8> {
    let mut socket = crowd(source, player_port(daemon), 1, &request(path)).await.remove(0);
    let mut answer = Vec::new();
    let _ = socket.read_to_end(&mut answer).await;
    answer
}

/// A player at `source` gets a segment. Like any player, it asks again if it is refused.
async fn plays(source: IpAddr, daemon: &Daemon) {
    let (began, body) = (Instant::now(), body_of("/a.ts"));
    let served = async || answer(source, daemon, "/v/demo/a.ts").await.ends_with(&body);
    eventually("the player is served", served).await;
    assert!(began.elapsed() < PROMPTLY, "{:?}", began.elapsed());
}

#[tokio::test]
async fn idle_connections_and_unfinished_requests_give_way_to_a_player() {
    let origin = catalogue();
    let site = Site::with_agents(&origin.url("/"), "", 1).await;
    for (daemon, each) in [(&site.agents[0], 100), (&site.isp, 600)] {
        let port = player_port(daemon);
        let mut idle = crowd(home(0), port, each, "").await;
        idle.extend(crowd(home(0), port, each, "GET /v/demo/a.ts HTTP/1.1\r\nHo").await);
        idle.extend(crowd(home(1), port, 100, "").await);
        plays(home(2), daemon).await;
        plays(home(0), daemon).await;
    }
}

#[tokio::test]
async fn readers_that_take_nothing_give_way_to_a_player_in_bounded_memory() {
    const FILM: &str = "/film-30000000.bin";
    let origin = catalogue();
    let mut site = Site::with_agents(&origin.url("/"), "", 1).await;
    fetch(&site, 0, FILM).await;
    wait_announced(&mut site, 0, 15).await;
    let (agent, ask) = (&site.agents[0], request(&format!("/v/demo{FILM}")));
    let before = peak_memory_mib(agent);
    let mut stalled = crowd(home(0), player_port(agent), 100, &ask).await;
    stalled.extend(crowd(home(1), player_port(agent), 100, &ask).await);
    plays(home(2), agent).await;
    plays(home(0), agent).await;
    assert!(peak_memory_mib(agent) < before + 64, "{before} to {} MiB", peak_memory_mib(agent));
}

#[tokio::test]
async fn when_every_connection_is_at_work_a_newcomer_is_told_the_limit() {
    let gate = Gate::default();
    let held = gate.clone();
    let origin = ScriptedOrigin::start(move |asked| {
        held.wait();
        Answer::ok(body_of(&asked.path))
    });
    let site = Site::with_agents(&origin.url("/"), "origins.demo.timeout = '2min'", 1).await;
    let (agent, mut waiting) = (&site.agents[0], Vec::new());
    for (number, newcomer, status, reason) in [
        (0, 0, "429", "too many connections from this address; the limit is 64"),
        (1, 2, "503", "all 128 connections are in use"),
    ] {
        waiting.extend(crowd(home(number), player_port(agent), 64, &request("/v/demo/a.ts")).await);
        let refused = async || {
            let answer =
                String::from_utf8(answer(home(newcomer), agent, "/healthz").await).unwrap();
            answer.starts_with(&format!("HTTP/1.1 {status}")) && answer.contains(reason)
        };
        eventually(reason, refused).await;
    }
    gate.open();
    plays(home(2), agent).await;
}

#[tokio::test]
async fn an_address_that_asks_too_fast_is_refused_and_others_are_not() {
    let origin = catalogue();
    let site = Site::with_agents(&origin.url("/"), "", 1).await;
    let (agent, began) = (&site.agents[0], Instant::now());
    let (reader, mut writer) = connect_from(home(0), player_port(agent)).await.into_split();
    let flood = tokio::spawn(async move {
        let requests = "GET /healthz HTTP/1.1\r\nHost: x\r\n\r\n".repeat(100);
        while writer.write_all(requests.as_bytes()).await.is_ok() {}
    });
    let (mut lines, mut served) = (BufReader::new(reader).lines(), 0);
    loop {
        let line = lines.next_line().await.unwrap().unwrap();
        if line == "too many requests from this address; the limit is 320 a second" {
            break;
        }
        served += u64::from(line.contains("HTTP/1.1 200"));
        assert!(served <= 640 + 320 * (began.elapsed().as_secs() + 1) && served < 50_000);
    }
    assert!(served >= 640, "{served}");
    assert!(answer(home(1), agent, "/v/demo/a.ts").await.ends_with(&body_of("/a.ts")));
    flood.abort();
}

#[tokio::test]
async fn one_address_cannot_keep_agents_from_the_isp_node() {
    let origin = catalogue();
    let mut site = Site::start(&origin.url("/"), "max_agents = 300").await;
    let (port, peer) = (overlay_port(&site.isp), site.isp.run("id").unwrap());
    let (peer, endpoint) = (peer.trim().parse().unwrap(), endpoint_at(home(0)));
    // Half a handshake each, which holds its place for longer than silence does.
    let mut idle = crowd(home(0), port, 256, "\x13/multi").await;
    let reason = async || {
        let (link, _up) = endpoint.dial(port, peer, Kind::Isp).await.ok()?;
        let mut control = link.open(Protocol::Control).await.ok()?;
        control.flush().await.ok()?;
        match frame::receive(&mut control, frame::MAX_FROM_ISP).await.ok()?? {
            ToAgent::Refused { reason } => Some(reason),
            _ => None,
        }
    };
    assert!(reason().await.unwrap().contains("too many links from this router's address"));
    idle.extend(crowd(home(0), port, 600, "").await);
    site.add_agent("").await;
    fetch(&site, 0, "/a.ts").await;
    assert_eq!(count(&site.agents[0], "origin.requests").await, 0);
}
