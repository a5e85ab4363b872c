//! The nodes of a cluster that spread one set of titles between them.

use std::net::SocketAddr;

use hearth_policy::shard::{ranked, stable_hash};
use libp2p::PeerId;
use serde::{Deserialize, Serialize};

/// The most nodes in one site.
pub const MAX_MEMBERS: usize = 64;

/// The most addresses of one node.
pub const MAX_ADDRESSES: usize = 4;

/// The most titles of one site that live on several nodes.
pub const MAX_HOT: usize = 256;

/// One node.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Member {
    /// Its id.
    pub peer: PeerId,
    /// Where it is dialled.
    pub addresses: Vec<SocketAddr>,
    /// Its `cache_size`, in proportion to which it takes titles.
    pub cache_bytes: u64,
}

/// A site's nodes. Whoever has the same list sends a title to the same node.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Site {
    /// The nodes that are up.
    pub members: Vec<Member>,
    /// The shards of titles that live on more than one, with the number.
    pub hot: Vec<(u64, usize)>,
}

impl Site {
    /// The same within the limits.
    pub fn bounded(mut self) -> Self {
        self.members.truncate(MAX_MEMBERS);
        self.members.iter_mut().for_each(|member| member.addresses.truncate(MAX_ADDRESSES));
        self.hot.truncate(MAX_HOT);
        self
    }

    /// Whether `peer` is one of its nodes.
    pub fn has(&self, peer: PeerId) -> bool {
        self.members.iter().any(|member| member.peer == peer)
    }

    /// The nodes in their order for a title, and how many of the first hold it.
    pub fn holders(&self, shard: u64) -> (Vec<&Member>, usize) {
        let name_and_weight =
            |member: &&Member| (name_of(member.peer), member.cache_bytes.max(1) as f64);
        let copies = self.hot.iter().find(|(hot, _)| *hot == shard).map_or(1, |hot| hot.1.max(1));
        (ranked(&self.members, shard, name_and_weight), copies.min(self.members.len()))
    }

    /// The order in which `asker` tries the nodes for a title. Askers spread over a hot one's holders.
    pub fn order_for(&self, shard: u64, asker: PeerId) -> Vec<&Member> {
        let (mut order, copies) = self.holders(shard);
        let own = order[..copies].iter().position(|member| member.peer == asker);
        let pick = own.unwrap_or_else(|| (name_of(asker) % copies.max(1) as u64) as usize);
        order[..copies].rotate_left(pick);
        order
    }

    /// The order in which the routers of a neighbourhood prefer the nodes as their tracker.
    pub fn homes(&self, neighbourhood: u64) -> Vec<&Member> {
        ranked(&self.members, neighbourhood, |member| (name_of(member.peer), 1.0))
    }
}

fn name_of(peer: PeerId) -> u64 {
    stable_hash(&peer.to_bytes())
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn askers_agree_on_a_cold_title_and_spread_over_a_hot_one() {
        let member = |_| Member { peer: PeerId::random(), addresses: Vec::new(), cache_bytes: 1 };
        let site = Site { members: (0..5).map(member).collect(), hot: vec![(7, 3)] };
        let firsts = |shard| -> HashSet<_> {
            (0..200).map(|_| site.order_for(shard, PeerId::random())[0].peer).collect()
        };
        assert_eq!((firsts(6).len(), firsts(7).len()), (1, 3));
        let second_holder = site.holders(7).0[1].peer;
        assert_eq!(site.order_for(7, second_holder)[0].peer, second_holder);
        assert!(Site::default().order_for(7, second_holder).is_empty());
    }
}
