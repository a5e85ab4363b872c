//! Choosing an ISP node: the first that answers, and a better one as soon as that does.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use hearth_overlay::PeerId;
use hearth_overlay::address::IspAddress;
use hearth_overlay::link::{Endpoint, Incoming, Kind, Link};
use hearth_overlay::pool::Pool;
use tokio::time::{sleep, timeout};

use super::Standing;
use super::session::{self, End, Greeted};
use crate::agent::Agent;

/// The pause before reconnecting doubles between these, and a random half of it is left out.
const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);

/// The same for going back to a better node.
const LONGEST_RETURN_PAUSE: Duration = Duration::from_secs(120);

/// How long a node may take to answer while others are waiting to be tried.
const DIAL_PATIENCE: Duration = Duration::from_secs(3);

/// After a polite goodbye the link stays this long, for the transfers that are still on it.
const FAREWELL: Duration = Duration::from_secs(30);

enum Address<'a> {
    Configured(&'a IspAddress),
    Learnt(Vec<SocketAddr>),
}

/// A node that the agent trusts.
struct Candidate<'a> {
    peer: PeerId,
    address: Address<'a>,
    /// The configured node whose word that trust rests on.
    vouched_by: PeerId,
}

/// A node that has welcomed the agent.
struct Joined {
    link: Link,
    greeted: Greeted,
    vouched_by: PeerId,
}

/// Keeps a session with one of the nodes, for ever.
pub(crate) async fn stay_connected(agent: Arc<Agent>) {
    let isp = &agent.isp;
    let _ = isp.attached.set((Arc::downgrade(&agent), Pool::new(agent.endpoint.clone(), 1)));
    isp.site.send_replace(Arc::new(agent.memory.site()));
    let (mut pause, mut logged) = (FIRST_PAUSE, Vec::new());
    let mut just_lost = None;
    loop {
        let mut nodes = candidates(&agent);
        // The one that has just gone is the least likely to answer.
        nodes.sort_by_key(|node| Some(node.peer) == just_lost);
        let began = Instant::now();
        isp.has_moved.store(false, Relaxed);
        let reason = match join_first(&agent, &nodes).await {
            Err(reason) => reason,
            Ok(joined) => {
                let (peer, reason) = hold(&agent, joined).await;
                let settled = isp.standing().connected;
                if settled {
                    logged.clear();
                }
                if began.elapsed() > LONGEST_PAUSE {
                    pause = FIRST_PAUSE;
                }
                if settled && just_lost.replace(peer) != Some(peer) && candidates(&agent).len() > 1
                {
                    tracing::info!(reason, "lost the ISP node; moving to another");
                    isp.standing.send_replace(Standing::default());
                    continue;
                }
                reason
            }
        };
        // Each outage is logged once for each reason.
        if !logged.contains(&reason) && logged.len() < 8 {
            tracing::warn!(reason, "no ISP node; playing from the origins and reconnecting");
            logged.push(reason.clone());
        }
        isp.standing.send_replace(Standing { error: Some(reason), ..Standing::default() });
        sleep(jittered(pause)).await;
        pause = (pause * 2).min(LONGEST_PAUSE);
    }
}

/// At random, so that ten thousand routers do not come at once.
fn jittered(pause: Duration) -> Duration {
    let chance = f64::from(getrandom::u32().unwrap_or_default()) / f64::from(u32::MAX);
    pause.mul_f64(0.5 + chance / 2.0)
}

/// The nodes, the best first: in the order of `isp`, with a cluster's in the place of its first.
fn candidates(agent: &Agent) -> Vec<Candidate<'_>> {
    let (configured, site) = (&agent.config.file.isp.0, agent.isp.site.borrow().clone());
    let (vouched_by, neighbourhood) = (agent.memory.vouched_by(), agent.memory.neighbourhood());
    let mut nodes: Vec<Candidate> = Vec::new();
    for node in configured {
        if Some(node.peer) == vouched_by || site.has(node.peer) {
            for member in site.homes(neighbourhood) {
                let named = configured.iter().find(|named| named.peer == member.peer);
                let address = named
                    .map_or_else(|| Address::Learnt(member.addresses.clone()), Address::Configured);
                if nodes.iter().all(|other| other.peer != member.peer) {
                    nodes.push(Candidate { peer: member.peer, address, vouched_by: node.peer });
                }
            }
        }
        let is_listed =
            |other: &Candidate| matches!(other.address, Address::Configured(same) if same == node);
        if !nodes.iter().any(is_listed) {
            let address = Address::Configured(node);
            nodes.push(Candidate { peer: node.peer, address, vouched_by: node.peer });
        }
    }
    nodes
}

