//! `hearth-agent`: the daemon that runs on a home router.

fn main() -> std::process::ExitCode {
    hearth_agent::cli::main(std::env::args_os())
}
