use hearth_lab::input::topology::Topology;

use crate::{Desk, corpus, figure};

/// Two parallel links, a loop, a repeated label, an island, and nodes and links with nothing known about them.
pub const GML: &str = r#"# Drawn for this test
graph [
  multigraph 1
  node [ id 7 label "Core" Latitude 0 Longitude 0 graphics [ x 1 ] ]
  node [ id 8 label "A &amp; <B>" Latitude 0 Longitude 9 ]
  node [ id 9 label "Core" ]
  node [ id 10 ]
  edge [ source 7 target 8 LinkSpeedRaw 1.0E9 ]
  edge [ source 8 target 7 LinkSpeed "155" LinkSpeedUnits "M" ]
  edge [ source 8 target 9 ]
  edge [ source 9 target 7 LinkLabel "OC-192c" ]
  edge [ source 9 target 9 ]
]"#;

const GRAPHML: &str = r#"<?xml version="1.0" encoding="UTF-16"?>
<graphml xmlns="http://graphml.graphdrawing.org/xmlns">
  <key id="n" for="node" attr.name="label"/><key id="i" for="node" attr.name="id"/>
  <key id="y" for="node" attr.name="Latitude"><default>0</default></key><key id="x" for="node" attr.name="Longitude"/>
  <key id="s" for="edge" attr.name="bandwidth"/>
  <graph edgedefault="undirected">
    <edge source="9" target="7"><data key="s">9953.28 Mbit/s</data></edge>
    <node id="7"><data key="n">Core</data><data key="x">0</data><data key="i">0</data></node>
    <node id="8"><data key="n">A &amp; <![CDATA[<B>]]></data><data key="x">9</data></node>
    <node id="9"><data key="n">Core</data></node><node id="10"/>
    <edge source="7" target="8"><data key="s">155000000.0</data></edge>
    <edge source="7" target="8"><data key="s">1gbit</data></edge><edge source="8" target="9"/>
  </graph>
</graphml>"#;

#[test]
fn both_formats_give_the_same_network() {
    let topology = Topology::parse(GML.as_bytes()).unwrap();
    assert_eq!(topology.names, ["Core", "A & <B>", "Core (2)", "10"]);
    let links = topology
        .links
        .iter()
        .map(|link| (link.ends, link.rate.map(|rate| rate.bits_per_second() / 1_000_000)));
    assert!(links.eq([
        ((0, 2), Some(9953)),
        ((0, 1), Some(1000)),
        ((0, 1), Some(155)),
        ((1, 2), None)
    ]));
    // Nine degrees of the equator are 1000 km.
    assert!(
        (topology.links[1].delay.unwrap() - 0.01).abs() < 1e-4 && topology.links[0].delay.is_none()
    );
    let utf16: Vec<u8> =
        format!("\u{feff}{GRAPHML}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    assert_eq!(Topology::parse(&utf16[..]).unwrap(), topology);
}

#[test]
fn a_broken_file_is_refused_with_its_line() {
    for (text, expected) in [
        (
            GML.replace("source 8 target 9", "source 8 target 99"),
            "line 10: no node has the id \"99\"",
        ),
        (GML.replace("id 10", "id 9"), "line 7: a second node"),
        (GML.replace("1.0E9", "fast"), "line 8: \"fast\" is not a rate"),
        (GML.trim_end_matches(']').into(), "line 2: the list \"graph\" is never closed"),
        (GRAPHML.replace("</graph>", "</grap>"), "line 13: broken XML"),
        (GRAPHML.replace("source=\"8\" ", ""), "line 12: an edge has no source"),
        (String::new(), "no nodes"),
    ] {
        let error = Topology::parse(text.as_bytes()).unwrap_err().to_string();
        assert!(error.contains(expected), "{error}");
    }
}

#[test]
fn joint_runs_on_any_topology() {
    let desk = Desk::new();
    assert!(
        desk.write("net", GML)
            .text("sim joint --topology net runs=1")
            .contains("1 nodes have no path")
    );
    desk.refuses("sim joint --topology net source=cor", "did you mean \"core\"");
    let Some(corpus) = corpus() else { return };
    for (name, nodes, links) in [("Abilene", 11, 14), ("Cernet", 41, 59), ("Cogentco", 197, 245)] {
        let [gml, graphml] =
            ["gml", "graphml"].map(|format| corpus.join(format!("topologies/{name}.{format}")));
        let topology = Topology::read(&gml).unwrap();
        assert_eq!((topology.names.len(), topology.links.len()), (nodes, links));
        assert_eq!(Topology::read(&graphml).unwrap(), topology);
        let run = desk.json(&format!("sim joint --topology {} runs=1", gml.display()));
        assert!(
            figure(&run, "saving_vs_allocation") > 0.0 && figure(&run, "saving_vs_routing") > 0.0,
            "{run}"
        );
    }
}
