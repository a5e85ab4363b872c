//! What Hearth adds to a cold download and to a live stream, against asking the origin directly.
//!
//!     cargo build --release -p hearth-agent -p hearth-isp
//!     cargo run --release -p hearth-tests --example overhead [MEGABYTES]

use std::time::{Duration, Instant};

use hearth_tests::{Answer, Client, ScriptedOrigin, Site, random_body};
use http_body_util::BodyExt;

const MEGABYTES: usize = 1000;
const ORIGIN_MBITS: [Option<usize>; 3] = [Some(500), Some(1000), None];

const PART: Duration = Duration::from_millis(200);
const PART_BYTES: usize = 125_000;
const PARTS: u32 = 50;

#[tokio::main]
async fn main() {
    let given = std::env::args().nth(1).map(|size| size.parse().expect("a size in megabytes"));
    let megabytes = given.unwrap_or(MEGABYTES);
    println!("A cold file of {megabytes} MB\norigin\tdirect\tISP node\tagent\torigin requests");
    let file = Answer::ok(random_body(1, megabytes * 1_000_000)).header("etag", "\"1\"");
    for mbits in ORIGIN_MBITS {
        cold_file(mbits, file.clone()).await;
    }
    println!("\nFrom a low-latency part's publication to its last byte, two viewers at once");
    live_parts().await;
}

async fn cold_file(mbits: Option<usize>, file: Answer) {
    let file = if let Some(mbits) = mbits { file.paced(mbits * 125_000) } else { file };
    let origin = ScriptedOrigin::start(move |_| file.clone());
    let mut site = Site::start(&origin.url("/"), "cache_size = '4GiB'").await;
    site.add_agent("cache_size = '4GiB'").await;
    let direct = download(&origin.url("/direct.mp4")).await;
    print!(
        "{}\t{direct:.2} s",
        mbits.map_or("unlimited".into(), |mbits| format!("{mbits} Mbit/s"))
    );
    for url in [site.isp_url("/isp.mp4"), site.url(0, "/agent.mp4")] {
        let time = download(&url).await;
        print!("\t{time:.2} s ({:+.1}%)", (time / direct - 1.0) * 100.0);
    }
    println!("\t{}", origin.gets("/agent.mp4").len());
}

async fn download(url: &str) -> f64 {
    let began = Instant::now();
    let reply = Client::default().stream(url).await.unwrap();
    assert_eq!(reply.status(), 200);
    let mut body = reply.into_body();
    while let Some(frame) = body.frame().await {
        frame.expect("a body as long as it says");
    }
    began.elapsed().as_secs_f64()
}

/// An origin that holds a request for `/N.m4s`, or for the playlist with part N, until N exists.
async fn live_parts() {
    let began = Instant::now();
    let part = Answer::ok(random_body(2, PART_BYTES));
    let origin = ScriptedOrigin::start(move |asked| {
        let name = asked.path[1..].strip_suffix(".m4s");
        let number: u32 = name.unwrap_or(asked.param("_HLS_msn")).parse().unwrap();
        std::thread::sleep((PART * number).saturating_sub(began.elapsed()));
        let playlist = format!(
            "#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXT-X-PART:DURATION=0.2,URI=\"{number}.m4s\"\n\
             #EXT-X-PRELOAD-HINT:TYPE=PART,URI=\"{}.m4s\"\n",
            number + 1
        );
        if name.is_some() { part.clone() } else { Answer::ok(playlist) }
    });
    let site = Site::with_agents(&origin.url("/"), "", 2).await;
    println!("path\tplaylist, median\tpart, median\tpart, worst");
    for (path, prefixes) in [
        ("direct", [origin.url(""), origin.url("")]),
        ("agents", [site.url(0, ""), site.url(1, "")]),
    ] {
        let first = began.elapsed().div_duration_f32(PART) as u32 + 2;
        let follow = async |url: &dyn Fn(u32) -> String| {
            let (client, mut delays) = (Client::default(), Vec::new());
            for number in first..first + PARTS {
                client.get(&url(number)).await.unwrap().success().unwrap();
                delays.push(began.elapsed() - PART * number);
            }
            delays
        };
        let viewers = prefixes.iter().map(async |prefix| {
            let playlist = |number| format!("{prefix}/live.m3u8?_HLS_msn={number}");
            let part = |number| format!("{prefix}/{number}.m4s");
            tokio::join!(follow(&playlist), follow(&part))
        });
        let (playlists, parts): (Vec<_>, Vec<_>) =
            futures::future::join_all(viewers).await.into_iter().unzip();
        let (mut playlists, mut parts) = (playlists.concat(), parts.concat());
        playlists.sort();
        parts.sort();
        let middle = parts.len() / 2;
        println!(
            "{path}\t{:.1?}\t{:.1?}\t{:.1?}",
            playlists[middle],
            parts[middle],
            parts[parts.len() - 1]
        );
    }
}
