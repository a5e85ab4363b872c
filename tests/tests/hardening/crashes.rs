//! `kill -9` during writes, and what a power cut can leave on the disk.

use std::fs;

use http_body_util::BodyExt;
use tokio::task::JoinSet;
use tokio::time::sleep;

use super::*;

/// Small, so that most writes evict.
const CACHE: &str = "cache_size = '12 MiB'";

#[tokio::test]
async fn daemons_killed_during_writes_restart_and_serve_no_wrong_byte() {
    kill_during_writes(8).await;
}

#[tokio::test]
async fn a_truncated_or_garbled_index_is_rebuilt_and_the_identity_kept() {
    damage_indexes(8).await;
}

async fn identities(site: &Site) -> Vec<String> {
    let mut ids = Vec::new();
    for daemon in site.daemons() {
        let status = daemon.status().await.unwrap();
        assert_eq!(status["cache"]["state"], "ok");
        ids.push(status["peer_id"].as_str().unwrap().to_owned());
    }
    ids
}

/// Plays new objects until the daemon dies. Whatever arrives must be right, also of a cut reply.
async fn play_until_cut(base: String, name: String, mut random: Rng) -> Vec<String> {
    let mut paths = Vec::new();
    loop {
        let size = random.choice([3000, 300_000, SLICE, SLICE + 70_000]).unwrap();
        let path = format!("/{name}/{}-{size}.bin", paths.len());
        paths.push(path.clone());
        let reply = Client::default().stream(&format!("{base}{path}")).await;
        let Some(mut reply) = reply.ok().filter(|reply| reply.status() == 200) else {
            return paths;
        };
        let mut expected = body_of(&path);
        while let Some(frame) = reply.frame().await {
            let Ok(frame) = frame else { return paths };
            let chunk = frame.into_data().unwrap();
            assert!(chunk == expected.split_to(chunk.len()), "{path} has wrong bytes");
        }
        assert!(expected.is_empty(), "{path} was cut short, and passed off as whole");
    }
}

fn is_writing(daemon: &Daemon) -> bool {
    let mut entries = fs::read_dir(daemon.data_dir().join("cache")).unwrap().flatten();
    entries.any(|entry| entry.file_name().to_string_lossy().starts_with("incoming"))
}

/// Kills it while it writes a slice, or else at a random moment of serving or of saving its index.
/// Tells whether that left a slice half written.
async fn kill(daemon: &mut Daemon, random: &mut Rng) -> bool {
    sleep(Duration::from_millis(random.u64(..300))).await;
    match random.u8(..6) {
        0 => {}
        1 => {
            daemon.signal(Signal::TERM).unwrap();
            sleep(Duration::from_millis(random.u64(..40))).await;
        }
        _ => {
            let began = Instant::now();
            while !is_writing(daemon) && began.elapsed() < Duration::from_secs(1) {
                tokio::task::yield_now().await;
            }
        }
    }
    daemon.kill();
    is_writing(daemon)
}

/// Cuts a file short, or overwrites a part of it with zeros or noise.
fn damage(file: &Path, random: &mut Rng) {
    let mut bytes = fs::read(file).unwrap();
    // sled pads its file with zeros, where damage would do nothing.
    let used = bytes.iter().rposition(|byte| *byte != 0).unwrap_or(0);
    let start = random.usize(..=used).min(bytes.len());
    let end = bytes.len().min(start + random.choice([1, 16, 512, 4096]).unwrap());
    match random.u8(..3) {
        0 => bytes.truncate(start),
        1 => bytes[start..end].fill(0),
        _ => random.fill(&mut bytes[start..end]),
    }
    fs::write(file, bytes).unwrap();
}

fn damage_one_under(folder: &Path, random: &mut Rng) {
    if let Some(file) = random.choice(files_under(folder)) {
        damage(&file, random);
    }
}

