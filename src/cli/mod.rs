//! The command line: arguments in, tables and exit statuses out.

mod code;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

#[derive(Parser)]
#[command(version, about)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Look at the erasure codes, and try them on files
    Code(code::CodeArgs),
}

pub fn run() -> ExitCode {
    let Command::Code(args) = Arguments::parse().command;
    match args.run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}
