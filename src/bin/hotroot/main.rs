//! The `hotroot` command: shows what the library would do for your traffic.

mod error;
mod input;
mod inspect;
mod memory;
mod output;
mod race;
mod replay;
mod settings;
mod skew;
mod tune;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

use self::error::Error;

/// Shows what hotroot would do for your own traffic.
///
/// A file may be gzip or zstd, or `-` for standard input. Its format is detected.
#[derive(Parser)]
#[command(name = "hotroot", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    /// Stop with an error rather than use more memory than this
    #[arg(long, global = true, value_name = "SIZE", default_value = "8GiB")]
    #[arg(value_parser = memory::size, help_heading = "Limits")]
    memory_limit: usize,
}

#[derive(Subcommand)]
enum Command {
    /// Time a trace on the map, RwLock<BTreeMap> and dashmap, or replay it through routes or a cache
    Replay(replay::Args),
    /// Find what the sketch's width and depth buy on a trace, and whether to change a setting
    Tune(tune::Args),
    /// Say what a trace or route file holds, and how skewed a trace is
    Inspect(inspect::Args),
}

fn main() -> ExitCode {
    let cli = Cli::parse();
    memory::set_limit(cli.memory_limit);
    let outcome = match cli.command {
        Command::Replay(args) => replay::run(&args),
        Command::Tune(args) => tune::run(&args),
        Command::Inspect(args) => inspect::run(&args),
    };
    let (message, status) = match outcome {
        Ok(()) => return ExitCode::SUCCESS,
        Err(Error::Input(message)) => (message, 2),
        Err(Error::Failed(message)) => (message, 1),
    };
    output::remark("error", message);
    ExitCode::from(status)
}
