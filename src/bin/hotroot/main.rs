//! The `hotroot` command: shows what the library would do for your traffic.

mod error;
mod input;
mod inspect;
mod output;
mod progress;
mod skew;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

/// Shows what hotroot would do for your own traffic.
///
/// A file may be gzip or zstd, or `-` for standard input. Its format is detected.
#[derive(Parser)]
#[command(name = "hotroot", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Say what a trace or route file holds, and how skewed a trace is
    Inspect(inspect::Args),
}

fn main() -> ExitCode {
    let outcome = match Cli::parse().command {
        Command::Inspect(args) => inspect::run(&args),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            output::remark("error", &error);
            error.exit_code()
        }
    }
}
