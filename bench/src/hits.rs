//! The ISP node's hits over HTTP.

use anyhow::Result;

use crate::content::Segments;
use crate::report::{Figure, median};
use crate::servers::Server;
use crate::stage::Stage;
use crate::wrk::{self, Run};

const SIZES: [(&str, usize); 2] = [("64 KiB", 64 << 10), ("1 MiB", 1 << 20)];

/// Half of the default `memory_cache`.
const FITTING_SET: usize = 128 << 20;

/// The `memory_cache` of which the large set is ten times.
const SMALL_MEMORY: usize = 64 << 20;

pub async fn in_memory(stage: &Stage) -> Result<Vec<Figure>> {
    let mut figures = Vec::new();
    for (label, size) in SIZES {
        let servers = [
            Server::hearth(stage.isp()?).await?,
            Server::nginx(stage).await?,
            Server::varnish(stage, 2 * FITTING_SET as u64, true).await?,
        ];
        let segments = Segments { size, count: (FITTING_SET / size) as u32 };
        let [hearth, nginx, varnish] =
            compare(stage, &servers, segments, label, &mut figures).await?;
        let faster = if nginx.per_second > varnish.per_second { nginx } else { varnish };
        figures.extend(ratios(label, "the faster peer", hearth, faster));
    }
    Ok(figures)
}

pub async fn beyond_memory(stage: &Stage) -> Result<Vec<Figure>> {
    let mut figures = Vec::new();
    for (label, size) in SIZES {
        let mut isp = stage.isp()?;
        isp.set("memory_cache", format!("{}MiB", SMALL_MEMORY >> 20));
        let servers = [
            Server::hearth(isp).await?,
            Server::nginx(stage).await?,
            Server::varnish(stage, 16 * SMALL_MEMORY as u64, false).await?,
        ];
        let segments = Segments { size, count: (10 * SMALL_MEMORY / size) as u32 };
        let [hearth, nginx, _] = compare(stage, &servers, segments, label, &mut figures).await?;
        figures.extend(ratios(label, "nginx", hearth, nginx));
    }
    Ok(figures)
}

/// Measures the servers, adds their figures, and returns their medians.
async fn compare(
    stage: &Stage,
    servers: &[Server; 3],
    segments: Segments,
    label: &str,
    figures: &mut Vec<Figure>,
) -> Result<[Run; 3]> {
    let medians = in_turn(stage, servers.each_ref().map(|server| (server, segments))).await?;
    for (Server { name, .. }, run) in servers.iter().zip(medians) {
        figures.extend([
            Figure::new(format!("{label}, {name}: rate"), run.per_second, "requests/s"),
            Figure::new(format!("{label}, {name}: p99"), run.p99_ms, "ms"),
            Figure::new(format!("{label}, {name}: processor time"), run.cost_micros, "µs/request"),
        ]);
    }
    Ok(medians)
}

/// Fills the caches, then loads them in turn, round after round, and returns each one's medians.
async fn in_turn<const N: usize>(
    stage: &Stage,
    loads: [(&Server, Segments); N],
) -> Result<[Run; N]> {
    for (server, segments) in loads {
        // The second time checks the bytes of hits.
        segments.play_all(&server.root).await?;
        segments.play_all(&server.root).await?;
    }
    stage.settle()?;
    let mut runs = [const { Vec::new() }; N];
    for round in 0..=stage.rounds {
        for ((server, segments), runs) in loads.iter().zip(&mut runs) {
            let run = wrk::run(stage, &server.root, server.usage, *segments)?;
            // The first is a warm-up.
            runs.extend((round > 0).then_some(run));
        }
    }
    Ok(runs.map(|runs| Run {
        per_second: median(runs.iter().map(|run| run.per_second)),
        p99_ms: median(runs.iter().map(|run| run.p99_ms)),
        cost_micros: median(runs.iter().map(|run| run.cost_micros)),
    }))
}

fn ratios(label: &str, peer: &str, ours: Run, theirs: Run) -> [Figure; 2] {
    let (rate, p99) = (ours.per_second / theirs.per_second, ours.p99_ms / theirs.p99_ms);
    [
        Figure::new(format!("{label}: rate against {peer}"), rate, "×").at_least(1.0),
        Figure::new(format!("{label}: p99 against {peer}"), p99, "×").at_most(1.0),
    ]
}

/// The objects are tiny, so that the cost of finding one is not hidden by that of sending it.
pub async fn many_objects(stage: &Stage) -> Result<Vec<Figure>> {
    let filled = async |count| {
        let (isp, segments) = (stage.isp()?, Segments { size: 1 << 10, count });
        segments.store_in(&isp)?;
        anyhow::Ok((Server::hearth(isp).await?, segments))
    };
    let (few, many) = (filled(10_000).await?, filled(100_000).await?);
    let [few, many] = in_turn(stage, [(&few.0, few.1), (&many.0, many.1)]).await?;
    Ok(vec![
        Figure::new("a hit among 10,000 objects", few.cost_micros, "µs"),
        Figure::new("a hit among 100,000 objects", many.cost_micros, "µs"),
        Figure::new("ten times the objects", many.cost_micros / few.cost_micros, "×").at_most(2.0),
    ])
}
