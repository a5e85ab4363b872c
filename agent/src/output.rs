//! What the commands print.

use std::io::Write;

/// Prints a line. Unlike `println!`, it does not panic when piped into `head`.
pub(crate) fn print(line: impl std::fmt::Display) {
    let _ = writeln!(std::io::stdout(), "{line}");
}
