//! The disk: limits, restarts, damage and failure.

use std::fs;
use std::path::{Path, PathBuf};

use hearth_tests::rig::Launcher;

use super::*;

fn files_under(folder: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    paths.flat_map(|path| if path.is_dir() { files_under(&path) } else { vec![path] }).collect()
}

fn slice_files(daemon: &Daemon) -> Vec<PathBuf> {
    files_under(&daemon.data_dir().join("cache/slices"))
}

async fn is_held(site: &Site, agent: usize, path: &str) -> bool {
    let before = count(&site.agents[agent], "bytes.local").await;
    fetch(site, agent, path).await;
    count(&site.agents[agent], "bytes.local").await > before
}

#[tokio::test]
async fn identity_and_cache_survive_a_stop_and_a_power_cut() {
    let origin = catalogue();
    let mut site = Site::start(&origin.url("/"), "").await;
    add_holder(&mut site, "", "/a.ts").await;
    let id = site.agents[0].status().await.unwrap()["peer_id"].clone();
    site.agents[0].restart().await.unwrap();
    fetch(&site, 0, "/b.ts").await;
    wait_announced(&mut site, 0, 2).await;
    site.agents[0].kill();
    site.agents[0].start().await.unwrap();
    assert!(is_held(&site, 0, "/a.ts").await && is_held(&site, 0, "/b.ts").await);
    assert_eq!(site.agents[0].status().await.unwrap()["peer_id"], id);
}

#[tokio::test]
async fn lru_keeps_within_cache_size_and_withdraws_what_it_evicts() {
    let origin = catalogue();
    let mut site = Site::start(&origin.url("/"), "").await;
    site.add_agent("cache_size = '800 kB'\neviction = 'lru'").await;
    for (path, slices) in [("/a.ts", 1), ("/b.ts", 2), ("/c.ts", 3), ("/a.ts", 3)] {
        fetch(&site, 0, path).await;
        wait_announced(&mut site, 0, slices).await;
    }
    let before = slice_files(&site.agents[0]);
    fetch(&site, 0, "/d.ts").await;
    eventually("d.ts is stored", async || {
        slice_files(&site.agents[0]).iter().any(|file| !before.contains(file))
    })
    .await;
    wait_announced(&mut site, 0, 3).await;
    let on_disk: u64 =
        slice_files(&site.agents[0]).iter().map(|file| file.metadata().unwrap().len()).sum();
    assert!((750_000..=800_000).contains(&on_disk), "{on_disk}");
    assert_eq!(count(&site.isp, "tracked_slices").await, 3);
    assert!(is_held(&site, 0, "/a.ts").await && !is_held(&site, 0, "/b.ts").await);
}

#[tokio::test]
async fn spread_drops_a_common_slice_before_an_older_rare_one() {
    let origin = catalogue();
    let mut site = Site::start(&origin.url("/"), "").await;
    for _ in 0..4 {
        add_holder(&mut site, "", "/hit.ts").await;
    }
    for (eviction, keeps_rare) in [("spread", true), ("lru", false)] {
        let rare = format!("/rare-{eviction}.ts");
        let home = add_holder(
            &mut site,
            &format!("cache_size = '600 kB'\neviction = '{eviction}'"),
            &rare,
        )
        .await;
        fetch(&site, home, "/hit.ts").await;
        wait_announced(&mut site, home, 2).await;
        // Look-ups prompt it to ask for advice, a second apart at most. These store nothing.
        for _ in 0..25 {
            get(&site.url(home, "/probe-16.bin")).await;
            tokio::time::sleep(std::time::Duration::from_millis(100)).await;
        }
        let before = slice_files(&site.agents[home]);
        fetch(&site, home, "/new.ts").await;
        eventually("it evicts", async || before.iter().any(|file| !file.exists())).await;
        assert_eq!(is_held(&site, home, &rare).await, keeps_rare, "{eviction}");
    }
}

#[tokio::test]
async fn the_tracker_remembers_a_hash_that_the_isps_cache_has_dropped() {
    let origin = catalogue();
    let mut site = Site::start(&origin.url("/"), "cache_size = '300 kB'\ntheta = 0").await;
    add_holder(&mut site, "", "/a.ts").await;
    let before = slice_files(&site.isp);
    get(&site.isp_url("/b.ts")).await;
    eventually("the ISP evicts a.ts", async || !before[0].exists()).await;
    site.isp.restart().await.unwrap();
    site.isp
        .wait_for("hear from the holder", |status| status["sharing_agents"] == 1)
        .await
        .unwrap();
    wait_announced(&mut site, 0, 1).await;
    let viewer = site.add_agent("").await;
    fetch(&site, viewer, "/a.ts").await;
    assert_eq!(
        (share_of(&site.agents[viewer], "peer").await, origin.served()["/a.ts"].requests),
        (1.0, 1)
    );
}

