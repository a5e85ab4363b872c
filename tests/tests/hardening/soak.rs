//! Churn: viewers, neighbours and strangers come and go, and what stays must not grow.

use hearth_overlay::link::{Kind, Protocol};
use hearth_overlay::message::ToTracker;
use hearth_store::SliceId;
use http_body_util::BodyExt;
use tokio::io::AsyncWriteExt;

use super::*;

/// All far smaller than the catalogue, so that eviction never stops.
const AGENT: &str = "cache_size = '6 MiB'";
const ISP: &str =
    "cache_size = '24 MiB'\nmemory_cache = '3 MiB'\norigins.demo.token_params = ['token']";
const TITLES: u32 = 60;

/// The agents that stay up throughout. Those after them are switched off and on.
const STEADY: usize = 2;

const PHASES: u32 = 5;

#[tokio::test]
async fn memory_descriptors_and_tasks_stay_flat_under_churn() {
    churn(40, Duration::ZERO).await;
}

/// What a daemon holds on to.
#[derive(Debug, Clone, Copy)]
struct Held {
    memory_kib: u64,
    descriptors: u64,
    tasks: u64,
    threads: u64,
}

impl Held {
    async fn by(daemon: &Daemon) -> Self {
        let descriptors = std::fs::read_dir(format!("/proc/{}/fd", daemon.pid().unwrap()));
        Self {
            memory_kib: process_figure(daemon, "RssAnon"),
            descriptors: descriptors.unwrap().count() as u64,
            tasks: count(daemon, "tasks").await,
            threads: process_figure(daemon, "Threads"),
        }
    }

    /// Work under way comes and goes; a leak raises the floor.
    fn floor(self, other: Self) -> Self {
        Self {
            memory_kib: self.memory_kib.min(other.memory_kib),
            descriptors: self.descriptors.min(other.descriptors),
            tasks: self.tasks.min(other.tasks),
            threads: self.threads.min(other.threads),
        }
    }

    /// The margins are less than one descriptor or task a round would add in the short form.
    fn is_level_with(self, earlier: Self, memory_margin_kib: u64) -> bool {
        self.memory_kib <= earlier.memory_kib + earlier.memory_kib / 10 + memory_margin_kib
            && self.descriptors <= earlier.descriptors + 12
            && self.tasks <= earlier.tasks + 20
            && self.threads <= earlier.threads + 12
    }
}

/// A viewer with a token of its own plays a little of a title, seeks in a film, and walks away.
async fn view(daemon: &Daemon, mut random: Rng) {
    let (client, token) = (Client::default(), random.u64(..));
    let url = |path: &str| daemon.url(&format!("/v/demo{path}?token={token}"));
    let title = random.u32(..TITLES).min(random.u32(..TITLES)).min(random.u32(..TITLES));
    client.get(&url(&format!("/{title}/index.m3u8"))).await.unwrap().success().unwrap();
    let first = random.choice([0, 0, 0, 9]).unwrap();
    for path in (first..first + 2).map(|at| format!("/{title}/{at}.ts")) {
        let body = client.get(&url(&path)).await.unwrap().success().unwrap();
        assert!(body == body_of(&path), "{path} has wrong bytes");
    }
    let film = format!("/{}-2500000.bin", title % 4);
    match random.u8(..6) {
        0 => {
            let start = random.usize(..2_400_000);
            let part = client.get_range(&url(&film), start as u64..start as u64 + 50_000).await;
            assert!(part.unwrap().body == body_of(&film)[start..start + 50_000], "{film}");
        }
        1 => drop(client.stream(&url(&film)).await.unwrap().frame().await),
        _ => {}
    }
}

/// A new identity joins, announces, calls on a router and vanishes; so does half a request.
async fn pass_by(site: &Site, random: &mut Rng) {
    let (mut stranger, _) = Stranger::join(site, Stranger::endpoint(), vec![]).await;
    let ids = std::iter::repeat_with(|| SliceId(std::array::from_fn(|_| random.u8(..))));
    stranger.tell(ToTracker::Announce(ids.take(200).collect())).await;
    stranger.look_up("/0/0.ts").await;
    for agent in &site.agents[..STEADY] {
        let peer = agent.status().await.unwrap()["peer_id"].as_str().unwrap().parse().unwrap();
        let dial = stranger.endpoint.dial(overlay_port(agent), peer, Kind::Neighbours);
        if let Ok((link, _up)) = dial.await
            && let Ok(mut stream) = link.open(Protocol::Slice).await
        {
            let _ = (stream.write_all(&[0, 0]).await, stream.flush().await);
        }
    }
    for daemon in site.daemons().take(1 + STEADY) {
        let mut socket = connect_from(home(0), player_port(daemon)).await;
        socket.write_all(b"GET /v/demo/0/0.ts HT").await.unwrap();
    }
}

/// Runs `rounds` that each last `pace` at least, and compares the last fifth with the second.
pub async fn churn(rounds: u32, pace: Duration) {
    let (origin, mut random) = (catalogue(), seeded());
    let mut site = Site::start(&origin.url("/"), ISP).await;
    for _ in 0..STEADY + 2 {
        site.add_agent(AGENT).await;
    }
    let began = tokio::time::Instant::now();
    let mut floors = vec![[None::<Held>; 1 + STEADY]; PHASES as usize];
    for round in 0..rounds {
        let viewers: Vec<_> = site.daemons().map(|daemon| view(daemon, random.fork())).collect();
        futures::future::join_all(viewers).await;
        pass_by(&site, &mut random).await;
        if round % 2 == 0 {
            let router = &mut site.agents[STEADY + random.usize(..2)];
            if random.u8(..4) == 0 {
                router.stop().await.unwrap();
            }
            router.start().await.unwrap();
        }
        tokio::time::sleep_until(began + pace * (round + 1)).await;
        for (floor, daemon) in
            floors[(round * PHASES / rounds) as usize].iter_mut().zip(site.daemons())
        {
            let held = Held::by(daemon).await;
            *floor = Some(floor.map_or(held, |floor| floor.floor(held)));
        }
    }
    println!("{rounds} rounds in {:.0?}; the least held in each fifth:", began.elapsed());
    for (at, daemon) in site.daemons().take(1 + STEADY).enumerate() {
        println!("{}", daemon.folder().file_name().unwrap().display());
        floors.iter().for_each(|phase| println!("  {:?}", phase[at].unwrap()));
    }
    // Unpaced, it is over before the allocator and the bounded tables have filled.
    let memory_margin_kib = if pace.is_zero() { 32 << 10 } else { 2 << 10 };
    for (at, daemon) in site.daemons().take(1 + STEADY).enumerate() {
        let (early, late) = (floors[1][at].unwrap(), floors[PHASES as usize - 1][at].unwrap());
        // What the last rounds began, such as read-ahead, has its time to end.
        let settled = async || late.floor(Held::by(daemon).await);
        eventually("it is level", async || settled().await.is_level_with(early, memory_margin_kib))
            .await;
        assert!(!daemon.log().contains("panicked"));
    }
    assert!(count(&site.agents[0], "bytes.peer").await > 0, "nothing was shared");
    let held: u64 = site.agents.len() as u64 * 100;
    let forgotten = |status: &Status| status["tracked_slices"].as_u64() < Some(held);
    site.isp.wait_for("forget the strangers' slices", forgotten).await.unwrap();
}
