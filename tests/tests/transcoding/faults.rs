//! ffmpeg is missing, killed, hung or swamped, and no request fails for it.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;

use futures::future::join_all;
use hearth_tests::film::{Film, Format, LOW, SEGMENTS};
use hearth_tests::{Answer, Site, count, eventually};
use rustix::process::{Pid, Signal, kill_process};

use crate::stage::{Stage, is_derived, is_low};

/// The processes whose parent is the node, zombies included.
fn children(site: &Site) -> Vec<i32> {
    let threads = fs::read_dir(format!("/proc/{}/task", site.isp.pid().unwrap())).unwrap();
    let lists = threads.filter_map(|it| fs::read_to_string(it.ok()?.path().join("children")).ok());
    lists.collect::<String>().split_whitespace().map(|pid| pid.parse().unwrap()).collect()
}

async fn assert_nothing_is_left(stage: &Stage) {
    eventually("the pool is idle", async || {
        stage.count("jobs.running").await + stage.count("jobs.queued").await == 0
    })
    .await;
    assert_eq!(children(&stage.site), [0; 0]);
    assert_eq!(count(&stage.site.isp, "failed_requests").await, 0);
}

/// A studied rung, and a file that freezes each new ffmpeg as it starts for as long as it exists.
async fn freezing() -> (Stage, PathBuf) {
    with_freezing_ffmpeg(Stage::studied(Film::new(Format::Ts), "", 5).await).await
}

async fn with_freezing_ffmpeg(mut stage: Stage) -> (Stage, PathBuf) {
    let [script, flag] = ["ffmpeg", "frozen"].map(|name| stage.site.folder().join(name));
    let freeze = format!("[ -e '{}' ] && [ \"$1\" = -nostdin ] && kill -STOP $$", flag.display());
    fs::write(&script, format!("#!/bin/sh\n{freeze}\nexec ffmpeg \"$@\"\n")).unwrap();
    fs::set_permissions(&script, fs::Permissions::from_mode(0o755)).unwrap();
    stage.reload("ffmpeg", script.to_str().unwrap()).await;
    fs::write(&flag, "").unwrap();
    (stage, flag)
}

async fn frozen_job(site: &Site) -> i32 {
    let is_frozen = |pid: &i32| {
        fs::read_to_string(format!("/proc/{pid}/stat")).is_ok_and(|stat| stat.contains(") T "))
    };
    eventually("a job freezes", async || children(site).iter().any(is_frozen)).await;
    children(site)[0]
}

#[tokio::test]
async fn the_origin_serves_when_ffmpeg_is_killed() {
    let (stage, flag) = freezing().await;
    let (reply, ()) = tokio::join!(stage.low(1), async {
        let job = frozen_job(&stage.site).await;
        eventually("its limits are set", async || {
            let limits = fs::read_to_string(format!("/proc/{job}/limits")).unwrap();
            limits.contains(&(2_u64 << 30).to_string())
        })
        .await;
        kill_process(Pid::from_raw(job).unwrap(), Signal::KILL).unwrap();
    });
    assert!(reply.body == stage.film.read("/0/1.ts"));
    assert_eq!(stage.count("refused.ffmpeg_failed").await, 1);
    assert_nothing_is_left(&stage).await;
    fs::remove_file(flag).unwrap();
    assert!(is_derived(&stage.low(2).await));
}

#[tokio::test]
async fn the_origin_serves_when_ffmpeg_hangs() {
    let (mut stage, flag) = freezing().await;
    stage.reload("time_limit", "1s").await;
    assert!(stage.low(1).await.body == stage.film.read("/0/1.ts"));
    assert_eq!(stage.count("refused.ffmpeg_failed").await, 1);
    assert_nothing_is_left(&stage).await;

    stage.reload("time_limit", "100s").await;
    stage.reload("deadline", "2s").await;
    assert!(stage.low(2).await.body == stage.film.read("/0/2.ts"));
    assert_eq!(stage.count("refused.deadline").await, 1);
    assert_nothing_is_left(&stage).await;
    // The next viewer does not wait for another such job.
    let failed = stage.count("jobs.failed").await;
    assert!(!is_derived(&stage.low(4).await));
    assert_nothing_is_left(&stage).await;
    assert_eq!(
        (stage.count("refused.deadline").await, stage.count("jobs.failed").await),
        (2, failed)
    );

    stage.reload("deadline", "100s").await;
    fs::remove_file(flag).unwrap();
    assert!(is_derived(&stage.low(3).await));
}

