//! What a node makes of the records that all nodes publish: its site, its parents and the tree. No I/O.

use std::collections::BTreeMap;

use hearth_overlay::PeerId;
use hearth_overlay::site::{Member, Site};
use hearth_policy::shard::{ranked, stable_hash};
use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::config::MAX_PARENTS;

/// The prefixes on a record, which are enough to tell one AS from another.
pub(super) const SAMPLED_PREFIXES: usize = 64;

/// What a node publishes of itself. A later release may add fields.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct NodeRecord {
    pub member: Member,
    pub site: String,
    /// The first of its `networks`.
    pub networks: Vec<IpNet>,
    /// Its parent sites, each with the link's rate in bit/s.
    pub parents: Vec<(String, u64)>,
    pub origin_rate: u64,
    /// When it took these parents, on Redis's clock. Of the links in a loop, the newest is refused.
    pub parents_since_ms: u64,
}

/// Each site's links to parents that are up and close no loop, with their rates.
type Tree = BTreeMap<String, Vec<(String, u64)>>;

#[derive(Debug, Clone, Default, PartialEq)]
pub(super) struct View {
    /// The nodes that are up, by id.
    pub records: Vec<NodeRecord>,
    pub tree: Tree,
    pub site: Site,
    /// This node's parents, the nearest to the origin first.
    pub parents: Vec<(String, Site)>,
    /// Those that would close a loop.
    pub refused: Vec<String>,
    /// Nodes that claim this site, and serve other networks.
    pub foreign: usize,
}

impl View {
    /// `networks` are all of this node's, and `hot` gives each site's hot titles.
    pub fn new(
        own: &NodeRecord,
        networks: &[IpNet],
        mut records: Vec<NodeRecord>,
        hot: &BTreeMap<String, Vec<(u64, usize)>>,
    ) -> Self {
        records.retain(|record| record.member.peer != own.member.peer);
        let (all, overlap) = (records.len(), |a: &IpNet, b: &IpNet| a.contains(b) || b.contains(a));
        records.retain(|record| {
            let shared = record.networks.iter().any(|a| networks.iter().any(|b| overlap(a, b)));
            record.site != own.site || shared || record.networks.is_empty() && networks.is_empty()
        });
        let foreign = all - records.len();
        records.push(own.clone());
        records.sort_by_key(|record| (record.parents_since_ms, record.member.peer));

        let mut tree: Tree =
            records.iter().map(|record| (record.site.clone(), Vec::new())).collect();
        for record in &records {
            for link in record.parents.iter().take(MAX_PARENTS) {
                let usable = tree.contains_key(&link.0) && !reaches(&tree, &link.0, &record.site);
                let links = tree.entry(record.site.clone()).or_default();
                if usable && links.iter().all(|other| other.0 != link.0) {
                    links.push(link.clone());
                }
            }
        }
        records.sort_by_key(|record| record.member.peer);
        let site = |name: &str| {
            let members = records.iter().filter(|record| record.site == name);
            let members = members.map(|record| record.member.clone()).collect();
            Site { members, hot: hot.get(name).cloned().unwrap_or_default() }.bounded()
        };
        let up =
            own.parents.iter().map(|(name, _)| name.clone()).filter(|name| tree.contains_key(name));
        let (mut parents, refused): (Vec<_>, _) =
            up.partition(|name| !reaches(&tree, name, &own.site));
        parents.sort_by_key(|name| hops_to_origin(&tree, name));
        let parents = parents.into_iter().map(|name| (site(&name), name));
        let parents = parents.map(|(site, name)| (name, site)).collect();
        Self { site: site(&own.site), parents, refused, foreign, tree, records }
    }

    pub fn record_of(&self, peer: PeerId) -> Option<&NodeRecord> {
        let at = self.records.binary_search_by_key(&peer, |record| record.member.peer).ok()?;
        self.records.get(at)
    }

    /// The parents in the order in which they are tried for an object. With no `weights` the nearest is first.
    pub fn parents_for(&self, key: &str, weights: &BTreeMap<String, f64>) -> Vec<&(String, Site)> {
        let name_and_weight = |(name, _): &&(String, Site)| {
            (stable_hash(name.as_bytes()), weights.get(name).copied().unwrap_or(0.0))
        };
        ranked(&self.parents, stable_hash(key.as_bytes()), name_and_weight)
    }
}

/// The sites at each number of hops above `from`, beginning with itself.
fn levels<'a>(tree: &'a Tree, from: &'a str) -> impl Iterator<Item = Vec<&'a str>> {
    std::iter::successors(Some(vec![from]), |level| {
        let links = level.iter().filter_map(|site| tree.get(*site)).flatten();
        let mut above: Vec<_> = links.map(|(parent, _)| parent.as_str()).collect();
        above.sort_unstable();
        above.dedup();
        (!above.is_empty()).then_some(above)
    })
}

fn reaches(tree: &Tree, from: &str, to: &str) -> bool {
    levels(tree, from).any(|level| level.contains(&to))
}

fn hops_to_origin(tree: &Tree, from: &str) -> Option<usize> {
    levels(tree, from)
        .position(|level| level.iter().any(|site| tree.get(*site).is_none_or(Vec::is_empty)))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn record(site: &str, parents: &[&str], parents_since_ms: u64) -> NodeRecord {
        NodeRecord {
            member: Member { peer: PeerId::random(), addresses: Vec::new(), cache_bytes: 1 },
            site: site.to_owned(),
            networks: vec!["192.0.2.0/24".parse().unwrap()],
            parents: parents.iter().map(|name| (name.to_string(), 1)).collect(),
            origin_rate: 1,
            parents_since_ms,
        }
    }

    fn view_from(records: &[NodeRecord], at: usize) -> View {
        View::new(&records[at], &records[at].networks, records.to_vec(), &BTreeMap::new())
    }

    #[test]
    fn every_node_refuses_the_same_link_of_a_loop() {
        let records = [record("a", &["b"], 1), record("b", &["c"], 3), record("c", &["a"], 2)];
        let views = [0, 1, 2].map(|at| view_from(&records, at));
        assert!(views.iter().all(|view| view.tree == views[0].tree));
        assert_eq!(views.each_ref().map(|view| view.parents.len()), [1, 0, 1]);
        assert_eq!(views[1].refused, ["c"]);
    }

    #[test]
    fn misses_go_to_the_nearest_parent_until_there_are_weights() {
        let records = [
            record("edge", &["far", "down", "top"], 0),
            record("far", &["top"], 0),
            record("top", &[], 0),
        ];
        let view = view_from(&records, 0);
        let to_far = |weights: &[(&str, f64)]| {
            let weights =
                weights.iter().map(|(name, weight)| (name.to_string(), *weight)).collect();
            (0..1000)
                .filter(|key| view.parents_for(&key.to_string(), &weights)[0].0 == "far")
                .count()
        };
        assert_eq!(to_far(&[]), 0);
        assert!((700..800).contains(&to_far(&[("far", 0.75), ("top", 0.25)])));
    }

    #[test]
    fn a_node_that_serves_other_networks_is_no_sibling() {
        let stranger = NodeRecord {
            networks: vec!["198.51.100.0/24".parse().unwrap()],
            ..record("a", &[], 0)
        };
        let view = view_from(&[record("a", &[], 0), record("a", &[], 0), stranger], 0);
        assert_eq!((view.site.members.len(), view.foreign), (2, 1));
    }
}
