//! What an agent takes of a router: memory, disk and processor.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use futures::future::try_join_all;
use hearth_lab::rig::{Client, Daemon};
use tokio::sync::watch;
use tokio::time::sleep;

use crate::content::{Segments, TITLE};
use crate::report::{Figure, median};
use crate::stage::{Stage, join, root_of};
use crate::usage::{Usage, disk_used};

/// Long enough for an agent to save its index twice.
const UPKEEP: Duration = Duration::from_secs(7);

async fn isp_and_agent(stage: &Stage, cache_size: u64) -> Result<(Daemon, Daemon)> {
    let mut isp = stage.isp()?;
    isp.start().await?;
    let mut agent = stage.agent(stage.cores.server, &isp)?;
    agent.set("cache_size", format!("{}MiB", cache_size >> 20));
    Ok((isp, agent))
}

/// Plays the first segments of a title as fast as they come, each when `before` lets it.
async fn play(
    agent: &Daemon,
    segments: Segments,
    title: u32,
    before: impl AsyncFn(u32),
) -> Result<()> {
    let (client, root) = (Client::default(), root_of(agent));
    segments.open_title(&client, &root, title).await?;
    for at in 0..segments.count {
        before(at).await;
        segments.fetch(&client, &root, title * TITLE + at).await?;
    }
    Ok(())
}

/// Four players take a title each, two from a peer and two from the ISP node, and a neighbour follows each.
pub async fn memory(stage: &Stage) -> Result<Vec<Figure>> {
    const CACHE: u64 = 64 << 20;
    let segments = Segments { size: 2_000_000, count: 50 };
    let (isp, mut agent) = isp_and_agent(stage, CACHE).await?;
    let mut seed = stage.agent(stage.cores.load, &isp)?;
    join(&mut seed).await?;
    try_join_all((0..2).map(|title| play(&seed, segments, title, async |_| ()))).await?;
    join(&mut agent).await?;
    let mut neighbours = Vec::new();
    for _ in 0..4 {
        let mut neighbour = stage.agent(stage.cores.load, &isp)?;
        join(neighbour.set("upload", "0").set("cache_size", "64MiB")).await?;
        neighbours.push(neighbour);
    }

    let pairs = neighbours.iter().zip(0..).map(async |(neighbour, title)| {
        // Each is told how far the other has come, so that the follower finds its segments held.
        let (led, followed) = (watch::Sender::new(0), watch::Sender::new(0));
        let lead = async {
            let in_step = async |at: u32| {
                led.send_replace(at);
                let _ = followed.subscribe().wait_for(|followed| at <= followed + 4).await;
            };
            play(&agent, segments, title, in_step).await?;
            anyhow::Ok(led.send_replace(u32::MAX))
        };
        let behind = async |at: u32| {
            followed.send_replace(at);
            let _ = led.subscribe().wait_for(|led| *led > at + 1).await;
        };
        tokio::try_join!(lead, play(neighbour, segments, title, behind))
    });
    try_join_all(pairs).await?;
    let status = agent.status().await?;
    let (uploaded, from_peers) = (status.count("uploaded")?, status.count("bytes.peer")?);
    ensure!(uploaded > CACHE && from_peers > CACHE, "it shared too little: {}", *status);
    Ok(vec![
        Figure::mebibytes("peak, four players and four neighbours", Usage::of(&agent)?.peak()?)
            .at_most(24.0),
        Figure::mebibytes("it took from peers", from_peers),
        Figure::mebibytes("it gave to neighbours", uploaded),
    ])
}

pub async fn many_objects(stage: &Stage) -> Result<Vec<Figure>> {
    let segments = Segments { size: 1 << 10, count: 100_000 };
    let (mut isp, mut agent) = isp_and_agent(stage, 1 << 30).await?;
    segments.store_in(&agent)?;
    stage.settle()?;
    let (client, root) = (Client::default(), root_of(&agent));
    let (mut starts, mut peak) = (Vec::new(), 0);
    for round in 0..stage.rounds {
        let began = Instant::now();
        agent.start().await?;
        segments.fetch(&client, &root, round).await?;
        starts.push(began.elapsed().as_secs_f64());
        isp.wait_for("hear of them all", |status| status["tracked_slices"] == segments.count)
            .await?;
        for _ in 0..5000 {
            segments.fetch(&client, &root, fastrand::u32(..segments.count)).await?;
        }
        if round == 0 {
            sleep(UPKEEP).await;
        }
        peak = peak.max(Usage::of(&agent)?.peak()?);
        agent.stop().await?;
    }
    ensure!(stage.origin.total().requests == 0, "the agent did not serve them from its cache");
    Ok(vec![
        Figure::mebibytes("peak, over a start and 5,000 hits", peak).at_most(32.0),
        Figure::new("from the start to the first hit", median(starts), "s").at_most(2.0),
    ])
}

/// At a player's pace the index is saved for nearly every segment, so that is the costly case.
pub async fn disk(stage: &Stage) -> Result<Vec<Figure>> {
    const CACHE: u64 = 128 << 20;
    let (_isp, mut agent) = isp_and_agent(stage, CACHE).await?;
    join(&mut agent).await?;
    let (usage, mut figures) = (Usage::of(&agent)?, Vec::new());
    for (name, title, count, pause) in
        [("at full speed", 0, TITLE, 0), ("at a player's pace", 1, 8, 2)]
    {
        let (segments, before) = (Segments { size: 500_000, count }, usage.written()?);
        let paced = async |at| sleep(Duration::from_secs(if at > 0 { pause } else { 0 })).await;
        play(&agent, segments, title, paced).await?;
        sleep(UPKEEP).await;
        let ratio = (usage.written()? - before) as f64 / (segments.size as f64 * f64::from(count));
        ensure!(ratio >= 1.0, "too few writes were counted; is --scratch on a real disk?");
        figures.push(
            Figure::new(format!("written for each byte cached, {name}"), ratio, "×").at_most(1.1),
        );
    }
    let off = (disk_used(&agent.data_dir())? as f64 / CACHE as f64 - 1.0) * 100.0;
    let side = if off > 0.0 { "over" } else { "under" };
    figures
        .push(Figure::new(format!("disk used, {side} cache_size by"), off.abs(), "%").at_most(5.0));
    Ok(figures)
}

/// In session with its ISP node and sharing, after a short play.
pub async fn idle(stage: &Stage) -> Result<Vec<Figure>> {
    const WATCHED: Duration = Duration::from_secs(20);
    let (_isp, mut agent) = isp_and_agent(stage, 1 << 30).await?;
    join(&mut agent).await?;
    play(&agent, Segments { size: 2_000_000, count: 20 }, 0, async |_| ()).await?;
    // Its spare threads end after ten seconds, and would take their processor time with them.
    sleep(2 * UPKEEP).await;
    stage.settle()?;
    let usage = Usage::of(&agent)?;
    let (written, spent) = (usage.written()?, usage.processor_time()?);
    sleep(WATCHED).await;
    let spent = usage.processor_time()?.checked_sub(spent);
    let share = spent.map_or(f64::NAN, |spent| spent.div_duration_f64(WATCHED));
    Ok(vec![
        Figure::mebibytes("resident", usage.resident()?).at_most(12.0),
        Figure::new("written in 20 s", (usage.written()? - written) as f64, "bytes").at_most(0.0),
        Figure::new("processor time", share * 100.0, "% of a core").at_most(0.1),
    ])
}
