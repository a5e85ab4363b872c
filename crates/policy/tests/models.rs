//! The decisions against simple models of them.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use hearth_policy::choice::{Assist, MAX_PEERS, Need, Offer, choose};
use hearth_policy::eviction::{EvictionIndex, Worth};
use hearth_policy::schedule::{Action, Fault, JobId, Mode, Pace, Scheduler, Source};
use hearth_policy::token_bucket::TokenBucket;
use hearth_policy::units::Rate;
use hearth_policy::{GROUP_BYTES, Policy, SLICE_BYTES};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};

fn rate() -> impl Strategy<Value = Rate> {
    prop_oneof![1 => Just(0), 8 => 1..5_000_000u64, 1 => Just(u64::MAX)]
        .prop_map(Rate::from_bits_per_second)
}

fn offers() -> impl Strategy<Value = Vec<Offer<usize>>> {
    let traits = (rate(), 0..4u8, proptest::bool::weighted(0.1), any::<bool>());
    vec(traits, 0..14).prop_map(|holders| {
        let offer =
            |(peer, (rate, distance, partial, busy))| Offer { peer, rate, distance, partial, busy };
        holders.into_iter().enumerate().map(offer).collect()
    })
}

/// What happens next to one of the requests under way.
#[derive(Debug, Clone, Copy)]
enum Event {
    Deliver,
    Fail(Fault),
    Wait(u64),
}

fn event() -> impl Strategy<Value = (Index, Event)> {
    let fault = select(vec![Fault::Lacks, Fault::Busy, Fault::Gone, Fault::Corrupt]);
    let event = prop_oneof![
        20 => Just(Event::Deliver),
        1 => fault.prop_map(Event::Fail),
        4 => (1..1500u64).prop_map(Event::Wait),
    ];
    (any::<Index>(), event)
}

