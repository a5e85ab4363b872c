//! Which holders serve a request, and whether the ISP joins them.

use std::cmp::Reverse;

use serde::{Deserialize, Serialize};

use crate::Policy;
use crate::units::Rate;

/// More holders than this cost a router more in connections than they add in rate.
pub const MAX_PEERS: usize = 8;

/// The ISP joins below θ and leaves only this far above it, so that it does not flap.
const LEAVE_ABOVE: f64 = 1.1;

/// Farther holders are used only while the nearer ones offer less than this much of the need.
const NEAR_SUFFICES: f64 = 1.25;

/// Holders are added up to this much of the need; the surplus feeds start-up and read-ahead.
const AMPLE: f64 = 3.0;

/// In a crowd, a busy holder is shared only below this much of the need: it slows a whole chain.
const CROWD_SUFFICES: f64 = 0.6;

/// A live segment's parents are enough at this much of its bitrate. More would be missed by the next asker.
const PARENTS_SUFFICE: f64 = 1.5;

/// What a second parent must offer. Over one connection, a lost packet slows all the chain behind it.
const SECOND_PARENT: f64 = 0.7;

/// What one holder can give one more downloader.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Offer<P> {
    /// The holder.
    pub peer: P,
    /// Its free uplink.
    pub rate: Rate,
    /// How far away it is; 0 is nearest.
    pub distance: u8,
    /// Whether it is itself still downloading the content.
    pub partial: bool,
    /// Whether others are downloading from it.
    pub busy: bool,
}

/// A holder's free uplink: an even share with the downloaders that it already has.
pub fn free_uplink(uplink: Rate, open_uploads: usize) -> Rate {
    Rate::from_bits_per_second(uplink.bits_per_second() / (open_uploads as u64 + 1))
}

/// The ISP's part in a download.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Assist {
    /// The peers offer enough.
    None,
    /// The ISP sends what the peers lack to θ.
    #[default]
    TopUp,
    /// The ISP sends as fast as it can beside the peers.
    Full,
    /// The ISP sends everything.
    Alone,
}

/// The sources of one download.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Choice<P> {
    /// The holders to download from.
    pub peers: Vec<Offer<P>>,
    /// What the holders offer together; under `single`, what the best one offers.
    pub peer_rate: Rate,
    /// The ISP's part.
    pub assist: Assist,
}

/// What a download needs.
#[derive(Debug, Clone, Copy)]
pub struct Need {
    /// θ for this rendition.
    pub theta: Rate,
    /// The rendition's bitrate.
    pub bitrate: Rate,
    /// Whether the ISP is already in this swarm.
    pub assisting: bool,
}

impl Need {
    /// What is sought from peers: θ, or good QoE if θ asks for less.
    fn wanted(self) -> Rate {
        self.theta.max(self.bitrate.times(2.0))
    }
}

/// Applies `policy` to the holders' offers.
pub fn choose<P>(policy: Policy, need: Need, mut offers: Vec<Offer<P>>) -> Choice<P> {
    offers.retain(|offer| offer.rate > Rate::ZERO);
    match policy {
        Policy::Single => keep_best(&mut offers, need.theta),
        Policy::Swarm | Policy::Topup if offers.iter().any(|offer| offer.partial) => {
            keep_chained(&mut offers, need)
        }
        Policy::Swarm | Policy::Topup => keep_enough(&mut offers, need),
    }
    assist_beside(policy, need, offers)
}

/// The same for a live segment, which a crowd wants at once and nobody has for long.
///
/// A router shares its uplink evenly, so a second child slows the first and all that it feeds.
/// Each asker therefore takes holders with room, or else the one that is least loaded.
pub fn choose_parents<P>(policy: Policy, need: Need, mut offers: Vec<Offer<P>>) -> Choice<P> {
    if policy != Policy::Topup {
        return choose(policy, need, offers);
    }
    let enough = need.bitrate.times(PARENTS_SUFFICE);
    let is_full = |offer: &Offer<P>| offer.busy && offer.rate < enough;
    offers.retain(|offer| offer.rate > Rate::ZERO);
    offers.sort_by_key(|offer| match is_full(offer) {
        false => (false, offer.partial, offer.distance, Reverse(offer.rate)),
        true => (true, false, 0, Reverse(offer.rate)),
    });
    keep_until(&mut offers, |taken, next| {
        let is_second = taken.len() == 1 && next.rate >= need.bitrate.times(SECOND_PARENT);
        !is_second && (summed(taken) >= enough || is_full(next) && summed(taken) >= next.rate)
    });
    assist_beside(policy, need, offers)
}

