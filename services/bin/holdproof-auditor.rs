//! The third-party auditor.

fn main() -> std::process::ExitCode {
    holdproof_auditor::main()
}
