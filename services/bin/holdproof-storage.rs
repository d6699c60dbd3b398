//! The storage server.

fn main() -> std::process::ExitCode {
    holdproof_storage::main()
}
