//! Life on a router: UCI, a missing disk, idleness and a wrong clock.

use std::process::Command;
use std::time::Duration;

use hearth_tests::rig::Launcher;
use hearth_tests::{Answer, ScriptedOrigin, Site, binary, count, eventually, get, random_body};

use crate::{assert_mentions, clip, clip_origin, output_of, shell, wait_tracked, watch_and_keep};

/// The agent with its calendar set to `date`.
pub fn agent_living_in(date: &str) -> Launcher {
    let library = output_of(Command::new("faketime").args(["-m", "now", "printenv", "LD_PRELOAD"]));
    Launcher::new(binary("hearth-agent"))
        .env("LD_PRELOAD", library.trim())
        .env("FAKETIME", format!("@{date} 00:00:00"))
        .env("FAKETIME_DONT_FAKE_MONOTONIC", "1")
}

#[tokio::test]
async fn with_no_disk_mounted_it_plays_and_caches_nothing() {
    let origin = clip_origin();
    let mut site = Site::start(&origin.url("/"), "").await;
    let in_ram = tempfile::tempdir_in("/dev/shm").unwrap();
    let data_dir = in_ram.path().join("sda1/hearth");
    let mut agent = site.unstarted_agent("require_disk = true");
    agent.set("data_dir", data_dir.to_str().unwrap());
    agent.launcher = agent.launcher.clone().env("RUNTIME_DIRECTORY", site.folder().join("run"));
    agent.start().await.unwrap();
    site.agents.push(agent);

    assert!(get(&site.url(0, "/a.mp4")).await.body == clip());
    assert_mentions(&get(&site.agents[0].url("/")).await.text(), &["No disk.", "sda1/hearth"]);
    let diagnosis = site.agents[0].run("doctor").unwrap();
    assert_mentions(
        &diagnosis,
        &["warn  storage", "no disk is mounted", "in RAM", "Mend: mount a disk"],
    );
    site.agents[0].stop().await.unwrap();
    assert_eq!(shell(in_ram.path(), "ls -A", ""), "");
    assert_eq!(shell(site.folder(), "find run -type f -size +8k", ""), "");
}

#[tokio::test]
async fn a_disk_that_is_mounted_is_used() {
    let origin = clip_origin();
    let mut site = Site::start(&origin.url("/"), "").await;
    let mut agent = site.unstarted_agent("require_disk = true");
    // An overlay is a filesystem of its own that needs no device, and no root.
    let mount = "cd \"$FOLDER\"; mkdir data lower upper work; \
        mount -t overlay -o lowerdir=lower,upperdir=upper,workdir=work disk data && exec \"$@\"";
    agent.launcher = ["--map-root-user", "--mount", "sh", "-c", mount, "sh"]
        .into_iter()
        .fold(Launcher::new("unshare"), Launcher::arg)
        .arg(binary("hearth-agent"))
        .env("FOLDER", agent.folder());
    agent.start().await.unwrap();
    site.agents.push(agent);
    watch_and_keep(&site, 0, "/a.mp4").await;
}

#[tokio::test]
async fn an_idle_agent_writes_nothing() {
    let origin = clip_origin();
    let mut site = Site::start(&origin.url("/"), "").await;
    site.add_agent("quota = '1GiB'").await;
    watch_and_keep(&site, 0, "/a.mp4").await;
    let agent = &site.agents[0];
    let written = || {
        let script = "grep ^write_bytes /proc/$1/io; find . -printf '%p %s %T@\n' | sort";
        shell(agent.folder(), script, agent.pid().unwrap().to_string())
    };
    // The window is longer than each of the agent's timers, and the status is read as LuCI does.
    eventually("the writing stops", async || {
        let before = written();
        for _ in 0..8 {
            tokio::time::sleep(Duration::from_secs(1)).await;
            agent.status().await.unwrap();
        }
        written() == before
    })
    .await;
}

async fn a_boot_in_this_year_does_no_harm(date: &str) {
    let origin = ScriptedOrigin::start(|asked| match &*asked.path {
        "/brief.bin" => Answer::ok(random_body(asked.earlier as u64, 100_000)).cache("max-age=1"),
        _ => Answer::ok(clip()).cache("max-age=3600").tagged(),
    });
    let mut site = Site::with_agents(&origin.url("/"), "theta = '0'\nstartup = '20s'", 1).await;
    let mut agent = site.unstarted_agent("quota = '1GiB'");
    agent.launcher = agent_living_in(date);
    agent.start().await.unwrap();
    site.agents.push(agent);
    site.wait_reachable().await;
    assert_mentions(
        &site.agents[1].run("doctor").unwrap(),
        &["warn  clock", "days", "Mend: switch NTP on"],
    );

    watch_and_keep(&site, 1, "/a.mp4").await;
    wait_tracked(&site, 1).await;
    watch_and_keep(&site, 0, "/a.mp4").await;
    let given = clip().len() as u64;
    assert_eq!(count(&site.agents[0], "bytes.peer").await, given);
    let brief = get(&site.url(1, "/brief.bin")).await.success().unwrap();

    // NTP has run. What was fresh is still held, what was not expires, and the quota is not reset.
    site.agents[1].launcher = Launcher::new(binary("hearth-agent"));
    site.agents[1].restart().await.unwrap();
    site.wait_reachable().await;
    assert!(get(&site.url(1, "/a.mp4")).await.body == clip());
    assert_eq!(count(&site.agents[1], "bytes.local").await, given);
    assert!(count(&site.agents[1], "sharing.quota_used").await >= given);
    let renewed = async || get(&site.url(1, "/brief.bin")).await.success().unwrap() != brief;
    eventually("the brief object expires", renewed).await;
}

#[tokio::test]
async fn a_boot_in_1971_does_no_harm() {
    a_boot_in_this_year_does_no_harm("1971-01-01").await;
}

#[tokio::test]
async fn a_boot_in_2099_does_no_harm() {
    a_boot_in_this_year_does_no_harm("2099-01-01").await;
}
