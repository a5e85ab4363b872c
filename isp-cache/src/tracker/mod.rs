//! One agent's session with the tracker.

mod inbox;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hearth_overlay::frame;
use hearth_overlay::grant::GrantKey;
use hearth_overlay::link::{Kind, Link, Stream};
use hearth_overlay::message::{Hello, ToAgent, ToTracker};
use hearth_web::status::Tier;
use inbox::Inbox;
use tokio::io::split;
use tokio::sync::{Semaphore, mpsc};
use tokio::time::timeout;

use crate::node::Node;
use crate::roster::Member;

/// How long an agent that has broken a limit is given to read why it is dropped.
const LAST_WORD: Duration = Duration::from_secs(1);

/// Messages queued for one agent: its open look-ups, with room for a full purge log.
const OUTBOX: usize = 256;

/// Look-ups of one agent under way at once.
const LOOKUPS: usize = 64;

/// The most that one tally may add; a router cannot play more between two heartbeats.
const LARGEST_TALLY: u64 = 1 << 32;

pub(crate) async fn serve(node: &Arc<Node>, link: &Link, stream: Stream) {
    let (reader, mut writer) = split(stream);
    let mut inbox = Inbox::new(reader);
    let (Ok(ToTracker::Hello(hello)), Ok(grant_key)) = (inbox.next().await, new_grant_key()) else {
        return link.close();
    };
    let (outbox, mut queued) = mpsc::channel(OUTBOX);
    let member = {
        // Under one lock, so that no reload or purge falls between the welcome and the joining.
        let mut roster = node.roster.lock();
        let member = roster.join(|number| Member {
            number,
            link: link.clone(),
            grant_key: grant_key.clone(),
            started: Instant::now(),
            player_url: hello.player_url.clone(),
            addresses: Default::default(),
            outbox,
        });
        let (unix_ms, settings) = (node.cache().clock.now_ms(), node.config().settings.clone());
        member.tell(ToAgent::Welcome { grant_key, unix_ms, settings });
        node.purges
            .since(hello.purged_through_ms)
            .into_iter()
            .for_each(|batch| member.tell(ToAgent::Purge(batch)));
        node.cluster.iter().for_each(|cluster| cluster.greet(&member));
        member
    };
    tracing::debug!(peer = %link.peer, address = %link.address, "an agent joined");

    let write = async {
        while let Some(message) = queued.recv().await {
            frame::send(&mut writer, &message).await?;
        }
        Ok(())
    };
    let read = async {
        let lookups = Arc::new(Semaphore::new(LOOKUPS));
        let error = loop {
            match inbox.next().await {
                Ok(message) => handle(node, &member, &lookups, message),
                Err(error) => break error,
            }
        };
        if error.kind() == io::ErrorKind::InvalidData {
            member.tell(ToAgent::Refused { reason: error.to_string() });
            let _ = timeout(LAST_WORD, link.closed()).await;
        }
        Err(error)
    };
    let ended: io::Result<()> = tokio::select! {
        ended = write => ended,
        ended = read => ended,
        () = check_reachability(node, &member, &hello) => Ok(()),
    };
    node.roster.lock().leave(&member);
    tracing::debug!(peer = %link.peer, ?ended, "an agent left");
    // An agent that only ends its session keeps its link, to begin another or finish its transfers.
    if ended.is_err_and(|error| {
        matches!(error.kind(), io::ErrorKind::TimedOut | io::ErrorKind::InvalidData)
    }) {
        link.close();
    }
}

fn new_grant_key() -> Result<GrantKey, getrandom::Error> {
    let mut secret = [0; 32];
    getrandom::fill(&mut secret).map(|()| GrantKey(secret))
}

fn handle(node: &Arc<Node>, member: &Arc<Member>, lookups: &Arc<Semaphore>, message: ToTracker) {
    let number = member.number;
    match message {
        ToTracker::Hello(_) => {}
        ToTracker::Ping { sent } => member.tell(ToAgent::Pong {
            sent,
            arrived: member.started.elapsed(),
            unix_ms: node.cache().clock.now_ms(),
        }),
        ToTracker::Offer { uplink, downloaders } => {
            let mut roster = node.roster.lock();
            let downloaders = roster.numbers_of(&downloaders);
            roster.tracker.set_uplink(number, uplink);
            roster.tracker.set_downloaders(number, downloaders.into_iter());
        }
        ToTracker::Announce(slices) => node.roster.lock().tracker.announce_all(number, &slices),
        ToTracker::Withdraw(slices) => {
            let tracker = &mut node.roster.lock().tracker;
            slices.into_iter().for_each(|id| tracker.withdraw(number, id));
        }
        ToTracker::Lookup { serial, lookup } => {
            let Ok(slot) = lookups.clone().try_acquire_owned() else {
                return member.tell(ToAgent::Found { serial, found: None });
            };
            let (node, member) = (node.clone(), member.clone());
            tokio::spawn(async move {
                let found = crate::lookup::find(&node, &member, lookup).await.map(Box::new);
                member.tell(ToAgent::Found { serial, found });
                drop(slot);
            });
        }
        ToTracker::Advise { serial, slices } => {
            let (tracker, now) = (&node.roster.lock().tracker, node.started.elapsed());
            let advice = slices.into_iter().map(|id| tracker.advise(number, id, now)).collect();
            member.tell(ToAgent::Advice { serial, advice });
        }
        ToTracker::Introduce { holder } => {
            let addresses = member.addresses.lock().clone();
            if let Some(holder) = node.roster.lock().by_peer(&holder)
                && !addresses.is_empty()
                // One agent's requests must never fill another's queue.
                && holder.outbox.capacity() > OUTBOX * 3 / 4
            {
                holder.tell(ToAgent::DialOut { peer: member.link.peer, addresses });
            }
        }
        ToTracker::Tally { local, peer } => {
            node.reported.add(Tier::Local, local.min(LARGEST_TALLY));
            node.reported.add(Tier::Peer, peer.min(LARGEST_TALLY));
        }
    }
}

/// Dials the agent back, now and from time to time. It never returns.
async fn check_reachability(node: &Node, member: &Member, hello: &Hello) {
    let (seen, peer) = (member.link.address, member.link.peer);
    // In the family that it came by, only the address that it came from counts: no agent can point
    // the node, or its neighbours, at someone else.
    let candidate = |listen: &SocketAddr| {
        let ip = if listen.is_ipv4() == seen.is_ipv4() { seen.ip() } else { listen.ip() };
        (!ip.is_unspecified() && node.config().settings.networks.contains(ip))
            .then(|| SocketAddr::new(ip, listen.port()))
    };
    let mut pause = Duration::from_secs(5);
    loop {
        let dials = hello.listen.iter().filter_map(candidate).map(|address| async move {
            node.endpoint.dial(address, peer, Kind::Neighbours).await.ok().map(|_| address)
        });
        let reached: Vec<_> =
            futures::future::join_all(dials).await.into_iter().flatten().collect();
        let reachable = !reached.is_empty();
        *member.addresses.lock() = reached;
        node.roster.lock().tracker.set_reachable(member.number, reachable);
        member.tell(ToAgent::Reachable(reachable));
        let longest = Duration::from_secs(900);
        tokio::time::sleep(if reachable { longest } else { pause }).await;
        pause = (pause * 2).min(longest);
    }
}
