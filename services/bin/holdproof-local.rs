//! All three services in one process.

// Chunks are buffers of a megabyte, which the system's allocator maps and unmaps again and again.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    holdproof_local::main()
}
