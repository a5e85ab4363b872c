//! GraphML: nodes and edges with `<data>` under declared keys.

use anyhow::{Result, anyhow, ensure};
use roxmltree::{Document, Node, ParsingOptions};

use super::{Element, Elements};

pub(super) fn parse(text: &str) -> Result<Elements> {
    let xml = text.trim_start();
    let blank_lines = text[..text.len() - xml.len()].matches('\n').count();
    let document = Document::parse_with_options(
        xml,
        ParsingOptions { allow_dtd: true, ..ParsingOptions::default() },
    )
    .map_err(|error| {
        anyhow!("line {}: broken XML: {error}", error.pos().row as usize + blank_lines)
    })?;
    let root = document.root_element();
    ensure!(root.has_tag_name("graphml"), "it is XML, but not GraphML");
    let keys: Vec<Node> = root.children().filter(|node| node.has_tag_name("key")).collect();

    let mut elements = Elements::default();
    let (mut line, mut counted) = (1 + blank_lines, 0);
    for node in root.descendants() {
        let kind = node.tag_name().name();
        let list = match kind {
            "node" => &mut elements.nodes,
            "edge" => &mut elements.edges,
            _ => continue,
        };
        line +=
            xml.get(counted..node.range().start).map_or(0, |passed| passed.matches('\n').count());
        counted = node.range().start;
        let mut element = Element { line, ..Element::default() };
        for key in keys
            .iter()
            .filter(|key| key.attribute("for").is_none_or(|scope| scope == kind || scope == "all"))
        {
            let data = node.children().find(|data| {
                data.has_tag_name("data") && data.attribute("key") == key.attribute("id")
            });
            let data = data.or_else(|| key.children().find(|child| child.has_tag_name("default")));
            if let (Some(name), Some(data)) =
                (key.attribute("attr.name").or(key.attribute("id")), data)
            {
                let value = data
                    .descendants()
                    .filter(Node::is_text)
                    .filter_map(|text| text.text())
                    .collect();
                element.attributes.insert(name.to_lowercase(), value);
            }
        }
        // These come last: edges refer to a node's own id, not to data of that name.
        element
            .attributes
            .extend(node.attributes().map(|own| (own.name().to_owned(), own.value().to_owned())));
        list.push(element);
    }
    Ok(elements)
}
