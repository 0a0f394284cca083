//! The `flexfs` program. `docs/design.md` has a map of its modules.

mod cli;
mod disk;
mod fs;
mod lab;
mod meta;
#[cfg(test)]
mod sim;
mod store;
#[cfg(test)]
mod testing;

fn main() -> std::process::ExitCode {
    cli::run()
}
