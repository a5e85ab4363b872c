//! The tracker under a fleet of agents, over real links.

use std::sync::Arc;
use std::time::Instant;

use anyhow::{Result, anyhow, ensure};
use futures::future::try_join_all;
use futures::{StreamExt, TryStreamExt, stream};
use hearth_lab::rig::Daemon;
use hearth_overlay::message::Lookup;
use hearth_store::SliceId;
use rustix::process::{Resource, getrlimit};

use crate::content::{ORIGIN, Segments};
use crate::fleet::Fleet;
use crate::report::{Figure, median};
use crate::stage::Stage;
use crate::usage::Usage;

/// What each agent announces: the default `cache_size` in segments of a megabyte.
const HOLDINGS: usize = 1000;

/// How many hold each of the slices that nobody looks up.
const USUAL_COPIES: u32 = 20;

/// The swarms that are looked up have these sizes, and there are this many of each.
const SWARM_SIZES: [u32; 3] = [10, 100, 1000];
const SWARMS: u32 = 500;

const LOOKED_UP: Segments = Segments { size: 1 << 10, count: SWARMS * SWARM_SIZES.len() as u32 };

/// Look-ups under way at once, each from an agent picked at random.
const AT_ONCE: usize = 128;

/// What the agent of this number holds among `agents`.
fn holdings(agent: u32, agents: u32, looked_up: &[SliceId]) -> Vec<SliceId> {
    let holds = |number: u32| {
        (agent + number).is_multiple_of(agents / SWARM_SIZES[(number / SWARMS) as usize])
    };
    let mut held: Vec<_> =
        (0..).zip(looked_up).filter(|(at, _)| holds(*at)).map(|(_, id)| *id).collect();
    let mut chance = fastrand::Rng::with_seed(agent.into());
    held.resize_with(HOLDINGS, || {
        let mut id = [0; 32];
        fastrand::Rng::with_seed(chance.u64(..u64::from(agents / USUAL_COPIES) * HOLDINGS as u64))
            .fill(&mut id);
        SliceId(id)
    });
    held
}

async fn gather(stage: &Stage, agents: u32) -> Result<(Daemon, Fleet)> {
    let mut isp = stage.isp()?;
    let looked_up = LOOKED_UP.store_in(&isp)?;
    isp.set("max_agents", i64::from(2 * agents)).start().await?;
    let address = isp.overlay_address()?.parse().map_err(|error| anyhow!("{error}"))?;
    let fleet =
        Fleet::launch(address, agents, Arc::new(move |agent| holdings(agent, agents, &looked_up)))?;
    fleet.wait_joined(0).await?;
    Ok((isp, fleet))
}

/// Look-ups a second in swarms of one size, and the tracker's microseconds for each, heartbeats included.
async fn look_up(stage: &Stage, isp: &Daemon, fleet: &Fleet, size: usize) -> Result<(f64, f64)> {
    let headers =
        [("user-agent", "Lavf/59.27.100"), ("accept", "*/*"), ("accept-encoding", "identity")];
    let headers = headers.map(|(name, value)| (name.to_owned(), value.as_bytes().to_vec().into()));
    let (usage, mut runs) = (Usage::of(isp)?, Vec::new());
    for _ in 0..stage.rounds {
        let (began, before) = (Instant::now(), usage.processor_time()?);
        let ask = async |_| {
            let mut answered = 0;
            while began.elapsed() < stage.run_time {
                let path = LOOKED_UP.path(size as u32 * SWARMS + fastrand::u32(..SWARMS));
                let path = format!("/v/{ORIGIN}{path}");
                let lookup = Lookup { path, headers: headers.to_vec(), ..Lookup::default() };
                let found = fleet.look_up(fastrand::u32(..fleet.count()), lookup).await?;
                ensure!(!found.holders.is_empty(), "a look-up found no holders");
                answered += 1;
            }
            Ok(f64::from(answered))
        };
        let answered: f64 = try_join_all((0..AT_ONCE).map(ask)).await?.iter().sum();
        let spent = usage.processor_time()?.saturating_sub(before);
        runs.push((answered / began.elapsed().as_secs_f64(), spent.as_secs_f64() * 1e6 / answered));
    }
    Ok((median(runs.iter().map(|run| run.0)), median(runs.iter().map(|run| run.1))))
}

pub async fn measure(stage: &Stage) -> Result<Vec<Figure>> {
    let (agents, files) = (stage.agents, getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX));
    let needed = u64::from(agents) * 3 / 2;
    ensure!(files >= needed, "{agents} agents need `ulimit -Hn {needed}`; or pass fewer --agents");
    let (mut isp, fleet) = gather(stage, agents).await?;

    // A link that has carried video keeps larger buffers than a new one.
    let video = Segments { size: 128 << 10, count: 1 };
    let path = format!("/v/{ORIGIN}{}", video.path(0));
    let fetches =
        stream::iter(0..agents).map(|agent| fleet.fetch(agent, &path)).buffer_unordered(16);
    ensure!(fetches.try_all(async |length| length > video.size).await?, "a fetch was cut short");

    let (mut figures, mut costs) = (Vec::new(), Vec::new());
    for (at, size) in SWARM_SIZES.iter().enumerate() {
        let (rate, cost) = look_up(stage, &isp, &fleet, at).await?;
        figures.push(
            Figure::new(format!("look-ups in swarms of {size}"), rate, "a second")
                .at_least(20_000.0),
        );
        figures.push(Figure::new(format!("processor time, swarms of {size}"), cost, "µs/look-up"));
        costs.push(cost);
    }
    let steepest = costs.windows(2).map(|pair| pair[1] / pair[0]).fold(0.0, f64::max);
    figures.push(Figure::new("cost with ten times the swarm", steepest, "×").at_most(2.0));
    let name = format!("peak memory, {agents} agents with {HOLDINGS} slices each");
    figures.push(Figure::mebibytes(name, Usage::of(&isp)?.peak()?).at_most(1024.0));

    let (earlier, began) = (fleet.sessions_begun(), Instant::now());
    isp.spawn()?;
    fleet.wait_joined(earlier).await?;
    let name = "from a kill until all have joined, announced and been dialled";
    figures.push(Figure::new(name, began.elapsed().as_secs_f64(), "s").at_most(30.0));
    drop((fleet, isp));

    let (isp, fleet) = gather(stage, (agents / 10).max(SWARM_SIZES[2])).await?;
    let (_, cost) = look_up(stage, &isp, &fleet, 1).await?;
    let name = format!("cost with {agents} agents against {}", fleet.count());
    figures.push(Figure::new(name, costs[1] / cost, "×").at_most(2.0));
    Ok(figures)
}