/// The ISP's part beside the chosen `offers`.
fn assist_beside<P>(policy: Policy, need: Need, mut offers: Vec<Offer<P>>) -> Choice<P> {
    let peer_rate = summed(&offers);
    let leave_at = if need.assisting { need.theta.times(LEAVE_ABOVE) } else { need.theta };
    let assist = match policy {
        _ if offers.is_empty() => Assist::Alone,
        Policy::Single if peer_rate < need.theta => Assist::Alone,
        Policy::Swarm if peer_rate < leave_at => Assist::Full,
        Policy::Topup if peer_rate < leave_at => Assist::TopUp,
        _ => Assist::None,
    };
    if assist == Assist::Alone {
        offers.clear();
    }
    Choice { peers: offers, peer_rate, assist }
}

/// The rate that the ISP upholds. A live segment cannot be read ahead, so under `topup` its player's
/// buffer gives the peers their time instead, down to `live_theta`.
pub fn pace(policy: Policy, theta: Rate, live_theta: Option<Rate>) -> Rate {
    live_theta.filter(|_| policy == Policy::Topup).map_or(theta, |live| live.min(theta))
}

fn summed<P>(offers: &[Offer<P>]) -> Rate {
    offers.iter().map(|offer| offer.rate).sum()
}

fn keep_best<P>(offers: &mut Vec<Offer<P>>, theta: Rate) {
    offers.sort_by_key(|offer| {
        (offer.rate < theta, offer.partial, Reverse(offer.rate), offer.distance)
    });
    offers.truncate(1);
}

/// For a crowd that wants one thing at once, such as a new live segment. If all strove for the
/// first holder they would all crawl; if each takes the idle one before it, they form a chain.
fn keep_chained<P>(offers: &mut Vec<Offer<P>>, need: Need) {
    offers.sort_by_key(|offer| (offer.busy, offer.distance, offer.partial, Reverse(offer.rate)));
    keep_until(offers, |taken, next| {
        let enough = if next.busy {
            CROWD_SUFFICES
        } else if next.partial {
            NEAR_SUFFICES
        } else {
            AMPLE
        };
        summed(taken) >= need.wanted().times(enough)
    });
}

/// Keeps the first offers, up to where those taken suffice without the next.
fn keep_until<P>(offers: &mut Vec<Offer<P>>, suffice: impl Fn(&[Offer<P>], &Offer<P>) -> bool) {
    let most = offers.len().min(MAX_PEERS);
    let enough = (1..most).find(|&taken| suffice(&offers[..taken], &offers[taken])).unwrap_or(most);
    offers.truncate(enough);
}

fn keep_enough<P>(offers: &mut Vec<Offer<P>>, need: Need) {
    let wanted = need.wanted();
    offers.sort_by_key(|offer| (offer.distance, offer.partial, Reverse(offer.rate)));
    if offers.len() > MAX_PEERS && summed(&offers[..MAX_PEERS]) < wanted {
        offers.sort_by_key(|offer| Reverse(offer.rate));
    }
    keep_until(offers, |taken, next| {
        let farther = taken.iter().all(|offer| offer.distance < next.distance);
        summed(taken) >= wanted.times(if farther { NEAR_SUFFICES } else { AMPLE })
    });
}

#[cfg(test)]
mod tests {
    use super::*;

    fn kbit(rate: u64) -> Rate {
        Rate::from_bits_per_second(rate * 1000)
    }

