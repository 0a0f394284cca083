//! The `flexfs` program. `docs/design.md` has a map of its modules.

mod cli;
mod daemon;
mod disk;
mod fs;
mod fuse;
mod lab;
mod meta;
#[cfg(test)]
mod sim;
mod store;
#[cfg(test)]
mod testing;
mod text;
mod upkeep;

fn main() -> std::process::ExitCode {
    cli::run()
}
