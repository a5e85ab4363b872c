//! The `hearth` command.

fn main() -> std::process::ExitCode {
    hearth_lab::cli::main()
}
