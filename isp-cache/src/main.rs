//! `hearth-isp`: the tracker and cache that an ISP runs.

/// It asks for huge pages, without which a look-up among ten thousand links mostly waits for memory.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    hearth_isp::cli::main(std::env::args_os())
}
