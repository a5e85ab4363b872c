//! Look-ups at a node that is planning what to preload, over real links.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use futures::{StreamExt, TryStreamExt, stream};
use hearth_lab::rig::Signal;
use hearth_overlay::message::{Lookup, ToTracker};
use hearth_overlay::preload::{Report, Room};
use hearth_policy::units::Rate;

use crate::content::{ORIGIN, Segments};
use crate::fleet::Fleet;
use crate::report::Figure;
use crate::stage::Stage;

/// Each is a title of its own.
const TITLES: Segments = Segments { size: 1 << 10, count: 100_000 };

/// Homes that ask for each title before the first round, which makes it worth placing.
const VIEWERS: u32 = 4;

/// The pause between two timed look-ups, which leaves the node's core with time to spare.
const PAUSE: Duration = Duration::from_millis(2);

async fn look_up(fleet: &Fleet, title: u32) -> Result<()> {
    let lookup = Lookup { path: format!("/v/{ORIGIN}{}", TITLES.path(title)), ..Lookup::default() };
    fleet.look_up(fastrand::u32(..fleet.count()), lookup).await.map(drop)
}

/// The 99th percentile and the longest of the look-ups in `time`, in milliseconds.
async fn delays(fleet: &Fleet, time: Duration) -> Result<[f64; 2]> {
    let (began, mut delays) = (Instant::now(), Vec::new());
    while began.elapsed() < time {
        let asked = Instant::now();
        look_up(fleet, fastrand::u32(..TITLES.count)).await?;
        delays.push(asked.elapsed());
        tokio::time::sleep(PAUSE).await;
    }
    delays.sort_unstable();
    Ok([delays.len() * 99 / 100, delays.len() - 1].map(|at| delays[at].as_secs_f64() * 1e3))
}

pub async fn measure(stage: &Stage) -> Result<Vec<Figure>> {
    let (agents, mut isp) = (stage.agents, stage.isp()?);
    TITLES.store_as_titles(&isp, 1)?;
    isp.set(&format!("origins.{ORIGIN}.preload"), true).set("max_agents", i64::from(2 * agents));
    isp.start().await?;
    let address = isp.overlay_address()?.parse().map_err(|error| anyhow!("{error}"))?;
    let fleet = Fleet::launch(address, agents, Arc::new(|_| Vec::new()))?;
    fleet.wait_joined(0).await?;
    // Outside their hours, since they have no disks to fill.
    let uplink = Rate::from_bits_per_second(2_000_000);
    let room = Room { capacity: 4 << 30, uplink, ..Room::default() };
    for agent in 0..agents {
        fleet.tell(agent, ToTracker::Preload(Report::Room(room))).await?;
    }
    let titles =
        stream::iter(0..VIEWERS * TITLES.count).map(|at| look_up(&fleet, at % TITLES.count));
    titles.buffer_unordered(64).try_collect::<()>().await?;
    isp.wait_for("hear of all the room", |it| it["preload"]["routers"] == agents).await?;
    stage.settle()?;

    let time = stage.run_time * stage.rounds * 2;
    let without = delays(&fleet, time).await?;
    // `check` writes the file.
    isp.set("preload.interval", "1s").run("check")?;
    isp.signal(Signal::HUP)?;
    // A reload tells every agent its settings, which is not the planning's doing.
    isp.wait_for("plan", |it| it["preload"]["rounds"].as_u64() > Some(0)).await?;
    tokio::time::sleep(Duration::from_secs(3)).await;
    let before = isp.status().await?.count("preload.rounds")?;
    let during = delays(&fleet, time).await?;
    let status = isp.status().await?;
    let rounds = status.count("preload.rounds")? - before;
    ensure!(status.count("preload.planned_bytes")? > 0, "the node has placed nothing");

    let name = format!("a round and its pause, {agents} routers and {} titles", TITLES.count);
    let mut figures =
        vec![Figure::new(name, time.as_secs_f64() / rounds as f64, "s").at_most(10.0)];
    for (when, delays) in [("no round", without), ("round after round", during)] {
        figures.push(Figure::new(format!("look-up p99, {when}"), delays[0], "ms"));
        figures.push(Figure::new(format!("longest look-up, {when}"), delays[1], "ms"));
    }
    Ok(figures)
}
