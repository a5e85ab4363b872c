//! Settings from a struct's defaults, a TOML file and `--set KEY=VALUE`, in rising order.
//!
//! The struct and those nested in it carry `#[serde(default, deny_unknown_fields)]`.

use std::path::Path;

use anyhow::{Context, Result, anyhow, bail};
use serde::de::DeserializeOwned;
use serde_path_to_error::Segment;
use toml::de::{DeTable, DeValue};
use toml::{Table, Value};

/// Reads `T` from its defaults and the `--set` arguments.
pub fn from_sets<T: DeserializeOwned>(sets: &[String]) -> Result<T> {
    Settings::default().set(sets)?.parse()
}

/// Reads a text file in UTF-8, or in UTF-16 if it starts with a byte-order mark.
pub fn read_text(path: &Path) -> Result<String> {
    let bytes = std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
    let (text, encoding, damaged) = encoding_rs::UTF_8.decode(&bytes);
    if damaged || text.contains('\0') {
        let line = text.lines().position(|line| line.contains(['\u{fffd}', '\0'])).unwrap_or(0) + 1;
        bail!("{}, line {line}: not {} text; save it as UTF-8", path.display(), encoding.name());
    }
    Ok(text.into_owned())
}

/// Layers of settings that are not yet checked against a struct.
#[derive(Clone, Debug, Default)]
pub struct Settings {
    name: String,
    text: String,
    table: Table,
    changes: Vec<Change>,
}

#[derive(Clone, Debug)]
struct Change {
    source: String,
    key: Vec<String>,
    /// A shell has no types: `1` may be a number, a name or a list of one. The likeliest is first.
    readings: Vec<Value>,
}

impl Settings {
    /// Starts from a TOML file.
    pub fn from_file(path: &Path) -> Result<Self> {
        Self::from_text(&path.display().to_string(), &read_text(path)?)
    }

    /// Starts from TOML text, which messages call `name`.
    pub fn from_text(name: &str, text: &str) -> Result<Self> {
        let text = text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n");
        let table = text.parse().map_err(|error: toml::de::Error| {
            let line = line_at(&text, error.span().map_or(0, |span| span.start));
            let content = text.lines().nth(line - 1).unwrap_or_default().trim();
            anyhow!("{name}, line {line}: {}, in `{content}`", error.message().trim())
        })?;
        Ok(Self { name: name.to_owned(), text, table, changes: Vec::new() })
    }

    /// Adds `KEY=VALUE` arguments. Text needs no quotes and a list no brackets: `theta=0,1x,2x`.
    pub fn set(mut self, sets: &[String]) -> Result<Self> {
        for set in sets {
            let Some((key, value)) = set.split_once('=').filter(|(key, _)| !key.trim().is_empty())
            else {
                bail!("--set {set}: write it as KEY=VALUE");
            };
            let value = value.trim();
            let list = value.split(',').filter(|item| !item.trim().is_empty()).map(typed).collect();
            self.changes.push(Change {
                source: format!("--set {set}"),
                key: key.split('.').map(|part| part.trim().to_owned()).collect(),
                readings: vec![typed(value), Value::String(value.to_owned()), Value::Array(list)],
            });
        }
        Ok(self)
    }

    /// Adds every value of `table`, key by key. Messages call it `source`.
    pub fn overlay(mut self, source: &str, table: &Table) -> Self {
        let mut open = vec![(Vec::new(), table)];
        while let Some((prefix, table)) = open.pop() {
            for (name, value) in table {
                let key = prefix.iter().cloned().chain([name.clone()]).collect();
                match value {
                    Value::Table(inner) => open.push((key, inner)),
                    _ => self.changes.push(Change {
                        source: source.to_owned(),
                        key,
                        readings: vec![value.clone()],
                    }),
                }
            }
        }
        self
    }

    /// Builds the struct. An error names the line or argument, the key and the mend.
    pub fn parse<T: DeserializeOwned>(&self) -> Result<T> {
        let mut readings = vec![0; self.changes.len()];
        let mut complaints = vec![None; self.changes.len()];
        loop {
            let mut root = Value::Table(self.table.clone());
            for (change, &reading) in self.changes.iter().zip(&readings) {
                *slot(&mut root, &change.key).with_context(|| change.source.clone())? =
                    change.readings[reading].clone();
            }
            let error = match serde_path_to_error::deserialize(root) {
                Ok(parsed) => return Ok(parsed),
                Err(error) => error,
            };
            let key: Vec<String> = error.path().iter().filter_map(key_part).collect();
            let complaint = explain(&key, error.inner().message());
            let blamed = self.changes.iter().rposition(|change| {
                !key.is_empty() && (key.starts_with(&change.key) || change.key.starts_with(&key))
            });
            let Some(index) = blamed else { bail!("{}{complaint}", self.place_of(&key)) };
            // The first reading gives the best message, unless a list was wanted.
            let first: &mut String = complaints[index].get_or_insert_with(|| complaint.clone());
            if key.len() > self.changes[index].key.len() {
                *first = complaint;
            }
            readings[index] += 1;
            if readings[index] == self.changes[index].readings.len() {
                bail!("{}: {first}", self.changes[index].source);
            }
        }
    }

    /// "FILE, line N: " for the deepest part of `key` that the file spells out.
    fn place_of(&self, key: &[String]) -> String {
        let Ok(root) = DeTable::parse(&self.text) else { return String::new() };
        let root = DeValue::Table(root.into_inner());
        let (mut value, mut offset) = (&root, None);
        for part in key {
            let next = match part.parse::<usize>() {
                Ok(index) if value.is_array() => value.get(index),
                _ => value.get(part.as_str()),
            };
            let Some(next) = next else { break };
            (value, offset) = (next.get_ref(), Some(next.span().start));
        }
        match offset {
            Some(offset) => format!("{}, line {}: ", self.name, line_at(&self.text, offset)),
            None if self.name.is_empty() => String::new(),
            None => format!("{}: ", self.name),
        }
    }
}

