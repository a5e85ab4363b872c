//! Answers a look-up: the cache gives the slice's id, and the tracker its holders.

use std::time::{Duration, Instant};

use hearth_http::rules::credentials::ADDRESS_HEADER;
use hearth_overlay::message::{Found, Holder, Lookup};
use hearth_policy::choice::{Assist, Offer, pace};
use hearth_policy::shard::of_neighbourhood;
use hearth_policy::units::Rate;
use hearth_tracker::{Experience, Want};
use tokio::time::sleep;

use crate::cluster::describe::Known;
use crate::config::SharedConfig;
use crate::delivery::Delivery;
use crate::preload::{Asked, Preloader};
use crate::session_table::{AgentSession, Number, Sessions};

/// The router that a live segment was fetched for says so within this. Until then others would
/// find no holder, and each take a copy from the ISP.
const JOIN_TIMEOUT: Duration = Duration::from_millis(120);

pub(super) async fn find(
    delivery: &Delivery,
    sessions: &Sessions,
    config: &SharedConfig,
    preloader: &Preloader,
    asker: &AgentSession,
    mut lookup: Lookup,
) -> Option<Found> {
    // Whatever address the agent claims, the origin is told the one that it is seen at.
    lookup.headers.retain(|(name, _)| ADDRESS_HEADER != name.as_str());
    if config.get().settings.origins.iter().any(|origin| origin.forward_address) {
        let address = asker.link.address.ip().to_canonical().to_string();
        lookup.headers.insert(0, (ADDRESS_HEADER.to_string(), address.into_bytes().into()));
    }
    let Known { slice, bitrate: declared, hashes, sighting } = delivery.describe(&lookup).await?;
    if let Some(id) = slice.id.filter(|_| lookup.live && !lookup.joins) {
        let fetched_ago = slice.age_ms.saturating_sub(slice.record.head.initial_age_ms);
        let deadline =
            Instant::now() + JOIN_TIMEOUT.saturating_sub(Duration::from_millis(fetched_ago));
        while Instant::now() < deadline && sessions.lock().tracker.copies(id) == 0 {
            sleep(JOIN_TIMEOUT / 12).await;
        }
    }
    let (head, config) = (&slice.record.head, config.get());
    let bitrate = (lookup.bitrate)
        .or(declared)
        .or(head.label.bitrate.map(Rate::from_bits_per_second))
        .unwrap_or(config.file.default_bitrate);

    let live_theta = config.file.live_theta.for_bitrate(bitrate);
    let table = &mut *sessions.lock();
    let now = table.now();
    let theta = table.tracker.rules.theta.for_bitrate(bitrate);
    let unshared =
        slice.following.iter().take_while(|id| id.is_none_or(|id| table.tracker.copies(id) == 0));
    // Nobody holds what has never passed through here, and one request for all of it spares the origin.
    let unseen = !slice.following.is_empty() && slice.following.iter().all(Option::is_none);
    let mut found = Found {
        head: head.clone(),
        age_ms: slice.age_ms,
        id: slice.id,
        holders: Vec::new(),
        assist: Assist::Alone,
        theta: pace(table.tracker.rules.policy, theta, lookup.live.then_some(live_theta)),
        bitrate,
        unshared: if unseen { u32::MAX } else { 1 + unshared.count() as u32 },
        hashes,
    };
    let Some(id) = slice.id else { return Some(found) };
    let want = Want {
        bitrate,
        bytes: head.slice_length(lookup.index).unwrap_or_default() as u64,
        assisting: table.swarms.is_assisting(&head.label.title, now),
        // Read-ahead asks again and again for what nobody holds, and the player then asks too.
        repeat: lookup.repeat || lookup.ahead && table.tracker.copies(id) == 0,
        avoid: &table.numbers_of(&lookup.avoid),
    };
    if let Some(sighting) = sighting.filter(|_| !want.repeat && !lookup.live) {
        let (area, copies) =
            (of_neighbourhood(asker.link.address.ip()) as u32, table.tracker.copies(id));
        preloader.count(Asked { sighting, asker: asker.number, area, copies: copies as u32 });
    }
    let measured = lookup
        .measured
        .iter()
        .take(256)
        .filter_map(|(peer, rate)| Some((table.by_peer(peer)?.number, *rate)));
    let measured: Vec<_> = measured.collect();
    let mut parents = table.numbers_of(&lookup.parents);
    parents.sort_unstable();
    parents.dedup();
    let experience = Experience { measured: &measured, parents: lookup.live.then_some(&parents) };
    let choice = table.tracker.lookup_with(asker.number, id, want, experience, now);
    for offer in choice.peers.iter().filter(|_| lookup.live && !lookup.joins) {
        table.tracker.expect_upload(offer.peer, asker.number, now);
    }
    if !lookup.ahead || !choice.peers.is_empty() {
        table.swarms.record(&head.label.title, &choice, theta, now);
        if lookup.will_share {
            table.tracker.announce_partial(asker.number, id);
        }
    }
    let holder = |offer: &Offer<Number>| {
        let holder = table.by_number(offer.peer)?;
        let grant = holder.grant_key.issue(asker.link.peer, id, holder.started.elapsed());
        Some(Holder {
            peer: holder.link.peer,
            addresses: holder.addresses.lock().clone(),
            rate: offer.rate,
            partial: offer.partial,
            grant,
        })
    };
    (found.holders, found.assist) =
        (choice.peers.iter().filter_map(holder).collect(), choice.assist);
    Some(found)
}
