//! Keeps the allocator from holding on to the memory of slices that are long gone.

/// Has glibc map each large buffer apart and use one arena, as musl does on a router. Left alone
/// it keeps what it has freed, which came to 8 MiB with four players.
#[cfg(target_env = "gnu")]
#[allow(unsafe_code, reason = "glibc's settings have no safe interface")]
pub(super) fn keep_small() {
    use std::ffi::c_int;

    const M_TRIM_THRESHOLD: c_int = -1;
    const M_MMAP_THRESHOLD: c_int = -3;
    const M_ARENA_MAX: c_int = -8;

    // SAFETY: this is its signature in <malloc.h>. It takes no pointers, and checks its values.
    unsafe extern "C" {
        safe fn mallopt(parameter: c_int, value: c_int) -> c_int;
    }
    mallopt(M_MMAP_THRESHOLD, 256 << 10);
    mallopt(M_TRIM_THRESHOLD, 512 << 10);
    mallopt(M_ARENA_MAX, 1);
}

#[cfg(not(target_env = "gnu"))]
pub(super) fn keep_small() {}