/// The candidate that `word` is most likely a slip for.
pub fn nearest<'a>(word: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let word = word.to_lowercase();
    candidates
        .into_iter()
        .map(|candidate| (strsim::jaro_winkler(&word, candidate), candidate))
        .filter(|(likeness, _)| *likeness > 0.7)
        .max_by(|a, b| a.0.total_cmp(&b.0))
        .map(|(_, candidate)| candidate)
}

fn typed(text: &str) -> Value {
    text.trim().parse().unwrap_or_else(|_| Value::String(text.trim().to_owned()))
}

fn line_at(text: &str, offset: usize) -> usize {
    text.bytes().take(offset).filter(|&byte| byte == b'\n').count() + 1
}

fn key_part(segment: &Segment) -> Option<String> {
    match segment {
        Segment::Seq { index } => Some(index.to_string()),
        Segment::Map { key } => Some(key.clone()),
        Segment::Enum { .. } | Segment::Unknown => None,
    }
}

/// The value at `key`, with the tables on the way made as needed. A number picks from a list.
fn slot<'a>(mut value: &'a mut Value, key: &[String]) -> Result<&'a mut Value> {
    for (depth, part) in key.iter().enumerate() {
        let parent = key[..depth].join(".");
        value = match value {
            Value::Table(table) => table.entry(part).or_insert_with(|| Table::new().into()),
            Value::Array(items) => {
                let count = items.len();
                part.parse().ok().and_then(|index: usize| items.get_mut(index)).with_context(
                    || format!("`{parent}` is a list of {count}, numbered from 0; `{part}` is not in it"),
                )?
            }
            _ => bail!("`{parent}` is a single value and has no key `{part}`"),
        };
    }
    Ok(value)
}

/// Rewords serde's message, which quotes the wrong name first and then the right ones.
fn explain(key: &[String], message: &str) -> String {
    let key = key.join(".");
    let mut quoted = message.split('`').skip(1).step_by(2);
    let wrong = quoted.next().unwrap_or_default();
    let known: Vec<&str> = quoted.collect();
    let hint = nearest(wrong, known.iter().copied())
        .map_or(String::new(), |name| format!("; did you mean `{name}`?"));
    if message.starts_with("unknown field") {
        format!("unknown key `{key}`{hint} (the keys here: {})", known.join(", "))
    } else if message.starts_with("unknown variant") {
        format!("`{key}` cannot be `{wrong}`{hint} (the choices: {})", known.join(", "))
    } else if key.is_empty() {
        message.trim().to_owned()
    } else {
        let plain = [
            ("expected f64", "expected a number"),
            ("expected usize", "expected a whole number, 0 or more"),
            ("expected u64", "expected a whole number, 0 or more"),
            ("expected u32", "expected a whole number from 0 to 4294967295"),
            ("expected a boolean", "expected true or false"),
        ];
        let message =
            plain.iter().fold(message.trim().to_owned(), |text, (a, b)| text.replace(a, b));
        format!("`{key}`: {message}")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Debug, Default, PartialEq, serde::Deserialize)]
    #[serde(default, deny_unknown_fields)]
    struct Study {
        name: String,
        alpha: f64,
        seeds: Vec<u64>,
        homes: Homes,
    }

    #[derive(Debug, Default, PartialEq, serde::Deserialize)]
    #[serde(default, deny_unknown_fields)]
    struct Homes {
        count: u64,
        uplink: String,
    }

    fn read(text: &str, sets: &[&str]) -> Result<Study, String> {
        let sets: Vec<String> = sets.iter().map(|set| set.to_string()).collect();
        let parse = || Settings::from_text("study.toml", text)?.set(&sets)?.parse();
        parse().map_err(|error| format!("{error:#}"))
    }

    #[test]
    fn arguments_win_over_the_file_and_need_no_quotes() {
        let file = "\u{feff}alpha = 0.5\r\n[homes]\r\ncount = 3\r\n";
        let study = read(file, &["alpha=1", "homes.uplink=5 Mbit/s", "name=7", "seeds=1,2"]);
        let homes = Homes { count: 3, uplink: "5 Mbit/s".into() };
        assert_eq!(study, Ok(Study { name: "7".into(), alpha: 1.0, seeds: vec![1, 2], homes }));
        assert_eq!(read("seeds = [1, 2]", &["seeds.1=5"]).unwrap().seeds, [1, 5]);
    }

    #[test]
    fn errors_name_the_place_and_the_mend() {
        for (text, sets, expected) in [
            (
                "\n[homes]\ncuont = 3",
                &[][..],
                "line 3: unknown key `homes.cuont`; did you mean `count`?",
            ),
            (
                "",
                &["home.count=1"],
                "--set home.count=1: unknown key `home`; did you mean `homes`?",
            ),
            (
                "",
                &["alpha=high"],
                "--set alpha=high: `alpha`: invalid type: string \"high\", expected a number",
            ),
            ("", &["seeds=1,x"], "`seeds.1`: invalid type: string \"x\""),
            ("name = 'a'\nalpha = true", &["name=b"], "study.toml, line 2: `alpha`"),
            ("alpha = 1\nname = 5 Mbit", &[], "study.toml, line 2: "),
            ("alpha = 1", &["alpha.x=1"], "`alpha` is a single value"),
            ("", &["alpha"], "write it as KEY=VALUE"),
        ] {
            let error = read(text, sets).unwrap_err();
            assert!(error.contains(expected), "{error}");
        }
    }
}
