//! The tracker's answers as agents come, go and upload.

use hearth_policy::choice::Assist;
use hearth_policy::eviction::Worth;
use hearth_policy::spread::worth;
use hearth_policy::units::Rate;
use hearth_policy::{Moment, Policy, Theta};
use hearth_tracker::{Experience, Rules, Tracker, Want};

const CLIP: char = 'c';
const MBIT: Rate = Rate::from_bits_per_second(1_000_000);

/// Reachable agents 0, 1, ... with these uplinks in Mbit/s, at θ = 2 Mbit/s.
fn tracker(policy: Policy, uplinks: &[f64]) -> Tracker<u8, char> {
    let mut tracker = Tracker::new(Rules { policy, theta: Theta::default() });
    for (id, &uplink) in (0..).zip(uplinks) {
        tracker.join(id, [192, 0, 2, id].into());
        tracker.set_reachable(id, true);
        tracker.set_uplink(id, MBIT.times(uplink));
    }
    tracker
}

fn sources(tracker: &mut Tracker<u8, char>, asker: u8) -> (Vec<u8>, Assist) {
    let want = Want { bitrate: MBIT, bytes: 250_000, assisting: false, repeat: false, avoid: &[] };
    let choice = tracker.lookup(asker, CLIP, want, Moment::ZERO);
    let mut peers: Vec<u8> = choice.peers.iter().map(|offer| offer.peer).collect();
    peers.sort_unstable();
    (peers, choice.assist)
}

#[test]
fn other_downloaders_shrink_the_offer_but_the_asker_does_not() {
    let mut tracker = tracker(Policy::Single, &[3.0, 0.0, 0.0]);
    tracker.announce(0, CLIP);
    tracker.upload_started(0, 1);
    assert_eq!(sources(&mut tracker, 1), (vec![0], Assist::None));
    assert_eq!(sources(&mut tracker, 2), (vec![], Assist::Alone));
    tracker.upload_ended(0, 1);
    assert_eq!(sources(&mut tracker, 2), (vec![0], Assist::None));
}

#[test]
fn content_is_forgotten_with_its_last_holder() {
    let mut tracker = tracker(Policy::Topup, &[1.0, 1.0, 0.0]);
    tracker.announce(0, CLIP);
    tracker.announce(1, CLIP);
    tracker.leave(0);
    assert_eq!(sources(&mut tracker, 2), (vec![1], Assist::TopUp));
    tracker.withdraw(1, CLIP);
    assert_eq!((tracker.content_count(), tracker.sharing_count()), (0, 1));
}

#[test]
fn two_unreachable_agents_are_never_paired() {
    let mut tracker = tracker(Policy::Topup, &[5.0, 0.0, 0.0]);
    tracker.announce(0, CLIP);
    tracker.set_reachable(0, false);
    tracker.set_reachable(1, false);
    assert!(sources(&mut tracker, 1).0.is_empty());
    assert_eq!(sources(&mut tracker, 2).0, [0]);
}

#[test]
fn a_download_feeds_only_later_ones() {
    let mut tracker = tracker(Policy::Topup, &[1.0; 3]);
    (0..3).for_each(|id| tracker.announce_partial(id, CLIP));
    assert_eq!([0, 1, 2].map(|id| sources(&mut tracker, id).0), [vec![], vec![0], vec![0, 1]]);
}

#[test]
fn holders_asking_together_are_not_all_told_to_drop() {
    let mut tracker = tracker(Policy::Topup, &[1.0; 40]);
    (0..40).for_each(|id| tracker.announce(id, CLIP));
    sources(&mut tracker, 0);
    let advice: Vec<_> = (0..40).filter_map(|id| tracker.advise(id, CLIP, Moment::ZERO)).collect();
    let kept = advice.iter().filter(|&&advice| worth(advice, None) > Worth::SURPLUS).count();
    assert!((1..10).contains(&kept), "{kept} copies kept");
}

#[test]
fn demand_counts_while_nobody_holds_a_copy() {
    let mut tracker = tracker(Policy::Topup, &[1.0; 2]);
    let demand_after_a_request = |tracker: &mut Tracker<u8, char>| {
        sources(tracker, 1);
        tracker.announce(0, CLIP);
        let advice = tracker.advise(0, CLIP, Moment::ZERO).unwrap();
        tracker.withdraw(0, CLIP);
        advice.demand
    };
    let first = demand_after_a_request(&mut tracker);
    assert!(first > 0.0);
    assert_eq!(demand_after_a_request(&mut tracker), 2.0 * first);
}

#[test]
fn a_list_is_announced_as_its_entries_would_be() {
    let mut tracker = tracker(Policy::Topup, &[1.0; 2]);
    tracker.announce(1, 'b');
    tracker.announce_partial(0, CLIP);
    let list: Vec<_> = ['a', 'a'].into_iter().chain(('a'..='z').cycle().take(100)).collect();
    tracker.announce_all(0, &list);
    assert_eq!(['a', 'b', CLIP, 'z'].map(|content| tracker.copies(content)), [1, 2, 1, 1]);
    assert_eq!(tracker.content_count(), 26);
    tracker.leave(0);
    assert_eq!(tracker.content_count(), 1);
}

#[test]
fn askers_at_the_same_moment_get_different_parents_and_keep_them() {
    let mut tracker = tracker(Policy::Topup, &[2.0; 100]);
    (0..90).for_each(|holder| tracker.announce_partial(holder, CLIP));
    let parent_of = |tracker: &mut Tracker<u8, char>, asker, parents: &[u8], ms| {
        let want =
            Want { bitrate: MBIT, bytes: 250_000, assisting: false, repeat: false, avoid: &[] };
        let (experience, now) =
            (Experience { measured: &[], parents: Some(parents) }, Moment::from_millis(ms));
        let parent = tracker.lookup_with(asker, CLIP, want, experience, now).peers[0].peer;
        tracker.expect_upload(parent, asker, now);
        parent
    };
    assert_eq!([0, 10, 20].map(|ms| parent_of(&mut tracker, 90, &[77], ms)), [77; 3]);
    assert_ne!(parent_of(&mut tracker, 91, &[77], 30), 77);
    // It never came, so it is not counted for long.
    assert_eq!(parent_of(&mut tracker, 91, &[77], 1000), 77);
}
