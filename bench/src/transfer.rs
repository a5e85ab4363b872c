//! From one agent to another: how fast, and how soon.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use hearth_lab::rig::{Client, Daemon};
use http_body_util::BodyExt;

use crate::content::{LARGEST, Segments};
use crate::report::{Figure, median};
use crate::stage::{Stage, join, root_of};
use crate::usage::Usage;

/// An ISP node that never assists, and an agent on the server's core to hold things.
async fn isp_and_holder(stage: &Stage) -> Result<(Daemon, Daemon)> {
    let mut isp = stage.isp()?;
    isp.set("theta", "0").start().await?;
    let mut holder = stage.agent(stage.cores.server, &isp)?;
    join(&mut holder).await?;
    Ok((isp, holder))
}

async fn wait_tracked(isp: &mut Daemon, slices: usize) -> Result<()> {
    isp.wait_for("hear of the slices", |status| status["tracked_slices"] == slices).await.map(drop)
}

/// Downloads a segment, checking its bytes, and returns the times to the first and the last.
async fn download(root: &str, segments: Segments, number: u32) -> Result<(Duration, Duration)> {
    let (url, expected) = (format!("{root}{}", segments.path(number)), segments.body(number));
    let (began, mut first, mut rest) = (Instant::now(), None, &expected[..]);
    let mut body = Client::default().stream(&url).await?.into_body();
    while let Some(frame) = body.frame().await {
        first.get_or_insert(began.elapsed());
        let chunk = frame?.into_data().unwrap_or_default();
        rest = rest.strip_prefix(&chunk[..]).with_context(|| format!("{url} has wrong bytes"))?;
    }
    Ok((first.filter(|_| rest.is_empty()).context("a short body")?, began.elapsed()))
}

/// The downloader also writes its cache, and shares its core with the player.
pub async fn throughput(stage: &Stage) -> Result<Vec<Figure>> {
    let ((mut isp, holder), film) =
        (isp_and_holder(stage).await?, Segments { size: LARGEST, count: 1 });
    download(&root_of(&holder), film, 0).await?;
    wait_tracked(&mut isp, LARGEST / hearth_policy::SLICE_BYTES).await?;
    stage.settle()?;
    let mut runs = Vec::new();
    for _ in 0..stage.rounds {
        let mut viewer = stage.agent(stage.cores.load, &isp)?;
        join(&mut viewer).await?;
        let sides = [Usage::of(&holder)?, Usage::of(&viewer)?];
        let before = [sides[0].processor_time()?, sides[1].processor_time()?];
        let (_, time) = download(&root_of(&viewer), film, 0).await?;
        let from_peer = viewer.status().await?.count("bytes.peer")?;
        ensure!(from_peer == LARGEST as u64, "only {from_peer} bytes came from the peer");
        let spent =
            |side: usize| anyhow::Ok(sides[side].processor_time()?.saturating_sub(before[side]));
        let spent = [spent(0)?, spent(1)?];
        viewer.kill();
        std::fs::remove_dir_all(viewer.folder())?;
        let bare = crate::bare::stream(stage, LARGEST).await?;
        runs.push([time, spent[0], spent[1], bare].map(|time| time.as_secs_f64() / LARGEST as f64));
    }
    let a_byte = |part: usize| median(runs.iter().map(|run| run[part]));
    Ok(vec![
        Figure::new("verified, from one peer to a player", 1e-6 / a_byte(0), "MB/s")
            .at_least(300.0),
        Figure::new("the holder's processor time", a_byte(1) * 1e9, "ms/MB"),
        Figure::new("the downloader's processor time", a_byte(2) * 1e9, "ms/MB"),
        Figure::new("a bare libp2p stream", 1e-6 / a_byte(3), "MB/s"),
    ])
}

/// No playlist is opened, so nothing is read ahead. Each request has a new connection.
pub async fn first_byte(stage: &Stage) -> Result<Vec<Figure>> {
    const EACH: u32 = 50;
    let (mut isp, holder) = isp_and_holder(stage).await?;
    let segments = Segments { size: 1 << 20, count: 2 * EACH };
    let (at_peer, at_isp) = (0..EACH, EACH..2 * EACH);
    for number in 0..segments.count {
        let cache = if at_peer.contains(&number) { &holder } else { &isp };
        download(&root_of(cache), segments, number).await?;
    }
    wait_tracked(&mut isp, at_peer.len()).await?;
    let mut viewer = stage.agent(stage.cores.load, &isp)?;
    join(&mut viewer).await?;
    stage.settle()?;

    let typical = async |root: &str, numbers| {
        let mut times = Vec::new();
        for number in numbers {
            times.push(download(root, segments, number).await?.0.as_secs_f64() * 1e3);
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
        anyhow::Ok(median(times))
    };
    let direct = typical(&stage.origin.url(""), at_isp.clone()).await?;
    let mut figures = vec![Figure::new("from the origin", direct, "ms")];
    for (name, daemon, numbers) in [
        ("added by a hit at the ISP node", &isp, at_isp.clone()),
        ("added by the same through an agent", &viewer, at_isp),
        ("added by a hit at a peer", &viewer, at_peer),
    ] {
        let added = typical(&root_of(daemon), numbers).await? - direct;
        figures.push(Figure::new(name, added, "ms").at_most(5.0));
    }
    let (status, half) = (viewer.status().await?, u64::from(EACH) * segments.size as u64);
    let as_meant = [status.count("bytes.peer")?, status.count("bytes.isp")?] == [half, half];
    ensure!(as_meant, "the bytes came from elsewhere: {}", status["bytes"]);
    Ok(figures)
}
