//! `hearth-isp`: the tracker and cache that an ISP runs.

fn main() -> std::process::ExitCode {
    hearth_isp::cli::main(std::env::args_os())
}