    fn decide(
        policy: Policy,
        theta: u64,
        assisting: bool,
        holders: &[(u64, u8)],
    ) -> (Vec<usize>, Assist) {
        let offer = |(peer, &(rate, distance))| Offer {
            peer,
            rate: kbit(rate),
            distance,
            partial: false,
            busy: false,
        };
        let need = Need { theta: kbit(theta), bitrate: kbit(250), assisting };
        let choice = choose(policy, need, holders.iter().enumerate().map(offer).collect());
        (choice.peers.iter().map(|offer| offer.peer).collect(), choice.assist)
    }

    #[test]
    fn single_takes_the_best_holder_from_theta_up() {
        let holders = [(200, 0), (500, 1), (300, 0)];
        assert_eq!(decide(Policy::Single, 500, false, &holders), (vec![1], Assist::None));
        assert_eq!(decide(Policy::Single, 501, false, &holders), (vec![], Assist::Alone));
    }

    #[test]
    fn weak_uplinks_add_up() {
        let holders = [(200, 0); 3];
        assert_eq!(decide(Policy::Topup, 500, false, &holders), (vec![0, 1, 2], Assist::None));
        assert_eq!(decide(Policy::Topup, 700, false, &holders).1, Assist::TopUp);
        assert_eq!(decide(Policy::Swarm, 700, false, &holders).1, Assist::Full);
    }

    #[test]
    fn at_theta_zero_the_isp_serves_only_what_nobody_offers() {
        for policy in [Policy::Single, Policy::Swarm, Policy::Topup] {
            assert_eq!(decide(policy, 0, true, &[(1, 0)]), (vec![0], Assist::None));
            assert_eq!(decide(policy, 0, false, &[(0, 0)]), (vec![], Assist::Alone));
        }
    }

    #[test]
    fn the_isp_leaves_only_well_above_theta() {
        assert_eq!(decide(Policy::Swarm, 500, false, &[(520, 0)]).1, Assist::None);
        assert_eq!(decide(Policy::Swarm, 500, true, &[(520, 0)]).1, Assist::Full);
        assert_eq!(decide(Policy::Swarm, 500, true, &[(560, 0)]).1, Assist::None);
    }

    #[test]
    fn a_crowd_forms_a_chain() {
        let offer = |peer, rate, partial, busy| Offer {
            peer,
            rate: kbit(rate),
            distance: 0,
            partial,
            busy,
        };
        let offers =
            vec![offer(0, 225, false, true), offer(1, 225, true, true), offer(2, 450, true, false)];
        let need = Need { theta: kbit(500), bitrate: kbit(250), assisting: false };
        assert_eq!(choose(Policy::Topup, need, offers.clone()).peers, offers[2..]);
    }

    #[test]
    fn a_live_segment_takes_holders_with_room_or_else_the_least_loaded() {
        let parents = |holders: &[(u64, bool)]| {
            let offer = |(peer, &(rate, busy))| Offer {
                peer,
                rate: kbit(rate),
                distance: 0,
                partial: true,
                busy,
            };
            let need = Need { theta: kbit(500), bitrate: kbit(250), assisting: false };
            let choice = choose_parents(
                Policy::Topup,
                need,
                holders.iter().enumerate().map(offer).collect(),
            );
            choice.peers.iter().map(|offer| offer.peer).collect::<Vec<_>>()
        };
        assert_eq!(parents(&[(230, true), (460, false), (450, false)]), [1, 2]);
        assert_eq!(parents(&[(230, true), (460, false), (150, true)]), [1, 0]);
        assert_eq!(parents(&[(150, true), (230, true), (160, true)]), [1]);
        assert_eq!(parents(&[(100, false), (120, false), (60, true)]), [1, 0]);
        assert_eq!(parents(&[(100, false), (5000, true)]), [1]);
    }

    #[test]
    fn far_holders_serve_only_when_near_ones_fall_short() {
        assert_eq!(decide(Policy::Topup, 500, false, &[(9000, 2), (700, 0)]).0, [1]);
        assert_eq!(decide(Policy::Topup, 500, false, &[(9000, 2), (400, 0)]).0, [1, 0]);
        let mut crowd = vec![(10, 0); 20];
        crowd.push((9000, 3));
        assert_eq!(decide(Policy::Topup, 500, false, &crowd), (vec![20], Assist::None));
    }
}
