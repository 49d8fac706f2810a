//! The `sbx-supervise` command.

fn main() -> std::process::ExitCode {
    sbx_supervise::main_with(sbx::Registry::new())
}