pub async fn kill_during_writes(rounds: u32) {
    let (origin, mut random) = (catalogue(), seeded());
    let mut site = Site::start(&origin.url("/"), CACHE).await;
    site.add_agent(CACHE).await;
    let ids = identities(&site).await;
    let (mut half_written, mut checked, mut from_disk) = (0, 0, [0; 2]);
    for round in 0..rounds {
        let mut players = JoinSet::new();
        for (at, base) in [site.url(0, ""), site.url(0, ""), site.isp_url("")].iter().enumerate() {
            players.spawn(play_until_cut(base.clone(), format!("{round}-{at}"), random.fork()));
        }
        let mut daemons = [&mut site.isp, &mut site.agents[0]];
        random.shuffle(&mut daemons);
        for daemon in &mut daemons {
            half_written += u32::from(kill(daemon, &mut random).await);
        }
        let played = players.join_all().await;

        // A kill loses nothing that the kernel has, where a power cut does. It may also come twice.
        for daemon in daemons {
            match random.u8(..6) {
                0 => damage_one_under(&daemon.data_dir().join("cache/index"), &mut random),
                1 => damage_one_under(&daemon.data_dir().join("cache/slices"), &mut random),
                2 => {
                    daemon.spawn().unwrap();
                    sleep(Duration::from_millis(random.u64(..60))).await;
                }
                _ => {}
            }
        }
        site.isp.start().await.unwrap();
        site.agents[0].start().await.unwrap();
        assert_eq!(identities(&site).await, ids, "round {round}");

        for (daemon, tier, at) in [(&site.isp, "bytes.isp", 0), (&site.agents[0], "bytes.local", 1)]
        {
            for path in played.iter().flat_map(|paths| paths.iter().rev().take(2)) {
                fetch_from(daemon, path).await;
                checked += 1;
            }
            from_disk[at] += count(daemon, tier).await;
        }
    }
    assert!(from_disk.iter().all(|bytes| *bytes > 0), "nothing survived: {from_disk:?}");
    for daemon in site.daemons() {
        assert!(!daemon.log().contains("panicked at crates"), "{}", daemon.log());
    }
    let mib = from_disk.map(|bytes| bytes >> 20);
    println!(
        "{rounds} rounds: {half_written} of {} kills left a slice half written; {checked} objects \
         checked after the restarts, with {mib:?} MiB from the two disks",
        2 * rounds
    );
}

pub async fn damage_indexes(rounds: u32) {
    let (origin, mut random) = (catalogue(), seeded());
    let mut site = Site::with_agents(&origin.url("/"), "", 1).await;
    let paths: Vec<_> = (0..60).map(|at| format!("/{at}-2000.bin")).collect();
    for path in &paths {
        fetch(&site, 0, path).await;
    }
    for daemon in [&mut site.isp, &mut site.agents[0]] {
        daemon.wait_for("store them", |status| status["cache"]["slices"] == 60).await.unwrap();
    }
    let ids = identities(&site).await;
    // From here on each daemon runs alone, so it has nothing but its files to serve from.
    drop(origin);
    site.agents[0].stop().await.unwrap();
    site.isp.stop().await.unwrap();
    for round in 0..rounds {
        for (daemon, id) in [&mut site.isp, &mut site.agents[0]].into_iter().zip(&ids) {
            let index = daemon.data_dir().join("cache/index");
            match round % 4 {
                0 => damage_one_under(&index, &mut random),
                _ => damage(&index.join("db"), &mut random),
            }
            daemon.start().await.unwrap();
            assert_eq!(daemon.status().await.unwrap()["peer_id"], **id);
            for path in &paths {
                // Some damage shows only when it is read, and is mended when the disk is next tried.
                let url = daemon.url(&format!("/v/demo{path}"));
                let served = async || {
                    let reply = get(&url).await;
                    assert!(reply.status != 200 || reply.body == body_of(path), "wrong bytes");
                    reply.status == 200
                };
                eventually(&format!("{path} is served in round {round}"), served).await;
            }
            daemon.stop().await.unwrap();
        }
    }
}