/// Joins the first of `nodes` that will have the agent, or says why the first would not.
async fn join_first(agent: &Arc<Agent>, nodes: &[Candidate<'_>]) -> Result<Joined, String> {
    let mut first_reason = None;
    for (node, number) in nodes.iter().zip(1..) {
        let patience = if number < nodes.len() { DIAL_PATIENCE } else { Duration::MAX };
        match join(agent, node, patience).await {
            Ok(joined) => return Ok(joined),
            Err(reason) => _ = first_reason.get_or_insert(reason),
        }
    }
    Err(first_reason.unwrap_or_default())
}

async fn join(
    agent: &Arc<Agent>,
    node: &Candidate<'_>,
    patience: Duration,
) -> Result<Joined, String> {
    let dialled = async {
        match &node.address {
            Address::Configured(address) => dial(&agent.endpoint, address).await,
            Address::Learnt(addresses) => dial_any(&agent.endpoint, addresses, node.peer).await,
        }
    };
    let dialled = timeout(patience, dialled).await.unwrap_or_else(|late| Err(late.into()));
    let (link, mut incoming) = dialled.map_err(|error| error.to_string())?;
    agent.isp.expect_call_from(&link);
    let greeted = session::greet(agent, &link).await.map_err(End::into_reason)?;
    // Kept by a task of its own, so that an agent which is stopping can finish its transfers too.
    tokio::spawn(async move { while incoming.next().await.is_some() {} });
    Ok(Joined { link, greeted, vouched_by: node.vouched_by })
}

pub(crate) async fn dial(endpoint: &Endpoint, node: &IspAddress) -> io::Result<(Link, Incoming)> {
    dial_any(endpoint, &node.resolve().await?, node.peer).await
}

async fn dial_any(
    endpoint: &Endpoint,
    addresses: &[SocketAddr],
    peer: PeerId,
) -> io::Result<(Link, Incoming)> {
    let mut outcome = Err(io::Error::other("its name has no address"));
    for address in addresses.iter().take(4) {
        outcome = endpoint.dial(*address, peer, Kind::Isp).await;
        if outcome.is_ok() {
            break;
        }
    }
    outcome
}

/// Runs sessions, moving to better nodes, until one is lost. Returns which, and why.
async fn hold(agent: &Arc<Agent>, mut joined: Joined) -> (PeerId, String) {
    loop {
        let Joined { link, greeted, vouched_by } = joined;
        let end = tokio::select! {
            biased;
            end = session::run(agent, &link, greeted, vouched_by) => end,
            better = better_node(agent, link.peer) => {
                tracing::info!("moving to the ISP node that this router belongs to");
                agent.isp.has_moved.store(true, Relaxed);
                close_later(link, FAREWELL);
                joined = better;
                continue;
            }
        };
        let greeted = match end {
            End::Resync => {
                sleep(Duration::from_millis(50)).await;
                session::greet(agent, &link).await
            }
            end => Err(end),
        };
        match greeted {
            Ok(greeted) => joined = Joined { link, greeted, vouched_by },
            Err(end) => {
                agent.isp.attached.get().iter().for_each(|(_, pool)| pool.pass_over(link.peer));
                let polite = matches!(end, End::Refused(_)) && agent.isp.standing().connected;
                close_later(link.clone(), if polite { FAREWELL } else { Duration::ZERO });
                return (link.peer, end.into_reason());
            }
        }
    }
}

fn close_later(link: Link, grace: Duration) {
    tokio::spawn(async move {
        let _ = timeout(grace, link.closed()).await;
        link.close();
    });
}

/// Waits until a node that comes before `current` has welcomed the agent.
async fn better_node(agent: &Arc<Agent>, current: PeerId) -> Joined {
    let (mut site, mut pause) = (agent.isp.site.subscribe(), FIRST_PAUSE);
    let better = || {
        let mut nodes = candidates(agent);
        // A node that its own cluster no longer lists has been cut off, and still works.
        nodes.truncate(nodes.iter().position(|node| node.peer == current).unwrap_or(0));
        nodes
    };
    loop {
        if better().is_empty() {
            let _ = site.changed().await;
            pause = FIRST_PAUSE;
            continue;
        }
        sleep(jittered(pause)).await;
        if let Ok(joined) = join_first(agent, &better()).await {
            return joined;
        }
        pause = (pause * 2).min(LONGEST_RETURN_PAUSE);
    }
}
