//! All three services in one process.

fn main() -> std::process::ExitCode {
    holdproof_local::main()
}
