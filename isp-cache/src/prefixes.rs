//! Prefixes, as typed in `networks` or listed in `networks_file`.

use std::net::IpAddr;
use std::path::Path;
use std::str::FromStr;

use anyhow::{Result, ensure};
use hearth_daemon::config::Source;
use hearth_policy::units::BadValue;
use ipnet::IpNet;

#[derive(Debug, Clone, Copy)]
pub(crate) struct Prefix(pub IpNet);

impl FromStr for Prefix {
    type Err = BadValue;

    fn from_str(text: &str) -> Result<Self, BadValue> {
        let prefix =
            text.trim().parse().or_else(|_| text.trim().parse::<IpAddr>().map(IpNet::from));
        prefix.map(Self).map_err(|_| {
            BadValue::new(text, "a network", "write it like \"192.0.2.0/24\" or \"2001:db8::/32\"")
        })
    }
}

hearth_policy::deserialize_from_text!(Prefix);

/// Reads a list with a prefix on each line, or a router's prefix list that only permits.
pub(crate) fn read_list(path: &Path) -> Result<Vec<IpNet>> {
    let (source, mut prefixes) = (Source::read(path)?, Vec::new());
    for (number, line) in (1..).zip(source.text.lines()) {
        prefixes.extend(on_line(line).map_err(|mend| source.error_on_line(number, mend))?);
    }
    // A download that failed must not dismiss every router.
    ensure!(!prefixes.is_empty(), "{}: it lists no prefix", path.display());
    Ok(prefixes)
}

fn on_line(line: &str) -> Result<Vec<IpNet>, String> {
    let line = line.split(['#', '!']).next().unwrap_or_default().to_lowercase();
    let words = line.split(|c: char| c.is_whitespace() || ",;\"'".contains(c));
    let words: Vec<_> = words.filter(|word| !word.is_empty()).collect();
    let listed = match words[..] {
        ["no", "ip" | "ipv6", "prefix-list", _] => &[],
        ["ip" | "ipv6", "prefix-list", _, "description", ..] => &[],
        ["ip" | "ipv6", "prefix-list", ..] => {
            let permit = words.iter().position(|word| *word == "permit");
            let prefix = permit.and_then(|at| words.get(at + 1..at + 2));
            prefix.ok_or(
                "only `permit` lines can be used; list the prefixes that are inside the AS",
            )?
        }
        _ => &words[..],
    };
    let prefix = |word: &&str| word.parse().map(|Prefix(prefix)| prefix);
    listed.iter().map(prefix).collect::<Result<_, _>>().map_err(|bad| bad.to_string())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lists_are_read_as_tools_write_them() {
        let prefixes = |line| on_line(line).map(|found| format!("{found:?}"));
        for line in [
            "192.0.2.0/24",
            "\t\"192.0.2.0/24\", # north",
            "192.0.2.0/24;",
            "ip prefix-list AS64500 seq 5 permit 192.0.2.0/24 le 32",
        ] {
            assert_eq!(prefixes(line).unwrap(), "[192.0.2.0/24]", "{line}");
        }
        assert_eq!(prefixes("no ip prefix-list AS64500 ! anew").unwrap(), "[]");
        assert!(prefixes("ip prefix-list A deny 192.0.2.0/24").unwrap_err().contains("permit"));
        assert_eq!(prefixes("ip prefix-list A description permit ours").unwrap(), "[]");
        assert!(prefixes("192.0.2.0/33").unwrap_err().contains("not a network"));
    }
}
