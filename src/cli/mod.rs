//! The command line: arguments in, tables and exit statuses out.

mod code;
mod lab;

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
    /// Work out the paper's model of read latency
    Latency(lab::LatencyArgs),
    /// Run the paper's coded matrix-vector product
    Matvec(lab::MatvecArgs),
}

pub fn run() -> ExitCode {
    let outcome = match Arguments::parse().command {
        Command::Code(args) => args.run(),
        Command::Latency(args) => args.run(),
        Command::Matvec(args) => args.run(),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}
