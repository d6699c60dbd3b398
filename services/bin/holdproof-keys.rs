//! The key server.

fn main() -> std::process::ExitCode {
    holdproof_keys::main()
}
