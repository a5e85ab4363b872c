//! GML: nested lists of `key value` pairs.

use anyhow::{Context, Result, bail};

use super::{Element, Elements};

#[derive(PartialEq)]
enum Token<'a> {
    Open,
    Close,
    Text(&'a str),
}

struct Tokens<'a> {
    rest: &'a str,
    line: usize,
}

impl<'a> Tokens<'a> {
    fn take(&mut self, length: usize) -> &'a str {
        let (taken, rest) = self.rest.split_at(length);
        self.line += taken.matches('\n').count();
        self.rest = rest;
        taken
    }

    fn next(&mut self) -> Result<Option<Token<'a>>> {
        loop {
            self.take(self.rest.len() - self.rest.trim_start().len());
            let end = |stop: fn(char) -> bool| self.rest.find(stop).unwrap_or(self.rest.len());
            return Ok(Some(match self.rest.chars().next() {
                None | Some('\u{1a}') => return Ok(None),
                Some('#') => {
                    self.take(end(|c| c == '\n'));
                    continue;
                }
                Some('[' | ']') => {
                    if self.take(1) == "[" {
                        Token::Open
                    } else {
                        Token::Close
                    }
                }
                Some('"') => {
                    let length = self.rest[1..]
                        .find('"')
                        .with_context(|| format!("line {}: a quote is never closed", self.line))?;
                    Token::Text(&self.take(length + 2)[1..=length])
                }
                Some(_) => Token::Text(self.take(end(|c| c.is_whitespace() || "[]\"".contains(c)))),
            }));
        }
    }
}

pub(super) fn parse(text: &str) -> Result<Elements> {
    let mut tokens = Tokens { rest: text, line: 1 };
    let mut elements = Elements::default();
    let mut open: Vec<(String, Element)> = Vec::new();
    while let Some(token) = tokens.next()? {
        let line = tokens.line;
        let Token::Text(key) = token else {
            let Some((key, element)) = open.pop().filter(|_| token == Token::Close) else {
                bail!("line {line}: a bracket stands where a GML key should");
            };
            match (key.as_str(), open.len()) {
                ("node", 1) => elements.nodes.push(element),
                ("edge", 1) => elements.edges.push(element),
                _ => {}
            }
            continue;
        };
        match (tokens.next()?, open.last_mut()) {
            (Some(Token::Open), _) => {
                open.push((key.to_lowercase(), Element { line, ..Element::default() }))
            }
            (Some(Token::Text(value)), Some((_, element))) => {
                let value = quick_xml::escape::unescape(value).unwrap_or(value.into());
                element.attributes.insert(key.to_lowercase(), value.into_owned());
            }
            (Some(Token::Text(_)), None) => {}
            _ => bail!(
                "line {line}: the GML key {:?} has no value",
                key.chars().take(40).collect::<String>()
            ),
        }
    }
    if let Some((key, element)) = open.last() {
        bail!("line {}: the list {key:?} is never closed", element.line);
    }
    Ok(elements)
}
