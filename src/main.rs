//! The `flexfs` program. Each module uses only those listed after it in `docs/design.md`.

mod cli;

fn main() -> std::process::ExitCode {
    cli::run()
}
