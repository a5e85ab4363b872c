//! A disk that fills, or is pulled and comes back, under players of both daemons.

use std::fs;
use std::process::Command;

use bytes::Bytes;
use hearth_tests::rig::Launcher;
use http_body_util::BodyExt;

use super::*;

/// Larger than socket buffers and read-ahead, so that a paused player leaves most of it unread.
const WARM: &str = "/warm-24000000.bin";
const COLD: &str = "/cold-9000000.bin";

/// Mounts a disk at `$0/disk`, seen by this process alone, and binds it over the cache's folder.
const MOUNT: &str = r#"mkdir -p "$0/disk" "$0/data/cache" &&
    mount -t tmpfs -o size=64m none "$0/disk" && mount --bind "$0/disk" "$0/data/cache" &&
    exec "$@""#;

fn with_own_disk(daemon: &mut Daemon, program: &str) {
    let unshare = Launcher::new("unshare").arg("-rm").arg("sh").arg("-c").arg(MOUNT);
    daemon.launcher = unshare.arg(daemon.folder()).arg(binary(program));
}

/// Runs `script` in the daemon's folder, among the daemon's own mounts.
fn beside(daemon: &Daemon, script: &str) {
    let status = Command::new("nsenter")
        .args(["--user", "--mount", "--preserve-credentials", "--target"])
        .arg(daemon.pid().unwrap().to_string())
        .args(["sh", "-c", &format!("cd \"$0\" && {script}")])
        .arg(daemon.folder())
        .status();
    assert!(status.unwrap().success(), "{script}");
}

/// Begins to play `path`, and pauses after the first bytes. The future plays the rest.
async fn pause_in(daemon: &Daemon, path: &'static str) -> impl Future<Output = ()> + use<> {
    let url = daemon.url(&format!("/v/demo{path}"));
    let mut body = Client::default().stream(&url).await.unwrap().into_body();
    let first: Bytes = body.frame().await.unwrap().unwrap().into_data().unwrap();
    async move {
        let rest = body.collect().await.unwrap().to_bytes();
        assert!([first, rest].concat() == body_of(path), "{path} has wrong bytes");
    }
}

/// Does `fail` to both daemons' disks in the middle of a hit and a miss, and later `mend`.
async fn play_through(fail: &str, mend: &str) -> Site {
    let gate = Gate::default();
    let held = gate.clone();
    let origin = ScriptedOrigin::start(move |asked| {
        let answer = Answer::ok(body_of(&asked.path)).tagged();
        if asked.path == COLD { answer.pause_after(3_000_000, &held) } else { answer }
    });
    let mut site = Site::start(&origin.url("/"), "").await;
    with_own_disk(&mut site.isp, "hearth-isp");
    site.isp.stop().await.unwrap();
    fs::remove_dir_all(site.isp.data_dir().join("cache")).unwrap();
    site.isp.start().await.unwrap();
    let mut agent = site.unstarted_agent("");
    with_own_disk(&mut agent, "hearth-agent");
    agent.start().await.unwrap();
    site.agents.push(agent);
    fetch(&site, 0, WARM).await;
    wait_announced(&mut site, 0, 12).await;

    let mut players = Vec::new();
    for daemon in site.daemons() {
        players.extend([pause_in(daemon, WARM).await, pause_in(daemon, COLD).await]);
    }
    site.daemons().for_each(|daemon| beside(daemon, fail));
    gate.open();
    futures::future::join_all(players).await;
    for daemon in site.daemons() {
        eventually("it complains", async || daemon.log().contains("cannot use the disk")).await;
        assert_eq!(count(daemon, "failed_requests").await, 0);
    }

    site.daemons().for_each(|daemon| beside(daemon, mend));
    for daemon in [&mut site.isp, &mut site.agents[0]] {
        let recovered = |status: &Status| status["cache"]["state"] == "ok";
        let held = daemon.wait_for("use the disk again", recovered).await.unwrap();
        assert!(held.count("cache.slices").unwrap() >= 12, "it lost what it had: {}", held.0);
    }
    for daemon in site.daemons() {
        fetch_from(daemon, "/after.ts").await;
        eventually("it caches again", async || daemon.log().contains("caching again")).await;
        fetch_from(daemon, WARM).await;
    }
    site
}

#[tokio::test]
async fn a_disk_that_fills_mid_play_costs_no_byte_and_is_used_again_once_there_is_room() {
    play_through("! cat /dev/zero >disk/filler 2>/dev/null", "rm disk/filler").await;
}

#[tokio::test]
async fn a_disk_that_is_pulled_mid_play_costs_no_byte_and_nothing_is_written_under_it() {
    let site = play_through("umount --lazy data/cache", "mount --bind disk data/cache").await;
    // Out here the mount point is bare.
    for daemon in site.daemons() {
        assert_eq!(fs::read_dir(daemon.data_dir().join("cache")).unwrap().count(), 0);
    }
}