proptest! {
    #![proptest_config(ProptestConfig { failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn an_allowance_is_a_bucket_that_refills(pauses in vec(prop_oneof![Just(0), 0..400u64], 0..80)) {
        let mut allowance = TokenBucket::new(10, 5);
        // In hundredths of a unit, of which one comes each millisecond.
        let (mut now, mut bucket) = (0, 500);
        for pause in pauses {
            (now, bucket) = (now + pause, 500.min(bucket + pause));
            let debt = allowance.clone().charge(3, Duration::from_millis(now));
            assert_eq!(debt, Duration::from_millis(300u64.saturating_sub(bucket)));
            assert_eq!(allowance.try_take(Duration::from_millis(now)), bucket >= 100);
            bucket = bucket.checked_sub(100).unwrap_or(bucket);
        }
    }

    #[test]
    fn an_eviction_index_evicts_the_least_worth_and_then_the_oldest(
        steps in vec((0..4u8, 0..10u8, 0..4u32), 0..200)
    ) {
        let mut index = EvictionIndex::new(6);
        // In order of use.
        let mut list: Vec<(u8, Worth)> = Vec::new();
        for (action, key, worth) in steps {
            match action {
                0 => {
                    index.touch(&key);
                    list.sort_by_key(|item| item.0 == key);
                }
                1 => {
                    index.rate(&key, Worth(worth));
                    list.iter_mut().filter(|item| item.0 == key).for_each(|item| item.1 = Worth(worth));
                }
                _ => {
                    list.retain(|item| item.0 != key);
                    let least = (0..list.len()).min_by_key(|at| list[*at].1).filter(|_| list.len() == 6);
                    assert_eq!(index.insert(key, 1), Vec::from_iter(least.map(|at| list.remove(at).0)));
                    list.push((key, Worth::UNRATED));
                }
            }
        }
    }

    #[test]
    fn the_isp_stays_out_only_while_the_chosen_holders_offer_theta(
        policy in select(vec![Policy::Single, Policy::Swarm, Policy::Topup]),
        (theta, bitrate, offers) in (rate(), rate(), offers()),
    ) {
        let choice = choose(policy, Need { theta, bitrate, assisting: false }, offers.clone());
        let chosen: BTreeSet<_> = choice.peers.iter().map(|offer| offer.peer).collect();
        assert!(chosen.len() == choice.peers.len() && choice.peers.iter().all(|offer| offers.contains(offer)));
        assert_eq!(choice.assist == Assist::Alone, chosen.is_empty());
        let offered: Rate = choice.peers.iter().map(|offer| offer.rate).sum();
        assert_eq!(choice.assist == Assist::None, offered >= theta && offered > Rate::ZERO);

        // Whenever the best holders would do, the ISP is spared. A crowd forms a chain instead.
        let most = if policy == Policy::Single { 1 } else { MAX_PEERS };
        let mut rates: Vec<_> = offers.iter().map(|offer| offer.rate).collect();
        rates.sort_unstable();
        let best: Rate = rates.into_iter().rev().take(most).sum();
        assert!(chosen.len() <= most);
        if policy == Policy::Single || offers.iter().all(|offer| !offer.partial) {
            assert_eq!(choice.assist == Assist::None, best >= theta && best > Rate::ZERO);
        }
    }

    #[test]
    fn a_waiting_player_gets_every_group_whatever_the_peers_do(
        bytes in 1..=SLICE_BYTES as u64,
        mode in select(vec![Mode::Single, Mode::TopUp, Mode::TopUpFirst, Mode::IspAsPeer]),
        theta in select(vec![0, 100_000, 4_000_000, u64::MAX]).prop_map(Rate::from_bits_per_second),
        (claims, events) in (vec(rate(), 0..5), vec(event(), 0..120)),
    ) {
        let (job, groups) = (JobId(0), 0..bytes.div_ceil(GROUP_BYTES as u64) as u32);
        let (mut scheduler, mut now) = (Scheduler::default(), Duration::ZERO);
        scheduler.add_job(job, bytes, 0, mode, now);
        scheduler.set_peers(job, &claims.into_iter().enumerate().collect::<Vec<_>>(), now);
        scheduler.set_paces(job, vec![Pace { groups: groups.clone(), since: now, theta, by: None }], now);

        let mut missing: BTreeSet<u32> = groups.collect();
        let (mut open, mut failed) = (BTreeMap::new(), BTreeSet::new());
        let mut events = events.into_iter();
        while !missing.is_empty() {
            for action in scheduler.poll(now) {
                match action {
                    Action::Ask { request, source, groups, .. } => {
                        assert!(!groups.is_empty() && groups.clone().all(|group| missing.contains(&group)));
                        assert!(!matches!(source, Source::Peer(peer) if failed.contains(&peer)));
                        open.insert(request, (source, groups));
                    }
                    Action::Cancel(request) => drop(open.remove(&request)),
                    Action::FindPeers(_) => scheduler.set_peers(job, &[], now),
                }
            }
            // After the last event the peers are silent, and only the ISP delivers.
            let next = match events.next() {
                _ if open.is_empty() => None,
                Some((which, event)) => open.keys().nth(which.index(open.len())).map(|id| (*id, event)),
                None => open.iter().find(|(_, asked)| asked.0 == Source::Isp).map(|(id, _)| (*id, Event::Deliver)),
            };
            match next.map(|(id, event)| (id, open[&id].0, event)) {
                None => now += Duration::from_millis(500),
                Some((_, _, Event::Wait(ms))) => now += Duration::from_millis(ms),
                Some((_, Source::Peer(peer), Event::Fail(fault))) => {
                    failed.insert(peer);
                    scheduler.failed(job, peer, fault, now);
                }
                Some((id, ..)) => {
                    missing.remove(&open.get_mut(&id).unwrap().1.next().unwrap());
                    open.retain(|_, asked| !asked.1.is_empty());
                    scheduler.received(id, now);
                }
            }
            // The slowest θ takes 168 s for a slice.
            assert!(now < Duration::from_secs(400), "the download hangs");
        }
    }
}
