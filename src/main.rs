//! The `flexfs` program. `docs/design.md` has a map of its modules.

mod backoff;
mod buffer;
mod cli;
mod crypto;
mod daemon;
mod disk;
mod format;
mod fs;
mod fuse;
mod jobs;
mod lab;
mod lock;
mod meta;
mod mount_table;
mod pool;
#[cfg(test)]
mod sim;
mod store;
#[cfg(test)]
mod testing;
mod text;
mod wakeup;

fn main() -> std::process::ExitCode {
    cli::run()
}
