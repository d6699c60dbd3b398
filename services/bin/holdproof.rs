//! The owner's command line.

fn main() -> std::process::ExitCode {
    holdproof_owner::main()
}
