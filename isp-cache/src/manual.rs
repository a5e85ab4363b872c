//! Man pages and shell completions, made from the command line's definition.

use std::io::Write;
use std::path::Path;

use anyhow::Context;
use clap::Command;
use clap_complete::Shell;

/// Writes a page for the program, and one for each command.
pub(crate) fn write_pages(command: Command, folder: &Path) -> anyhow::Result<()> {
    std::fs::create_dir_all(folder)
        .and_then(|()| clap_mangen::generate_to(command, folder))
        .with_context(|| format!("cannot write to {}", folder.display()))
}

pub(crate) fn print_completions(mut command: Command, shell: Shell) -> anyhow::Result<()> {
    // The generator panics on a closed pipe, so it writes to memory.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut command, "hearth-isp", &mut script);
    // Its bash script spells a program's hyphen in two ways, and so would complete no option.
    let script = String::from_utf8(script)?.replace("hearth__subcmd__isp", "hearth__isp");
    Ok(std::io::stdout().write_all(script.as_bytes())?)
}
