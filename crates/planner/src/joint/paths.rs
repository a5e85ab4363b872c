//! The few shortest loop-free paths between two nodes, by Yen's algorithm.

use std::collections::{BTreeSet, VecDeque};

use crate::error::{InvalidInput, require};

/// The indices of a path's links, in order.
pub type Path = Vec<usize>;

/// An undirected graph in which parallel links stay distinct.
#[derive(Debug, Clone)]
pub struct Graph {
    links: Vec<(usize, usize)>,
    links_at: Vec<Vec<usize>>,
}

impl Graph {
    /// A graph of `nodes` nodes. Among paths with equally many hops, earlier links are tried first.
    pub fn new(nodes: usize, links: Vec<(usize, usize)>) -> Result<Self, InvalidInput> {
        let mut links_at = vec![Vec::new(); nodes];
        for (link, &(a, b)) in links.iter().enumerate() {
            require(a < nodes && b < nodes, "a link ends at a node that does not exist")?;
            links_at[a].push(link);
            links_at[b].push(link);
        }
        Ok(Self { links, links_at })
    }

    /// The nodes that `path` visits when it starts at `from`, that one included.
    pub fn nodes_along(&self, from: usize, path: &[usize]) -> Vec<usize> {
        let mut nodes = vec![from];
        for &link in path {
            nodes.push(self.across(link, nodes[nodes.len() - 1]));
        }
        nodes
    }

    /// Up to `count` paths from `from` to `to`, fewest hops first. There is none if the two are not connected.
    pub fn shortest_paths(&self, from: usize, to: usize, count: usize) -> Vec<Path> {
        let mut found: Vec<Path> = Vec::new();
        let mut waiting: BTreeSet<(usize, Path)> = BTreeSet::new();
        waiting.extend(self.shortest(&[from], to, &[]).map(|path| (path.len(), path)));
        while found.len() < count {
            let Some((_, path)) = waiting.pop_first() else { break };
            let nodes = self.nodes_along(from, &path);
            found.push(path.clone());
            for fork in 0..path.len() {
                let root = &path[..fork];
                let same_root = found.iter().filter(|other| other.starts_with(root));
                let taken: Vec<usize> =
                    same_root.filter_map(|other| other.get(fork).copied()).collect();
                let detour =
                    self.shortest(&nodes[..=fork], to, &taken).map(|rest| [root, &rest].concat());
                waiting.extend(detour.map(|path| (path.len(), path)));
            }
        }
        found
    }

    /// Breadth-first from the last of `visited`, avoiding the others and the `taken` links.
    fn shortest(&self, visited: &[usize], to: usize, taken: &[usize]) -> Option<Path> {
        let start = *visited.last()?;
        let mut reached_by = vec![None; self.links_at.len()];
        let mut frontier = VecDeque::from([start]);
        while let Some(mut node) = frontier.pop_front() {
            if node == to {
                let mut path = Vec::new();
                while let Some(&Some(link)) = reached_by.get(node) {
                    path.push(link);
                    node = self.across(link, node);
                }
                path.reverse();
                return Some(path);
            }
            for &link in self.links_at.get(node)? {
                let next = self.across(link, node);
                if reached_by[next].is_none() && !taken.contains(&link) && !visited.contains(&next)
                {
                    reached_by[next] = Some(link);
                    frontier.push_back(next);
                }
            }
        }
        None
    }

    fn across(&self, link: usize, from: usize) -> usize {
        let (a, b) = self.links[link];
        if a == from { b } else { a }
    }
}
