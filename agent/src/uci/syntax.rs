//! The syntax of OpenWrt's configuration files, as `uci` reads it.

use std::iter::Peekable;
use std::str::Chars;

/// A `config` block. Blocks with the same name are one section.
#[derive(Debug, PartialEq, Eq)]
pub struct Section {
    pub kind: String,
    pub name: Option<String>,
    pub line: usize,
    pub settings: Vec<Setting>,
}

/// An `option`, or all the `list` lines of one key.
#[derive(Debug, PartialEq, Eq)]
pub struct Setting {
    pub key: String,
    /// Each with the number of its line. Never empty.
    pub values: Vec<(usize, String)>,
}

/// The number of a line, and what is wrong on it.
pub type Mistake = (usize, String);

/// Reads the sections of a file whose lines end in `\n`.
pub fn parse(text: &str) -> Result<Vec<Section>, Mistake> {
    let mut scanner = Scanner { rest: text.chars().peekable(), line: 1 };
    let mut sections: Vec<Section> = Vec::new();
    let mut current = None;
    while scanner.rest.peek().is_some() {
        let line = scanner.line;
        let words = scanner.statement().map_err(|message| (line, message.to_owned()))?;
        let words: Vec<&str> = words.iter().map(String::as_str).collect();
        let outcome = match words[..] {
            [] | ["package" | "p", _] => Ok(()),
            ["config" | "c", kind, ref name @ ..] if name.len() <= 1 => {
                open_section(&mut sections, kind, name.first().copied(), line)
                    .map(|index| current = Some(index))
            }
            [_, "=", ..] | [_, _, "=", ..] => {
                Err("UCI has no `=`; write it like: option upload '5mbit'".to_owned())
            }
            [command @ ("option" | "o" | "list" | "l"), key, ref value @ ..] => match current {
                None => Err("put `config agent 'main'` above the first option".to_owned()),
                Some(_) if value.len() > 1 => {
                    Err(format!("put the value of `{key}` in straight quotes (')"))
                }
                Some(index) => {
                    let value = (line, value.concat());
                    sections[index].set(key, value, command.starts_with('l'))
                }
            },
            _ => {
                Err("write `config TYPE 'NAME'`, `option KEY 'VALUE'` or `list KEY 'VALUE'`".into())
            }
        };
        outcome.map_err(|message| (line, message))?;
    }
    Ok(sections)
}

fn open_section(
    sections: &mut Vec<Section>,
    kind: &str,
    name: Option<&str>,
    line: usize,
) -> Result<usize, String> {
    let name = name.filter(|name| !name.is_empty());
    name.map_or(Ok(()), check_name)?;
    match sections.iter().position(|section| name.is_some() && section.name.as_deref() == name) {
        Some(index) if sections[index].kind == kind => Ok(index),
        Some(index) => Err(format!("line {} has a section of this name", sections[index].line)),
        None => {
            let (kind, name) = (kind.to_owned(), name.map(str::to_owned));
            sections.push(Section { kind, name, line, settings: Vec::new() });
            Ok(sections.len() - 1)
        }
    }
}

fn check_name(name: &str) -> Result<(), String> {
    if !name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_') {
        return Ok(());
    }
    Err(format!("{name:?} is not a name: use only letters, digits and _"))
}

impl Section {
    fn set(&mut self, key: &str, value: (usize, String), append: bool) -> Result<(), String> {
        check_name(key)?;
        match self.settings.iter_mut().find(|setting| setting.key == key) {
            // An empty option neither sets a key nor unsets it.
            _ if value.1.is_empty() && !append => {}
            Some(setting) if append => setting.values.push(value),
            Some(setting) => setting.values = vec![value],
            None => self.settings.push(Setting { key: key.to_owned(), values: vec![value] }),
        }
        Ok(())
    }
}

struct Scanner<'a> {
    rest: Peekable<Chars<'a>>,
    line: usize,
}