#[tokio::test]
async fn a_damaged_file_is_discarded_and_fetched_again_wherever_it_lies() {
    let origin = catalogue();
    let mut site = Site::start(&origin.url("/"), "theta = 0").await;
    add_holder(&mut site, "", "/a.ts").await;
    let damage = |daemon: &Daemon| {
        let file = &slice_files(daemon)[0];
        let mut bytes = fs::read(file).unwrap();
        bytes[200_000] ^= 1;
        fs::write(file, bytes).unwrap();
    };
    damage(&site.agents[0]);
    damage(&site.isp);
    fetch(&site, 0, "/a.ts").await;
    assert_eq!(
        (count(&site.isp, "cache.damaged").await, origin.served()["/a.ts"].requests),
        (1, 2)
    );

    wait_announced(&mut site, 0, 1).await;
    damage(&site.agents[0]);
    let neighbour = site.add_agent("").await;
    fetch(&site, neighbour, "/a.ts").await;
    assert_eq!(count(&site.agents[0], "cache.damaged").await, 2);
    assert_eq!(count(&site.agents[neighbour], "corrupt_transfers").await, 0);
}

/// Plays more than fits, and checks that the agent complains of its disk exactly once.
async fn plays_and_says_so_once(site: &Site) {
    for path in ["/a.ts", "/film-9000000.bin", "/a.ts", "/b.ts"] {
        fetch(site, 0, path).await;
    }
    eventually("it complains", async || site.agents[0].log().contains("cannot use the disk")).await;
    assert_eq!(site.agents[0].log().matches("cannot use the disk").count(), 1);
    assert_eq!(get(&site.agents[0].url("/healthz")).await.status, 200);
}

/// Starts an agent whose `data_dir` is a tmpfs with these options, mounted for it alone.
async fn site_with_tmpfs(origin: &Origin, options: &str) -> Site {
    let mut site = Site::start(&origin.url("/"), "").await;
    let mut agent = site.unstarted_agent("");
    fs::create_dir(agent.data_dir()).unwrap();
    let script = format!("mount -t tmpfs -o {options} none \"$0\" && exec \"$@\"");
    let unshare = Launcher::new("unshare").arg("-rm").arg("sh").arg("-c").arg(script);
    agent.launcher = unshare.arg(agent.data_dir()).arg(binary("hearth-agent"));
    agent.start().await.unwrap();
    site.agents.push(agent);
    site
}

#[tokio::test]
async fn a_read_only_disk_only_stops_the_caching() {
    let origin = catalogue();
    plays_and_says_so_once(&site_with_tmpfs(&origin, "ro").await).await;
}

#[tokio::test]
async fn a_disk_that_fills_only_stops_the_caching() {
    let origin = catalogue();
    let site = site_with_tmpfs(&origin, "size=8m").await;
    let as_it_sees_it = format!(
        "/proc/{}/root{}",
        site.agents[0].pid().unwrap(),
        site.agents[0].data_dir().display()
    );
    fs::write(Path::new(&as_it_sees_it).join("filler"), vec![1; 9 << 20]).unwrap_err();
    plays_and_says_so_once(&site).await;
}

#[tokio::test]
async fn a_disk_that_goes_and_comes_back_is_used_again() {
    let origin = catalogue();
    let mut site = Site::start(&origin.url("/"), "").await;
    add_holder(&mut site, "", "/kept.ts").await;
    let (place, away) = (site.agents[0].data_dir(), site.folder().join("away"));
    fs::rename(&place, &away).unwrap();
    // A file in its place, so that the agent cannot make the folder anew.
    fs::write(&place, "").unwrap();
    plays_and_says_so_once(&site).await;
    site.isp
        .wait_for("hear that it holds nothing", |status| status["tracked_slices"] == 0)
        .await
        .unwrap();

    fs::remove_file(&place).unwrap();
    fs::rename(&away, &place).unwrap();
    site.isp
        .wait_for("hear of the old slice", |status| status["tracked_slices"] == 1)
        .await
        .unwrap();
    assert!(is_held(&site, 0, "/kept.ts").await);
}

#[tokio::test]
async fn a_disk_that_hangs_only_stops_the_caching() {
    let origin = catalogue();
    let mut site = Site::with_agents(&origin.url("/"), "", 1).await;
    // Opening a pipe that nobody reads never returns.
    let pipe = site.agents[0].data_dir().join("cache/incoming");
    assert!(std::process::Command::new("mkfifo").arg(pipe).status().unwrap().success());
    for at in 0..20 {
        fetch(&site, 0, &format!("/a/{at}.ts")).await;
    }
    site.agents[0].wait_for("notice", |status| status["cache"]["state"] == "failed").await.unwrap();
    fetch(&site, 0, "/a/index.m3u8").await;
    fetch(&site, 0, "/film-9000000.bin").await;
    assert_eq!(site.agents[0].log().matches("slow to answer").count(), 1);
}