#[tokio::test]
async fn nobody_waits_for_a_study_that_has_failed_before() {
    let (stage, _flag) = with_freezing_ffmpeg(Stage::start(Film::new(Format::Ts), "").await).await;
    stage.cache_top(0..3).await;
    stage.low(0).await;
    kill_process(Pid::from_raw(frozen_job(&stage.site).await).unwrap(), Signal::KILL).unwrap();
    eventually("the failure lapses", async || {
        stage.count("rungs.studying").await + stage.count("rungs.refused").await == 0
    })
    .await;
    stage.low(1).await;
    frozen_job(&stage.site).await;
    assert!(!is_derived(&stage.low(2).await));
    assert_eq!(stage.count("rungs.studying").await, 1);
    assert_eq!(stage.count("refused.unstudied").await, 3);
}

#[tokio::test]
async fn no_job_outlives_the_node() {
    let (mut stage, _flag) = freezing().await;
    let url = stage.site.isp_url("/0/1.ts");
    tokio::spawn(async move { hearth_tests::Client::default().get(&url).await });
    let job = frozen_job(&stage.site).await;
    stage.site.isp.signal(Signal::KILL).unwrap();
    let stat = format!("/proc/{job}/stat");
    let is_gone = async || fs::read_to_string(&stat).map_or(true, |stat| stat.contains(") Z "));
    eventually("the job ends", is_gone).await;
}

#[tokio::test]
async fn fifty_waiters_share_one_job() {
    let stage = Stage::studied(Film::new(Format::Dash), "", 2).await;
    let before = stage.count("jobs.done").await;
    let replies = join_all((0..50).map(|_| stage.low(1))).await;
    assert!(replies.iter().all(|reply| is_derived(reply) && reply.body == replies[0].body));
    assert_eq!(stage.count("jobs.done").await - before, 1);
    assert_nothing_is_left(&stage).await;
}

/// Fifty different segments at once, of a rung that is not yet studied.
async fn burst(config: &str, lost: bool) -> (Stage, usize) {
    let stage = Stage::start(Film::with(Format::Ts, 50, "-preset ultrafast"), config).await;
    stage.cache_top(0..50).await;
    stage.change_answers(
        move |asked, it| if lost && is_low(asked) { Answer::status(503) } else { it },
    );
    let watch = async {
        loop {
            assert!(children(&stage.site).len() <= 2, "more processes than workers");
            tokio::time::sleep(std::time::Duration::from_millis(20)).await;
        }
    };
    let replies = tokio::select! {
        replies = join_all((0..50).map(|index| stage.low(index))) => replies,
        () = watch => unreachable!(),
    };
    for (index, reply) in replies.iter().enumerate() {
        assert!(
            is_derived(reply) || reply.body == stage.film.read(&stage.film.segment(LOW, index))
        );
    }
    assert_nothing_is_left(&stage).await;
    (stage, replies.iter().filter(|reply| is_derived(reply)).count())
}

#[tokio::test]
async fn a_burst_that_cannot_meet_its_deadline_goes_to_the_origin() {
    let (stage, derived) = burst("transcoding.deadline = '1s'", false).await;
    let refused = stage.count("refused.deadline").await + stage.count("refused.unstudied").await;
    assert!(derived < 49 && derived + refused as usize == 50, "{}", stage.status().await);
}

#[tokio::test]
async fn a_burst_that_the_origin_fails_is_derived_in_full() {
    assert_eq!(burst("transcoding.strategy = 'all-rates'", true).await.1, 50);
}

#[tokio::test]
async fn without_ffmpeg_check_says_so_and_the_cache_runs() {
    let stage = Stage::start(Film::new(Format::Ts), "transcoding.ffmpeg = 'no-such-ffmpeg'").await;
    let isp = &stage.site.isp;
    let check =
        isp.launcher.clone().arg("check").arg("--config").arg(isp.folder().join("config.toml"));
    let output = check.output().unwrap();
    assert!(output.status.success());
    assert!(String::from_utf8_lossy(&output.stderr).contains("ffmpeg is not installed"));
    assert!(isp.log().contains("ffmpeg is not installed"));
    stage.cache_top(0..SEGMENTS).await;
    for index in 0..SEGMENTS {
        assert!(!is_derived(&stage.low(index).await));
    }
    assert_eq!(stage.status().await["state"], "failed");
}

#[tokio::test]
async fn check_names_a_bad_key() {
    let mut stage = Stage::unopened(Film::new(Format::Ts), "").await;
    let good = stage.site.isp.config.clone();
    for (key, value, expected) in [
        ("strategy", "pain", "paint"),
        ("fetch_price", "$0,02", "write it like 0.02"),
        ("cpu_price", "-1", "0 or more"),
        ("slot", "0s", "`slot` must be 100ms or more"),
        ("memory_limit", "512", "256MiB or more"),
        ("dedline", "1s", "deadline"),
    ] {
        stage.site.isp.config = good.clone();
        let error =
            stage.site.isp.set(&format!("transcoding.{key}"), value).run("check").unwrap_err();
        assert!(
            error.to_string().contains(expected) && error.to_string().contains("config.toml:"),
            "{error}"
        );
    }
}
