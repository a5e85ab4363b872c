//! Networks in GML or GraphML, as the Internet Topology Zoo, NetworkX and yEd write them.

mod gml;
mod graphml;

use std::collections::{BTreeMap, BTreeSet};
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use hearth_planner::joint::Graph;
use hearth_policy::units::Rate;

use super::text;
use crate::settings::nearest;

/// Light in fibre, in km/s.
const SIGNAL_SPEED: f64 = 2e5;
const EARTH_RADIUS: f64 = 6371.0;
/// A hundred times the largest file of the Topology Zoo.
const LARGEST_FILE: u64 = 64 << 20;

/// A link. Parallel links are listed one by one.
#[derive(Debug, Clone, PartialEq)]
pub struct Link {
    /// The indices of its nodes.
    pub ends: (usize, usize),
    /// Its speed, if the file gives one.
    pub rate: Option<Rate>,
    /// Its round trip in seconds, if both ends have coordinates.
    pub delay: Option<f64>,
}

/// An undirected network.
#[derive(Debug, Clone, PartialEq)]
pub struct Topology {
    /// The nodes' names, all different.
    pub names: Vec<String>,
    /// The links, the fastest first.
    pub links: Vec<Link>,
}

/// A node or an edge as the file has it. Attribute names are in lower case.
#[derive(Debug, Default)]
struct Element {
    line: usize,
    attributes: BTreeMap<String, String>,
}

#[derive(Debug, Default)]
struct Elements {
    nodes: Vec<Element>,
    edges: Vec<Element>,
}

impl Element {
    fn get(&self, names: &[&str]) -> Option<&str> {
        names
            .iter()
            .filter_map(|&name| self.attributes.get(name))
            .map(|value| text::trim(value))
            .find(|value| !value.is_empty())
    }

    fn position(&self) -> Option<[f64; 2]> {
        let angle = |names| {
            self.get(names)?
                .parse()
                .ok()
                .filter(|angle: &f64| angle.is_finite())
                .map(f64::to_radians)
        };
        Some([angle(&["latitude", "lat"])?, angle(&["longitude", "lon"])?])
    }

    fn rate(&self) -> Result<Option<Rate>> {
        let with_unit = self
            .get(&["linkspeed"])
            .map(|speed| [speed, self.get(&["linkspeedunits"]).unwrap_or("")].concat());
        let stated = self
            .get(&["linkspeedraw", "bandwidth", "capacity", "speed"])
            .map(str::to_owned)
            .or(with_unit);
        if let Some(stated) = stated {
            let plain = stated.parse::<f64>().map_or(stated, |number| number.to_string());
            let rate: Rate =
                plain.parse().map_err(|error| anyhow!("line {}: {error}", self.line))?;
            return Ok(Some(rate).filter(|&rate| rate > Rate::ZERO));
        }
        // SONET's OC-n carries n times 51.84 Mbit/s.
        let carrier =
            self.get(&["linktype", "linklabel"]).and_then(|label| label.strip_prefix("OC-"));
        let level = carrier
            .and_then(|level| level.trim_end_matches('c').parse::<u16>().ok())
            .filter(|&level| level > 0);
        Ok(level.map(|level| Rate::from_bits_per_second(u64::from(level) * 51_840_000)))
    }
}

impl Topology {
    /// Reads a file in either format, whatever its name.
    pub fn read(path: &Path) -> Result<Self> {
        let file =
            std::fs::File::open(path).with_context(|| format!("cannot read {}", path.display()))?;
        Self::parse(file).with_context(|| path.display().to_string())
    }

    /// Reads either format from `source`.
    pub fn parse(source: impl Read) -> Result<Self> {
        let mut bytes = Vec::new();
        text::open(source)?.take(LARGEST_FILE + 1).read_to_end(&mut bytes)?;
        ensure!(bytes.len() as u64 <= LARGEST_FILE, "it is over 64 MiB, which no topology is");
        let text = text::decode(&bytes);
        let Elements { nodes, edges } = if text.trim_start().starts_with('<') {
            graphml::parse(&text)
        } else {
            gml::parse(&text)
        }?;
        ensure!(!nodes.is_empty(), "it has no nodes; a topology is a GML or GraphML file");

        let mut indices = BTreeMap::new();
        let mut names = Vec::new();
        let mut taken = BTreeSet::new();
        for node in &nodes {
            let id = node
                .get(&["id"])
                .with_context(|| format!("line {}: a node has no id", node.line))?;
            ensure!(
                indices.insert(id, names.len()).is_none(),
                "line {}: a second node has the id {id:?}",
                node.line
            );
            let mut name: String =
                node.get(&["label", "name"]).unwrap_or(id).replace(char::is_control, " ");
            while !taken.insert(name.clone()) {
                name = format!("{name} ({})", names.len());
            }
            names.push(name);
        }
        let mut links = Vec::new();
        for edge in &edges {
            let end = |which| {
                let id = edge
                    .get(&[which])
                    .with_context(|| format!("line {}: an edge has no {which}", edge.line))?;
                indices
                    .get(id)
                    .copied()
                    .with_context(|| format!("line {}: no node has the id {id:?}", edge.line))
            };
            let ends = (end("source")?, end("target")?);
            let delay = nodes[ends.0]
                .position()
                .zip(nodes[ends.1].position())
                .map(|(a, b)| 2.0 * distance(a, b) / SIGNAL_SPEED);
            if ends.0 != ends.1 {
                links.push(Link {
                    ends: (ends.0.min(ends.1), ends.0.max(ends.1)),
                    rate: edge.rate()?,
                    delay,
                });
            }
        }
        links.sort_by_key(|link| (std::cmp::Reverse(link.rate), link.ends));
        Ok(Self { names, links })
    }

    /// A ring of nodes named from 1.
    pub fn ring(nodes: usize) -> Self {
        let links = (0..nodes).map(|node| Link {
            ends: (node, (node + 1) % nodes),
            rate: None,
            delay: None,
        });
        Self { names: (1..=nodes).map(|node| node.to_string()).collect(), links: links.collect() }
    }

    /// The graph, with the same indices for nodes and links.
    pub fn graph(&self) -> Result<Graph> {
        Ok(Graph::new(self.names.len(), self.links.iter().map(|link| link.ends).collect())?)
    }

    /// The node called `name`, or without a name the first of those with most links.
    pub fn source(&self, name: Option<&str>) -> Result<usize> {
        let Some(name) = name else {
            let degree = |&node: &usize| {
                self.links.iter().filter(|link| link.ends.0 == node || link.ends.1 == node).count()
            };
            return Ok((0..self.names.len()).rev().max_by_key(degree).unwrap_or(0));
        };
        let lower: Vec<String> = self.names.iter().map(|name| name.to_lowercase()).collect();
        let exact = self.names.iter().position(|other| other == name);
        if let Some(node) =
            exact.or_else(|| lower.iter().position(|other| *other == name.to_lowercase()))
        {
            return Ok(node);
        }
        let hint = nearest(name, lower.iter().map(String::as_str))
            .map_or(String::new(), |near| format!("; did you mean {near:?}?"));
        bail!("`source`: the topology has no node {name:?}{hint}")
    }
}

/// The great circle between two positions, in km.
fn distance(a: [f64; 2], b: [f64; 2]) -> f64 {
    let cosine = a[0].sin() * b[0].sin() + a[0].cos() * b[0].cos() * (a[1] - b[1]).cos();
    EARTH_RADIUS * cosine.clamp(-1.0, 1.0).acos()
}