impl Scanner<'_> {
    fn next(&mut self) -> Option<char> {
        self.rest.next().inspect(|&c| self.line += usize::from(c == '\n'))
    }

    /// The words up to the end of the line, a comment or a semicolon.
    fn statement(&mut self) -> Result<Vec<String>, &'static str> {
        let mut words = Vec::new();
        let mut word: Option<String> = None;
        let mut bare = true;
        while let Some(c) = self.next() {
            match c {
                '\n' => break,
                '#' => while self.rest.next_if(|&c| c != '\n').is_some() {},
                ';' if word.is_some() && bare && !self.line_is_over() => {
                    return Err("uci drops what follows this `;`; quote the value before it");
                }
                ';' if words.len() + usize::from(word.is_some()) < 3 => {
                    return Err("remove this `;`, or put the value that holds it in quotes");
                }
                ';' => break,
                ' ' | '\t' | '\x0b' | '\x0c' => {
                    words.extend(word.take());
                    bare = true;
                }
                '\'' | '"' => {
                    self.quoted(c, word.get_or_insert_default())?;
                    bare = false;
                }
                '\\' => {
                    if let Some(c) = self.escaped() {
                        word.get_or_insert_default().push(c);
                        bare = false;
                    }
                }
                _ => word.get_or_insert_default().push(c),
            }
        }
        words.extend(word);
        Ok(words)
    }

    fn line_is_over(&self) -> bool {
        matches!(self.rest.clone().find(|c| !matches!(c, ' ' | '\t')), None | Some('\n' | '#'))
    }

    /// The character after a backslash; none where it joins two lines.
    fn escaped(&mut self) -> Option<char> {
        self.next().filter(|&c| c != '\n')
    }

    fn quoted(&mut self, quote: char, word: &mut String) -> Result<(), &'static str> {
        loop {
            match self.next().ok_or("a quote opens here and is never closed")? {
                c if c == quote => return Ok(()),
                '\\' if quote == '"' => word.extend(self.escaped()),
                c => word.push(c),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn values(lines: &str) -> Result<Vec<String>, Mistake> {
        let sections = parse(&format!("config agent 'main'\n{lines}"))?;
        let setting = sections[0].settings.iter().filter(|setting| setting.key == "key");
        Ok(setting.flat_map(|setting| &setting.values).map(|value| value.1.clone()).collect())
    }

    /// Each expectation is what `uci get` printed for the same lines.
    #[test]
    fn awkward_values_read_as_uci_reads_them() {
        for (lines, expected) in [
            (r"option key 'a\b # c'", &[r"a\b # c"][..]),
            (r#"option key "a\"b\n""#, &["a\"bn"]),
            (r"option key 'it'\''s'", &["it's"]),
            (r#"option key a'b c'"d"\ e"#, &["ab cd e"]),
            ("option key a#b", &["a"]),
            ("option key 'a'#b", &["a"]),
            ("option key a\\\nb", &["ab"]),
            ("option key \"a\\\nb\"", &["ab"]),
            ("option key 'a\nb'", &["a\nb"]),
            ("option 'key'\t\"a\"", &["a"]),
            ("o key a", &["a"]),
            ("option key a\noption key b", &["b"]),
            ("option key a\noption key ''", &["a"]),
            ("option key", &[]),
            ("option key a\nlist key b\nl key b", &["a", "b", "b"]),
            ("list key a\nlist key b\noption key c", &["c"]),
            ("option other 'a'; option key 'b'", &["b"]),
            ("option key a;", &["a"]),
            ("# it's a comment \\\noption key a", &["a"]),
            ("config other\noption key a\nconfig agent main\noption key b", &["b"]),
        ] {
            assert_eq!(values(lines).unwrap(), expected, "{lines}");
        }
    }

    #[test]
    fn mistakes_name_their_line() {
        for (lines, line, mend) in [
            ("\noption key 'a\n\n", 3, "never closed"),
            ("option other 'a\nb'\noption key 5 mbit", 4, "straight quotes"),
            ("option cache-size 1G", 2, "not a name"),
            ("key = 'a'", 2, "no `=`"),
            ("option other a; option key b", 2, "uci drops"),
            ("option key ; option other b", 2, "remove this `;`"),
            ("config other main", 2, "line 1 has a section"),
            ("opton key a", 2, "write `config"),
        ] {
            let mistake = values(lines).unwrap_err();
            assert!(mistake.0 == line && mistake.1.contains(mend), "{lines}: {mistake:?}");
        }
        assert!(parse("option key a").unwrap_err().1.contains("above the first option"));
    }
}
