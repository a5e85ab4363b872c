//! Reads `/etc/config/hearth` into the same structure as `agent.toml`.

mod syntax;

use std::cell::Cell;
use std::path::Path;

use hearth_daemon::config::{Source, explain};
use serde::de::value::{Error, MapDeserializer, SeqDeserializer};
use serde::de::{DeserializeOwned, Error as _, IntoDeserializer, Visitor};
use serde::{Deserializer, forward_to_deserialize_any};
use syntax::{Section, Setting};

/// Where OpenWrt keeps the file.
pub(crate) const UCI_PATH: &str = "/etc/config/hearth";

/// Whether the text is UCI and not TOML, going by its place or its first statement.
pub(crate) fn is_uci(source: &Source) -> bool {
    let mut lines = source.text.lines().map(str::trim);
    let first = lines.find(|line| !line.is_empty() && !line.starts_with('#')).unwrap_or_default();
    let word = first.split_whitespace().next().unwrap_or_default();
    source.path == Path::new(UCI_PATH)
        || matches!(word, "config" | "c" | "package" | "p" | "option" | "list")
}

/// Reads the one `agent` section. The keys in `lists` may also be one option with spaces.
pub(crate) fn read<T: DeserializeOwned>(source: &Source, lists: &[&str]) -> anyhow::Result<T> {
    let sections = syntax::parse(&source.text);
    let sections = sections.map_err(|(line, message)| source.error_on_line(line, message))?;
    let mut section = only_section(sections, source)?;
    for setting in section.settings.iter_mut().filter(|setting| lists.contains(&&*setting.key)) {
        let words = setting
            .values
            .iter()
            .flat_map(|(line, text)| text.split_whitespace().map(|word| (*line, word.to_owned())));
        setting.values = words.collect();
    }
    section.settings.retain(|setting| !setting.values.is_empty());

    // serde's errors have no position, so this follows what it is reading.
    let (key, line) = (Cell::new(""), Cell::new(section.line));
    let entries = section.settings.iter().map(|Setting { key: name, values }| {
        key.set(name);
        line.set(values[0].0);
        (name.as_str(), Value { values, line: &line })
    });
    T::deserialize(MapDeserializer::new(entries)).map_err(|error: Error| {
        let (message, key) = (error.to_string(), key.get());
        let text = source.text.lines().nth(line.get() - 1).unwrap_or_default();
        let mend = match explain(&message, "") {
            mend if mend != message => mend,
            _ if text.contains(['“', '”', '‘', '’']) => {
                format!("{key}: use straight quotes (')")
            }
            _ => format!("{key}: {message}"),
        };
        source.error_on_line(line.get(), mend)
    })
}

fn only_section(sections: Vec<Section>, source: &Source) -> anyhow::Result<Section> {
    let mend = "the file holds one section, `config agent 'main'`";
    let mut sections = sections.into_iter();
    match (sections.next(), sections.next()) {
        (Some(section), None) if section.kind == "agent" => Ok(section),
        (Some(first), Some(second)) if first.kind == "agent" => {
            Err(source.error_on_line(second.line, mend))
        }
        (first, _) => Err(source.error_on_line(first.map_or(1, |first| first.line), mend)),
    }
}

/// UCI has only text, which becomes whatever type the key has.
#[derive(Clone, Copy)]
struct Value<'a> {
    values: &'a [(usize, String)],
    line: &'a Cell<usize>,
}

impl<'a> Value<'a> {
    fn text(self) -> Result<&'a str, Error> {
        match self.values {
            [(line, text)] => {
                self.line.set(*line);
                Ok(text)
            }
            _ => Err(Error::custom("it takes one value; write `option` in place of `list`")),
        }
    }
}

impl<'de> IntoDeserializer<'de> for Value<'_> {
    type Deserializer = Self;

    fn into_deserializer(self) -> Self {
        self
    }
}

impl<'de> Deserializer<'de> for Value<'_> {
    type Error = Error;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        if let Ok(text) = self.text() {
            return visitor.visit_str(text);
        }
        let started = Cell::new(false);
        let items = self.values.chunks(1).map(|values| Self { values, ..self });
        let outcome = visitor.visit_seq(SeqDeserializer::new(items.inspect(|_| started.set(true))));
        // A type that did not even look at the first item is no list.
        outcome.map_err(|error| self.text().err().filter(|_| !started.get()).unwrap_or(error))
    }

    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        match self.text()? {
            "1" | "on" | "true" | "yes" | "enabled" => visitor.visit_bool(true),
            "0" | "off" | "false" | "no" | "disabled" => visitor.visit_bool(false),
            text => Err(Error::custom(format!("{text:?} is not a switch: write '1' or '0'"))),
        }
    }

    fn deserialize_u64<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        let text = self.text()?;
        let bad = |_| Error::custom(format!("{text:?} is not a whole number"));
        visitor.visit_u64(text.trim().parse().map_err(bad)?)
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_some(self)
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &'static str,
        _: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        visitor.visit_enum(self.text()?.into_deserializer())
    }

    forward_to_deserialize_any! {
        i8 i16 i32 i64 u8 u16 u32 f32 f64 char str string bytes byte_buf unit unit_struct
        newtype_struct seq tuple tuple_struct map struct identifier ignored_any
    }
}
